"""Read from a traced program whether a function is constant, affine or neither.

The reading is conservative. What it calls affine is affine for every parameter value, which no
numerical probe could promise. An operation that it does not know counts as nonlinear.
"""

import enum
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree

from smcjax.runtime.jaxpr.traces import Program, dtype_of
from smcjax.runtime.jaxpr.walk import Call, Cond, parse, walk


class Degree(enum.IntEnum):
    """`EXPONENTIAL` is a constant times exp of an affine function, so its logarithm is affine."""

    CONSTANT = 0
    AFFINE = 1
    EXPONENTIAL = 2
    NONLINEAR = 3


_MOVES = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "concatenate", "pad"}
    | {"split", "stack", "unstack", "tile", "copy", "copy_p", "convert_element_type"}
)
_PICKS = frozenset({"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "select_n"})
_SUMS = frozenset({"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add"})
_PRODUCTS = frozenset({"mul", "div", "sqrt", "rsqrt", "square", "integer_pow", "neg"})
Rule = Callable[[JaxprEqn, list[Degree]], Degree]
Result = TypeVar("Result")


def degree(function: Callable[[PyTree], PyTree], x: PyTree, rule: Rule | None = None) -> Degree:
    """How the outputs of `function` depend on its argument, at worst."""
    program = jax.make_jaxpr(function)(x)
    return _common(output_degrees(program, [Degree.AFFINE] * len(program.in_avals), rule))


def only_copies(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether each entry of the outputs is a constant, or an entry of the argument."""

    def copying(equation: JaxprEqn, degrees: list[Degree]) -> Degree:
        return _common(degrees) if equation.primitive.name in _MOVES else Degree.NONLINEAR

    return degree(function, argument, copying) <= Degree.AFFINE


def for_finite_values(equation: JaxprEqn, degrees: list[Degree]) -> Degree:
    """The usual rule, for an argument that is never NaN or infinite. So `nan_to_num` is affine."""
    name, inputs = equation.primitive.name, equation.invars
    infinite = any(isinstance(atom, Literal) and np.isinf(atom.val).all() for atom in inputs)
    if name == "is_finite" or (name in ("eq", "ne") and (infinite or inputs[0] is inputs[1])):
        return Degree.CONSTANT if max(degrees) <= Degree.AFFINE else Degree.NONLINEAR
    return _by_algebra(equation, degrees)


def _common(degrees: Sequence[Degree]) -> Degree:
    varying = set(degrees) - {Degree.CONSTANT}
    return Degree.NONLINEAR if len(varying) > 1 else max(varying, default=Degree.CONSTANT)


def output_degrees(
    program: Program, inputs: Sequence[Degree], rule: Rule | None = None
) -> list[Degree]:
    """The degree of each output of a program, given that of each input."""

    def apply(equation: JaxprEqn, degrees: list[Degree]) -> list[Degree]:
        if not any(degrees):
            return [Degree.CONSTANT] * len(equation.outvars)
        match parse(equation, degrees):
            # Slopes are taken in forward mode, which a `custom_vjp` does not allow.
            case Call(body, "jit" | "plain" | "custom_jvp"):
                return output_degrees(body, degrees, rule)
            case Cond(Degree.CONSTANT, branches, operands):
                outputs = [output_degrees(body, operands, rule) for body in branches]
                return [_common(each) for each in zip(*outputs, strict=True)]
        return [(rule or _by_algebra)(equation, degrees)] * len(equation.outvars)

    return walk(program, inputs, apply, lambda _: Degree.CONSTANT)


def _by_algebra(equation: JaxprEqn, degrees: list[Degree]) -> Degree:
    name, common = equation.primitive.name, _common(degrees)
    # Indices and conditions are not floats, so this makes them nonlinear once they vary.
    if any(dtype_of(output).kind != "f" for output in equation.outvars):
        return Degree.NONLINEAR
    if name in _MOVES | _PICKS:
        return common
    if common == Degree.EXPONENTIAL:
        if name in _PRODUCTS or (name == "pow" and not degrees[1]):
            return common
        return Degree.AFFINE if name == "log" else Degree.NONLINEAR
    if common == Degree.AFFINE and name == "exp":
        return Degree.EXPONENTIAL
    linear = (
        name in _SUMS
        or (name in ("mul", "dot_general") and not all(degrees))
        or (name == "div" and not degrees[1])
        or (name == "integer_pow" and equation.params["y"] == 1)
    )
    return common if linear else Degree.NONLINEAR


def hoisted(function: Callable[[PyTree], Result], example: PyTree) -> Callable[[PyTree], Result]:
    """`function`, worked out once and for all if its argument does not matter."""
    if degree(function, example) != Degree.CONSTANT:
        return function
    constant = function(example)
    return lambda _: constant
