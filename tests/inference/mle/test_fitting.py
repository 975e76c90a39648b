import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from smcjax.core.trees import without_derivative
from tests import cases, exact, reference
from tests.cases import KEY
from tests.inference.problems import LONG, Heavy, Noisy, exact_heavy, fields, maximum, noisy_maximum
from tests.tiers import exhaustive

FAR = sj.models.StochasticVolatility(0.8, 0.5, 2.0)
VOLATILITY = ("phi", "sigma", "beta")


def assert_found(result, names, expected, *, within, level_within=0.02):
    """Estimates `within` so many standard errors, and standard errors right to that share."""
    estimates, errors, log_likelihood = expected
    assert result.converged
    np.testing.assert_array_less(np.abs(fields(result.model, *names) - estimates) / errors, within)
    np.testing.assert_allclose(fields(result.standard_errors, *names), errors, rtol=within)
    assert abs(result.log_likelihood - log_likelihood) < level_within


def assert_noisy_found(result, **tolerances):
    assert_found(result, ("mean", "sd"), noisy_maximum(LONG), **tolerances)


@pytest.mark.quick
def test_exact_likelihood_with_summary_and_bar(capsys):
    result = sj.fit(Noisy(-300.0, 0.05), LONG, progress=True)
    assert_noisy_found(result, within=1e-3, level_within=1e-6)
    assert result.aic == pytest.approx(4 - 2 * noisy_maximum(LONG)[2])
    assert result.log_likelihood_error == 0 and result.monte_carlo_errors["sd"] == 0
    assert "L-BFGS" in capsys.readouterr().err
    assert f"{LONG.mean():.5g}" in str(result) and "Converged" in str(result)


@pytest.mark.exhaustive
def test_float32_under_jit_and_vmap(float32):
    series = np.stack([LONG, 3 - 2 * LONG]).astype(np.float32)
    results = jax.jit(jax.vmap(lambda y: sj.fit(Noisy(), y)))(series)
    for run, y in enumerate(series):
        result = jax.tree.map(lambda leaf, run=run: leaf[run], results)
        assert_found(result, ("mean", "sd"), noisy_maximum(y), within=0.02)


@pytest.mark.quick
@pytest.mark.parametrize("standard_errors", [True, False])
def test_a_fit_cut_short_says_so(standard_errors):
    with pytest.warns(RuntimeWarning, match="Not converged.* more steps"):
        result = sj.fit(Noisy(-3.0, 0.3), LONG, max_steps=1, standard_errors=standard_errors)
    assert not result.converged and result.n_steps == 1


@pytest.mark.shapes
@pytest.mark.quick
def test_fixed_and_prior():
    result = sj.fit(Noisy(0.0, 1.5), LONG, fixed=["sd"], prior={"mean": dist.Normal(-1.0, 0.3)})
    precision = len(LONG) / 3.25 + 1 / 0.09
    mode = (LONG.sum() / 3.25 - 1 / 0.09) / precision
    level = stats.norm.logpdf(LONG, mode, 3.25**0.5).sum()
    assert_found(result, ["mean"], (mode, precision**-0.5, level), within=1e-3)
    assert result.model.sd == 1.5 and list(result.standard_errors) == ["mean"]


def test_your_own_optimiser():
    result = sj.fit(Noisy(), LONG, optimiser=optax.sgd(0.01), max_steps=100)
    assert_noisy_found(result, within=0.02)


class Redundant(Noisy):
    shift: jax.Array = sj.parameter(default=0.5)

    def observation(self, x, step):
        return dist.Normal(x + self.shift, 1.0)


@pytest.mark.quick
def test_an_unidentified_model_has_not_converged():
    with pytest.warns(RuntimeWarning, match="unidentified"):
        result = sj.fit(Redundant(), LONG)
    assert not result.converged and np.isnan(result.standard_errors["shift"])
    assert result.log_likelihood == pytest.approx(noisy_maximum(LONG)[2])


def test_several_starts_leave_a_local_maximum():
    def two_peaks(model):
        return jnp.logaddexp(-(((model.mean - 1.5) / 0.1) ** 2), -(((model.mean + 0.3) / 0.1) ** 2))

    def mean_from(n_starts):
        found = sj.fit(Noisy(-0.3), LONG, key=KEY, prior=two_peaks, n_starts=n_starts)
        return found.model.mean

    assert mean_from(1) < 0.2 and mean_from(16) > 1.3


class Law(eqx.Module):
    mean: jax.Array = sj.parameter()
    cov: jax.Array = sj.parameter(constraints.positive_definite)


class Nested(sj.Model):
    law: Law

    def initial(self, step):
        return dist.MultivariateNormal(self.law.mean, self.law.cov)

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x, 0.5)


def test_vector_covariance_and_nested_parameters():
    y = np.random.default_rng(1).multivariate_normal([1, -2], [[2, 0.9], [0.9, 1.5]], size=80)
    result = sj.fit(Nested(Law(np.zeros(2), np.eye(2))), y)
    total = np.cov(y.T, ddof=0)
    errors = np.sqrt((total**2 + np.outer(np.diag(total), np.diag(total))) / len(y))
    assert result.converged and result.n_parameters == 5
    np.testing.assert_allclose(result.model.law.mean, y.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(result.model.law.cov, total - np.eye(2) / 4, atol=1e-4)
    np.testing.assert_allclose(result.standard_errors["law.cov"], errors, rtol=1e-3)


@pytest.mark.optimised
def test_a_noisy_fit_is_as_good_as_it_says():
    results = [
        sj.fit(Noisy(), LONG, sj.Bootstrap(512), key=key, max_steps=90)
        for key in jax.random.split(KEY, 4)
    ]
    estimates = noisy_maximum(LONG)[0]
    scaled = []
    for result in results:
        assert_noisy_found(result, within=0.4, level_within=0.05 + 4 * result.log_likelihood_error)
        error = fields(result.monte_carlo_errors, "mean", "sd")
        scaled.append((fields(result.model, "mean", "sd") - estimates) / error)
    assert 0.3 < np.sqrt(np.mean(np.square(scaled))) < 3


class NoGradient(sj.Auxiliary):
    def log_likelihood(self, model, data, key):
        return super().log_likelihood(without_derivative(model, "No gradient."), data, key)


@pytest.mark.quick
def test_a_fit_without_standard_errors_is_not_called_converged():
    result = sj.fit(Noisy(), LONG, standard_errors=False)
    assert not result.converged and "not checked" in result.message


@pytest.mark.quick
def test_a_method_without_a_gradient():
    result = sj.fit(Noisy(), LONG, NoGradient(8), key=KEY, max_steps=90)
    assert_noisy_found(result, within=0.1)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("method", "algorithm"),
    [
        (None, "Twisted(128) by L-BFGS"),
        exhaustive(sj.Twisted(cautious=True), "Bootstrap(1024) by averaged Adam"),
    ],
)
def test_heavy_tails_are_twisted_or_else_survived(method, algorithm):
    y = np.asarray(sj.simulate(Heavy(0.7, 0.8), 80, key=KEY).observations)
    result = sj.fit(Heavy(0.2, 0.3), y, method, key=KEY, max_steps=120)
    expected = maximum(lambda phi, sigma: exact_heavy(phi, sigma, y), [0.7, 0.8])
    assert result.algorithm == algorithm
    assert_found(result, ("phi", "sigma"), expected, within=0.3, level_within=0.25)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_sp500_from_afar():
    result = sj.fit(FAR, reference.sp500().y, key=KEY)
    errors = fields(result.standard_errors, *VOLATILITY)
    expected = (np.array([0.9839, 0.1808, 0.9090]), errors, -6869.520)
    assert_found(result, VOLATILITY, expected, within=0.1, level_within=0.05)
    assert np.all(errors < np.array([0.005, 0.02, 0.1]))


def test_pound_dollar_from_afar():
    result = sj.fit(FAR, reference.pound_dollar().y, key=KEY)
    expected = (
        np.array([0.97412, 0.17148, 0.63149]),
        np.array([0.0123, 0.0368, 0.0688]),
        -918.6526,
    )
    assert_found(result, VOLATILITY, expected, within=0.1, level_within=0.04)


@pytest.mark.exhaustive
def test_polio():
    _, y, _, inputs = reference.polio()
    result = sj.fit(sj.models.PoissonAR(0.2, 1.0, np.zeros(6)), y, key=KEY, inputs=inputs)
    model = result.model
    rows = iter(inputs @ np.asarray(model.coefficients))
    reached = exact.latent_ar(
        float(model.phi),
        float(model.sigma),
        lambda y, x: stats.poisson.pmf(y, np.exp(x + next(rows))),
        y,
        reach=6,
        size=121,
    )
    assert result.converged and abs(reached.log_likelihood + 248.2540) < 0.02
    assert abs(result.log_likelihood + 248.2540) < 0.04


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_growth():
    result = sj.fit(sj.models.Growth(3.0, 3.0), reference.growth().y, key=KEY)
    # The maximum and its errors are those of a fit by Grid.
    found = fields(result.model, "state_variance", "observation_variance")
    np.testing.assert_array_less(np.abs(found - np.array([7.897, 1.093])) / [2.72, 0.473], 0.5)
    assert abs(result.log_likelihood + 125.039) < 0.5


class Neural(sj.Model):
    network: eqx.nn.MLP = sj.parameter()

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.network(x), 0.5)

    def observation(self, x, step):
        return dist.Normal(x, 0.2)


def test_a_network_learns_the_transition():
    rng, states = np.random.default_rng(2), [0.0]
    for _ in range(299):
        states.append(1.5 * np.cos(1.5 * states[-1]) + 0.5 * rng.normal())
    y = states + 0.2 * rng.normal(size=300)
    model = Neural(eqx.nn.MLP("scalar", "scalar", 40, 1, jnp.tanh, key=KEY))
    # So few particles give a useful gradient, but a noisy likelihood.
    with pytest.warns(sj.StatusWarning, match="errors add up"):
        result = sj.fit(model, y, sj.Auxiliary(16), key=KEY)
    grid = np.linspace(-1.5, 1.5, 13)
    assert np.abs(jax.vmap(result.model.network)(grid) - 1.5 * np.cos(1.5 * grid)).mean() < 0.15
    assert not result.converged and "cannot be trusted" in result.message


class Bounded(Noisy):
    def observation(self, x, step):
        return dist.Uniform(x - 1e-6, x + 1e-6, validate_args=True)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "error", "match"),
    [
        ({"fixed": ["rho"]}, ValueError, "names 'rho'"),
        ({"fixed": ["mean", "sd"]}, ValueError, "no free parameter"),
        ({"prior": {"rho": dist.Normal()}}, ValueError, "names 'rho'"),
        ({"prior": dist.Normal()}, TypeError, "must map"),
        ({"prior": {"sd": 1.0}}, TypeError, "must be a distribution"),
        ({"prior": {"sd": dist.Normal(jnp.zeros(2))}}, ValueError, "has shape"),
        ({"prior": {"sd": dist.Uniform(2.0, 3.0)}}, ValueError, "prior allows"),
        ({"optimiser": "adam"}, TypeError, "optax"),
        ({"n_starts": 2}, TypeError, "needs a key"),
        ({"max_steps": 0}, ValueError, "at least 1"),
        ({"model": dataclasses.replace(Noisy(), sd=-1.0)}, ValueError, "`sd`"),
        ({"model": cases.Counts(1.0), "y": cases.COUNTS, "key": KEY}, ValueError, "on the edge"),
        ({"model": Bounded(), "method": sj.Bootstrap(4), "key": KEY}, ValueError, "cannot start"),
    ],
)
def test_bad_input(change, error, match):
    with pytest.raises(error, match=match):
        sj.fit(**{"model": Noisy(), "y": LONG} | change)
