"""Have XLA's CPU compiler turn each small loop of a program into one kernel.

XLA runs each operation of a loop as a task of its own, at 50 to 100 ns each, unless a step touches
under a kilobyte. On a few dozen particles or a 3 × 3 matrix those tasks are most of the time. So
the attribute that XLA puts on the smallest loops is put on somewhat larger ones too, while the
program is lowered. The emitter behind it knows only some operations; a loop with any other is left
alone. No value changes beyond rounding.
"""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir

from smcjax.core.trees import Tree

# XLA hands larger operations to libraries and threads, which one kernel cannot call.
_MOST_ENTRIES, _LARGEST_PRODUCT = 2048, 7
# Beyond this size of its operations, a loop gains more from XLA's newer emitters.
_MEAN_ENTRIES = 150
_MOVES = frozenset(
    {"call", "case", "constant", "dynamic_slice", "dynamic_update_slice", "optimization_barrier"}
    | {"func", "reshape", "return", "while"}
)
_COMPUTES = frozenset(
    {"abs", "add", "and", "bitcast_convert", "broadcast_in_dim", "clamp", "compare", "complex"}
    | {"concatenate", "convert", "cosine", "divide", "exponential", "floor"}
    | {"exponential_minus_one", "gather", "imag", "iota", "is_finite", "lgamma", "log", "maximum"}
    | {"log_plus_one", "minimum", "multiply", "negate", "not", "or", "pad", "power", "real"}
    | {"reduce", "reduce_window", "remainder", "reverse", "round_nearest_even", "rsqrt", "select"}
    | {"shift_left", "shift_right_logical", "sign", "sine", "slice", "sqrt", "square", "subtract"}
    | {"tanh", "transpose", "xor"}
)
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}


def with_loops_joined(results: Tree) -> Tree:
    """The results of a jitted call, at the very end of a program that nothing will transform."""
    arrays, rest = eqx.partition(results, lambda leaf: isinstance(leaf, jax.core.Tracer))
    leaves, layout = jax.tree.flatten(arrays)
    return eqx.combine(jax.tree.unflatten(layout, _JOIN.bind(*leaves) if leaves else []), rest)


class _Joiner:
    def __init__(self, context: Any) -> None:
        self.module, self.functions = context.module, context.symbol_table
        self.sizes_by_name: dict[str, list[float]] = {}
        self.visited: set[str] = set()

    def join_within(self, operation: Any) -> None:
        for inner in _children(operation):
            if inner.name == "stablehlo.while" and self._is_small(inner):
                self._outline(inner)
            elif inner.name != "func.call":
                self.join_within(inner)
            elif (callee := inner.attributes["callee"].value) not in self.visited:
                self.visited.add(callee)
                self.join_within(self.functions[callee])

    def _is_small(self, loop: Any) -> bool:
        sizes = self._sizes(loop)
        return sum(sizes) <= _MEAN_ENTRIES * len(sizes)

    def _sizes(self, operation: Any) -> list[float]:
        """How many entries each operation inside computes; infinity if it cannot be joined."""
        name = operation.name.partition(".")[2]
        if name == "call":
            if (callee := operation.attributes["callee"].value) not in self.sizes_by_name:
                self.sizes_by_name[callee] = self._sizes(self.functions[callee].operation)
            return self.sizes_by_name[callee]
        sizes: list[float] = []
        if name not in _MOVES:
            if name not in _COMPUTES and name != "dot_general":
                return [math.inf]
            shapes = [value.type.shape for value in (*operation.operands, *operation.results)]
            if max(map(math.prod, shapes)) > _MOST_ENTRIES or (
                name == "dot_general" and not _is_small_product(*shapes)
            ):
                return [math.inf]
            sizes = [] if name in ("broadcast_in_dim", "iota") else [math.prod(shapes[-1])]
        return sizes + [size for inner in _children(operation) for size in self._sizes(inner)]

    def _outline(self, loop: Any) -> None:
        """Move the loop into a function of its own, and call that."""
        used = _from_outside(loop)
        constants = [v for v in used if getattr(v.owner, "name", "") == "stablehlo.constant"]
        arguments = [value for value in used if value not in constants]
        types = [value.type for value in arguments]
        # The emitter aborts on an argument without a use. XLA may drop one from the loop, so all
        # are returned too; or put a constant in its place, so they pass through a barrier.
        results = [value.type for value in loop.results] + types
        with loop.location, ir.InsertionPoint(self.module.body):
            function: Any = func.FuncOp("small_loop", (types, results), visibility="private")  # type: ignore[call-arg]
            name = ir.StringAttr(self.functions.insert(function)).value
            block = function.add_entry_block()
            with ir.InsertionPoint(loop):
                hidden = stablehlo.OptimizationBarrierOp(arguments).results if arguments else []
                call = func.CallOp(results, name, list(hidden))
            call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
                {key: ir.StringAttr.get(flag) for key, flag in _ATTRIBUTES.items()}
            )
            for old, new in zip(loop.results, call.results, strict=False):
                old.replace_all_uses_with(new)
            with ir.InsertionPoint(block):
                copies = [value.owner.operation.clone().result for value in constants]
                end = func.ReturnOp([*loop.results, *block.arguments])
        loop.move_before(end)
        for old, new in zip([*constants, *arguments], [*copies, *block.arguments], strict=True):
            for user, place in used[old]:
                user.operands[place] = new


def _is_small_product(left: list[int], right: list[int], result: list[int]) -> bool:
    ranks = sorted(map(len, (left, right)))
    return ranks[1] <= 2 and (ranks[0] == 1 or max([0, *left, *right]) <= _LARGEST_PRODUCT)


def _children(operation: Any) -> list[Any]:
    return [op.operation for r in operation.regions for block in r.blocks for op in block]


def _descendants(operation: Any) -> Iterator[Any]:
    yield operation
    for inner in _children(operation):
        yield from _descendants(inner)


def _from_outside(loop: Any) -> dict[Any, list[tuple[Any, int]]]:
    """The values that a loop reads and does not make, each with the places where it is read."""
    operations = list(_descendants(loop))
    own = {value for op in operations for value in op.results}
    own |= {v for op in operations for r in op.regions for b in r.blocks for v in b.arguments}
    used: dict[Any, list[tuple[Any, int]]] = {}
    for operation in operations:
        for place, value in enumerate(operation.operands):
            if value not in own:
                used.setdefault(value, []).append((operation, place))
    return used


def _lower(context: Any, *values: Any) -> tuple[Any, ...]:
    module = context.module_context
    # Devices that share a program may have to talk inside its loops.
    if tuple(module.platforms) == ("cpu",) and getattr(module.axis_context, "num_devices", 0) == 1:
        _Joiner(module).join_within(ir.InsertionPoint.current.block.owner)
    return values


_JOIN = Primitive("smcjax_join_loops")
_JOIN.multiple_results = True
_JOIN.def_impl(lambda *values: values)
_JOIN.def_abstract_eval(lambda *layouts: layouts)
mlir.register_lowering(_JOIN, _lower, cacheable=False)
