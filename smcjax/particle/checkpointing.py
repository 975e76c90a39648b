"""A scan whose gradient needs memory for about 2√T steps, not T.

The backward pass keeps the carry at the start of each block of √T steps, and runs one block again
when it gets there. The blocks exist only in the derivative: without one, this is `lax.scan`.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from smcjax.core.trees import batch_axis_first, select, take
from smcjax.runtime.compile.memory import size_in_bytes

Carry = TypeVar("Carry")
ScanStep = Callable[[Carry, PyTree], tuple[Carry, PyTree]]

# Below this many bytes of carries, storing every step is cheap and compiles faster.
_SMALL = 2**20


def checkpointed_scan(step: ScanStep[Carry], carry: Carry, rows: PyTree) -> tuple[Carry, PyTree]:
    """`lax.scan`, whose gradient runs blocks of steps again if the carries would be large."""
    if _length(rows) * size_in_bytes(carry) <= _SMALL:
        return jax.lax.scan(step, carry, rows)
    return _scan(eqx.filter_closure_convert(step, carry, take(rows, 0)), carry, rows)


def _length(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


@eqx.filter_custom_jvp
def _scan(step: ScanStep[Carry], carry: Carry, rows: PyTree) -> tuple[Carry, PyTree]:
    return batch_axis_first(jax.lax.scan(lambda *arguments: step(*arguments), carry, rows))


@_scan.def_jvp
def _scan_derivative(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return eqx.filter_jvp(_scan_in_blocks, primals, tangents)


def _scan_in_blocks(step: ScanStep[Carry], carry: Carry, rows: PyTree) -> tuple[Carry, PyTree]:
    n_rows = _length(rows)
    size = math.isqrt(n_rows - 1) + 1
    places = jnp.arange(-(-n_rows // size) * size).reshape(-1, size)

    def padded_step(carry: Carry, inputs: tuple[PyTree, Array]) -> tuple[Carry, PyTree]:
        row, real = inputs
        new, output = step(carry, row)
        return select(real, new, carry), output

    def block(carry: Carry, inputs: tuple[PyTree, Array]) -> tuple[Carry, PyTree]:
        return jax.lax.scan(padded_step, carry, inputs)

    blocks = (take(rows, jnp.minimum(places, n_rows - 1)), places < n_rows)
    carry, outputs = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), carry, blocks)
    outputs = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n_rows], outputs)
    return batch_axis_first((carry, outputs))
