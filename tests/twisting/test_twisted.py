import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from tests import cases, exact
from tests.cases import COUNTS, KEY, PAIRS, Counts, exact_counts
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys


def test_two_particles_equal_kalman():
    for model in (cases.linear(), cases.singular()):
        found = sj.log_likelihood(model, PAIRS, sj.Twisted(2), key=KEY)
        np.testing.assert_allclose(found, exact.dense_gaussian(model, PAIRS).log_likelihood, 1e-10)


@pytest.mark.parametrize(
    "method",
    [sj.Twisted(4), sj.Twisted(3, ess_threshold=1, refine=False), sj.Twisted(2, antithetic=False)],
)
def test_likelihood_is_unbiased(method):
    found = estimates(Counts(), COUNTS, method, 50_000)
    assert_unbiased(found, exact_counts().log_likelihood, precision=0.002)


def test_a_twist_made_for_other_parameters_is_unbiased_and_noisier():
    twist = sj.fit_twist(Counts(phi=0.3, sigma=0.7, drift=0.8), COUNTS)
    found = estimates(Counts(), COUNTS, sj.Twisted(4, twist=twist), 50_000)
    assert_unbiased(found, exact_counts().log_likelihood, precision=0.003)
    own = sj.Twisted(4, twist=sj.fit_twist(Counts(), COUNTS))
    assert estimates(Counts(), COUNTS, own, 50_000).var() < found.var() / 3
    with pytest.raises(ValueError, match="fitted for"):
        sj.log_likelihood(Counts(), COUNTS[:5], own, key=KEY)


class Restless(Counts):
    def transition(self, x, step):
        return dist.Normal(self.drift + jnp.tanh(x), 0.4 + 0.2 * jax.nn.sigmoid(x))


def test_nonlinear_mean_and_state_dependent_noise():
    truth = exact.quadrature(
        stats.norm(0.4, 0.8).pdf,
        lambda new, x, t: stats.norm.pdf(new, 0.3 + np.tanh(x), 0.4 + 0.2 / (1 + np.exp(-x))),
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
        COUNTS,
        np.linspace(-8, 8, 801),
    )
    found = estimates(Restless(), COUNTS, sj.Twisted(8), 20_000)
    assert_unbiased(found, truth.log_likelihood, precision=0.003)


@pytest.mark.quick
def test_filter_gives_the_filtering_law_and_not_the_twisted_one():
    result = over_keys(lambda key: sj.filter(Counts(), COUNTS, sj.Twisted(1000), key=key), 100)
    truth = exact_counts()
    assert np.abs(truth.filtered_mean - truth.smoothed_mean).max() > 0.1
    assert_mean(result.mean, truth.filtered_mean, precision=0.003)
    assert_mean(result.variance, truth.filtered_variance, precision=0.003)
    assert_unbiased(result.log_likelihood, truth.log_likelihood, precision=0.001)


def test_the_gradient_passes_through_the_fit():
    method = sj.Twisted(16, ess_threshold=0)
    both = jax.jit(
        jax.value_and_grad(lambda s: sj.log_likelihood(Counts(sigma=s), COUNTS, method, key=KEY))
    )
    np.testing.assert_allclose(both(0.5)[1], (both(0.501)[0] - both(0.499)[0]) / 0.002, atol=1e-3)


def test_an_unfinished_fit_warns_and_stays_unbiased():
    method = sj.Twisted(8, max_iterations=1)
    with pytest.warns(sj.StatusWarning, match="NOT_CONVERGED"):
        twist = sj.fit_twist(Counts(), COUNTS, method)
    found = estimates(Counts(), COUNTS, sj.Twisted(8, twist=twist), 20_000)
    assert_unbiased(found, exact_counts().log_likelihood)


class Mirrored(Counts):
    """Linear dynamics, but the data cannot tell x from -x."""

    def observation(self, x, step):
        return dist.Normal(x**2, 0.3)


@pytest.mark.exhaustive
def test_the_default_is_safe_where_the_posterior_has_several_modes():
    y, model = np.array([1.1, 0.8, 1.3, 0.9]), Mirrored(drift=0.0)
    truth = exact.latent_ar(
        0.7, 0.5, lambda y, x: stats.norm.pdf(y, x**2, 0.3), y, start=(0.4, 0.8)
    )
    found = estimates(model, y, None, 400)
    assert_unbiased(found, truth.log_likelihood)
    assert found.var() < 2 * estimates(model, y, sj.Bootstrap(), 400).var()
    with pytest.warns(sj.StatusWarning, match="SEVERAL_MODES"):
        sj.fit_twist(model, y)


@pytest.mark.exhaustive
def test_the_default_twists_a_log_concave_model():
    found = estimates(Counts(), COUNTS, None, 100)
    assert found.var() < estimates(Counts(), COUNTS, sj.Bootstrap(), 100).var() / 30


def test_the_skew_correction_lowers_the_variance():
    model = cases.Volatility(0.97, 0.2, 0.8)
    y = sj.simulate(model, 200, key=KEY).observations
    twist = sj.fit_twist(model, y)
    skewed, plain = (
        estimates(model, y, sj.Twisted(16, twist=twist, skew=skew), 400) for skew in (True, False)
    )
    assert_unbiased(skewed, cases.exact_volatility(0.97, 0.2, 0.8, y).log_likelihood)
    assert skewed.var() < plain.var() / 2
