import jax
import numpy as np
import pytest
from scipy import special, stats

import smcjax as sj
from tests import cases, exact
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys

RETURNS, COUNTS = np.array([0.4, 0.0, -2.1, np.nan, 0.9]), np.array([2, 0, np.nan, 7, 3])
GRID = sj.Grid(256, bounds=(-8, 8))
SCALAR = {
    "volatility": (
        sj.models.StochasticVolatility(0.8, 0.5, 0.7),
        RETURNS,
        lambda y, x: stats.norm.pdf(y, 0, 0.7 * np.exp(x / 2)),
    ),
    "student": (
        sj.models.StudentVolatility(0.8, 0.5, 0.7, df=5),
        RETURNS,
        lambda y, x: stats.t.pdf(y, 5, 0, 0.7 * np.exp(x / 2)),
    ),
    "poisson": (
        sj.models.PoissonAR(0.8, 0.5, 0.6),
        COUNTS,
        lambda y, x: stats.poisson.pmf(y, np.exp(0.6 + x)),
    ),
    "binomial": (
        sj.models.BinomialAR(0.8, 0.5, -0.6, trials=7),
        COUNTS,
        lambda y, x: stats.binom.pmf(y, 7, special.expit(x - 0.6)),
    ),
    "negative binomial": (
        sj.models.NegativeBinomialAR(0.8, 0.5, 0.6, concentration=3),
        COUNTS,
        lambda y, x: stats.nbinom.pmf(y, 3, 3 / (3 + np.exp(0.6 + x))),
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", SCALAR)
def test_scalar_models_are_what_they_say(name):
    model, y, observation = SCALAR[name]
    truth = exact.latent_ar(0.8, 0.5, observation, y).log_likelihood
    np.testing.assert_allclose(sj.log_likelihood(model, y, GRID), truth, atol=1e-7)


@pytest.mark.quick
def test_covariates_offsets_and_trials():
    inputs = {"covariates": np.tile([1, 2], (5, 1)), "offset": [0.4] * 5, "trials": [7] * 5}
    found = sj.log_likelihood(sj.models.BinomialAR(0.8, 0.5, [1, -1]), COUNTS, GRID, inputs=inputs)
    np.testing.assert_allclose(found, sj.log_likelihood(SCALAR["binomial"][0], COUNTS, GRID))


def test_leverage():
    def transition(new, x, t):
        rho, shock = (0, 0) if t == 4 else (-0.6, RETURNS[t - 1] / (0.7 * np.exp(x / 2)))
        return stats.norm.pdf(new, 0.8 * x + 0.5 * rho * shock, 0.5 * np.sqrt(1 - rho**2))

    start, nodes = stats.norm(0, 0.5 / 0.6).pdf, np.linspace(-8, 8, 801)
    truth = exact.quadrature(start, transition, SCALAR["volatility"][2], RETURNS, nodes)
    found = estimates(sj.models.LeverageVolatility(0.8, 0.5, 0.7, rho=-0.6), RETURNS, None, 200)
    assert_unbiased(found, truth.log_likelihood, precision=0.001)


def test_multivariate_volatility():
    correlation, mu = np.array([[1, -0.6], [-0.6, 1]]), np.array([0.5, -1.0])
    model = sj.models.MultivariateVolatility([0.8, 0.5], [0.5, 0.3], mu, correlation)
    # With one series unseen, the other is the scalar model.
    y = np.column_stack([RETURNS, np.full(5, np.nan)])
    truth = cases.exact_volatility(0.8, 0.5, np.exp(0.25), RETURNS).log_likelihood
    assert_unbiased(estimates(model, y, sj.Twisted(16), 2000), truth, precision=0.002)

    draws = over_keys(lambda key: sj.simulate(model, 1, key=key), 20_000)
    scales = np.exp((mu + draws.states[:, 0]) / 2)
    white = draws.observations[:, 0] / scales
    assert_mean(white[:, :, None] * white[:, None], correlation, precision=0.02)
    found = jax.jit(lambda x, y: model.observation(x, None).log_prob(y))(draws.states[0, 0], mu)
    law = stats.multivariate_normal(cov=correlation * np.outer(scales[0], scales[0]))
    np.testing.assert_allclose(found, law.logpdf(mu))


def test_linear_gaussian_checks_its_matrices():
    with pytest.raises(ValueError, match=r"`transition_cov` must have shape \(2, 2\)"):
        cases.linear(transition_cov=np.eye(3))
    with pytest.raises(ValueError, match=r"(?s)`transition_cov`.*semidefinite"):
        sj.log_likelihood(cases.linear(transition_cov=[[1, 2], [2, 1]]), cases.PAIRS)


@pytest.mark.quick
def test_a_proposal_along_the_bearing_keeps_its_share_of_the_particles():
    model = sj.models.BearingsOnly()
    found = sj.filter(model, [np.arctan2(0.145, -0.049)], key=jax.random.key(0))
    # The bearing is far sharper than the start, so a blind particle has no weight.
    assert found.ess[0] > 0.5 * model.default_method("filter").n_particles
