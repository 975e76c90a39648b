"""Learn whether a condition held wherever a traced function asserts it, inside its loops too."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, Bool, PyTree

from smcjax.runtime.jaxpr.rewriting import Values, interpret, run_unchanged
from smcjax.runtime.jaxpr.traces import Program, inner_programs
from smcjax.runtime.jaxpr.walk import Call, Cond, Loop, all_programs, parse

Flag = Bool[Array, ""]


@jax.jit
def smcjax_assert(holds: ArrayLike) -> Array:
    """The same values. `with_assertions` knows this call by its name."""
    return jnp.asarray(holds, bool) & True


def with_assertions(function: Callable[[PyTree], PyTree], argument: PyTree) -> tuple[PyTree, Flag]:
    """`function(argument)`, and whether all that it passed to `smcjax_assert` was true."""
    program, layout = jax.make_jaxpr(function, return_shape=True)(argument)
    outputs, held = _run(program, jax.tree.leaves(argument))
    return jax.tree.unflatten(jax.tree.structure(layout), map(jnp.asarray, outputs)), held


def has_assertions(function: Callable[[], PyTree]) -> bool:
    """Whether tracing the function meets a call of `smcjax_assert`."""
    return _asserts(jax.make_jaxpr(function)())


def _is_assertion(equation: JaxprEqn) -> bool:
    return equation.params.get("name") == "smcjax_assert"


def _asserts(program: Program) -> bool:
    return any(_is_assertion(equation) for each in all_programs(program) for equation in each.eqns)


def _run(program: Program, inputs: Values) -> tuple[Values, Flag]:
    """Branches and loops that assert are built again, with a flag as one more output."""
    flags = []

    def rule(equation: JaxprEqn, inputs: Values) -> Values:
        if is_assertion := _is_assertion(equation):
            flags.append(jnp.all(inputs[0]))
        entered = is_assertion or any(map(_asserts, inner_programs(equation)))
        match parse(equation, inputs) if entered else None:
            case Call(body, "jit" | "plain"):
                return interpret(body, inputs, rule)
            case Cond(selector, branches, operands):
                runs = [functools.partial(_run, body) for body in branches]
                outputs, held = jax.lax.switch(selector, runs, operands)
            case Loop() as loop:
                outputs, held = _run_loop(loop)
            case _:
                return run_unchanged(equation, inputs)
        flags.append(held)
        return outputs

    return interpret(program, inputs, rule), jnp.array(flags, bool).all()


def _run_loop(loop: Loop[ArrayLike]) -> tuple[Values, Flag]:
    def step(carry: PyTree, row: Sequence[ArrayLike] = ()) -> tuple[PyTree, Values]:
        outputs, held = _run(loop.body, [*loop.constants, *carry[0], *row])
        return (outputs[: len(carry[0])], carry[1] & held), outputs[len(carry[0]) :]

    start = loop.carried, jnp.array(True)
    if (test := loop.test) is None:
        (carried, held), stacked = jax.lax.scan(step, start, loop.rows, loop.length, loop.reverse)
        return [*carried, *stacked], held

    def go_on(carry: PyTree) -> ArrayLike:
        return _run(test, [*loop.test_constants, *carry[0]])[0][0]

    return jax.lax.while_loop(go_on, lambda carry: step(carry)[0], start)
