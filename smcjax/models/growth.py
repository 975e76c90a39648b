"""The univariate growth model, whose posterior has several modes."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter


class Growth(Model):
    """The univariate growth model, a test of filters whose posterior has several modes.

    With Gaussian noises uₜ and eₜ of mean 0, the model is::

        xₜ = xₜ₋₁/2 + 25 xₜ₋₁/(1 + xₜ₋₁²) + 8 cos(1.2 t) + uₜ
        yₜ = xₜ²/20 + eₜ

    Here t is the row's time, which by default counts from 0.

    Args:
        state_variance: the variance of uₜ.
        observation_variance: the variance of eₜ.
        initial_variance: the variance of the first state, whose mean is 0. It is not estimated.
    """

    state_variance: Float[Array, ""] = parameter(constraints.positive, default=10.0)
    observation_variance: Float[Array, ""] = parameter(constraints.positive, default=1.0)
    initial_variance: float = 5.0

    def initial(self, step: Step) -> Law:
        return dist.Normal(0.0, jnp.sqrt(self.initial_variance))

    def transition(self, x: Array, step: Step) -> Law:
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * step.time)
        return dist.Normal(mean, jnp.sqrt(self.state_variance))

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x**2 / 20, jnp.sqrt(self.observation_variance))
