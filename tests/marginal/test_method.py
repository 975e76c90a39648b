"""The marginalised filter, against sums of dense Gaussians and against quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased, latent_ar, over_keys, quadrature
from tests.marginal.cases import CASES, Conditional, flat
from tests.tiers import tiered

METHOD, N_RUNS = sj.Marginalised(256), 64


def others(*names):
    return [name for name in CASES if name not in names]


def assert_moments(mean, variance, exact_mean, exact_variance, precision=0.02):
    """In posterior standard deviations. Normalised weights leave a bias of order 1 / N."""
    errors = (mean - exact_mean) / np.sqrt(exact_variance)
    assert_mean(errors, 0, precision=precision, slack=0.01)
    assert_mean(variance / exact_variance, 1, precision=4 * precision, slack=0.03)


@pytest.mark.parametrize(
    "name", tiered(CASES, quick=["student"], exhaustive=others("student", "matrix", "elliptical"))
)
def test_the_likelihood_is_unbiased(name):
    case = CASES[name]
    n_runs = N_RUNS * (8 if name in ("outliers", "diffuse") else 1)
    found = over_keys(lambda key: sj.log_likelihood(case.model, case.y, METHOD, key=key), n_runs)
    assert_unbiased(found, case.exact.log_likelihood, precision=0.004, slack=2e-4)


@pytest.mark.parametrize("name", tiered(CASES, exhaustive=others("outliers")))
def test_the_gradient_is_the_score(name):
    case = CASES[name]
    gradient = jax.value_and_grad(
        lambda model, key: sj.log_likelihood(model, case.y, METHOD, key=key)
    )
    values, found = over_keys(
        lambda key: gradient(jax.tree.map(jnp.asarray, case.model), key), N_RUNS
    )
    ratios = np.exp(values - case.exact.log_likelihood)
    assert_mean(ratios, 1, precision=0.01, slack=2e-4)
    assert_mean(ratios * found.theta, case.score, precision=0.04, slack=1e-3)


@pytest.mark.parametrize("name", tiered(CASES, exhaustive=others("diffuse", "student shocks")))
def test_the_smoothed_moments(name):
    # It resamples at every row, so that the paths change their parents.
    case, method = CASES[name], dataclasses.replace(METHOD, ess_threshold=1.0)
    n_runs = N_RUNS * (4 if name == "outliers" else 1)
    found = over_keys(lambda key: sj.smooth(case.model, case.y, method, key=key), n_runs)
    assert not found.status.code.any()
    exact = case.exact.smoothed_mean, case.exact.smoothed_variance
    assert_moments(flat(found.mean), flat(found.variance), *exact)
    assert_mean((flat(found.paths).mean(axis=1) - exact[0]) / exact[1] ** 0.5, 0, precision=0.03)


@pytest.mark.exhaustive
def test_the_gradient_of_a_smoothed_mean():
    case, method = CASES["volatilities"], dataclasses.replace(METHOD, ess_threshold=1.0)

    def mean(theta, key):
        return sj.smooth(Conditional(theta, case.form), case.y, method, key=key).mean["a"][1]

    above, below = (dataclasses.replace(case, theta=case.theta + h).exact for h in (1e-3, -1e-3))
    slope = (above.smoothed_mean - below.smoothed_mean)[1, 0] / 2e-3
    found = over_keys(lambda key: jax.grad(mean)(case.theta, key), N_RUNS)
    assert_mean(found, slope, precision=0.02)


@pytest.mark.parametrize("name", tiered(CASES, exhaustive=others("both student")))
def test_a_stream_has_the_filtered_moments(name):
    case = CASES[name]
    found = over_keys(
        lambda key: sj.update(sj.start(case.model, METHOD, key=key), case.y)[1], N_RUNS
    )
    assert_unbiased(found.log_likelihood, case.exact.log_likelihood, precision=0.02)
    exact = case.exact.filtered_mean, case.exact.filtered_variance
    assert_moments(flat(found.mean), flat(found.variance), *exact)


class Echo(sj.Model):
    """x forgets itself, so y is a scalar model in the log variance, and quadrature serves."""

    def initial(self, step):
        return dist.Normal(jnp.zeros(2), jnp.array([2.0, 1.0]))

    def transition(self, x, step):
        return dist.Normal(jnp.array([0.95, 0]) * x, jnp.array([0.4, 1.0]))

    def observation(self, x, step):
        return dist.Normal(0.1 * x[1], jnp.exp(x[0] / 2))


@pytest.mark.optimised
def test_a_long_stream_runs_its_stretches_again_without_bias():
    # The variance falls and rises faster than the model expects.
    y = np.random.default_rng(0).normal(size=60) * np.exp(1.5 * np.cos(np.arange(60) / 5))
    y[[23, 30, 31]] = np.nan
    exact = latent_ar(
        0.95, 0.4, lambda y, u: stats.norm.pdf(y, 0, np.sqrt(0.01 + np.exp(u))), y, start=(0, 2)
    )

    def in_pieces(key):
        def feed(state, rows):
            state, result = sj.update(state, rows)
            return state, (result.mean[:, 0], result.variance[:, 0])

        state, moments = jax.lax.scan(feed, sj.start(Echo(), METHOD, key=key), y.reshape(-1, 5))
        return state.log_likelihood, *(table.ravel() for table in moments)

    values, *moments = over_keys(in_pieces, N_RUNS)
    assert_unbiased(values, exact.log_likelihood, precision=0.03)
    assert_moments(*moments, exact.filtered_mean, exact.filtered_variance, precision=0.03)


class Level(sj.Model):
    unit: float = 1.0

    def initial(self, step):
        return dist.Normal(0.0, 3 * self.unit)

    def transition(self, x, step):
        return dist.Normal(0.9 * x, 0.5 * self.unit)

    def observation(self, x, step):
        return dist.Cauchy(x, 0.3 * self.unit)


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_gross_outliers_in_float32_and_other_units(unit, float32):
    y = np.cumsum(np.random.default_rng(1).normal(size=40)) / 3
    y[[5, 6, 20, 33]] = 1e5, -40, 12, np.nan
    exact = quadrature(
        stats.norm(0, 3).pdf,
        lambda new, old, t: stats.norm.pdf(new, 0.9 * old, 0.5),
        lambda y, x: stats.cauchy.pdf(y, x, 0.3),
        y,
        np.linspace(-18, 18, 901),
    )
    found = over_keys(lambda key: sj.filter(Level(unit), unit * y, METHOD, key=key), N_RUNS)
    assert not found.status.code.any()
    values = found.log_likelihood + 39 * np.log(unit)
    assert_unbiased(values, exact.log_likelihood, slack=1e-3)
    moments = found.mean / unit, found.variance / unit**2
    assert_moments(*moments, exact.filtered_mean, exact.filtered_variance)


@pytest.mark.quick
def test_a_model_without_a_linear_part_is_refused():
    with pytest.raises(ValueError, match="linear Gaussian given the others"):
        sj.log_likelihood(sj.models.StochasticVolatility(0.9, 0.3, 1), [0.1, 2], METHOD, key=KEY)
