"""Read from a traced program which entries of its argument reach each output, and how.

It is `degree`, entry by entry, and as conservative: an operation that it does not know makes all
its outputs nonlinear in all that its inputs depend on.

Each entry of an array is described by the bits of one Python integer. Bit 0 says that it may not be
zero, the next n bits which of the n entries reach it, and the next n which do so nonlinearly. An
array that is known outright, as indices and masks are, is held by its values.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree, Shaped
from scipy.sparse.csgraph import connected_components

from smcjax.core.trees import is_traced
from smcjax.runtime.jaxpr.traces import Program, dtype_of, inner_programs, shape_of, without_dead
from smcjax.runtime.jaxpr.walk import Call, Cond, parse, walk

Table = Shaped[np.ndarray, "..."]

_MOST_KNOWN = 2**17
# These need no compiling.
_NUMPY_MOVES: dict[str, Callable[..., Table]] = {
    "slice": lambda x, start_indices, limit_indices, strides, **_: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis, **_: np.stack(xs, axis),
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [k for k in range(len(shape)) if k not in broadcast_dimensions]), shape
    ),
}
# The inputs that hold the entries to move. Any others hold indices.
_MOVES = dict.fromkeys(("reshape", "rev", "pad", "split", "unstack", "tile", "copy"), slice(None))
_MOVES |= dict.fromkeys(("gather", "dynamic_slice"), slice(1))
_MOVES |= {"dynamic_update_slice": slice(2)}
_MOVES |= dict.fromkeys(("scatter", "scatter-add"), slice(0, 3, 2))
_SUMS = frozenset({"add", "add_any", "sub", "neg"})
_REDUCTIONS = frozenset(f"reduce_{name}" for name in ("prod", "max", "min", "and", "or"))
_KEEP_ZERO = frozenset({"sqrt", "square", "abs"})
_ENTRYWISE = frozenset(
    """exp exp2 expm1 log log1p rsqrt cbrt pow integer_pow logistic sin cos tan asin acos atan atan2
    sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma sign floor ceil round rem max
    min clamp eq ne lt le gt ge and or xor not is_finite stop_gradient
    bessel_i0e bessel_i1e igamma igammac convert_element_type""".split()  # noqa: SIM905
)


class Reach(NamedTuple):
    """For each entry of an output: whether it may be other than 0, and the sets of entries."""

    nonzero: Shaped[np.ndarray, "*shape"]
    sources: Shaped[np.ndarray, "*shape n"]
    nonlinear: Shaped[np.ndarray, "*shape n"]


def sparsity(
    function: Callable[[PyTree, PyTree], PyTree], x: PyTree, unknown: PyTree = None
) -> tuple[PyTree, Shaped[np.ndarray, "n n"]]:
    """A `Reach` for each output of `function(x, unknown)`, and which pairs are multiplied.

    The outputs are affine in any set of entries that has no nonlinear one and no such pair. That
    holds whatever values the arrays in `unknown` have. The entries count on from leaf to leaf.
    """
    arrays, rest = eqx.partition(unknown, eqx.is_array)
    program, layout = jax.make_jaxpr(
        lambda x, arrays: function(x, eqx.combine(arrays, rest)), return_shape=True
    )(x, arrays)
    shapes, n_leaves = [aval.shape for aval in program.in_avals], len(jax.tree.leaves(x))
    *starts, n = np.cumsum([0, *map(math.prod, shapes[:n_leaves])]).tolist()
    entries = np.split(np.array([1 | 2 << k for k in range(n)], object), starts)[1:]
    inputs = [*map(np.reshape, entries, shapes), *map(_anything, shapes[n_leaves:])]
    reader = _Reader(n)
    reaches = [reader.unpacked(_bits(output)) for output in reader.read(program, inputs)]
    pairs = reader.unpacked(np.array(list(reader.products), object).reshape(-1, 2)).sources
    products = pairs[:, 0].T.astype(np.float32) @ pairs[:, 1].astype(np.float32) > 0
    return jax.tree.unflatten(jax.tree.structure(layout), reaches), products | products.T


def _anything(shape: tuple[int, ...]) -> Table:
    return np.broadcast_to(np.array(1, object), shape)


def _is_known(table: Table) -> bool:
    return table.dtype != object


def _bits(table: Table) -> Table:
    return np.asarray(table != 0).astype(int).astype(object) if _is_known(table) else table


def _union(tables: Sequence[Table]) -> Table:
    return np.asarray(functools.reduce(np.bitwise_or, map(_bits, tables)), object)


def _over(table: Table, axes: tuple[int, ...] | None = None) -> Table:
    return np.asarray(np.bitwise_or.reduce(table, axes, initial=0), object)


def _constant(value: object, shape: tuple[int, ...]) -> Table:
    plain = not is_traced(value) and not jax.dtypes.issubdtype(
        getattr(value, "dtype", float), jax.dtypes.extended
    )
    return np.asarray(value) if plain else _anything(shape)


def _run(equation: JaxprEqn, arrays: Sequence[Table]) -> list[Table]:
    with jax.ensure_compile_time_eval():
        found = equation.primitive.bind(*arrays, **equation.params)
    return list(found) if equation.primitive.multiple_results else [found]


class _Reader:
    def __init__(self, n: int) -> None:
        self.n, self.sources = n, (1 << n + 1) - 2
        self.products: set[tuple[int, int]] = set()

    def unpacked(self, table: Table) -> Reach:
        size = self.n // 4 + 1
        packed = b"".join(int(entry).to_bytes(size, "little") for entry in table.ravel())
        bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little").astype(bool)
        bits = bits.reshape(*table.shape, 8 * size)
        return Reach(bits[..., 0], *np.split(bits[..., 1 : 2 * self.n + 1], 2, axis=-1))

    def read(self, program: Program, inputs: Sequence[Table]) -> list[Table]:
        def fixed(atom: Literal | Var) -> Table:
            if isinstance(atom, Literal):
                return np.asarray(atom.val, dtype_of(atom))
            return _anything(shape_of(atom))

        constants = [_constant(c, np.shape(c)) for c in getattr(program, "consts", ())]
        return walk(without_dead(program), inputs, self.rule, fixed, constants)

    def rule(self, equation: JaxprEqn, inputs: list[Table]) -> list[Table]:
        name, shapes = equation.primitive.name, list(map(shape_of, equation.outvars))
        match parse(equation, inputs):
            # Slopes are taken in forward mode, which a `custom_vjp` does not allow.
            case Call(body, "jit" | "plain" | "custom_jvp"):
                return self.read(body, inputs)
            case Call(body):
                return [self.curved(_bits(output)) for output in self.read(body, inputs)]
            case Cond(selector, branches, operands):
                outputs = zip(*(self.read(body, operands) for body in branches), strict=True)
                return [self.chosen(selector, each) for each in outputs]
        known = all(map(_is_known, inputs))
        if name in _NUMPY_MOVES:
            given = inputs if known else map(_bits, inputs)
            moved = _NUMPY_MOVES[name](*given, **equation.params)
            return [np.asarray(moved, None if known else object)]
        plain = not (inner_programs(equation) or equation.effects)
        if known and plain and sum(map(math.prod, shapes)) <= _MOST_KNOWN:
            return list(map(_constant, _run(equation, inputs), shapes))
        if name in _MOVES:
            return self.moved(equation, inputs)
        found = self.by_algebra(equation, inputs)
        if found is None:
            found = self.curved(_union([np.array(0), *(_over(_bits(each)) for each in inputs)]))
        return [np.broadcast_to(np.asarray(found, object), shape) for shape in shapes]

    def curved(self, table: Table) -> Table:
        """Any function of each entry."""
        return np.asarray(table | 1 | (table & self.sources) << self.n, object)

    def chosen(self, selector: Table, cases: Sequence[Table]) -> Table:
        if _is_known(selector):
            known = all(map(_is_known, cases))
            found = np.choose(selector.astype(int), cases if known else list(map(_bits, cases)))
            return np.asarray(found, cases[0].dtype if known else object)
        either = _union(cases)
        return np.where(either == 0, either, _union([either, self.curved(selector)]))

    def product(self, left: Table, right: Table) -> Table:
        left, right = np.broadcast_arrays(left, right)
        own, other = (np.asarray(table & self.sources, object) for table in (left, right))
        both = (own != 0) & (other != 0)
        self.products.update(zip(own[both], other[both], strict=True))
        return np.where((left == 0) | (right == 0), np.array(0, object), _union([left, right]))

    def by_algebra(self, equation: JaxprEqn, inputs: list[Table]) -> Table | None:
        name, options, bits = equation.primitive.name, equation.params, list(map(_bits, inputs))
        real = all(jax.dtypes.issubdtype(dtype_of(out), np.floating) for out in equation.outvars)
        if name == "select_n":
            return self.chosen(inputs[0], inputs[1:])
        if name in _SUMS or (name == "convert_element_type" and real):
            return _union(bits)
        if name in ("mul", "div"):
            return self.product(bits[0], bits[1] if name == "mul" else self.curved(bits[1]))
        if name in _KEEP_ZERO or (name == "integer_pow" and options["y"] > 0):
            return np.where(bits[0] == 0, bits[0], self.curved(bits[0]))
        if name in _ENTRYWISE:
            return self.curved(_union(bits))
        if name == "reduce_sum":
            return _over(bits[0], tuple(options["axes"]))
        if name in _REDUCTIONS:
            return self.curved(_over(bits[0], tuple(options["axes"])))
        if name == "cumsum":
            return np.expand_dims(_over(bits[0], (options["axis"],)), options["axis"])
        if name == "dot_general":
            return self.contracted(bits, options["dimension_numbers"], equation)
        if name == "cholesky" and bits[0].ndim == 2:
            return self.factored(bits[0])
        return None

    def contracted(self, pair: list[Table], numbers: tuple, equation: JaxprEqn) -> Table:
        def as_stack(table: Table, summed: Sequence[int], batch: Sequence[int]) -> Table:
            kept = [k for k in range(table.ndim) if k not in (*summed, *batch)]
            sizes = [math.prod(table.shape[k] for k in axes) for axes in (batch, kept, summed)]
            return table.transpose(*batch, *kept, *summed).reshape(sizes)

        left, right = map(as_stack, pair, *numbers)
        if max(_over(left), _over(right)) <= 1:
            found = _bits(left.astype(np.float32) @ right.astype(np.float32).swapaxes(1, 2))
        else:
            found = _over(self.product(left[:, :, None], right[:, None]), (3,))
        return found.reshape(shape_of(equation.outvars[0]))

    def factored(self, matrix: Table) -> Table:
        """The Cholesky factor keeps independent blocks apart."""
        count, blocks = connected_components(matrix != 0, directed=False)
        found = np.zeros(matrix.shape, object)
        for block in range(count):
            within = np.outer(blocks == block, blocks == block)
            found[within] = self.curved(_over(matrix[within])).item()
        return found

    def moved(self, equation: JaxprEqn, inputs: list[Table]) -> list[Table]:
        """Run the operation on the entries' numbers, to see where each goes."""
        name, places = equation.primitive.name, range(len(inputs))
        data = places[_MOVES[name]]
        indices = [inputs[k] for k in places if k not in data]
        entries = np.concatenate([np.ones(1, object), *(_bits(inputs[k]).ravel() for k in data)])
        if not all(map(_is_known, indices)):
            steered = self.curved(_union([_over(_bits(index)) for index in indices]))
            return [np.broadcast_to(_union([_over(entries), steered]), shape_of(*equation.outvars))]
        numbered, first = list(inputs), 1
        for k in data:
            numbers = first + np.arange(inputs[k].size).reshape(inputs[k].shape)
            numbered[k], first = numbers.astype(np.float32), first + numbers.size
        if name in ("scatter", "scatter-add"):
            return [self.scattered(equation, inputs, numbered)]
        # An index out of range gives NaN.
        found = [np.nan_to_num(each).astype(int) for each in _run(equation, numbered)]
        return [np.asarray(entries[each], object) for each in found]

    def scattered(self, equation: JaxprEqn, inputs: list[Table], numbered: list[Table]) -> Table:
        """The transpose of a scatter fetches each update's place."""
        options = {"dimension_numbers": equation.params["dimension_numbers"]}

        def scatter(updates: Array) -> Array:
            blank = np.zeros_like(numbered[0])
            return jax.lax.scatter_add(
                blank, inputs[1], updates, **options, mode=equation.params["mode"]
            )

        with jax.ensure_compile_time_eval():
            targets = np.asarray(jax.vjp(scatter, numbered[2])[1](numbered[0])[0], int).ravel()
        found = np.concatenate([np.zeros(1, object), _bits(inputs[0]).ravel()])
        if equation.primitive.name == "scatter":
            found[targets] = 0
        np.bitwise_or.at(found, targets, _bits(inputs[2]).ravel())
        return found[1:].reshape(inputs[0].shape)
