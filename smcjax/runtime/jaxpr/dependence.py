"""Read from a traced sampler what each output depends on, and whether it does so smoothly."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from smcjax.core.trees import is_traced
from smcjax.runtime.jaxpr.traces import Program, dtype_of, inner_programs
from smcjax.runtime.jaxpr.walk import (
    Call,
    Cond,
    Loop,
    parse,
    walk,
)

KEY = "key"

_STEPS = frozenset({"floor", "ceil", "round", "sign", "rem"})
_KEEP_A_PEAK = frozenset({"max", "broadcast_in_dim", "reshape", "select_n"})
_NO_DERIVATIVE = frozenset({"stop_gradient", "pure_callback", "io_callback"})


class Dependence(NamedTuple):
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
    def of(label: Hashable) -> "Dependence":
        return Dependence(frozenset({label}))


def joined(parts: Sequence[Dependence]) -> Dependence:
    """The dependence of a value that is made of all of these."""
    return Dependence(*(frozenset().union(*sets) for sets in zip(*parts, strict=True)))


def dependence_of(
    function: Callable[[PyTree], PyTree], argument: PyTree, label: str, inputs: dict[int, Array]
) -> list[Dependence]:
    """That of each output. The traced reals that `function` holds are added to `inputs`."""
    program = jax.make_jaxpr(function)(argument)
    held = {id(c): c for c in program.consts if is_traced(c) and eqx.is_inexact_array(c)}
    inputs.update(held)
    constants = [Dependence.of(id(c)) if id(c) in held else Dependence() for c in program.consts]
    return follow(program, [Dependence.of(label)] * len(program.in_avals), constants)


def follow(
    program: Program, inputs: Sequence[Dependence], constants: Sequence[Dependence] = ()
) -> list[Dependence]:
    """The dependence of each output of a program."""
    # `softmax` subtracts the largest entry without its derivative, and that cancels.
    peaks: set[Var] = set()

    def rule(equation: JaxprEqn, inputs: list[Dependence]) -> list[Dependence]:
        name = equation.primitive.name
        of_peak = any(v in peaks for v in equation.invars if not isinstance(v, Literal))
        if name == "reduce_max" or (of_peak and name in _KEEP_A_PEAK):
            peaks.update(equation.outvars)
        harmless = name == "is_finite" or (name == "stop_gradient" and of_peak)
        return inputs if harmless else _through(equation, inputs)

    return walk(program, inputs, rule, lambda _: Dependence(), constants)


def _through(equation: JaxprEqn, inputs: list[Dependence]) -> list[Dependence]:
    name, whole, is_real = equation.primitive.name, joined(inputs), map(_is_real, equation.outvars)
    reals = joined(list(itertools.compress(inputs, map(_is_real, equation.invars))))
    moving = reals.sources - {KEY}
    match parse(equation, inputs):
        case Call(body, "jit" | "plain"):
            return follow(body, inputs)
        case Call(body):
            # A custom derivative is trusted.
            return [
                own._replace(jumps=whole.jumps & own.sources, missed=whole.missed & own.sources)
                if real
                else own
                for own, real in zip(follow(body, inputs), is_real, strict=True)
            ]
        case Cond(selector, branches, operands):
            outputs = [follow(body, operands) for body in branches]
            return [joined([selector, *each]) for each in zip(*outputs, strict=True)]
        case Loop() as loop:
            carried = _fixed_point(loop)
            if loop.test is None:
                return carried
            test = follow(loop.test, [*loop.test_constants, *carried])
            return [_missing(joined([own, *test]), moving) for own in carried]
    # In any other program within a program, all is taken to reach all.
    for inner in (bodies := inner_programs(equation)):
        whole = joined([whole, *follow(inner, [whole] * len(inner.invars))])
    stepped = whole = _missing(whole, moving) if name in _NO_DERIVATIVE else whole
    if not bodies:
        jumps = Dependence(jumps=moving if KEY in reals.sources else frozenset())
        stepped = _missing(joined([whole, jumps]), moving)
    return [whole if real and name not in _STEPS else stepped for real in is_real]


def _fixed_point(loop: Loop[Dependence]) -> list[Dependence]:
    """The outputs of a loop, once what it carries gains nothing new."""
    before, carried = None, loop.carried
    while carried != before:
        outputs = follow(loop.body, [*loop.constants, *carried, *loop.rows])
        before, carried = carried, [joined(pair) for pair in zip(carried, outputs, strict=False)]
    return carried + outputs[len(carried) :]


def _missing(own: Dependence, labels: frozenset) -> Dependence:
    return own._replace(missed=own.missed | (labels & own.sources))


def _is_real(atom: Literal | Var) -> bool:
    return jnp.issubdtype(dtype_of(atom), jnp.inexact)
