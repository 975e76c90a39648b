"""Find the large entries of a Jacobian from O(log d) evaluations of the function.

The inputs are coloured by their index modulo a prime, and those of one colour are perturbed
together (Curtis, Powell and Reid, 1974). Perturbing only the ones with a given bit in their index
then spells out which of them an output depends on. No derivative is needed, so any simulator will
do, and a zero in a dense matrix of coefficients counts as no dependence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# Two inputs that share a colour under one of these do not under the other, unless 323 apart.
MODULI = (17, 19)
# An input is named only if the others of its colour have under this share of its effect.
_MOST_INTERFERENCE = 0.3


class SparseRows(NamedTuple):
    """For each output and colour, the input that it responds to.

    Attributes:
        responses: the change in the output for one step up in the input.
        unexplained: the square of a response that no one input accounts for. That entry of
            `responses` is then 0.
    """

    columns: Int[Array, "rows k"]
    responses: Float[Array, "rows k"]
    unexplained: Float[Array, "rows k"]


def sparse_rows(
    function: Callable[[Float[Array, " d"]], Float[Array, " rows"]],
    x: Float[Array, " d"],
    steps: Float[Array, " d"],
    modulus: int | Int[Array, ""],
) -> SparseRows:
    """The responses of `function` at x to these steps, for one of the `MODULI`."""
    index, colours = jnp.arange(len(x)), jnp.arange(max(MODULI))
    bits = 1 << jnp.arange(((len(x) - 1) // min(MODULI)).bit_length())
    # With mixed signs, many small effects add up in squares.
    signs = jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], len(x)), x.dtype)
    masks = jnp.vstack([index >= 0, (index // modulus)[None] & bits[:, None] > 0, index < 0])

    def of_colour(colour: Array) -> SparseRows:
        moves = jnp.where(masks & (index % modulus == colour)[None], (signs * steps)[None], 0)
        values = jax.vmap(function)(x[None] + moves)
        whole, parts = values[0] - values[-1], values[1:-1] - values[-1:]
        inside, outside = jnp.abs(parts), jnp.abs(whole[None] - parts)
        column = colour + modulus * jnp.where(inside > outside, bits[:, None], 0).sum(axis=0)
        clear = jnp.minimum(inside, outside) <= _MOST_INTERFERENCE * jnp.maximum(inside, outside)
        found = clear.all(axis=0) & (column < len(x)) & jnp.isfinite(whole)
        column = jnp.where(found, column, 0).astype(jnp.int32)
        return SparseRows(
            column, jnp.where(found, whole * signs[column], 0), jnp.where(found, 0, whole**2)
        )

    return jax.tree.map(jnp.transpose, jax.lax.map(of_colour, colours))
