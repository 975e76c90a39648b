"""Ways to write an array operation so that XLA's CPU compiler makes fast kernels of it.

None of them changes a value beyond rounding, so a compiler that sees through them costs only time.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from smcjax.core.trees import zeros_like_result

Result = TypeVar("Result")


def unfused(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, in kernels of its own and not inside each one that reads it.

    A long fused kernel waits on its own chain of results, and two short ones are often faster.
    """
    function = jax.jit(function)

    def never(*arguments: PyTree) -> Result:
        return zeros_like_result(function, *arguments)

    def behind_a_branch(*arguments: PyTree) -> Result:
        # XLA drops a barrier before it fuses, but only after it has pruned constant branches.
        return lax.cond(lax.optimization_barrier(True), function, never, *arguments)

    return lax.platform_dependent(*arguments, cpu=behind_a_branch, default=function)


@jax.custom_jvp
@jax.jit
def stored(tree: PyTree) -> PyTree:
    """The same arrays, as an `unfused` copy that derivatives do not see."""
    return unfused(lambda same: same, tree)


stored.defjvp(lambda primals, tangents: (stored(*primals), tangents[0]), symbolic_zeros=True)


def apart(function: Callable[[Array], Array], values: ArrayLike) -> Array:
    """For a float64 logarithm, which is not vectorised and so slows all that is fused with it."""
    return stored(function(stored(values)))


def _slices(values: Float[Array, " n"]) -> list[Array]:
    # A reduction runs one element at a time, but an operation between slices is vectorised.
    return jnp.split(values, math.gcd(len(values), 8) if len(values) > 32 else 1)


@jax.jit
def largest(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The maximum of a vector, taken first across its slices."""
    return functools.reduce(jnp.maximum, _slices(values)).max()


@jax.jit
def sum_and_sum_of_squares(values: Float[Array, " n"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Both sums from one reduction, as the two parts of a complex number."""
    slices = _slices(values)
    both = lax.complex(sum(slices[1:], slices[0]), sum(part * part for part in slices)).sum()
    return both.real, both.imag
