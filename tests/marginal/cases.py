"""Short series whose exact laws are sums of dense Gaussians, over a grid of all that is drawn."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import smcjax as sj
from tests.exact import Exact

MATRIX, DRIFT = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([0.4, -0.1])
LOADINGS, START = np.array([[1.0, 0.5], [-0.3, 1.0]]), np.array([1.0, -2.0])
CORRELATED = np.array([[1.0, 0.0], [0.6, 0.8]])
CHANCES, SHIFTS, WIDTHS = np.array([0.85, 0.15]), np.array([0.0, 1.5]), np.array([1.0, 4.0])
DF, PHI, SIGMA = 3.0, 0.8, 0.5
# In the oracle it stands for a flat start, to a few parts in 1e7.
WIDE = 1e4


class Form(NamedTuple):
    """What a `Conditional` model has.

    Attributes:
        drawn: where an AR(1) u enters, of "shock", "noise" and "matrix".
        shock: the law of the first entry's shock, and `noise` that of the observation's.
    """

    drawn: tuple = ()
    shock: str = "normal"
    noise: str = "normal"
    n_series: int = 1
    start: float = 1.5

    def parts(self, xp, theta, u):
        """The transition's matrix and scales, and the scale of the observation's noise."""

        def of(place):
            return u if place in self.drawn else 0 * u

        matrix = xp.asarray(MATRIX) + xp.tanh(of("matrix"))[..., None, None] * xp.eye(2) / 3
        scales = xp.stack([theta * xp.exp(of("shock") / 2), 0 * u + 0.3], axis=-1)
        return matrix, scales, 0.6 * xp.exp(of("noise") / 2)


def noisy(kind, loc, scale):
    if kind == "mixture":
        parts = dist.Normal(
            loc[..., None] + scale * SHIFTS.tolist()[1] * jnp.arange(2.0)[(None,) * loc.ndim],
            scale * jnp.array(WIDTHS.tolist())[(None,) * loc.ndim],
        )
        return dist.MixtureSameFamily(dist.Categorical(jnp.array(CHANCES.tolist())), parts)
    if kind in ("correlated", "elliptical"):
        factor = scale * jnp.array(CORRELATED.tolist())
        if kind == "correlated":
            return dist.MultivariateNormal(loc, scale_tril=factor)
        return dist.MultivariateStudentT(DF, loc, factor)
    laws = {"normal": dist.Normal, "laplace": dist.Laplace}
    return laws[kind](loc, scale) if kind in laws else dist.StudentT(DF, loc, scale)


class Conditional(sj.Model):
    """The state is {"a": x₀, "b": (u, x₁)}, or without u {"a": x₀, "b": (x₁,)}."""

    theta: jax.Array = sj.parameter(dist.constraints.positive)
    form: Form = eqx.field(static=True)

    def initial(self, step):
        first, second = START.tolist()
        a = sj.Diffuse(first) if self.form.start == WIDE else dist.Normal(first, self.form.start)
        return sj.Joint({"a": a, "b": self._pair((0.3, 0.8), (second, 1.5))})

    def transition(self, x, step):
        matrix, scales, _ = self.form.parts(jnp, self.theta, u := self._drawn(x))
        a, b = matrix @ jnp.stack([x["a"], x["b"][-1]]) + jnp.array(DRIFT.tolist())
        pair = self._pair((PHI * u, SIGMA), (b, scales[1]))
        return sj.Joint({"a": noisy(self.form.shock, a, scales[0]), "b": pair})

    def observation(self, x, step):
        loadings = jnp.array(LOADINGS[: self.form.n_series].tolist())
        scale = self.form.parts(jnp, self.theta, self._drawn(x))[2]
        return noisy(self.form.noise, loadings @ jnp.stack([x["a"], x["b"][-1]]), scale)

    def _drawn(self, x):
        return x["b"][0] if self.form.drawn else jnp.zeros(())

    def _pair(self, u, linear):
        laws = (u, linear) if self.form.drawn else (linear,)
        return dist.Normal(*(jnp.stack(own) for own in zip(*laws, strict=True)))


def flat(states):
    """As the oracle has them: (x₀, x₁), and then any u."""
    return np.concatenate([states["a"][..., None], states["b"][..., ::-1]], axis=-1)


def _mixing(kind):
    """Rows of (weight, shift, scale), for one noise of unit scale."""
    if kind in ("normal", "correlated"):
        return np.array([[1.0, 0.0, 1.0]])
    if kind == "mixture":
        return np.column_stack([CHANCES, SHIFTS, WIDTHS])
    logs = np.arange(-11, 4.5, 0.7) if kind == "laplace" else np.arange(-3.0, 11, 0.7)
    law = stats.expon(scale=2) if kind == "laplace" else stats.invgamma(DF / 2, scale=DF / 2)
    return np.column_stack([0.7 * law.pdf(np.exp(logs)) * np.exp(logs), 0 * logs, np.exp(logs / 2)])


def _grid(rules):
    """For each rule, its columns at every combination of the rules' rows."""
    picks = np.meshgrid(*(np.arange(len(rule)) for rule in rules), indexing="ij")
    return [rule[pick.ravel()] for rule, pick in zip(rules, picks, strict=True)]


def _given_all(form, theta, y):
    """The log-likelihood, and each row's smoothed means and variances."""
    (n, p), seen = y.shape, ~np.isnan(y.ravel())
    nodes, weights = special.roots_hermitenorm(12 if form.drawn else 1)
    normal = np.column_stack([weights / weights.sum(), nodes])
    each = 1 if form.noise == "elliptical" else p
    noises = [_mixing(form.noise if own else "normal") for own in ~np.isnan(y[:, :each]).ravel()]
    rules = _grid([*[normal] * n, *[_mixing(form.shock)] * (n - 1), *noises])
    normals, shocks, noises = rules[:n], rules[n : 2 * n - 1], np.stack(rules[2 * n - 1 :], 1)
    noises, k = np.repeat(noises, p // each, axis=1), len(rules[0])
    us = list(
        itertools.accumulate(
            normals[1:],
            lambda u, e: PHI * u + SIGMA * e[:, 1],
            initial=0.3 + 0.8 * normals[0][:, 1],
        )
    )
    # Each state as a mean and its loadings on all the Gaussian shocks.
    means, factors = (
        [np.tile(START, (k, 1))],
        [np.tile(np.eye(2, 2 * n) * [[form.start], [1.5]], (k, 1, 1))],
    )
    for t, (u, shock) in enumerate(zip(us, shocks, strict=False), 1):
        matrix, scales, _ = form.parts(np, theta, u)
        means.append(np.einsum("kij,kj->ki", matrix, means[-1]) + DRIFT)
        means[-1][:, 0] += scales[:, 0] * shock[:, 1]
        factors.append(matrix @ factors[-1])
        factors[-1][:, [0, 1], [2 * t, 2 * t + 1]] = scales * np.column_stack(
            [shock[:, 2], np.ones(k)]
        )
    mean, factor = np.hstack(means), np.hstack(factors)
    scale = np.repeat(form.parts(np, theta, np.stack(us, 1))[2], p, axis=1)
    root = np.kron(
        np.eye(n), CORRELATED if form.noise in ("correlated", "elliptical") else np.eye(p)
    )
    root, design = (
        ((scale * noises[..., 2])[..., None] * root)[:, seen],
        np.kron(np.eye(n), LOADINGS[:p])[seen],
    )
    errors = y.ravel()[seen] - mean @ design.T - (scale * noises[..., 1])[:, seen]
    reach = design @ factor
    lower = np.linalg.qr(np.concatenate([reach, root], axis=2).mT, mode="r").mT
    white, cross = np.split(
        np.linalg.solve(lower, np.concatenate([errors[..., None], reach @ factor.mT], 2)), [1], 2
    )
    logs = stats.norm.logpdf(white[..., 0]).sum(1) - np.linalg.slogdet(lower)[1]
    logs += np.log([rule[:, 0] for rule in rules]).sum(0)
    total, shares = special.logsumexp(logs), special.softmax(logs)
    mean, variance = mean + (cross * white).sum(1), (factor**2).sum(2) - (cross**2).sum(1)
    mean, variance = mean.reshape(k, n, 2), variance.reshape(k, n, 2)
    if form.drawn:
        mean, variance = np.dstack([mean, np.stack(us, 1)]), np.dstack([variance, np.zeros((k, n))])
    centre = np.tensordot(shares, mean, 1)
    total += (form.start == WIDE) * np.log(WIDE * np.sqrt(2 * np.pi))
    return total, centre, np.tensordot(shares, variance + (mean - centre) ** 2, 1)


@dataclasses.dataclass(frozen=True)
class Case:
    form: Form
    rows: tuple
    theta: float = 0.7

    @property
    def model(self):
        return Conditional(self.theta, self.form)

    @property
    def y(self):
        return np.reshape(self.rows, (-1, self.form.n_series)).astype(float)

    @property
    def log_likelihood(self):
        return _given_all(self.form, self.theta, self.y)[0]

    @functools.cached_property
    def exact(self):
        steps = [_given_all(self.form, self.theta, self.y[: t + 1]) for t in range(len(self.y))]
        filtered = [np.array([step[k][-1] for step in steps]) for k in (1, 2)]
        return Exact(steps[-1][0], *filtered, *steps[-1][1:])

    @functools.cached_property
    def score(self):
        above, below = (_given_all(self.form, self.theta + h, self.y)[0] for h in (1e-3, -1e-3))
        return (above - below) / 2e-3


NAN = np.nan
CASES = {
    "volatilities": Case(Form(("shock", "noise")), (0.4, 3.9, NAN, -1.0)),
    "matrix": Case(
        Form(("matrix", "noise"), noise="correlated", n_series=2), (0.4, -2, NAN, 0.5, 2.1, 1)
    ),
    "student": Case(Form(noise="student"), (0.4, 9.0, 0.8)),
    "student shocks": Case(Form(shock="student"), (0.4, 0.2, 8.0, 7.1)),
    "both student": Case(Form(shock="student", noise="student"), (0.4, 7.0)),
    "elliptical": Case(Form(noise="elliptical", n_series=2), (0.4, -2, 8.0, NAN, 0.1, -1)),
    "laplace": Case(Form(noise="laplace"), (0.4, 5.0, 0.8)),
    "outliers": Case(Form(("noise",), "mixture", "mixture"), (0.4, 6.0, 0.8)),
    "diffuse": Case(Form(("shock",), noise="student", start=WIDE), (3.0, 8.0)),
    "vague": Case(Form(("noise",), start=3e3), (0.4, 3.9, 2.5)),
}
