"""Random scalar models, data that often do not suit them, and their likelihoods by quadrature.

A model's form is one of `FORMS`, so that few programs are compiled. All its numbers are random.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import smcjax as sj

N_STEPS = 50
DYNAMICS = ("linear", "nonlinear", "student")
OBSERVATIONS = ("gaussian", "student", "poisson", "volatility", "squared")
FORMS = list(itertools.product(DYNAMICS, OBSERVATIONS))


class RandomModel(sj.Model):
    dynamics: str = eqx.field(static=True)
    emission: str = eqx.field(static=True)
    numbers: dict[str, jax.Array]

    def mean(self, x, xp=jnp):
        p = self.numbers
        mean = p["drift"] + p["phi"] * x
        if self.dynamics == "nonlinear":
            mean = mean + p["wave"] * xp.sin(p["frequency"] * x) + p["well"] * x / (1 + x**2)
        return mean

    def initial(self, step):
        return dist.Normal(self.numbers["start"], self.numbers["start_sd"])

    def transition(self, x, step):
        if self.dynamics == "student":
            return dist.StudentT(self.numbers["shock_df"], self.mean(x), self.numbers["sigma"])
        return dist.Normal(self.mean(x), self.numbers["sigma"])

    def observation(self, x, step):
        p = self.numbers
        return {
            "gaussian": lambda: dist.Normal(x, p["noise"]),
            "student": lambda: dist.StudentT(p["noise_df"], x, p["noise"]),
            "poisson": lambda: dist.Poisson(jnp.exp(1 + x / 2)),
            "volatility": lambda: dist.Normal(0.0, jnp.exp(x / 2)),
            "squared": lambda: dist.Normal(x**2 / 5, p["noise"]),
        }[self.emission]()

    def scipy_shock(self):
        p = self.numbers
        if self.dynamics == "student":
            return stats.t(p["shock_df"], 0, p["sigma"])
        return stats.norm(0, p["sigma"])

    def scipy_observation(self, x):
        p = self.numbers
        return {
            "gaussian": lambda: stats.norm(x, p["noise"]),
            "student": lambda: stats.t(p["noise_df"], x, p["noise"]),
            "poisson": lambda: stats.poisson(np.exp(1 + x / 2)),
            "volatility": lambda: stats.norm(0, np.exp(x / 2)),
            "squared": lambda: stats.norm(x**2 / 5, p["noise"]),
        }[self.emission]()


class Trial(NamedTuple):
    model: RandomModel
    y: np.ndarray
    exact: float
    traits: str


def trial(number, seed=0):
    """Trial `number` has the form `FORMS[number % len(FORMS)]`."""
    rng = np.random.default_rng([seed, number])
    while True:
        model, start = _model(rng, *FORMS[number % len(FORMS)])
        flaw = rng.choice(["clean", "outliers", "level shift"], p=[0.5, 0.3, 0.2])
        states, y = _data(rng, model, flaw)
        # The grid must hold the states.
        if np.abs(states).max() < 15:
            break
    coarse, fine = (_quadrature(model, y, size)[0] for size in (1501, 2001))
    assert abs(coarse - fine) < 0.01, (number, coarse, fine)
    return Trial(model, y, fine, f"{start} start, {flaw}")


def has_one_mode(trial):
    """Whether no smoothed marginal has a dip with over a thousandth of the mass on each side."""
    _, filtered, kernel, lengths = _quadrature(trial.model, trial.y, 1501)
    smoothed = filtered[-1]
    for earlier in [*filtered[-2::-1], None]:
        density, below = smoothed / lengths, np.cumsum(smoothed)
        rim = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        if ((density < 0.99 * rim) & (np.abs(below - 0.5) < 0.499)).any():
            return False
        if earlier is not None:
            smoothed = earlier * (kernel @ (smoothed / np.maximum(earlier @ kernel, 1e-300)))
    return True


def _model(rng, dynamics, emission):
    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    start = rng.choice(["sharp", "ordinary", "vague"])
    # Beyond 30, exp(x) overflows in float32.
    widest = 30 if emission in ("poisson", "volatility") else 1e6
    spreads = {"sharp": (0.03, 0.2), "ordinary": (0.5, 3), "vague": (10, widest)}
    chaotic = rng.random() < 0.5
    numbers = {
        "start": rng.normal(),
        "start_sd": log_uniform(*spreads[start]),
        "drift": rng.normal(0, 0.1),
        "phi": rng.uniform(0.2, 0.8) if dynamics == "nonlinear" else min(rng.uniform(0.5, 1.1), 1),
        "wave": rng.uniform(1, 3) * chaotic,
        "frequency": rng.uniform(0.7, 1.5),
        "well": rng.uniform(0.5, 5) * (not chaotic),
        "sigma": log_uniform(0.15, 1.2),
        "noise": log_uniform(0.15, 2),
        "shock_df": log_uniform(2, 8),
        "noise_df": log_uniform(1, 8),
    }
    numbers = {name: np.asarray(value, float) for name, value in numbers.items()}
    return RandomModel(dynamics, emission, numbers), start


def _data(rng, model, flaw):
    p = model.numbers
    shocks = model.scipy_shock().rvs(N_STEPS, random_state=rng)
    if flaw == "level shift":
        shocks[rng.integers(1, N_STEPS)] = rng.choice([-1, 1]) * rng.uniform(4, 10) * p["sigma"]
    states = [p["start"] + min(p["start_sd"], 3) * rng.normal()]
    for shock in shocks[1:]:
        states.append(model.mean(states[-1], np) + shock)
    states = np.array(states)
    law = model.scipy_observation(np.clip(states, -15, 15))
    y = law.rvs(random_state=rng).astype(float)
    if flaw == "outliers":
        for row in rng.integers(N_STEPS, size=rng.integers(1, 4)):
            size = rng.uniform(4, 10) * (law.ppf(0.84)[row] - law.ppf(0.16)[row]) / 2
            counts = model.emission == "poisson"
            y[row] += np.ceil(size) if counts else rng.choice([-1, 1]) * size
    return states, y


def _quadrature(model, y, size):
    """The trapezoid rule, on nodes that are close together near 0 and reach out to 150."""
    steps, width = np.linspace(-1, 1, size, retstep=True)
    nodes = 20 * steps + 130 * steps**9
    lengths = width * (20 + 9 * 130 * steps**8)
    kernel = _shock_density(model, nodes[None] - model.mean(nodes, np)[:, None])
    law = model.scipy_observation(nodes)
    log_fit = law.logpmf if model.emission == "poisson" else law.logpdf
    masses = lengths * stats.norm.pdf(nodes, model.numbers["start"], model.numbers["start_sd"])
    total, filtered = 0.0, []
    for value in y:
        with np.errstate(divide="ignore"):
            joint = np.log(masses) + log_fit(value)
        masses = np.exp(joint - joint.max())
        total += joint.max() + np.log(masses.sum())
        filtered.append(masses / masses.sum())
        masses = lengths * (filtered[-1] @ kernel)
    return total, filtered, kernel, lengths


def _shock_density(model, shocks):
    """As SciPy's, but in place, which is many times faster."""
    p = model.numbers
    np.square(shocks, out=shocks)
    if model.dynamics == "student":
        shocks /= p["shock_df"] * p["sigma"] ** 2
        np.log1p(shocks, out=shocks)
        shocks *= -(p["shock_df"] + 1) / 2
    else:
        shocks /= -2 * p["sigma"] ** 2
    # Subnormal numbers are slow.
    np.exp(np.maximum(shocks, -350, out=shocks), out=shocks)
    shocks *= model.scipy_shock().pdf(0)
    return shocks
