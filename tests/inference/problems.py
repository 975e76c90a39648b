"""Small problems whose maxima and posteriors are known by other means."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import diagnostics
from numpyro.distributions import constraints
from scipy import optimize, stats

import smcjax as sj
from tests import exact


class Noisy(sj.Model):
    """Independent states seen through unit noise, so that y ~ N(mean, 1 + sd²)."""

    mean: jax.Array = sj.parameter(default=0.0)
    sd: jax.Array = sj.parameter(constraints.positive, default=1.0)

    def initial(self, step):
        return dist.Normal(self.mean, self.sd)

    def transition(self, x, step):
        return dist.Normal(self.mean, self.sd)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


LONG = 1.5 + 2.0 * np.random.default_rng(0).normal(size=60)
SHORT = np.array([2.9, -0.4, np.nan, 1.7, 4.1, 0.6])
PRIOR = {"mean": dist.Normal(0.0, 2.0), "sd": dist.Uniform(0.0, 2.5)}


def noisy_maximum(y):
    """The estimates of (mean, sd), their standard errors, and the log-likelihood."""
    variance, n = y.var(), len(y)
    sd = np.sqrt(variance - 1)
    errors = np.array([np.sqrt(variance / n), variance / (sd * np.sqrt(2 * n))])
    return np.array([y.mean(), sd]), errors, stats.norm.logpdf(y, y.mean(), y.std()).sum()


@functools.cache
def noisy_posterior():
    """Posterior means given SHORT under PRIOR, by quadrature."""
    mean, sd = np.meshgrid(np.linspace(-6, 8, 701), (np.arange(500) + 0.5) / 200)
    seen = SHORT[~np.isnan(SHORT)]
    weights = stats.norm.pdf(seen[:, None, None], mean, np.sqrt(1 + sd**2)).prod(axis=0)
    weights *= stats.norm.pdf(mean, 0, 2)
    state = mean + sd**2 / (1 + sd**2) * (SHORT[4] - mean)
    terms = {
        "mean": mean,
        "sd": sd,
        "mean²": mean**2,
        "sd²": sd**2,
        "x₄": state,
        "sd x₄": sd * state,
    }
    return {name: np.average(term, weights=weights) for name, term in terms.items()}


def assert_chain_mean(draws, expected, *, precision, slack=0.0):
    draws = np.asarray(draws, float)
    error = draws.std() / np.sqrt(diagnostics.effective_sample_size(draws))
    assert error < precision * draws.std(), "too few effective draws to tell"
    assert abs(draws.mean() - expected) < exact.Z * error + slack


def slope(function, point, gap=1e-4):
    point = np.asarray(point, float)
    offsets = gap * np.eye(len(point))
    return np.array([function(*point + o) - function(*point - o) for o in offsets]) / (2 * gap)


def maximum(function, start):
    """The maximiser of an exact log-likelihood, its standard errors, and its value."""
    found = optimize.minimize(
        lambda p: -function(*p), start, method="Nelder-Mead", options={"xatol": 1e-3}
    )
    hessian = slope(lambda *p: slope(function, p, 1e-2), found.x, 1e-2)
    return found.x, np.sqrt(np.diag(np.linalg.inv(-hessian))), -found.fun


class Heavy(sj.Model):
    """Student's noise is not log-concave, so the default filter runs untwisted."""

    phi: jax.Array = sj.parameter(constraints.interval(-1, 1))
    sigma: jax.Array = sj.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.2 + self.phi * x, self.sigma)

    def observation(self, x, step):
        return dist.StudentT(4.0, x, 0.7)


def exact_heavy(phi, sigma, y):
    def observation(y, x):
        return stats.t.pdf(y, 4, x, 0.7)

    found = exact.latent_ar(phi, sigma, observation, y, drift=0.2, start=(0, 1), reach=8, size=61)
    return found.log_likelihood


def fields(values, *names):
    return jnp.stack([values[n] if isinstance(values, dict) else getattr(values, n) for n in names])
