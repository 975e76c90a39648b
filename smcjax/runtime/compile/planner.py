"""The one choice between doing independent items in turn and at once.

A CPU takes few at once: its cache is small, and under `vmap` a `cond` runs both branches. An
accelerator pays for each step in turn, so it takes as many as its memory budget holds.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from smcjax.core.trees import Tree, batch_axis_first, take
from smcjax.runtime.compile.memory import available_memory, size_in_bytes
from smcjax.runtime.jaxpr.liveness import peak_bytes
from smcjax.runtime.jaxpr.traces import Program, evaluate

_KINDS = ("cpu", "accelerator")
# The default budget on a CPU, and the share of its own memory that is another device's.
_CPU_BUDGET, _SHARE = 1e9, 0.5
# XLA may order operations differently, and copies what a loop carries.
_HEADROOM = 1.5
# JAX counts it in the key of each program, so that another plan is traced anew.
_chosen = jax.make_user_context((os.environ.get("SMCJAX_PLAN") or None, None))


class Planner(NamedTuple):
    """A kind of device, and the bytes that the items in one batch may take on it."""

    kind: str
    memory: float

    @staticmethod
    def of(device: jax.Device | None = None, memory: float | None = None) -> "Planner":  # type: ignore[valid-type]
        """For a device, by default JAX's, with what `use_plan` has set."""
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        device = device or (jax.devices(default)[0] if isinstance(default, str) else default)
        device = device or jax.local_devices()[0]
        (kind, budget), is_cpu = _chosen.value, device.platform == "cpu"
        _check_kind("SMCJAX_PLAN", kind)
        if (memory := memory or budget) is None:
            own = None if is_cpu else available_memory()
            memory = _CPU_BUDGET if own is None else _SHARE * own
        return Planner(kind or _KINDS[not is_cpu], float(memory))

    @property
    def takes_turns(self) -> bool:
        return self.kind == "cpu"

    def active(self) -> contextlib.AbstractContextManager[None]:
        """Within this context, whatever is traced follows this planner."""
        return contextlib.nullcontext() if self == Planner.of() else _chosen(tuple(self))

    def batch_size(
        self, function: Callable[[PyTree], PyTree], items: PyTree, on_cpu: int = 1
    ) -> int:
        """How many of the items, along their leading axis, to give `function` at once."""
        if self.takes_turns:
            return min(max(on_cpu, 1), _count(items))
        return self._most(lambda batch: jax.vmap(function)(batch), items)

    def _most(self, at_once: Callable[[PyTree], PyTree], items: PyTree) -> int:
        size = n = _count(items)
        while size > 1:
            program = jax.make_jaxpr(at_once)(_layout(items, size))
            if (needed := _HEADROOM * peak_bytes(program)) <= self.memory:
                break
            n_batches = math.ceil(n / max(size * self.memory / needed, 1))
            size = min(size - 1, -(-n // n_batches))
        return size


@contextlib.contextmanager
def use_plan(kind: str | None = None, *, memory: float | None = None) -> Iterator[None]:
    """Choose, for the calls within a `with` block, how independent work is batched.

    Runs, chains, a panel's groups and blocks of particles are independent. The plan changes the
    time and memory that they take, and the results only by rounding. The environment variable
    `SMCJAX_PLAN` sets the default `kind` of a process.

    Args:
        kind: "cpu" takes them in turn, or in blocks that suit a cache. "accelerator" takes as many
            at once as `memory` holds, and runs on a CPU too. By default the device decides.
        memory: the bytes that a batch may take, if one item fits. The default is half of an
            accelerator's memory, and 1 GB on a CPU.

    Returns:
        A context manager, which yields nothing.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> with sj.use_plan("accelerator", memory=2e8):
        ...     value = sj.log_likelihood(model, sj.Panel([0.3, -0.1, 0.3, -0.1], [0, 0, 1, 1]))
        >>> print(f"{value:.2f}")
        -5.36
    """
    _check_kind("kind", kind)
    if not (memory is None or 0 < memory < math.inf):
        raise ValueError(f"`memory` must be a number of bytes, such as 2e9, got {memory!r}.")
    outer = _chosen.value
    with _chosen((kind or outer[0], outer[1] if memory is None else float(memory))):
        yield


def _check_kind(name: str, kind: str | None) -> None:
    if kind not in (None, *_KINDS):
        raise ValueError(f"`{name}` must be one of {list(_KINDS)}, got {kind!r}.")


def map_items(
    function: Callable[[PyTree], Tree], items: PyTree, *, on_cpu: int | None = None
) -> Tree:
    """`function` of each item along the leading axis, in the batches that the planner sets.

    A CPU takes `on_cpu` at once, by default one by one. A gradient works through the batches
    again, so that it holds one at a time.
    """
    if (planner := Planner.of()).takes_turns:
        if on_cpu is None:
            return jax.lax.map(function, items)
        return _in_batches(function, items, planner.batch_size(function, items, on_cpu))
    if _count(items) == 0:
        return jax.lax.map(function, items)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), items)
    program, layout = jax.make_jaxpr(function, return_shape=True)(one)
    # The results of all batches are held while the last is worked on.
    left = max(planner.memory - _count(items) * size_in_bytes(layout), planner.memory / 4)
    planned = _Planned(program, planner._replace(memory=left))
    outputs = _mapped((list(program.consts), jax.tree.leaves(items)), planned=planned)
    return jax.tree.unflatten(jax.tree.structure(layout), outputs)


Operands = tuple[list[Array], list[Array]]


class _Planned(NamedTuple):
    """A function of one item as a program, whose constants are arguments."""

    program: Program
    planner: Planner

    def of_item(self, constants: list[Array], item: list[Array]) -> list[Array]:
        return evaluate(self.program, constants, *item)

    def run(self, operands: Operands, size: int) -> list[Array]:
        function = functools.partial(self.of_item, operands[0])
        return batch_axis_first(_in_batches(function, operands[1], size))


@eqx.filter_custom_jvp
def _mapped(operands: Operands, *, planned: _Planned) -> list[Array]:
    function = functools.partial(planned.of_item, operands[0])
    return planned.run(operands, planned.planner.batch_size(function, operands[1]))


@_mapped.def_jvp
def _mapped_derivative(
    primals: tuple[Operands], tangents: tuple[PyTree], *, planned: _Planned
) -> PyTree:
    """A gradient stores each item's intermediate values, so fewer fit."""
    (constants, items), (moving_constants, moving_items) = primals[0], tangents[0]

    def with_gradient(batch: list[Array]) -> PyTree:
        flags = [t is not None for t in moving_constants], [t is not None for t in moving_items]
        moving, held = eqx.partition((constants, batch), flags)

        def reals(own: Operands) -> list[Array]:
            outputs = planned.run(eqx.combine(own, held), _count(batch))
            return eqx.filter(outputs, eqx.is_inexact_array)

        values, pull_back = jax.vjp(reals, moving)
        try:
            return pull_back(values)
        except ValueError:  # A `while_loop` has only a forward derivative.
            return jax.jvp(reals, (moving,), (moving,))

    size = planned.planner._most(with_gradient, items)
    return eqx.filter_jvp(lambda operands: planned.run(operands, size), primals, tangents)


def _in_batches(function: Callable[[PyTree], Tree], items: PyTree, most: int) -> Tree:
    if (n := _count(items)) <= most:
        return jax.vmap(function)(items)
    # Equal batches, the last filled up with copies: a remainder would be compiled apart.
    size = -(-n // (n_batches := -(-n // most)))
    members = jnp.minimum(jnp.arange(n_batches * size), n - 1).reshape(n_batches, size)
    batch = jax.checkpoint(jax.vmap(function), prevent_cse=False)
    results = jax.lax.map(batch, take(jax.tree.map(jnp.asarray, items), members))
    return jax.tree.map(lambda leaf: leaf.reshape(n_batches * size, *leaf.shape[2:])[:n], results)


def _count(items: PyTree) -> int:
    return jax.tree.leaves(items)[0].shape[0]


def _layout(items: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), items)
