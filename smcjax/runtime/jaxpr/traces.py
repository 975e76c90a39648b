"""Reading traced programs: the one place for what differs between releases of JAX."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import ArrayLike

Program = Jaxpr | ClosedJaxpr

_home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
trace_state = _home.get_opaque_trace_state


def opened(program: Program) -> Jaxpr:
    """The equations and variables. Older releases wrap them together with the constants."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def dtype_of(atom: Any) -> Any:
    """That of a variable or a literal. A key's is not one of NumPy's."""
    return atom.aval.dtype


def shape_of(atom: Any) -> tuple[int, ...]:
    """That of a variable or a literal."""
    return atom.aval.shape


def without_dead(program: Program) -> Jaxpr:
    """Without the equations on which no output depends."""
    program, kept = opened(program), []
    needed = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if needed.intersection(map(id, equation.outvars)):
            kept.append(equation)
            needed.update(map(id, equation.invars))
    return program.replace(eqns=kept[::-1])


def evaluate(program: Program, constants: Sequence[ArrayLike], *arguments: ArrayLike) -> list[Any]:
    """Run a program with other values for its constants."""
    return jax.core.eval_jaxpr(opened(program), constants, *arguments)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """The bodies of a call, a loop or a branch."""
    options = [each if isinstance(each, tuple) else (each,) for each in equation.params.values()]
    return [opened(value) for values in options for value in values if hasattr(value, "eqns")]


def scan_sizes(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many after those are carried."""
    if "num_carry" in (options := equation.params):
        return options["num_consts"], options["num_carry"]
    constants, carried, _ = options["ft_in"].unpack()
    return len(constants), len(carried)
