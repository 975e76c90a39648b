"""Read from a traced program whether a function is constant, affine or neither.

The reading is conservative. What it calls affine is affine for every parameter value, which no
numerical probe could promise. An operation that it does not know counts as nonlinear.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Literal

from smcjax.runtime.traces import opened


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
_CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"})
Rule = Callable[[Any, list[Degree]], Degree]
Result = TypeVar("Result")


def degree(function: Callable[[Any], Any], argument: Any, rule: Rule | None = None) -> Degree:
    """How the outputs of `function` depend on its argument, at worst."""
    jaxpr = opened(jax.make_jaxpr(function)(argument))
    return _common(output_degrees(jaxpr, [Degree.AFFINE] * len(jaxpr.invars), rule))


def only_copies(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether each entry of the outputs is a constant, or an entry of the argument."""

    def copying(equation: Any, degrees: list[Degree]) -> Degree:
        return _common(degrees) if equation.primitive.name in _MOVES else Degree.NONLINEAR

    return degree(function, argument, copying) <= Degree.AFFINE


def _common(degrees: Sequence[Degree]) -> Degree:
    varying = set(degrees) - {Degree.CONSTANT}
    return Degree.NONLINEAR if len(varying) > 1 else max(varying, default=Degree.CONSTANT)


def output_degrees(jaxpr: Any, inputs: Sequence[Degree], rule: Rule | None = None) -> list[Degree]:
    """The degree of each output of a program, given that of each input."""
    jaxpr = opened(jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Degree]:
        constant = Degree.CONSTANT
        return [constant if isinstance(v, Literal) else known.get(v, constant) for v in variables]

    for equation in jaxpr.eqns:
        degrees = read(equation.invars)
        if any(degrees):
            known.update(zip(equation.outvars, _apply(equation, degrees, rule), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, degrees: list[Degree], rule: Rule | None) -> list[Degree]:
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return output_degrees(options.get("jaxpr") or options["call_jaxpr"], degrees, rule)
    if name == "cond" and not degrees[0]:
        branches = [output_degrees(branch, degrees[1:], rule) for branch in options["branches"]]
        return [_common(outputs) for outputs in zip(*branches, strict=True)]
    return [(rule or _by_algebra)(equation, degrees)] * len(equation.outvars)


def _by_algebra(equation: Any, degrees: list[Degree]) -> Degree:
    name, common = equation.primitive.name, _common(degrees)
    # Indices and conditions are not floats, so this makes them nonlinear once they vary.
    if any(output.aval.dtype.kind != "f" for output in equation.outvars):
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


def hoisted(function: Callable[[Any], Result], example: Any) -> Callable[[Any], Result]:
    """`function`, worked out once and for all if its argument does not matter."""
    if degree(function, example) != Degree.CONSTANT:
        return function
    constant = function(example)
    return lambda _: constant
