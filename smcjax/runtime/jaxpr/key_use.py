"""Read from a traced program how it uses its random key."""

import functools
from collections import Counter
from collections.abc import Hashable

from jax.extend.core import JaxprEqn, Literal, Var

from smcjax.runtime.jaxpr.traces import Program, inner_programs, opened
from smcjax.runtime.jaxpr.walk import (
    Call,
    Cond,
    Loop,
    parse,
    walk,
)
from smcjax.runtime.storage.identity import is_key

# The name of any key that does not come from the program's argument.
FIXED = "fixed"


def draws_by_key(program: Program) -> Counter[Hashable]:
    """How many draws each key gives. Keys that are derived in the same way have one name.

    A call counts once for each key, since JAX's samplers may try two algorithms on one. A loop
    counts as two turns. What cannot be followed gets a new name, so no count is too high.
    """
    draws: Counter[Hashable] = Counter()
    constants = [FIXED if is_key(v.aval) else object() for v in opened(program).constvars]
    walk(program, ["argument"], functools.partial(_count, draws), _name, constants)
    return draws


def _name(atom: Literal | Var) -> Hashable:
    if not isinstance(atom, Literal):
        return object()
    return FIXED if is_key(atom.aval) else ("number", str(atom.val))


def _count(draws: Counter[Hashable], equation: JaxprEqn, inputs: list[Hashable]) -> list[Hashable]:
    """Add the equation's draws, and name its outputs."""
    keys = [name for name, v in zip(inputs, equation.invars, strict=True) if is_key(v.aval)]
    outputs: list[Hashable] = [object() for _ in equation.outvars]
    if not keys and equation.primitive.name != "random_seed":
        return outputs
    inner: Counter[Hashable] = Counter()
    rule, plain = functools.partial(_count, inner), not inner_programs(equation)
    match parse(equation, inputs):
        case Call(body, "jit"):
            outputs = walk(body, inputs, rule, _name)
            draws.update(set(inner))
        case Cond(_, branches, operands):
            for body in branches:
                walk(body, operands, rule, _name)
            draws.update(set(inner))
        case Loop(body, constants, carried, rows, length):
            for _ in range(2 if length is None else min(length, 2)):
                given = [*constants, *carried, *(object() for _ in rows)]
                carried = walk(body, given, rule, _name)[: len(carried)]
            draws.update(inner)
        case _ if plain and not any(is_key(v.aval) for v in equation.outvars):
            draws.update(keys)
        case _ if FIXED in inputs or all(isinstance(v, Literal) for v in equation.invars):
            return [FIXED] * len(outputs)
        case _ if plain:
            derivation = equation.primitive.name, str(equation.params), *inputs
            return [(*derivation, place) for place in range(len(outputs))]
    return outputs
