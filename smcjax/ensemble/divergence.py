"""Detect a filter that has lost the state, from innovations that stay too large.

Each test is a cumulative sum (Page, 1954) of the log-likelihood ratio for a larger variance. One
pools all the series. One for each series finds a state that is lost in only a small region.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The ratios of variances that the two tests are tuned to.
_POOLED_RATIO, _OWN_RATIO = 1.5, 9.0
# A squared innovation counts up to this, so that a lone outlier sets off neither.
_LARGEST = 16.0
# In nats. Gaussian innovations would take e²⁰ rows to get there; real ones have longer tails.
_THRESHOLD = 20.0


class Sums(NamedTuple):
    """The evidence of divergence since each sum was last 0."""

    pooled: Float[Array, ""]
    own: Float[Array, " p"]

    @staticmethod
    def zero(p: int) -> "Sums":
        return Sums(jnp.zeros(()), jnp.zeros(p))

    def after(self, squares: Float[Array, " p"], observed: Bool[Array, " p"]) -> "Sums":
        """With one more row's squared standardised innovations."""

        def evidence(ratio: float) -> Array:
            terms = (jnp.minimum(squares, _LARGEST) * (1 - 1 / ratio) - math.log(ratio)) / 2
            return jnp.where(observed, terms, 0)

        pooled, own = self.pooled + evidence(_POOLED_RATIO).sum(), self.own + evidence(_OWN_RATIO)
        # Capped, so that a stream that finds the state again is soon free of the caution.
        return Sums(jnp.clip(pooled, 0, 2 * _THRESHOLD), jnp.clip(own, 0, 2 * self._own_threshold))

    @property
    def _own_threshold(self) -> float:
        return _THRESHOLD + math.log(len(self.own))

    @property
    def diverged(self) -> Bool[Array, ""]:
        return (self.pooled > _THRESHOLD) | (self.own > self._own_threshold).any()
