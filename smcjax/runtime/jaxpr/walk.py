"""The one walk of a traced program, and the layout of the equations that hold other programs.

An analysis gives `walk` a rule for one equation. That rule is a `match` on `parse`, with a case for
each form that the analysis follows. It takes any other equation as one opaque operation.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from jax.extend.core import JaxprEqn, Literal, Var

from smcjax.runtime.jaxpr.traces import (
    Program,
    closed_bodies,
    inner_programs,
    name_of,
    opened,
    scan_sizes,
)

Value = TypeVar("Value")

CUSTOM_DERIVATIVES = {"custom_jvp_call": "custom_jvp", "custom_vjp_call": "custom_vjp"}
_CALLS = CUSTOM_DERIVATIVES | dict.fromkeys(("jit", "pjit"), "jit")
_CALLS |= dict.fromkeys(("closed_call", "checkpoint", "remat2"), "plain")


class Call(NamedTuple):
    """`body` takes all the inputs. `kind` is "jit", "plain", "custom_jvp" or "custom_vjp"."""

    body: Program
    kind: str


class Cond(NamedTuple, Generic[Value]):
    """One of the branches takes the operands. If `by_platform`, the compiler picks it."""

    selector: Value
    branches: Sequence[Program]
    operands: list[Value]
    by_platform: bool


class Loop(NamedTuple, Generic[Value]):
    """A `scan`, which has `rows` and a `length`, or a `while`, which has a `test`.

    The body takes its constants, what is carried and one row. It gives what is carried, and then
    one row of each stacked output. The test takes its own constants and what is carried.
    """

    body: Program
    constants: list[Value]
    carried: list[Value]
    rows: Sequence[Value] = ()
    length: int | None = None
    reverse: bool = False
    test: Program | None = None
    test_constants: Sequence[Value] = ()


def walk(
    program: Program,
    inputs: Sequence[Value],
    rule: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    fixed: Callable[[Literal | Var], Value],
    constants: Sequence[Value] = (),
) -> list[Value]:
    """The values of the outputs. `fixed` gives those of literals, and by default of constants."""
    program = opened(program)
    known = dict(zip(program.constvars, constants or map(fixed, program.constvars), strict=True))
    known.update(zip(program.invars, inputs, strict=True))

    def read(atoms: Sequence[Literal | Var]) -> list[Value]:
        return [fixed(atom) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in program.eqns:
        known.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(program.outvars)


def parse(equation: JaxprEqn, inputs: list[Value]) -> Call | Cond[Value] | Loop[Value] | None:
    """The parts of a call, a branch or a loop; None for any other equation."""
    name, options = name_of(equation), equation.params
    if name in _CALLS:
        body = closed_bodies(equation)[0]
        return Call(body, _CALLS[name]) if len(opened(body).invars) == len(inputs) else None
    if name == "cond":
        by_platform = bool(options.get("branches_platforms"))
        return Cond(inputs[0], options["branches"], inputs[1:], by_platform)
    if name == "scan":
        first, n_carried = scan_sizes(equation)
        parts = inputs[:first], inputs[first : first + n_carried], inputs[first + n_carried :]
        return Loop(options["jaxpr"], *parts, options["length"], options["reverse"])
    if name == "while":
        n_test, first = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
        loop = Loop(options["body_jaxpr"], inputs[n_test:first], inputs[first:])
        return loop._replace(test=options["cond_jaxpr"], test_constants=inputs[:n_test])
    return None


def all_programs(program: Program) -> Iterator[Program]:
    """The program, and those within it at any depth."""
    yield program
    for equation in program.eqns:
        for body in inner_programs(equation):
            yield from all_programs(body)
