"""A scan whose gradient needs memory for about 2√T steps, not T.

The backward pass keeps the carry at the start of each block of √T steps, and runs one block again
when it gets there. The blocks exist only in the derivative: without one, this is `lax.scan`.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from smcjax.core.trees import select, take
from smcjax.runtime.memory import size_in_bytes

# Below this many bytes of carries, storing every step is cheap and compiles faster.
_SMALL = 2**20


def checkpointed_scan(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> tuple[Any, Any]:
    """`lax.scan`, whose gradient runs blocks of steps again if the carries would be large."""
    if _length(rows) * size_in_bytes(carry) <= _SMALL:
        return jax.lax.scan(step, carry, rows)
    return _scan(eqx.filter_closure_convert(step, carry, take(rows, 0)), carry, rows)


def _length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


@eqx.filter_custom_jvp
def _scan(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> tuple[Any, Any]:
    return jax.lax.scan(lambda *arguments: step(*arguments), carry, rows)


@_scan.def_jvp
def _scan_derivative(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    return eqx.filter_jvp(_scan_in_blocks, primals, tangents)


def _scan_in_blocks(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> tuple[Any, Any]:
    n_rows = _length(rows)
    size = math.isqrt(n_rows - 1) + 1
    places = jnp.arange(-(-n_rows // size) * size).reshape(-1, size)

    def padded_step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        row, real = inputs
        new, output = step(carry, row)
        return select(real, new, carry), output

    def block(carry: Any, inputs: Any) -> tuple[Any, Any]:
        return jax.lax.scan(padded_step, carry, inputs)

    blocks = (take(rows, jnp.minimum(places, n_rows - 1)), places < n_rows)
    carry, outputs = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), carry, blocks)
    return carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n_rows], outputs)
