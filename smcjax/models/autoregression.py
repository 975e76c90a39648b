"""The latent process that the volatility and count models share."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter


class LatentAR(Model):
    """xₜ = φ xₜ₋₁ + σ uₜ from its stationary law. Subclasses give the observation."""

    phi: Float[Array, "*d"] = parameter(constraints.open_interval(-1, 1))
    sigma: Float[Array, "*d"] = parameter(constraints.positive)

    def initial(self, step: Step) -> Law:
        return dist.Normal(0.0, self.sigma / jnp.sqrt((1 - self.phi) * (1 + self.phi)))

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Normal(self.phi * x, self.sigma)
