"""Read from a traced program which entries of its argument can reach each entry of its outputs.

The reading is conservative: through an operation that it does not know, all reach all.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Bool, PyTree

from smcjax.runtime.jaxpr.traces import Program, shape_of
from smcjax.runtime.jaxpr.walk import Call, parse, walk

# Behind a value's own axes, which of the argument's entries reach it. None if none does.
Reach = Bool[np.ndarray, "*shape entry"] | None

_ENTRYWISE = frozenset(
    {"abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2"}
    | {"atanh", "bessel_i0e", "bessel_i1e", "cbrt", "ceil", "clamp", "convert_element_type"}
    | {"copy", "copy_p", "cos", "cosh", "digamma", "div", "eq", "erf", "erf_inv", "erfc", "exp"}
    | {"exp2", "expm1", "floor", "ge", "gt", "igamma", "igammac", "integer_pow", "is_finite"}
    | {"le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not"}
    | {"or", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square"}
    | {"stop_gradient", "sub", "tan", "tanh", "xor"}
)
_REDUCTIONS = frozenset(f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or"))
_REARRANGEMENTS = frozenset(
    {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "split", "squeeze", "stack"}
    | {"transpose", "unstack"}
)


def sparsity(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """For each output, a Boolean array with one more axis, over the argument's entries in order."""
    program, layout = jax.make_jaxpr(function, return_shape=True)(argument)
    shapes = [aval.shape for aval in program.in_avals]
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    rows = np.split(np.eye(ends[-1], dtype=bool), ends[1:-1])
    inputs: list[Reach] = [own.reshape(*s, ends[-1]) for own, s in zip(rows, shapes, strict=True)]
    outputs = [
        np.broadcast_to(False if own is None else own, (*aval.shape, ends[-1]))
        for own, aval in zip(_follow(program, inputs), program.out_avals, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(layout), outputs)


def _follow(program: Program, inputs: list[Reach]) -> list[Reach]:
    return walk(program, inputs, _through, lambda _: None)


def _through(equation: JaxprEqn, inputs: list[Reach]) -> list[Reach]:
    name, reached = equation.primitive.name, [own for own in inputs if own is not None]
    if not reached:
        return [None] * len(equation.outvars)
    if isinstance(call := parse(equation, inputs), Call):
        return _follow(call.body, inputs)
    size = reached[0].shape[-1]
    if name in _REARRANGEMENTS:
        return _rearranged(equation, inputs, size)
    if name in _ENTRYWISE:
        found = functools.reduce(np.logical_or, reached)
    elif name in _REDUCTIONS:
        found = np.logical_or.reduce(reached[0], axis=tuple(equation.params["axes"]))
    elif name == "dot_general":
        found = _of_product(equation, inputs)
    else:
        found = np.logical_or.reduce(np.vstack([own.reshape(-1, size) for own in reached]))
    return [np.broadcast_to(found, (*shape_of(out), size)) for out in equation.outvars]


def _rearranged(equation: JaxprEqn, inputs: list[Reach], size: int) -> list[Reach]:
    """The operation itself, on the numbers of its operands' entries, tells where each one goes."""
    tables, places, count = [], [], 0
    for own, atom in zip(inputs, equation.invars, strict=True):
        table = np.zeros((*shape_of(atom), size), bool) if own is None else own
        tables.append(table.reshape(-1, size))
        places.append(count + np.arange(len(tables[-1])).reshape(shape_of(atom)))
        count += len(tables[-1])
    with jax.ensure_compile_time_eval():
        moved = equation.primitive.bind(*places, **equation.params)
    several = equation.primitive.multiple_results
    return [np.vstack(tables)[np.asarray(own)] for own in (moved if several else [moved])]


def _of_product(equation: JaxprEqn, inputs: list[Reach]) -> Bool[np.ndarray, "*shape entry"]:
    """The result has the batch axes, then the left operand's own, then the right one's."""
    summed, batch = equation.params["dimension_numbers"]
    own_axes = [
        [axis for axis in range(len(shape_of(atom))) if axis not in (*summed[k], *batch[k])]
        for k, atom in enumerate(equation.invars)
    ]
    parts = []
    for k, own in enumerate(inputs):
        if own is not None:
            own = own.transpose(*summed[k], *batch[k], *own_axes[k], -1)
            own = np.logical_or.reduce(own, axis=tuple(range(len(summed[k]))))
            first = len(batch[k]) + (0 if k else len(own_axes[0]))
            parts.append(np.expand_dims(own, tuple(range(first, first + len(own_axes[1 - k])))))
    return functools.reduce(np.logical_or, parts)
