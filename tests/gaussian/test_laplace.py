import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import smcjax as sj
from smcjax.gaussian.chain import Link, Staged, condition, marginals
from smcjax.gaussian.quadratic import Quadratic
from tests.cases import COUNTS, Counts
from tests.inference.problems import slope

Y = np.array([0.3, 1.1, 3.9, 0.8, 1.4])


class Bent(Counts):
    """A nonlinear mean, and an outlier at which the observation density is convex."""

    def transition(self, x, step):
        return dist.Normal(self.drift + self.phi * jnp.sin(2 * x), self.sigma)

    def observation(self, x, step):
        return dist.StudentT(3.0, x, 0.6)


def log_joint(x, phi):
    model = Bent(phi=phi)
    moves = model.transition(x[:-1], None).log_prob(x[1:]).sum()
    return model.initial(None).log_prob(x[0]) + moves + model.observation(x, None).log_prob(Y).sum()


@pytest.mark.quick
def test_value_moments_and_gradient_match_a_dense_laplace_approximation():
    slope, hessian = jax.jit(jax.grad(log_joint)), jax.jit(jax.hessian(log_joint))

    def dense(phi):
        mode = optimize.root(slope, np.full(5, 0.8), (phi,), jac=hessian, tol=1e-13).x
        precision = -np.asarray(hessian(mode, phi))
        value = log_joint(mode, phi) - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
        return value, mode, np.diag(np.linalg.inv(precision))

    def ours(phi):
        result = sj.smooth(Bent(phi=phi), Y, sj.Laplace())
        return result.log_likelihood, result

    gradient, result = jax.jit(jax.grad(ours, has_aux=True))(0.7)
    for found, value in zip(
        (result.log_likelihood, result.mean, result.variance), dense(0.7), strict=True
    ):
        np.testing.assert_allclose(found, value, atol=1e-8)
    np.testing.assert_allclose(gradient, (dense(0.70001)[0] - dense(0.69999)[0]) / 2e-5, rtol=1e-6)


def test_an_unfinished_search_gives_no_number():
    with pytest.warns(sj.StatusWarning, match="NO_MODE"):
        assert np.isnan(sj.log_likelihood(Counts(), COUNTS, sj.Laplace(max_iterations=1)))


@pytest.mark.quick
def test_a_chain_has_the_moments_and_the_divergence_of_its_joint_gaussian():
    offsets, factors, slopes = np.random.default_rng(0).normal(size=(3, 4))
    matrices, curvatures = np.array([0, 0.7, -0.4, 1.2]), np.array([0.5, 2, 0, 1])
    links = Link(offsets[:, None], matrices[:, None, None], factors[:, None, None])
    sites = Quadratic(slopes[:, None], curvatures[:, None, None])
    found = marginals(condition(Staged.split(links), sites))
    reach = np.linalg.inv(np.eye(4) - np.diag(matrices[1:], -1))
    mean, root = reach @ offsets, reach * factors
    covariance = np.linalg.inv(np.eye(4) + root.T * curvatures @ root)
    shock = covariance @ root.T @ (slopes - curvatures * mean)
    assert_allclose(found.mean[:, 0], mean + root @ shock)
    assert_allclose(found.covariance.ravel(), np.diag(root @ covariance @ root.T))
    divergence = np.trace(covariance) + shock @ shock - 4 - np.linalg.slogdet(covariance)[1]
    assert_allclose(found.divergence.sum(), divergence / 2)


class Field(sj.Model):
    """Counts in cells that are independent, so that the approximation is a sum over them."""

    phi: jax.Array = sj.parameter(dist.constraints.interval(-1, 1))
    level: jax.Array = sj.parameter()
    size: int = eqx.field(static=True, default=1)

    def initial(self, step):
        return dist.Normal(jnp.zeros(self.size), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.phi * x, 0.6)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(self.level + x))


def dense_laplace(phi, level, y):
    """For one cell, by Newton's method on the whole path."""
    root = (np.eye(len(y)) - phi * np.eye(len(y), k=-1)) / np.r_[1, [0.6] * (len(y) - 1)][:, None]
    precision, x = root.T @ root, np.log(y + 0.5) - level
    for _ in range(12):
        curvature = precision + np.diag(np.exp(level + x))
        x = x + np.linalg.solve(curvature, y - np.exp(level + x) - precision @ x)
    volume = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(curvature)[1]
    return stats.poisson.logpmf(y, np.exp(level + x)).sum() + (volume - x @ precision @ x) / 2


def test_many_states_keep_their_factors_and_a_fit_its_last_mode():
    y = np.random.default_rng(0).poisson(
        np.exp(1 + np.random.default_rng(1).normal(size=(1, 50))), (5, 50)
    )

    def expected(phi, level):
        return sum(dense_laplace(phi, level, cell) for cell in y.T)

    model = Field(0.3, 0.0, size=50)
    assert_allclose(sj.log_likelihood(model, y, sj.Laplace()), expected(0.3, 0.0), rtol=1e-11)
    fitted = sj.fit(model, y, sj.Laplace())
    best = np.array([fitted.model.phi, fitted.model.level])
    assert_allclose(fitted.log_likelihood, expected(*best), rtol=1e-11)
    assert np.abs(slope(expected, best)).max() < 1e-3


@pytest.mark.quick
def test_the_mode_has_its_first_and_second_derivatives():
    y, point = np.array([3, 0, 7, 2, 1]), np.array([0.5, 0.4])

    def ours(point):
        return sj.log_likelihood(Field(*point), y[:, None], sj.Laplace())

    def gradient(*point):
        return slope(lambda *own: dense_laplace(*own, y), point)

    found = jax.jit(lambda point: jax.jvp(jax.grad(ours), (point,), (np.ones(2),)))(point)
    assert_allclose(found, [gradient(*point), slope(gradient, point).sum(axis=0)], rtol=1e-5)
