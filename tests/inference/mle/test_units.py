"""A fit is the same in any units and origins, and says so where there is no maximum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import optimize, stats

import smcjax as sj
from smcjax.structural import Cycle, Gaussian, Level, Poisson, Structural
from tests import large
from tests.cases import KEY
from tests.inference.problems import LONG, Noisy, slope
from tests.tiers import exhaustive, quick

N = 200


class Regression(sj.Model):
    """y = a + b z + an AR(1) + noise."""

    a: jax.Array = sj.parameter()
    b: jax.Array = sj.parameter()
    phi: jax.Array = sj.parameter(constraints.interval(-1, 1))
    sigma: jax.Array = sj.parameter(constraints.positive)
    noise: jax.Array = sj.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, step):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, step):
        return dist.Normal(self.a + self.b * step.inputs + x, self.noise)


def regression_data(seed):
    shocks, noise, z = np.random.default_rng(seed).normal(size=(3, N))
    return 1 + 0.5 * z + np.convolve(shocks, 0.9 ** np.arange(N))[:N] + 1.5 * noise, z


def clean_maximum(y, z):
    """Of (a, b, phi, sigma, noise): the estimates, their covariance and the log-likelihood."""
    lags = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))

    def value(a, b, phi, sigma, noise):
        root = np.linalg.cholesky(sigma**2 / (1 - phi**2) * phi**lags + noise**2 * np.eye(N))
        white = np.linalg.solve(root, y - a - b * z)
        return stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()

    bounds = [(None, None)] * 2 + [(0, 0.99), (0.01, None), (0.01, None)]
    found = optimize.minimize(lambda p: -value(*p), [1, 0.5, 0.8, 1, 1], bounds=bounds, tol=1e-13)
    return found.x, np.linalg.inv(-slope(lambda *p: slope(value, p), found.x)), -found.fun


def errors_in_units(y, z, clean, y_unit, y_origin, z_unit, z_origin):
    """How far the fit is from the clean one: its height, its estimates and its errors."""
    estimates, covariance, maximum = clean
    change = np.diag([y_unit, y_unit / z_unit, 1, y_unit, y_unit])
    change[0, 1] = -y_unit * z_origin / z_unit
    expected = change @ estimates + y_origin * np.eye(5)[0]
    errors = np.sqrt(np.diag(change @ covariance @ change.T))
    y, z = y_origin + y_unit * y, z_origin + z_unit * z
    fitted = sj.fit(Regression(y.mean(), 0.0, 0.5, y.std(), y.std()), y, inputs=z)
    names = [field.name for field in dataclasses.fields(Regression)]
    found = np.array([[fitted.estimates[n], fitted.standard_errors[n]] for n in names], float)
    assert fitted.converged and fitted.n_steps < 60
    return (
        abs(float(fitted.log_likelihood) + N * np.log(y_unit) - maximum),
        np.abs((found[:, 0] - expected) / errors).max(),
        np.abs(found[:, 1] / errors - 1).max(),
    )


@pytest.mark.parametrize("n_fits", [quick(4), exhaustive(100)])
def test_shifted_and_rescaled_data_and_covariates(n_fits):
    rng, (y, z) = np.random.default_rng(0), regression_data(1)
    clean = clean_maximum(y, z)
    for _ in range(n_fits):
        # An origin is up to 1e8 of its own unit away, which leaves half of the digits.
        units = 10 ** rng.uniform(-8, 8, 2)
        origins = rng.choice([-1, 1], 2) * 10 ** rng.uniform(0, 8, 2) * units
        found = errors_in_units(y, z, clean, units[0], origins[0], units[1], origins[1])
        assert (np.array(found) < [1e-4, 0.01, 0.01]).all(), (units, origins, found)


@pytest.mark.parametrize("units", [(1, 0, 100, 0), (1e-4, 1e-3, 1, 0), (1, 0, 3, 2020)])
def test_units_in_float32(float32, units):
    y, z = regression_data(1)
    assert (np.array(errors_in_units(y, z, clean_maximum(y, z), *units)) < [0.01, 0.1, 0.05]).all()


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_start_in_the_wrong_unit(unit):
    y, z = regression_data(1)
    fitted = sj.fit(Regression(0.0, 0.0, 0.5, 1.0, 1.0), unit * (y + 50), inputs=z)
    assert fitted.converged
    assert_allclose(fitted.log_likelihood + N * np.log(unit), clean_maximum(y, z)[2], atol=1e-5)


def test_counts_with_covariates_in_large_units_and_on_the_year():
    rng = np.random.default_rng(0)
    z = np.column_stack([np.ones(N), np.linspace(-1, 1, N), rng.normal(size=(N, 6))])
    y = rng.poisson(np.exp(1 + 0.2 * z.sum(axis=1) + 0.3 * np.sin(np.arange(N) / 4)))
    change = np.diag([1, 5, 3e4, 1, 1, 1, 1, 1.0])
    change[0, 1] = 2020
    model = sj.models.PoissonAR(0.5, 0.5, np.zeros(8))
    clean, raw = (sj.fit(model, y, sj.Laplace(), inputs=table) for table in (z, z @ change))
    back = raw.derived(lambda model: change @ model.coefficients)
    assert clean.converged and raw.converged
    assert_allclose(back.estimate, clean.estimates["coefficients"], atol=1e-4)
    assert_allclose(back.standard_error, clean.standard_errors["coefficients"], rtol=1e-3)


def test_regimes_in_large_units():
    rng = np.random.default_rng(0)
    y = np.repeat([0, 3, 0, 3], 50) + rng.normal(size=N)
    model = sj.models.MarkovRegression([[0.8, 0.2], [0.2, 0.8]], [1.0, 2.0], 2.0)
    scaled = dataclasses.replace(model, mean=1e6 * model.mean, variance=1e12 * model.variance)
    clean, raw = sj.fit(model, y), sj.fit(scaled, 1e6 * y)
    assert_allclose(raw.log_likelihood + N * np.log(1e6), clean.log_likelihood, atol=1e-6)
    assert_allclose(raw.standard_errors["mean"], 1e6 * clean.standard_errors["mean"], rtol=1e-3)


@pytest.mark.quick
def test_the_edge_of_a_prior_is_a_bound():
    with pytest.warns(RuntimeWarning, match="`sd`: at its bound"):
        fitted = sj.fit(Noisy(-3.0, 1.0), LONG, prior={"sd": dist.Uniform(0.5, 1.0)})
    assert_allclose([fitted.model.mean, fitted.model.sd], [LONG.mean(), 1], atol=1e-4)
    assert_allclose(fitted.standard_errors["mean"], (2 / len(LONG)) ** 0.5, rtol=1e-3)


class Coins(sj.Model):
    logits: jax.Array = sj.parameter()

    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, x, step):
        return dist.Bernoulli(0.5)

    def observation(self, x, step):
        return dist.Bernoulli(logits=self.logits)


def test_a_logit_whose_chance_is_zero_is_at_its_bound():
    with pytest.warns(RuntimeWarning, match=r"`logits\[0\]`: at its bound"):
        fitted = sj.fit(Coins(np.zeros(2)), np.column_stack([np.zeros(40), np.arange(40) < 10]))
    assert_allclose(fitted.standard_errors["logits"], [np.nan, (40 * 3 / 16) ** -0.5], rtol=1e-3)


@pytest.mark.parametrize("case", ["zeros", "constant"])
def test_an_unbounded_likelihood_is_told(case):
    if case == "zeros":
        y = np.append(np.zeros(60), 2 + np.random.default_rng(0).normal(size=60))
        model = sj.models.MarkovRegression([[0.9, 0.1], [0.1, 0.9]], [0.2, 2.0], [1.0, 1.0])
    else:
        model, y = sj.models.LocalLevel(1.0, 1.0), np.full(50, 5.3)
    with pytest.warns(RuntimeWarning, match=r"unbounded.*without end as `\w*variance"):
        fitted = sj.fit(model, y)
    assert not fitted.converged


@pytest.mark.parametrize("family", ["Gaussian", exhaustive("Poisson")])
def test_the_period_of_an_undamped_cycle_does_not_run_off(family):
    rng, wave = np.random.default_rng(0), 3 + np.sin(2 * np.pi * np.arange(60) / 20)
    y = wave + 0.5 * rng.normal(size=60) if family == "Gaussian" else rng.poisson(np.exp(wave))
    family, method = (Gaussian(), None) if family == "Gaussian" else (Poisson(), sj.Laplace())
    model = Structural(level=Level(0.05), cycle=Cycle(30.0, 0.05), family=family)
    fitted = sj.fit(model, y, method, fixed=["level.sd", "cycle.sd"], key=KEY, n_starts=8)
    assert fitted.converged and abs(fitted.estimates["cycle.period"] - 20) < 1.5
    assert_allclose(fitted.log_likelihood, sj.log_likelihood(fitted.model, y, method))


def white_errors(y, groups):
    """For `Noisy`, whose scores have a closed form."""
    variance, n = y.var(), len(y)
    sd, residuals = np.sqrt(variance - 1), y - y.mean()
    influence = np.column_stack([residuals, (residuals**2 - variance) / (2 * sd)]) / n
    sums = np.array([influence[groups == group].sum(axis=0) for group in np.unique(groups)])
    return np.sqrt((sums**2).sum(axis=0))


@pytest.mark.parametrize("case", [quick("rows"), "groups", "twisted"])
def test_robust_standard_errors(case):
    y = 2 * np.random.default_rng(0).standard_t(3, 60) + np.repeat([-1, 0, 2, 1, -2, 0], 10)
    groups = np.arange(60) // (10 if case == "groups" else 1)
    data, method = sj.Panel(y, groups) if case == "groups" else y, None
    method = sj.Twisted(4) if case == "twisted" else None
    fitted = sj.fit(Noisy(), data, method, key=KEY, standard_errors="robust")
    found = [fitted.standard_errors[name] for name in ("mean", "sd")]
    assert_allclose(found, white_errors(y, groups), rtol=1e-3)
    assert "robust" in str(fitted)


@pytest.mark.quick
def test_a_function_of_the_parameters_has_a_standard_error():
    variance = sj.fit(Noisy(), LONG).derived(lambda model: {"total": 1 + model.sd**2})
    assert_allclose(variance.estimate["total"], LONG.var(), rtol=1e-5)
    assert_allclose(variance.standard_error["total"], LONG.var() / 30**0.5, rtol=1e-3)


class Means(sj.Model):
    means: jax.Array = sj.parameter()
    sd: jax.Array = sj.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, step):
        return dist.Normal(self.means + 0 * x, self.sd)


def test_300_parameters_have_standard_errors_and_a_short_table():
    y = np.random.default_rng(0).normal(np.arange(299.0), 2, (10, 299))
    fitted, sd = sj.fit(Means(np.zeros(299), 1.0), y), (y - y.mean(axis=0)).std()
    assert fitted.converged and fitted.n_steps < 60
    assert_allclose(fitted.standard_errors["means"], sd / 10**0.5, rtol=1e-3)
    lines = str(fitted).splitlines()
    assert len(lines) < 50 and lines[-3].startswith("sd ") and "more, from" in lines[-4]


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["crossbills", exhaustive("cod"), exhaustive("neurons")])
@pytest.mark.filterwarnings("ignore:.*(at its bound|unidentified)")
def test_default_fits_of_large_models(name):
    model, y, maximum, inputs = getattr(large, name)()
    assert sj.fit(model, y, key=KEY, inputs=inputs).log_likelihood > maximum - 0.05
