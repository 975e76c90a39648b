"""Read from a traced sampler what each output depends on, and whether it does so smoothly."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from smcjax.core.trees import is_traced
from smcjax.runtime.traces import inner_programs, opened, scan_sizes

KEY = "key"

_CALLS = frozenset({"jit", "pjit", "closed_call", "checkpoint", "remat2"})
# Their author vouches for their derivatives.
_OPAQUE = frozenset({"custom_jvp_call", "custom_vjp_call"})
_STEPS = frozenset({"floor", "ceil", "round", "sign", "rem"})
_KEEP_A_PEAK = frozenset({"max", "broadcast_in_dim", "reshape", "select_n"})
_NO_DERIVATIVE = frozenset({"stop_gradient", "pure_callback", "io_callback"})


class Flow(NamedTuple):
    """What a value is made of.

    Attributes:
        sources: the labels of the inputs that reach it, `KEY` among them if it is random.
        jumps: those that reach it through a random threshold, as a chance reaches a coin.
        missed: those that reach it in a way that a derivative misses. The key is never among them.
    """

    sources: frozenset = frozenset()
    jumps: frozenset = frozenset()
    missed: frozenset = frozenset()

    @staticmethod
    def of(label: Hashable) -> "Flow":
        return Flow(frozenset({label}))


def joined(flows: Sequence[Flow]) -> Flow:
    """The flow of a value that is made of all of these."""
    return Flow(*(frozenset().union(*sets) for sets in zip(*flows, strict=True)))


def follow(program: Any, inputs: Sequence[Flow], constants: Sequence[Flow] = ()) -> list[Flow]:
    """The flows of a jaxpr's outputs."""
    program = opened(program)
    known = dict(zip(program.invars, inputs, strict=True))
    known.update(zip(program.constvars, constants, strict=False))

    def read(variables: Sequence[Any]) -> list[Flow]:
        return [Flow() if isinstance(v, Literal) else known.get(v, Flow()) for v in variables]

    # `softmax` subtracts the largest entry without its derivative, and that cancels.
    peaks: set[Any] = set()
    for equation in program.eqns:
        name, flows = equation.primitive.name, read(equation.invars)
        of_peak = any(v in peaks for v in equation.invars if not isinstance(v, Literal))
        if name == "reduce_max" or (of_peak and name in _KEEP_A_PEAK):
            peaks.update(equation.outvars)
        harmless = name == "is_finite" or (name == "stop_gradient" and of_peak)
        known.update(
            zip(equation.outvars, flows if harmless else _through(equation, flows), strict=True)
        )
    return read(program.outvars)


def _through(equation: Any, flows: list[Flow]) -> list[Flow]:
    name, options, whole = equation.primitive.name, equation.params, joined(flows)
    bodies = inner_programs(equation)
    if name in _CALLS:
        return follow(bodies[0], flows)
    if name == "cond":
        branches = [follow(body, flows[1:]) for body in bodies]
        return [joined([flows[0], *outputs]) for outputs in zip(*branches, strict=True)]
    if name == "scan":
        return _settled(bodies[0], flows, *scan_sizes(options))
    reals = joined([flow for flow, v in zip(flows, equation.invars, strict=True) if _is_real(v)])
    moving, is_real = reals.sources - {KEY}, list(map(_is_real, equation.outvars))
    if name == "while":
        n_test, n_body = options["cond_nconsts"], options["body_nconsts"]
        carried = _settled(options["body_jaxpr"], flows[n_test:], n_body, len(is_real))
        test = follow(options["cond_jaxpr"], flows[:n_test] + carried)
        return [_missing(joined([flow, *test]), moving) for flow in carried]
    if name in _OPAQUE:
        return [
            flow._replace(jumps=whole.jumps & flow.sources, missed=whole.missed & flow.sources)
            if real
            else flow
            for flow, real in zip(follow(bodies[0], flows), is_real, strict=True)
        ]
    # In any other program within a program, all is taken to reach all.
    for body in bodies:
        whole = joined([whole, *follow(body, [whole] * len(body.invars))])
    stepped = whole = _missing(whole, moving) if name in _NO_DERIVATIVE else whole
    if not bodies:
        jumps = Flow(jumps=moving if KEY in reals.sources else frozenset())
        stepped = _missing(joined([whole, jumps]), moving)
    return [whole if real and name not in _STEPS else stepped for real in is_real]


def _missing(flow: Flow, labels: frozenset) -> Flow:
    return flow._replace(missed=flow.missed | (labels & flow.sources))


def _settled(body: Any, flows: list[Flow], first: int, n_carried: int) -> list[Flow]:
    """The outputs of a loop, once its carry learns nothing new."""
    while True:
        outputs, carried = follow(body, flows), flows[first : first + n_carried]
        widened = [joined(pair) for pair in zip(carried, outputs, strict=False)]
        if widened == carried:
            return carried + outputs[n_carried:]
        flows = flows[:first] + widened + flows[first + n_carried :]


def flows_of(
    function: Callable[[Any], Any], argument: Any, label: str, inputs: dict[int, Array]
) -> list[Flow]:
    """The flows of the outputs. The traced reals that `function` holds are added to `inputs`."""
    program = jax.make_jaxpr(function)(argument)
    held = {id(c): c for c in program.consts if is_traced(c) and eqx.is_inexact_array(c)}
    inputs.update(held)
    constants = [Flow.of(id(c)) if id(c) in held else Flow() for c in program.consts]
    return follow(program, [Flow.of(label)] * len(program.in_avals), constants)


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)
