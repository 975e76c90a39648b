"""Detect a filter that has lost the state, from innovations that stay too large.

Each test is a cumulative sum (Page, 1954) of the log-likelihood ratio for a larger variance. One
pools all the series. One for each series finds a state that is lost in only a small region.
Inflation can keep the innovations in line while the gain is mostly sampling error, so a third sum
watches the degrees of freedom for signal.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The ratios of variances that the two tests are tuned to.
_POOLED_RATIO, _OWN_RATIO = 1.5, 9.0
# A squared innovation counts up to this, so that a lone outlier sets off neither. A sparse
# count is such an outlier whenever it is not 0.
_LARGEST, _LARGEST_FOR_COUNTS = 16.0, 8.0
# In nats. Gaussian innovations would take e²⁰ rows to get there; real ones have longer tails.
_THRESHOLD = 20.0
# Degrees of freedom for each member. At the first, the mean's sampling error is about half its
# standard deviation. A row counts up to the second, since a vague start is soon forgotten.
_MOST_LOAD, _LARGEST_LOAD, _OVERLOAD = 0.3, 0.6, 1.5


class Sums(NamedTuple):
    """The evidence of divergence since each sum was last 0."""

    pooled: Float[Array, ""]
    own: Float[Array, " p"]
    load: Float[Array, ""]

    @staticmethod
    def zero(p: int) -> "Sums":
        return Sums(jnp.zeros(()), jnp.zeros(p), jnp.zeros(()))

    def after(
        self,
        squares: Float[Array, " p"],
        load: Float[Array, ""],
        observed: Bool[Array, " p"],
        *,
        counts: bool = False,
    ) -> "Sums":
        """With one more row's squared standardised innovations, and its signal for each member."""

        squares = jnp.minimum(squares, _LARGEST_FOR_COUNTS if counts else _LARGEST)

        def evidence(ratio: float) -> Array:
            terms = (squares * (1 - 1 / ratio) - math.log(ratio)) / 2
            return jnp.where(observed, terms, 0)

        pooled, own = self.pooled + evidence(_POOLED_RATIO).sum(), self.own + evidence(_OWN_RATIO)
        excess = jnp.where(observed.any(), jnp.minimum(load, _LARGEST_LOAD) - _MOST_LOAD, 0)
        # Capped, so that a stream that finds the state again is soon free of the caution.
        return Sums(
            jnp.clip(pooled, 0, 2 * _THRESHOLD),
            jnp.clip(own, 0, 2 * self._own_threshold),
            jnp.clip(self.load + excess, 0, 2 * _OVERLOAD),
        )

    @property
    def _own_threshold(self) -> float:
        return _THRESHOLD + math.log(len(self.own))

    @property
    def diverged(self) -> Bool[Array, ""]:
        return (self.pooled > _THRESHOLD) | (self.own > self._own_threshold).any()

    @property
    def too_few(self) -> Bool[Array, ""]:
        return self.load > _OVERLOAD
