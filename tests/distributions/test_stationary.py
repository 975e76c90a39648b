"""`Stationary`, the constraints that keep it defined, and observations without noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to, constraints
from scipy import linalg, optimize, stats

import smcjax as sj
from smcjax.constraints import invertible, stable, stationary
from smcjax.distributions.stable import Balanced
from tests.cases import KEY
from tests.models.test_arima import arma_covariance
from tests.tiers import exhaustive

MATRIX, COV = np.array([[0.9, 0.5], [-0.2, 0.7]]), np.array([[1.0, 0.3], [0.3, 0.5]])


@jax.jit
def covariance(matrix, cov):
    return sj.Stationary(matrix, cov).covariance_matrix


@pytest.mark.quick
def test_the_covariance_and_its_gradient():
    units = np.array([1e-6, 1e6])
    rescaled = MATRIX * np.outer(units, 1 / units), COV * np.outer(units, units)
    expected = linalg.solve_discrete_lyapunov(MATRIX, COV)
    assert_allclose(covariance(MATRIX, COV), expected)
    assert_allclose(covariance(*rescaled), expected * np.outer(units, units))
    assert_allclose(
        covariance(np.diag([0.999999, 0.5]), np.diag([1.0, 0])), np.diag([500000.25, 0])
    )
    found = jax.jit(jax.grad(lambda matrix: covariance(matrix, COV)[0, 1]))(MATRIX)
    ends = [linalg.solve_discrete_lyapunov(MATRIX + h * COV, COV)[0, 1] for h in (-1e-6, 1e-6)]
    assert_allclose((found * COV).sum(), (ends[1] - ends[0]) / 2e-6, rtol=1e-6)


@pytest.mark.quick
def test_without_a_stationary_law_it_is_not_a_number():
    for matrix in (1.2 * MATRIX, np.eye(2), np.array([[0.6, 0.8], [-0.8, 0.6]])):
        assert np.isnan(covariance(matrix, COV)).any()
    assert np.isnan(covariance(MATRIX, -COV)).any()
    with pytest.raises(ValueError, match="square"):
        sj.Stationary(np.ones((2, 3)), 1.0)


def spectral_radius(coefficients):
    matrices = coefficients.reshape(-1, *coefficients.shape[1:][-2:] or (1, 1))
    top = np.hstack(matrices)
    matrix = np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])
    return np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize(
    ("constraint", "shape", "sign"),
    [
        (invertible, (3,), -1),
        (stable, (3, 2, 2), 1),
        exhaustive(stationary, (4,), 1),
        exhaustive(stable, (2, 6, 6), 1),
    ],
)
def test_a_constraint_is_its_roots_and_its_map_is_one_to_one(constraint, shape, sign):
    to, draws = biject_to(constraint), np.random.default_rng(0).normal(size=(60, *shape))
    draws *= np.linspace(0.05, 0.8, 60).reshape(-1, *[1] * len(shape))

    @jax.jit
    @jax.vmap
    def both_ways(x):
        return constraint(x), to(to.inv(x)), to(x), to.inv(to(x))

    inside, again, images, back = map(np.asarray, both_ways(draws))
    assert np.array_equal(inside, [spectral_radius(sign * x) < 1 for x in draws])
    assert 5 < inside.sum() < 55
    assert max(spectral_radius(sign * image) for image in images) < 1
    assert_allclose(again[inside], draws[inside], atol=1e-8)
    assert_allclose(back, draws, atol=1e-7)


@pytest.mark.exhaustive
def test_the_jacobian_of_the_map():
    x, start = np.random.default_rng(0).normal(size=(2, 2, 2, 2))
    to, steps = Balanced(start), 1e-6 * np.eye(8).reshape(8, 2, 2, 2)
    jacobian = np.array([(to(x + h) - to(x - h)).ravel() / 2e-6 for h in steps])
    found = to.log_abs_det_jacobian(x, to(x))
    assert_allclose(found, np.linalg.slogdet(jacobian)[1], rtol=1e-6)


class ByHand(sj.Model):
    """An ARMA(1, 1), whose stationary covariance is singular at zero coefficients."""

    phi: jax.Array = sj.parameter(stationary)
    theta: jax.Array = sj.parameter(invertible)
    sd: jax.Array = sj.parameter(constraints.positive)
    exactly: object = eqx.field(static=True, default=dist.Delta)

    def parts(self):
        return jnp.array([[self.phi, 1], [0, 0]]), self.sd * jnp.array([1, self.theta])

    def initial(self, step):
        matrix, noise = self.parts()
        return sj.Stationary(matrix, jnp.outer(noise, noise))

    def transition(self, x, step):
        matrix, noise = self.parts()
        return sj.SingularNormal(matrix @ x, noise)

    def observation(self, x, step):
        return self.exactly(x[0])


Y = np.random.default_rng(0).multivariate_normal(
    np.zeros(60), arma_covariance([1, -0.6], [1, 0.4], 1.0, 60), method="cholesky"
)


def dense(phi, theta, sd):
    return stats.multivariate_normal.logpdf(Y, cov=arma_covariance([1, -phi], [1, theta], sd, 60))


@pytest.mark.parametrize("exactly", [dist.Delta, lambda x: dist.Normal(x, 0.0)], ids=["Delta", "0"])
def test_an_observation_without_noise(exactly):
    model = ByHand(0.6, 0.4, 1.0, exactly)
    assert_allclose(sj.log_likelihood(model, Y), dense(0.6, 0.4, 1.0))


@pytest.mark.quick
def test_a_negative_scale_is_still_refused():
    with pytest.raises(ValueError, match="invalid scale"):
        sj.log_likelihood(ByHand(0.6, 0.4, 1.0, lambda x: dist.Normal(x, -1.0)), Y)
    assert dist.Normal.arg_constraints["scale"] is constraints.positive


def test_a_change_in_what_the_observation_reads_is_seen():
    offset = [0.0]

    class Shifted(ByHand):
        def observation(self, x, step):
            return dist.Normal(x[0] + offset[0], 0.0)

    before = sj.log_likelihood(Shifted(0.6, 0.4, 1.0), Y)
    offset[0] = 3.0
    assert_allclose(sj.log_likelihood(Shifted(0.6, 0.4, 1.0), Y + 3), before)


@pytest.mark.exhaustive
def test_an_observation_without_noise_in_a_stream_and_a_forecast():
    state, _ = sj.update(sj.start(ByHand(0.6, 0.4, 1.0)), Y)
    assert_allclose(state.log_likelihood, dense(0.6, 0.4, 1.0))
    assert_allclose(sj.forecast(state, horizon=2, key=KEY).observation_variance, [1, 2])


def test_a_fit_can_start_from_zero_coefficients():
    best = optimize.minimize(lambda at: -dense(*at), [0.6, 0.4, 1.0], method="Nelder-Mead")
    fitted = sj.fit(ByHand(0.0, 0.0, 1.0), Y)
    assert fitted.converged
    assert_allclose([fitted.model.phi, fitted.model.theta, fitted.model.sd], best.x, atol=2e-3)
