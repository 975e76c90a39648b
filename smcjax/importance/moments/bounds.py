"""Whether log p(y | x) provably lies under a linear function of the state x.

The guarantee of moments needs that, and no numerical probe can show it. So it is read from the
form of the observation law, and what cannot be read counts as unknown.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from smcjax.analysis.structure import structure
from smcjax.core.model import Model
from smcjax.laws.classes import class_of
from smcjax.laws.properties import is_discrete, scale_and_shape
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.jaxpr.degree import Degree, degree, output_degrees
from smcjax.runtime.jaxpr.traces import opened

_PRODUCTS = frozenset(
    {"mul", "div", "sqrt", "rsqrt", "integer_pow", "square"}
    | {"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type"}
)


def is_linearly_bounded(model: Model, data: Data) -> bool:
    """True if the model says so with `linearly_bounded = True`, or its law's form proves it."""
    if model.linearly_bounded:
        return True
    if structure(model, data).observation.constant_noise:
        return True
    step = data[0].step
    state = example_state(model, step)

    def law_at(x: Any) -> Any:
        return model.observation(x, step)

    law = law_at(state)
    if is_discrete(law):
        return True
    if scale_and_shape(law) is not None:
        same_shape = degree(lambda x: scale_and_shape(law_at(x))[1], state) == Degree.CONSTANT
        return same_shape and _is_log_affine(lambda x: scale_and_shape(law_at(x))[0], state)
    if class_of(law).log_scale:
        return degree(lambda x: law_at(x).log_scale, state) <= Degree.AFFINE
    return False


def _is_log_affine(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the output is a product of powers of constants and of exponentials of affine maps."""
    program = opened(jax.make_jaxpr(function)(argument))
    sources = {output: equation for equation in program.eqns for output in equation.outvars}

    def degree_of(variable: Any) -> Degree:
        part = program.replace(outvars=[variable])
        return output_degrees(part, [Degree.AFFINE] * len(program.invars))[0]

    def follow(variable: Any) -> bool:
        if isinstance(variable, Literal) or degree_of(variable) == Degree.CONSTANT:
            return True
        if (source := sources.get(variable)) is None:
            return False
        if source.primitive.name == "exp":
            return degree_of(source.invars[0]) <= Degree.AFFINE
        return source.primitive.name in _PRODUCTS and all(map(follow, source.invars))

    return follow(program.outvars[0])
