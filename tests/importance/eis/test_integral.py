import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import smcjax as sj
from smcjax.importance.eis.piecewise import PiecewiseKernel
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased, over_keys

eis = sj.efficient_importance_sampling


def two_bumps(x):
    parts = dist.Normal(jnp.array([-2.0, 3.0]), jnp.array([0.6, 1.1])).log_prob(x[None])
    return jax.nn.logsumexp(parts + jnp.log(jnp.array([0.6, 1.4])))


@pytest.mark.quick
def test_a_gaussian_integrand_is_recovered_from_far_away():
    mean, covariance = jnp.array([30.0, -2.0]), jnp.array([[2.0, -0.05], [-0.05, 0.002]])
    law = dist.MultivariateNormal(mean, covariance)
    found = eis(lambda x: law.log_prob(x) + 1.5, sj.GaussianKernel(jnp.zeros(2)), key=KEY)
    np.testing.assert_allclose(found.log_integral, 1.5, atol=1e-8)
    np.testing.assert_allclose(found.kernel.mean, mean, rtol=1e-8)
    np.testing.assert_allclose(found.kernel.covariance, covariance, rtol=1e-7)
    assert found.r_squared > 1 - 1e-12 and found.weight_dispersion < 1e-7
    assert found.converged and not found.repaired


def test_a_skewed_integral_and_its_derivative():
    def log_gamma(shape, key):
        found = eis(lambda x: shape * x - jnp.exp(x), sj.GaussianKernel(0.0), 256, key=key)
        return found.log_integral

    values, slopes = over_keys(lambda key: jax.value_and_grad(log_gamma)(30.0, key), 200)
    assert_unbiased(values, special.gammaln(30), precision=1e-3)
    assert_mean(slopes, special.digamma(30), precision=1e-3)


def test_an_indefinite_precision_is_repaired_and_reported():
    # The start lies where the log integrand is convex.
    found = eis(lambda x: 2 * x**2 - x**4 + 3 * x, sj.GaussianKernel(0.0, 0.01), 100_000, key=KEY)
    exact = integrate.quad(lambda x: np.exp(2 * x**2 - x**4 + 3 * x), -9, 9)[0]
    assert found.repaired and found.converged
    # The sampler's light tail misses the 0.6% of the mass below zero.
    assert abs(found.log_integral - np.log(exact)) < 0.03


def test_an_exponential_family_needs_one_regression_and_the_cap_is_reported():
    def family(natural):
        return dist.Gamma(natural[0] + 1, -natural[1])

    kernel = sj.ParametricKernel(family, jnp.array([1.0, -1.0]))
    with pytest.warns(sj.StatusWarning, match="NOT_CONVERGED"):
        found = eis(lambda x: 4 * jnp.log(x) - 2.5 * x, kernel, key=KEY, max_iterations=2)
    np.testing.assert_allclose(found.kernel.parameters, [4, -2.5], rtol=1e-4)
    np.testing.assert_allclose(found.log_integral, np.log(24 / 2.5**5), atol=1e-4)
    assert not found.converged and found.n_iterations == 2


@pytest.mark.quick
def test_gauss_newton_finds_a_mixture():
    found = eis(two_bumps, sj.GaussianMixtureKernel([-1.0, 1.0]), 101, key=KEY)
    np.testing.assert_allclose(found.log_integral, np.log(2), atol=1e-6)
    np.testing.assert_allclose(np.exp(found.kernel.log_weights), [0.3, 0.7], atol=1e-5)
    np.testing.assert_allclose(found.kernel.components.mean, [-2, 3], atol=1e-5)


@pytest.mark.quick
def test_the_piecewise_sampler_cuts_two_modes_into_equal_parts():
    kernel = sj.PiecewiseKernel(-200.0, 300.0)
    found = over_keys(lambda key: eis(two_bumps, kernel, 256, key=key), 100)
    assert_unbiased(found.log_integral, np.log(2), precision=1e-3)
    nodes = found.kernel.nodes[0, 1:-1]
    levels = 0.3 * special.ndtr((nodes + 2) / 0.6) + 0.7 * special.ndtr((nodes - 3) / 1.1)
    np.testing.assert_allclose(levels, np.linspace(0, 1, 101), atol=0.01)
    assert found.converged.all() and found.r_squared.min() > 0.99


@pytest.mark.quick
def test_piecewise_quantiles_at_any_slope():
    levels = np.array([1e-6, 0.2, 0.5, 0.9, 1 - 1e-6])
    kernel = sj.PiecewiseKernel(0.0, 1.0, 2)

    @jax.jit
    def quantiles(slope):
        return kernel.through(kernel.nodes, lambda x: slope * x).quantiles(jnp.asarray(levels))

    np.testing.assert_allclose(quantiles(0.0)[0], levels, atol=1e-12)
    for slope in (1e-9, -2e-4, 0.5, -40.0, 40.0):
        points, log_densities = quantiles(slope)
        np.testing.assert_allclose(points, np.log1p(levels * np.expm1(slope)) / slope, atol=1e-9)
        expected = slope * points + np.log(slope / np.expm1(slope))
        np.testing.assert_allclose(log_densities, expected, atol=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.GaussianKernel([0.0, 0.0], np.eye(3)), "to match"),
        (lambda: sj.PiecewiseKernel(0.0, np.inf), "finite"),
        (lambda: eis(jnp.sin, sj.GaussianKernel(0.0, -1.0), key=KEY), "improper"),
        (lambda: eis(jnp.sin, sj.GaussianKernel(0.0), key=KEY, n_regression=3), "at least 6"),
        (lambda: eis(jnp.sin, sj.GaussianKernel([0.0, 0.0]), key=KEY), "must give a scalar"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.quick
def test_a_piecewise_tail_keeps_the_slope_next_to_it():
    nodes, kernel = jnp.array([-10.0, -2, -1, 0, 1, 2, 8]), PiecewiseKernel(-1.0, 1.0, 4)
    heights = jax.jit(lambda: kernel.through(nodes, lambda x: -(x**2) / 2).log_heights)()
    assert_allclose(heights - heights[3], [-2 - 1.5 * 8, -2, -0.5, 0, -0.5, -2, -2 - 1.5 * 6])
