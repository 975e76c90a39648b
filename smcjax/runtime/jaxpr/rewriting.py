"""Run a function with some of its operations replaced, mostly to alter their derivatives."""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike, PyTree

from smcjax.runtime.jaxpr.degree import Degree, output_degrees
from smcjax.runtime.jaxpr.traces import Program, dtype_of, evaluate, name_of, opened
from smcjax.runtime.jaxpr.walk import CUSTOM_DERIVATIVES, Call, Cond, parse, walk

Values = list[ArrayLike]
Function = Callable[[PyTree], PyTree]
# By a primitive's name. A rule maps an equation, its inputs and which of them vary with the
# function's argument to its outputs, or declines.
Rules = Mapping[str, Callable[[JaxprEqn, Values, list[bool]], Values | None]]


def true_slopes(function: Function) -> Function:
    """`function`, without derivative rules that hide the slope of an affine map of its argument.

    Gradient clipping and `stop_gradient` are such rules. Those of nonlinear maps stay, since they
    often correct a derivative that autodiff gets wrong.
    """
    return lambda argument: _rewritten(function, argument, _TRUE_SLOPES)


def hides_slopes(function: Function, argument: PyTree) -> bool:
    """Whether `true_slopes` might change anything. It spares tracing a function twice."""
    return _applies(_TRUE_SLOPES, jax.make_jaxpr(function)(argument))


def with_safe_division(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, in which a division by zero has the derivative 0, and not NaN."""
    return _rewritten(lambda _: function(), None, {"div": _safe_division})


def out_of_bounds(function: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """Whether each result holds a real number that was read from beyond the end of an array.

    JAX gives the last entry there. Here it is NaN, so a read that is discarded does not count.
    The answer is empty for a function that reads by no index.
    """
    program, layout = jax.make_jaxpr(function, return_shape=True)()
    if not _applies(_NAN_BEYOND_THE_END, program):
        return {}
    both = (
        jax.tree.unflatten(jax.tree.structure(layout), _run(rules, program, [], []))
        for rules in (_NAN_BEYOND_THE_END, {})
    )
    return jax.tree.map(lambda new, old: (jnp.isnan(new) & ~jnp.isnan(old)).any(), *both)


def _true_slope(equation: JaxprEqn, inputs: Values, varies: list[bool]) -> Values | None:
    if not any(varies):
        return None
    if not isinstance(call := parse(equation, inputs), Call):
        return inputs if name_of(equation) == "stop_gradient" else None
    affine = max(output_degrees(call.body, list(map(Degree, varies)))) <= Degree.AFFINE
    return _run(_TRUE_SLOPES, call.body, varies, inputs) if affine else None


def _safe_division(equation: JaxprEqn, inputs: Values, _: list[bool]) -> Values | None:
    if dtype_of(equation.outvars[0]).kind != "f":
        return None
    top, bottom = map(jnp.asarray, inputs)
    zero = bottom == 0
    infinite = jax.lax.stop_gradient(top) / jax.lax.stop_gradient(bottom)
    return [jnp.where(zero, infinite, top / jnp.where(zero, 1, bottom))]


def _read_or_nan(equation: JaxprEqn, inputs: Values, _: list[bool]) -> Values | None:
    options = equation.params
    if not jnp.issubdtype(dtype_of(equation.invars[0]), jnp.floating):
        return None
    if equation.primitive.name == "dynamic_slice":
        bounds = zip(inputs[1:], options["slice_sizes"], jnp.shape(inputs[0]), strict=True)
        beyond = jnp.array([start > end - size for start, size, end in bounds]).any()
        return [jnp.where(beyond, jnp.nan, run_unchanged(equation, inputs)[0])]
    if options["mode"] != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return None
    layout = options["dimension_numbers"], options["slice_sizes"]
    return [jax.lax.gather(inputs[0], inputs[1], *layout, mode="fill", fill_value=jnp.nan)]


_TRUE_SLOPES: Rules = dict.fromkeys([*CUSTOM_DERIVATIVES, "stop_gradient"], _true_slope)
_NAN_BEYOND_THE_END: Rules = dict.fromkeys(["dynamic_slice", "gather"], _read_or_nan)


def _rewritten(function: Function, argument: PyTree, rules: Rules) -> PyTree:
    program, layout = jax.make_jaxpr(function, return_shape=True)(argument)
    if not _applies(rules, program):
        return function(argument)
    inputs = jax.tree.leaves(argument)
    outputs = _run(rules, program, [True] * len(inputs), inputs)
    return jax.tree.unflatten(jax.tree.structure(layout), map(jnp.asarray, outputs))


def _applies(rules: Rules, program: Program) -> bool:
    def in_equation(equation: JaxprEqn) -> bool:
        match parse(equation, list(equation.invars)):
            case Call(body, "jit" | "plain"):
                return _applies(rules, body)
            case Cond(branches=branches, by_platform=False):
                return any(_applies(rules, body) for body in branches)
        return name_of(equation) in rules

    return any(map(in_equation, program.eqns))


def _run(rules: Rules, program: Program, varies: list[bool], inputs: Values) -> Values:
    varying = set(itertools.compress(opened(program).invars, varies))

    def apply(equation: JaxprEqn, inputs: Values) -> Values:
        varies = [not isinstance(v, Literal) and v in varying for v in equation.invars]
        varying.update(equation.outvars if any(varies) else ())
        if (rule := rules.get(name_of(equation))) and (own := rule(equation, inputs, varies)):
            return own
        match parse(equation, inputs):
            case Call(body, "jit" | "plain"):
                return _run(rules, body, varies, inputs)
            case Cond(selector, branches, operands, by_platform=False):
                runs = [functools.partial(_run, rules, body, varies[1:]) for body in branches]
                return jax.lax.switch(selector, runs, operands)
        return run_unchanged(equation, inputs)

    return interpret(program, inputs, apply)


def interpret(
    program: Program, inputs: Values, rule: Callable[[JaxprEqn, Values], Values]
) -> Values:
    """Evaluate a program, each equation by `rule`."""
    return walk(program, inputs, rule, operator.attrgetter("val"), getattr(program, "consts", ()))


def run_unchanged(equation: JaxprEqn, inputs: Values) -> Values:
    """Evaluate one equation as JAX itself would."""
    pairs = zip(equation.invars, inputs, strict=True)
    given = {name: value for name, value in pairs if not isinstance(name, Literal)}
    alone = _empty().replace(invars=list(given), outvars=equation.outvars, eqns=[equation])
    return evaluate(alone, [], *given.values())


@functools.cache
def _empty() -> Jaxpr:
    """A program without inputs or equations."""
    return opened(jax.make_jaxpr(lambda: None)())
