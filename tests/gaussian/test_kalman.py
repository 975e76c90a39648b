import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import smcjax as sj
from tests import cases, exact
from tests.cases import KEY, PAIRS
from tests.exact import assert_mean
from tests.tiers import quick

METHODS = [sj.Kalman(), sj.UnscentedKalman(), sj.Laplace()]


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_filter_smoother_and_paths_match_the_joint_gaussian(method):
    for model in (cases.linear(), cases.singular()):
        truth = exact.dense_gaussian(model, PAIRS)
        filtered = sj.filter(model, PAIRS, method, quantiles=[0.9])
        smoothed = sj.smooth(model, PAIRS, method, key=KEY, n_paths=20_000)
        found = filtered.log_likelihood, filtered.mean, filtered.variance
        for ours, value in zip((*found, smoothed.mean, smoothed.variance), truth, strict=False):
            np.testing.assert_allclose(ours, value, atol=1e-9)
        upper = stats.norm.ppf(0.9, truth.filtered_mean, np.sqrt(truth.filtered_variance))
        np.testing.assert_allclose(filtered.quantiles[:, 0], upper)
        centred = (np.asarray(smoothed.paths) - truth.smoothed_mean).reshape(20_000, -1)
        assert_mean(centred[:, :, None] * centred[:, None], truth.path_covariance, precision=0.01)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32), rank=st.integers(0, 5), start_rank=st.integers(0, 5))
def test_random_models_of_any_rank(seed, rank, start_rank):
    rng = np.random.default_rng(seed)

    def covariance(size, rank):
        factor = rng.normal(size=(size, rank))
        return factor @ factor.T

    model = sj.models.LinearGaussian(
        100 * rng.normal(size=5),
        covariance(5, start_rank),
        rng.normal(size=(5, 5)) / 2,
        covariance(5, rank),
        rng.normal(size=(2, 5)),
        covariance(2, 4),
        transition_offset=rng.normal(size=5),
    )
    y = np.array(sj.simulate(model, 6, key=jax.random.key(seed)).observations)
    y[rng.random(y.shape) < 0.25] = np.nan
    truth, smoothed = exact.dense_gaussian(model, y), sj.smooth(model, y)
    np.testing.assert_allclose(smoothed.log_likelihood, truth.log_likelihood, atol=1e-6)
    np.testing.assert_allclose(smoothed.mean, truth.smoothed_mean, atol=1e-6)
    np.testing.assert_allclose(smoothed.variance, truth.smoothed_variance, atol=1e-6)
    twisted = sj.log_likelihood(model, y, sj.Twisted(2), key=KEY)
    np.testing.assert_allclose(twisted, truth.log_likelihood, atol=1e-6)


def test_an_observation_without_noise():
    model = eqx.tree_at(lambda m: m.observation_cov, cases.linear(), jnp.zeros((2, 2)))
    truth, smoothed = exact.dense_gaussian(model, PAIRS), sj.smooth(model, PAIRS)
    np.testing.assert_allclose(smoothed.log_likelihood, truth.log_likelihood)
    np.testing.assert_allclose(smoothed.mean, truth.smoothed_mean, atol=1e-9)


class SmoothTrend(sj.Model):
    """Singular noise and a vague start."""

    sd: jax.Array = sj.parameter()

    def initial(self, step):
        return dist.Normal(jnp.zeros(2), 1e6)

    def transition(self, x, step):
        return sj.SingularNormal(jnp.array([x[0] + x[1], x[1]]), jnp.array([0, self.sd]))

    def observation(self, x, step):
        return dist.Normal(x[0], 0.1)


@pytest.mark.parametrize("method", [sj.Kalman(), sj.Laplace(), quick(sj.Twisted(2))])
def test_value_and_gradient_with_singular_noise_and_a_variance_of_1e12(method):
    y = np.array([5.0, 5.3, 5.4, 5.9, 6.6, 7.0])

    def truth(sd):
        # Second differences remove the start, whose density is flat to twelve digits.
        twice = np.diff(np.eye(6), 2, axis=0)
        law = stats.multivariate_normal(np.zeros(4), sd**2 * np.eye(4) + 0.01 * twice @ twice.T)
        return law.logpdf(twice @ y) - np.log(2e12 * np.pi)

    ours = jax.value_and_grad(lambda sd: sj.log_likelihood(SmoothTrend(sd), y, method, key=KEY))
    slope = (truth(0.05 + 1e-6) - truth(0.05 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(ours)(0.05), [truth(0.05), slope], rtol=1e-6)


class Curved(sj.Model):
    def initial(self, step):
        return dist.Normal(1.0, 0.5)

    def transition(self, x, step):
        return dist.Normal(x**2, 0.3)

    def observation(self, x, step):
        return dist.Poisson(3 * x + 4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("method", "mean", "variance"),
    [(sj.ExtendedKalman(), 1.0, 1.09), (sj.UnscentedKalman(), 1.25, 1.215)],
)
def test_nonlinear_step_against_hand_computed_moments(method, mean, variance):
    # x² has slope 2 at the mean; its exact mean is 1.25 and its exact variance 1.125.
    result = sj.filter(Curved(), [np.nan, 5], method)
    total = 9 * variance + 3 * mean + 4
    np.testing.assert_allclose(
        result.log_likelihood, stats.norm.logpdf(5, 3 * mean + 4, total**0.5)
    )
    np.testing.assert_allclose(result.mean[1], mean + 3 * variance / total * (1 - 3 * mean))


@pytest.mark.quick
def test_models_that_cannot_be_served_are_refused():
    with pytest.raises(ValueError, match=r"affine.*Twisted"):
        sj.log_likelihood(sj.models.Growth(), [1.0], sj.Kalman())
    with pytest.raises(ValueError, match="learns nothing"):
        sj.log_likelihood(cases.Volatility(0.9, 0.2, 1.0), [1.0], sj.ExtendedKalman())
