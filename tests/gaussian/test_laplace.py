import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize

import smcjax as sj
from tests.cases import COUNTS, Counts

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
