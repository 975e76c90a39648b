"""The univariate growth model, whose posterior has several modes."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter


class Growth(Model):
    """xₜ = x/2 + 25 x/(1 + x²) + 8 cos(1.2 t) + noise and yₜ = xₜ²/20 + noise, with t from 0."""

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
