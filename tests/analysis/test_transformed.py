"""Transforms of Gaussian laws are filtered in their base coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import transforms
from scipy import special, stats

import smcjax as sj
from tests import exact
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.tiers import exhaustive
from tests.trust.models import Custom

Y = np.array([1.3, 0.6, np.nan, 2.2, 0.9])
LOG_NORMAL = Custom(
    start=lambda theta: dist.LogNormal(0.2, 0.7),
    move=lambda theta, x, step: dist.LogNormal(jnp.log(1.2 * x**0.8) + theta, 0.4),
    emit=lambda theta, x, step: dist.LogNormal(jnp.log(x), 0.3),
)


def on_the_log_scale(theta=0.0):
    def density(y, z):
        return stats.lognorm.pdf(y, 0.3, scale=np.exp(z))

    return exact.latent_ar(0.8, 0.4, density, Y, drift=np.log(1.2) + theta, start=(0.2, 0.7))


@pytest.mark.quick
def test_a_log_normal_model_is_exact_in_its_own_coordinates():
    truth, found = (
        on_the_log_scale(),
        sj.smooth(LOG_NORMAL, Y, quantiles=[0.1], key=KEY, n_paths=4000),
    )
    mean, variance = truth.smoothed_mean, truth.smoothed_variance
    law = stats.lognorm(np.sqrt(variance), scale=np.exp(mean))
    assert found.method == "Kalman" and found.covariance is None
    assert_allclose(found.log_likelihood, truth.log_likelihood, rtol=1e-9)
    assert_allclose([found.mean, found.variance], [law.mean(), law.var()], rtol=1e-7)
    assert_allclose(found.quantiles[:, 0], law.ppf(0.1), rtol=1e-7)
    assert_mean(found.paths, law.mean(), precision=0.01)
    slope = jax.grad(lambda theta: sj.log_likelihood(LOG_NORMAL.at(theta), Y))(0.0)
    rise = on_the_log_scale(1e-4).log_likelihood - on_the_log_scale(-1e-4).log_likelihood
    assert_allclose(slope, rise / 2e-4, rtol=1e-5)


def test_its_stream_is_exact_and_its_forecast_is_log_normal(float32):
    state, _ = sj.update(sj.start(LOG_NORMAL), Y[:2])
    state, piece = sj.update(state, Y[2:], particles=True)
    truth = on_the_log_scale()
    assert_allclose(state.log_likelihood, truth.log_likelihood, rtol=1e-5)
    assert piece.particles.shape == (3, 1024)
    ahead = sj.forecast(state, horizon=1, key=KEY)
    assert_mean(np.log(ahead.states), np.log(1.2) + 0.8 * truth.filtered_mean[-1], precision=0.01)


@pytest.mark.quick
def test_a_zero_is_impossible_for_a_log_normal_observation():
    with pytest.warns(sj.StatusWarning, match="IMPOSSIBLE at step 1"):
        assert sj.log_likelihood(LOG_NORMAL, [1.0, 0.0, 2.0]) == -np.inf


def falling_share(mean, sd):
    """5 - 5 logistic(z), for z written as an affine map of a standard normal."""
    links = [transforms.AffineTransform(mean, sd), transforms.SigmoidTransform()]
    return dist.TransformedDistribution(
        dist.Normal(), [*links, transforms.AffineTransform(5.0, -5.0)]
    )


def test_a_logit_normal_state_is_twisted_and_reported_in_its_own_coordinates():
    model = Custom(
        start=lambda theta: falling_share(0.3, 0.8),
        move=lambda theta, x, step: falling_share(0.7 * jnp.log((5 - x) / x), 0.5),
        emit=lambda theta, x, step: dist.Poisson(3 * x),
    )
    y = np.array([9, 4, np.nan, 12, 7])

    def truth(power):
        def density(t, z):
            x = 5 * special.expit(-z)
            return stats.poisson.pmf(y[int(t)], 3 * x) * x ** (power * (t == 4))

        rows = np.where(np.isnan(y), np.nan, np.arange(5))
        return exact.latent_ar(0.7, 0.5, density, rows, start=(0.3, 0.8)).log_likelihood

    runs = over_keys(lambda key: sj.filter(model, y, sj.Twisted(128), key=key), 200)
    assert_unbiased(runs.log_likelihood, truth(0), precision=0.001)
    assert_mean(runs.mean[:, -1], np.exp(truth(1) - truth(0)), precision=0.01, slack=0.005)


class Sinh(transforms.Transform):
    """As users write one: it is no pytree."""

    def __init__(self, scale):
        self.scale = scale

    def __call__(self, z):
        return self.scale * jnp.sinh(z)

    def _inverse(self, x):
        return jnp.arcsinh(x / self.scale)

    def log_abs_det_jacobian(self, z, x, intermediates=None):
        return jnp.log(self.scale * jnp.cosh(z))

    def tree_flatten(self):
        raise NotImplementedError  # what later NumPyro inherits; 0.19 needs it written


def test_a_bijection_of_the_users_own_with_a_parameter():
    def move(theta, x, step):
        return dist.TransformedDistribution(
            dist.Normal(jnp.arcsinh(x / theta) / 2, 0.5), Sinh(theta)
        )

    model = Custom(
        1.5, lambda theta: dist.TransformedDistribution(dist.Normal(), Sinh(theta)), move
    )
    truth = exact.latent_ar(
        0.5, 0.5, lambda y, z: stats.norm.pdf(y, 1.5 * np.sinh(z)), Y, start=(0, 1)
    )
    found = estimates(model, Y, sj.Twisted(256, refine=False), 200)
    assert_unbiased(found, truth.log_likelihood, precision=0.003)


def test_a_fixed_start_is_gaussian_and_programs_that_wanted_particles_still_run():
    model = Custom(start=lambda theta: dist.Delta(1.5))
    rest = exact.latent_ar(0.8, 0.6, stats.norm.pdf, Y[1:], start=(1.2, 0.6))
    found = sj.filter(model, Y, key=KEY, particles=True, expectation=jnp.square)
    assert_allclose(found.log_likelihood, stats.norm.logpdf(Y[0], 1.5) + rest.log_likelihood)
    second = rest.filtered_mean**2 + rest.filtered_variance
    assert found.method == "Kalman"
    assert_allclose(found.expectation[1:], second, rtol=0.1)


@pytest.mark.parametrize(
    "method", [exhaustive(None), sj.Bootstrap()], ids=lambda method: type(method).__name__
)
def test_a_whole_number_as_the_start_does_not_round_later_states(method):
    model = Custom(start=lambda theta: dist.Delta(1), move=LOG_NORMAL.move, emit=LOG_NORMAL.emit)
    density = lambda y, z: stats.lognorm.pdf(y, 0.3, scale=np.exp(z))  # noqa: E731
    rest = exact.latent_ar(0.8, 0.4, density, Y[1:], drift=np.log(1.2), start=(np.log(1.2), 0.4))
    expected = np.log(density(Y[0], 0)) + rest.log_likelihood
    assert_unbiased(estimates(model, Y, method, 100), expected)
    assert sj.simulate(model, 3, key=KEY).states[1] % 1 != 0


@pytest.mark.quick
def test_a_start_outside_the_transitions_support_is_left_to_the_bootstrap_filter():
    model = Custom(move=lambda theta, x, step: dist.LogNormal(x / 2, 0.3))
    assert sj.explain(model, Y).startswith("Bootstrap")


@pytest.mark.quick
def test_a_fixed_observation_of_a_nonlinear_function_is_no_gaussian():
    model = Custom(emit=lambda theta, x, step: dist.Delta(x**3))
    with pytest.raises(ValueError, match="cannot serve"):
        sj.log_likelihood(model, Y, sj.Kalman())
