"""Weighted least squares, factored once for any number of responses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.runtime.numerics import linalg


def weighted_gram(
    features: Float[Array, "n p"], weights: Float[Array, " n"]
) -> Float[Array, "p p"]:
    """The matrix XᵀWX of the normal equations."""
    return linalg.gram((features * jnp.sqrt(weights)[:, None]).T)


class LeastSquares(NamedTuple):
    """A design, with the Cholesky factor `root` of its normal equations."""

    features: Float[Array, "n p"]
    weights: Float[Array, " n"]
    root: Float[Array, "p p"]

    @staticmethod
    def of(
        features: Float[Array, "n p"],
        weights: Float[Array, " n"],
        *,
        ridge: float = 0.0,
        relative_ridge: float = 0.0,
    ) -> "LeastSquares":
        """Each feature's sum of squares gains `ridge`, and `relative_ridge` times itself."""
        gram = weighted_gram(features, weights)
        sizes = jax.lax.stop_gradient(linalg.diagonal(gram))
        # Rounding alone must not make dependent features fail, and an absent one gets 0.
        relative = max(relative_ridge, 2 * len(gram) * float(jnp.finfo(gram.dtype).eps))
        added = ridge + relative * sizes
        added = jnp.where(added == 0, 1, added)
        return LeastSquares(features, weights, linalg.cholesky(gram + jnp.diag(added)))

    def solve(self, response: Float[Array, " n"]) -> Float[Array, " p"]:
        half = linalg.solve_lower(self.root, linalg.matmul(self.weights * response, self.features))
        return linalg.solve_lower(self.root, half, transpose=True)
