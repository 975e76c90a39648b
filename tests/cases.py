"""Small models with known answers. Their dynamics are asymmetric and have an intercept."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from tests import exact

KEY = jax.random.key(0)


class Counts(sj.Model):
    phi: jax.Array = sj.parameter(constraints.interval(-1, 1), default=0.7)
    sigma: jax.Array = sj.parameter(constraints.positive, default=0.5)
    drift: jax.Array = sj.parameter(default=0.3)

    def initial(self, step):
        return dist.Normal(0.4, 0.8)

    def transition(self, x, step):
        return dist.Normal(self.drift + self.phi * x, self.sigma)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x))


COUNTS = np.array([1, 0, 4, np.nan, 6, 2, 0, 3])


@functools.cache
def exact_counts(phi=0.7, sigma=0.5, drift=0.3):
    def observation(y, x):
        return stats.poisson.pmf(y, np.exp(x))

    return exact.latent_ar(phi, sigma, observation, COUNTS, drift=drift, start=(0.4, 0.8))


class Volatility(sj.Model):
    """Stochastic volatility as a user would type it."""

    phi: jax.Array = sj.parameter(constraints.interval(-1, 1))
    sigma: jax.Array = sj.parameter(constraints.positive)
    beta: jax.Array = sj.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, step):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, step):
        return dist.Normal(0.0, self.beta * jnp.exp(x / 2))


def exact_volatility(phi, sigma, beta, y):
    return exact.latent_ar(phi, sigma, lambda y, x: stats.norm.pdf(y, 0, beta * np.exp(x / 2)), y)


def linear(transition_cov=((0.5, 0.2), (0.2, 0.3))):
    return sj.models.LinearGaussian(
        initial_mean=[1.0, -0.5],
        initial_cov=[[1.0, 0.3], [0.3, 0.6]],
        transition_matrix=[[0.8, 0.3], [-0.2, 0.5]],
        transition_cov=transition_cov,
        observation_matrix=[[1.0, 0.4], [-0.3, 0.9]],
        observation_cov=[[0.9, -0.2], [-0.2, 1.2]],
        transition_offset=[0.4, -0.1],
        observation_offset=[-0.2, 0.3],
    )


def singular():
    return linear(transition_cov=np.outer([0.7, -0.4], [0.7, -0.4]))


PAIRS = np.array(
    [[0.9, 0.1], [1.8, np.nan], [np.nan, np.nan], [0.4, -1.3], [np.nan, -0.2], [1.1, 0.5]]
)
