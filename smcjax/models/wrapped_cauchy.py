"""The wrapped Cauchy law."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray


class WrappedCauchy(eqx.Module):
    """A law of angles, with mean resultant length 1 - spread. Draws lie in [0, 2π)."""

    loc: Float[Array, ""]
    spread: Float[Array, ""]

    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        return self.unwrapped(jax.random.cauchy(key)) % (2 * math.pi)

    def unwrapped(self, standard: Float[Array, ""]) -> Float[Array, ""]:
        """The angle that a standard Cauchy draw stands for, give or take whole turns."""
        return self.loc - jnp.log1p(-self.spread) * standard

    def log_prob(self, value: ArrayLike) -> Float[Array, ""]:
        # The usual 1 + r² - 2r cos cancels to nothing for r near 1.
        gap = self.spread**2 + 4 * (1 - self.spread) * jnp.sin((value - self.loc) / 2) ** 2
        return jnp.log(self.spread * (2 - self.spread) / (2 * math.pi * gap))
