"""Read from a traced program whether a function is constant, affine or neither.

The reading is conservative. What it calls affine is affine for every parameter value, which no
numerical probe could promise. An operation that it does not know counts as nonlinear.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"}
    | {"slice", "concatenate", "pad", "split", "stack", "unstack", "tile", "copy", "copy_p"}
    | {"reduce_sum", "cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"}
    | {"scatter-add", "select_n", "convert_element_type"}
)
_CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"})


def degree(function: Callable[[Any], Any], argument: Any) -> Degree:
    """How the outputs of `function` depend on its argument, at worst."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return max(output_degrees(jaxpr, [Degree.AFFINE] * len(jaxpr.invars)), default=Degree.CONSTANT)


def output_degrees(jaxpr: Any, inputs: Sequence[Degree]) -> list[Degree]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Degree]:
        constant = Degree.CONSTANT
        return [constant if isinstance(v, Literal) else known.get(v, constant) for v in variables]

    for equation in jaxpr.eqns:
        degrees = read(equation.invars)
        if any(degrees):
            known.update(zip(equation.outvars, _apply(equation, degrees), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, degrees: list[Degree]) -> list[Degree]:
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return output_degrees(options.get("jaxpr") or options["call_jaxpr"], degrees)
    if name == "cond" and not degrees[0]:
        branches = [output_degrees(branch, degrees[1:]) for branch in options["branches"]]
        return [max(outputs) for outputs in zip(*branches, strict=True)]
    linear = (
        name in _LINEAR
        or (name in ("mul", "dot_general") and not all(degrees))
        or (name == "div" and not degrees[1])
        or (name == "integer_pow" and options["y"] == 1)
    )
    # Indices and conditions are not floats, so this makes them nonlinear once they vary.
    return [
        max(degrees) if linear and output.aval.dtype.kind == "f" else Degree.NONLINEAR
        for output in equation.outvars
    ]
