"""Models and checks that both filters of marginal densities are tested with."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import smcjax as sj
from smcjax.core.method import FilterRequest
from smcjax.data.reading import read_series
from smcjax.laws.rows import match
from tests import exact
from tests.cases import COUNTS, KEY, Counts, exact_counts


class Bent(sj.Model):
    """A nonlinear transition whose noise depends on the state."""

    def initial(self, step):
        return dist.Normal(0.4, 0.8)

    def transition(self, x, step):
        return dist.Normal(0.3 + 0.6 * x + 0.3 * jnp.sin(x), 0.5 + 0.1 * jnp.tanh(x))

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x))


@functools.cache
def exact_bent():
    return exact.quadrature(
        stats.norm(0.4, 0.8).pdf,
        lambda new, x, t: stats.norm.pdf(
            new, 0.3 + 0.6 * x + 0.3 * np.sin(x), 0.5 + 0.1 * np.tanh(x)
        ),
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
        COUNTS,
        np.linspace(-8, 8, 601),
    )


class Walk(sj.Model):
    """Counts on a random walk, which may start from a wide prior."""

    width: float
    sigma: float

    def initial(self, step):
        return dist.Normal(0.0, self.width)

    def transition(self, x, step):
        return dist.Normal(x, self.sigma)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x))


def assert_hard_counts(method, tolerance):
    """Zeros under a wide prior, counts near a million, and nothing but gaps."""
    run = eqx.filter_jit(lambda model, y: sj.filter(model, y, method, key=KEY))
    zeros = np.r_[0, 1, 1, np.zeros(49)]
    expected = exact.latent_ar(
        1, 0.3, lambda y, x: stats.poisson.pmf(y, np.exp(x)), zeros, start=(0, 10), reach=50
    )
    found = run(Walk(10.0, 0.3), zeros)
    assert found.status.ok and abs(found.log_likelihood - expected.log_likelihood) < tolerance

    # So large a count fixes its state: p(y | x) is nearly a point mass 1/y at log y.
    millions = np.round(1e6 * np.exp(0.1 * np.sin(np.arange(52))))
    states = np.log(millions)
    path = stats.norm.logpdf(states[0], 0, 10) + stats.norm.logpdf(np.diff(states), 0, 0.3).sum()
    found = run(Walk(10.0, 0.3), millions)
    assert found.status.ok and abs(found.log_likelihood - (path - states.sum())) < tolerance

    found = run(Walk(10.0, 0.3), np.full(52, np.nan))
    assert found.log_likelihood == 0
    np.testing.assert_allclose(found.variance, 100 + 0.09 * np.arange(52), rtol=0.25)


class Boxed(Counts):
    def observation(self, x, step):
        return dist.Uniform(jnp.tanh(x) - 2, jnp.tanh(x) + 2)


def assert_impossible_row_is_contained(method):
    series = jnp.array([[0.1, 0.2, 0.3], [0.1, 9.0, 0.3]])
    found = jax.vmap(lambda y: sj.filter(Boxed(), y, method, key=KEY))(series)
    assert found.status.name == ["OK", "IMPOSSIBLE"] and found.status.step[1] == 1
    np.testing.assert_allclose(found.log_likelihood, [3 * np.log(0.25), -np.inf], atol=0.02)
    assert np.isfinite(found.mean).all()


def assert_streams(method):
    """One row at a time gives what the whole series gives."""
    model = Counts()
    whole = sj.filter(model, COUNTS, method, key=KEY)
    data, total = match(model, read_series(COUNTS, None, None)), 0.0
    carry = method.recursion(model, data, FilterRequest())[0]
    piece = eqx.filter_jit(method.filter_piece)
    for t in range(len(COUNTS)):
        found, carry = piece(model, data[t : t + 1], KEY, FilterRequest(), carry)
        total += found.log_likelihood
        np.testing.assert_allclose(found.mean[0], whole.mean[t], atol=1e-7)
    np.testing.assert_allclose(total, whole.log_likelihood, atol=1e-7)


def assert_smooth(method):
    """The gradient is that of the estimate for a fixed key. Returns it."""
    smooth = method.continuous_form()

    @jax.jit
    @jax.value_and_grad
    def estimate(position):
        return sj.log_likelihood(Counts(*position), COUNTS, smooth, key=KEY)

    centre = jnp.array([0.7, 0.5, 0.3])
    slopes = [(estimate(centre + h)[0] - estimate(centre - h)[0]) / 2e-4 for h in 1e-4 * jnp.eye(3)]
    np.testing.assert_allclose(estimate(centre)[1], slopes, atol=1e-4)
    assert estimate(jnp.array([1.2, 0.5, 0.3]))[0] == -np.inf
    return estimate(centre)[1]


def exact_score():
    def value(position):
        return exact_counts(*position).log_likelihood

    centre = np.array([0.7, 0.5, 0.3])
    return [(value(centre + h) - value(centre - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
