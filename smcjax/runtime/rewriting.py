"""Run a function with some of its operations replaced, mostly to alter their derivatives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from smcjax.runtime.degree import Degree, output_degrees
from smcjax.runtime.traces import evaluate, opened

# Maps an equation, its inputs and how they depend on the argument to its outputs, or declines.
Rule = Callable[[Any, list[Any], list[Degree]], Sequence[Any] | None]

_CALLS = frozenset({"jit", "pjit", "closed_call", "checkpoint", "remat2"})
_OWN_RULES = frozenset({"custom_jvp_call", "custom_vjp_call", "stop_gradient"})
_READS = frozenset({"dynamic_slice", "gather"})


def true_slopes(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, without derivative rules that hide the slope of an affine map of its argument.

    Gradient clipping and `stop_gradient` are such rules. Those of nonlinear maps stay, since they
    often mend a derivative that autodiff gets wrong.
    """

    def rule(equation: Any, inputs: list[Any], degrees: list[Degree]) -> Sequence[Any] | None:
        if equation.primitive.name not in _OWN_RULES or not any(degrees):
            return None
        if (body := equation.params.get("call_jaxpr")) is None:
            return inputs
        varying = [min(degree, Degree.AFFINE) for degree in degrees]
        if max(output_degrees(body, varying)) > Degree.AFFINE:
            return None
        return run_rewritten(body, inputs, varying, rule)

    return lambda argument: _rewritten(function, argument, rule, _OWN_RULES)


def hides_slopes(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether `true_slopes` might change anything. It spares tracing a function twice."""
    return _holds(jax.make_jaxpr(function)(argument), _OWN_RULES)


def with_safe_division(function: Callable[[], Any]) -> Any:
    """`function()`, in which a division by zero has the derivative 0, and so cannot breed NaN."""

    def divide(top: Array, bottom: Array) -> Array:
        zero = bottom == 0
        infinite = jax.lax.stop_gradient(top) / jax.lax.stop_gradient(bottom)
        return jnp.where(zero, infinite, top / jnp.where(zero, 1, bottom))

    def rule(equation: Any, inputs: list[Any], degrees: list[Degree]) -> Sequence[Any] | None:
        real = equation.primitive.name == "div" and equation.outvars[0].aval.dtype.kind == "f"
        return [divide(*map(jnp.asarray, inputs))] if real else None

    return _rewritten(lambda _: function(), None, rule, frozenset({"div"}))


def past_the_end(function: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """Whether each result holds a real number that was read from beyond the end of an array.

    JAX gives the last entry there. Here it is NaN, so a read that is discarded does not count.
    The answer is empty for a function that reads by no index.
    """

    def rule(equation: Any, inputs: list[Any], degrees: list[Degree]) -> Sequence[Any] | None:
        name, options = equation.primitive.name, equation.params
        if name not in _READS or not jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            return None
        if name == "dynamic_slice":
            bounds = zip(inputs[1:], options["slice_sizes"], inputs[0].shape, strict=True)
            beyond = jnp.array([start > end - size for start, size, end in bounds]).any()
            return [jnp.where(beyond, jnp.nan, run_unchanged(equation, inputs)[0])]
        if options["mode"] != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            return None
        layout = options["dimension_numbers"], options["slice_sizes"]
        return [jax.lax.gather(inputs[0], inputs[1], *layout, mode="fill", fill_value=jnp.nan)]

    program, layout = jax.make_jaxpr(function, return_shape=True)()
    if not _holds(program, _READS):
        return {}
    both = (
        jax.tree.unflatten(jax.tree.structure(layout), run_rewritten(program, [], [], how))
        for how in (rule, lambda *_: None)
    )
    return jax.tree.map(lambda new, old: (jnp.isnan(new) & ~jnp.isnan(old)).any(), *both)


def _rewritten(function: Callable[[Any], Any], argument: Any, rule: Rule, names: frozenset) -> Any:
    program, layout = jax.make_jaxpr(function, return_shape=True)(argument)
    if not _holds(program, names):
        return function(argument)
    inputs = jax.tree.leaves(argument)
    outputs = run_rewritten(program, inputs, [Degree.AFFINE] * len(inputs), rule)
    return jax.tree.unflatten(jax.tree.structure(layout), map(jnp.asarray, outputs))


def _holds(program: Any, names: frozenset) -> bool:
    return any(
        equation.primitive.name in names or any(_holds(body, names) for body in _bodies(equation))
        for equation in program.eqns
    )


def _bodies(equation: Any) -> Sequence[Any]:
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return [options.get("jaxpr") or options["call_jaxpr"]]
    return options["branches"] if name == "cond" and not options.get("branches_platforms") else []


def run_rewritten(
    program: Any, inputs: Sequence[Any], degrees: Sequence[Degree], rule: Rule
) -> list[Any]:
    """Evaluate a traced program, and let `rule` replace any of its equations."""
    constants, program = getattr(program, "consts", []), opened(program)
    values = dict(zip([*program.constvars, *program.invars], [*constants, *inputs], strict=True))
    varying = {name for name, degree in zip(program.invars, degrees, strict=True) if degree}

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in program.eqns:
        arguments, bodies = read(equation.invars), _bodies(equation)
        moves = [Degree(not isinstance(v, Literal) and v in varying) for v in equation.invars]
        outputs = rule(equation, arguments, moves)
        if outputs is None and equation.primitive.name == "cond" and bodies:
            branches = [
                lambda *a, body=b, m=moves[1:]: run_rewritten(body, a, m, rule) for b in bodies
            ]
            outputs = jax.lax.switch(arguments[0], branches, *arguments[1:])
        elif outputs is None and bodies:
            outputs = run_rewritten(bodies[0], arguments, moves, rule)
        elif outputs is None:
            outputs = run_unchanged(equation, arguments)
        values.update(zip(equation.outvars, outputs, strict=True))
        varying.update(equation.outvars if any(moves) else ())
    return read(program.outvars)


def run_unchanged(equation: Any, arguments: Sequence[Any]) -> list[Any]:
    """Evaluate one equation as JAX itself would."""
    pairs = zip(equation.invars, arguments, strict=True)
    given = {name: value for name, value in pairs if not isinstance(name, Literal)}
    alone = _empty().replace(invars=list(given), outvars=equation.outvars, eqns=[equation])
    return evaluate(alone, [], *given.values())


@functools.cache
def _empty() -> Any:
    """A program without inputs or equations."""
    return opened(jax.make_jaxpr(lambda: None)())
