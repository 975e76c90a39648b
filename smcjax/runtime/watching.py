"""Learn whether a condition held wherever a traced function states it, inside its loops too."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from smcjax.runtime.degree import Degree
from smcjax.runtime.rewriting import run_rewritten, run_unchanged
from smcjax.runtime.traces import inner_programs, scan_sizes

Flag = Bool[Array, ""]


@jax.jit
def smcjax_demand(holds: ArrayLike) -> Array:
    """The same values. `watched` knows this call by its name."""
    return jnp.asarray(holds, bool) & True


def watched(function: Callable[[Any], Any], argument: Any) -> tuple[Any, Flag]:
    """`function(argument)`, and whether all that it passed to `smcjax_demand` was true."""
    program, layout = jax.make_jaxpr(function, return_shape=True)(argument)
    outputs, held = _run(program, jax.tree.leaves(argument))
    return jax.tree.unflatten(jax.tree.structure(layout), map(jnp.asarray, outputs)), held


def makes_demands(function: Callable[[], Any]) -> bool:
    """Whether tracing the function meets a call of `smcjax_demand`."""
    return any(map(_demands, jax.make_jaxpr(function)().eqns))


def _is_demand(equation: Any) -> bool:
    return equation.params.get("name") == "smcjax_demand"


def _demands(equation: Any) -> bool:
    inner = (own for body in inner_programs(equation) for own in body.eqns)
    return _is_demand(equation) or any(map(_demands, inner))


def _run(program: Any, inputs: Sequence[Any]) -> tuple[list[Any], Flag]:
    flags = []

    def rule(equation: Any, inputs: list[Any], _: Any) -> Sequence[Any] | None:
        if _is_demand(equation):
            flags.append(jnp.all(inputs[0]))
        elif not _demands(equation):
            return run_unchanged(equation, inputs)
        elif equation.primitive.name in _CONTROL:
            outputs, held = _CONTROL[equation.primitive.name](equation.params, inputs)
            flags.append(held)
            return outputs
        return None

    outputs = run_rewritten(program, inputs, [Degree.CONSTANT] * len(inputs), rule)
    return outputs, jnp.array(flags, bool).all()


def _cond(options: dict[str, Any], inputs: list[Any]) -> tuple[list[Any], Flag]:
    branches = [lambda *own, body=body: _run(body, own) for body in options["branches"]]
    return jax.lax.switch(inputs[0], branches, *inputs[1:])


def _scan(options: dict[str, Any], inputs: list[Any]) -> tuple[list[Any], Flag]:
    first, n_carried = scan_sizes(options)

    def step(carry: Any, rows: list[Any]) -> Any:
        outputs, held = _run(options["jaxpr"], [*inputs[:first], *carry[0], *rows])
        return (outputs[:n_carried], carry[1] & held), outputs[n_carried:]

    start, rows = (inputs[first : first + n_carried], True), inputs[first + n_carried :]
    settings = {name: options[name] for name in ("length", "reverse")}
    (carried, held), stacked = jax.lax.scan(step, start, rows, **settings)
    return [*carried, *stacked], jnp.asarray(held)


def _while(options: dict[str, Any], inputs: list[Any]) -> tuple[list[Any], Flag]:
    n_test = options["cond_nconsts"]
    first = n_test + options["body_nconsts"]

    def go_on(carry: Any) -> Array:
        return _run(options["cond_jaxpr"], [*inputs[:n_test], *carry[0]])[0][0]

    def step(carry: Any) -> Any:
        outputs, held = _run(options["body_jaxpr"], [*inputs[n_test:first], *carry[0]])
        return outputs, carry[1] & held

    return jax.lax.while_loop(go_on, step, (inputs[first:], jnp.array(True)))


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
