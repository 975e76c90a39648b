"""Read from a traced sampler what each output depends on, and whether it does so smoothly."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

KEY = "key"

_CALLS = frozenset({"jit", "pjit", "closed_call", "checkpoint", "remat2"})
# Their author vouches for their derivatives.
_OPAQUE = frozenset({"custom_jvp_call", "custom_vjp_call"})
_STEPS = frozenset({"floor", "ceil", "round", "sign", "rem"})
_NO_DERIVATIVE = frozenset({"stop_gradient", "while", "pure_callback", "io_callback"})


class Flow(NamedTuple):
    """What a value is made of.

    Attributes:
        sources: the labels of the inputs that reach it, `KEY` among them if it is random.
        jumps: those that reach it through a random threshold, as a chance reaches a coin.
        rough: whether any input but the key reaches it in a way that a derivative misses.
    """

    sources: frozenset = frozenset()
    jumps: frozenset = frozenset()
    rough: bool = False

    @staticmethod
    def of(label: Hashable) -> "Flow":
        return Flow(frozenset({label}))


def joined(flows: Sequence[Flow]) -> Flow:
    return functools.reduce(
        lambda a, b: Flow(a.sources | b.sources, a.jumps | b.jumps, a.rough or b.rough),
        flows,
        Flow(),
    )


def follow(program: Any, inputs: Sequence[Flow], constants: Sequence[Flow] = ()) -> list[Flow]:
    """The flows of a jaxpr's outputs. Within a loop or a branch, all is taken to reach all."""
    program = getattr(program, "jaxpr", program)
    known = dict(zip(program.invars, inputs, strict=True))
    known.update(zip(program.constvars, constants, strict=False))

    def read(variables: Sequence[Any]) -> list[Flow]:
        return [Flow() if isinstance(v, Literal) else known.get(v, Flow()) for v in variables]

    for equation in program.eqns:
        known.update(zip(equation.outvars, _through(equation, read(equation.invars)), strict=True))
    return read(program.outvars)


def _through(equation: Any, flows: list[Flow]) -> list[Flow]:
    name, whole = equation.primitive.name, joined(flows)
    bodies = [] if name in _OPAQUE else list(jaxprs_in_params(equation.params))
    if name in _CALLS:
        return follow(bodies[0], flows)
    for body in bodies:
        whole = joined([whole, *follow(body, [whole] * len(body.invars))])
    reals = joined([flow for flow, v in zip(flows, equation.invars, strict=True) if _is_real(v)])
    moving = reals.sources - {KEY}
    whole = whole._replace(rough=whole.rough or (name in _NO_DERIVATIVE and bool(moving)))
    stepped = whole
    if moving and not bodies and name not in _OPAQUE:
        jumps = moving if KEY in reals.sources else frozenset()
        stepped = Flow(whole.sources, whole.jumps | jumps, rough=True)
    return [whole if _is_real(v) and name not in _STEPS else stepped for v in equation.outvars]


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)
