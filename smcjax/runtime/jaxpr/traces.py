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
# With options such as `jax_remat3`, one primitive holds an object of one of these classes.
_BY_OBJECT = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "checkpoint",
}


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


def name_of(equation: JaxprEqn) -> str:
    """The primitive's name, whichever implementation of it JAX is set to use."""
    return _BY_OBJECT.get(type(equation.params.get("_prim")).__name__, equation.primitive.name)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """The bodies of a call, a loop or a branch."""
    return [opened(body) for body in closed_bodies(equation)]


def closed_bodies(equation: JaxprEqn) -> list[Program]:
    """The same, each with any constants that it holds."""
    params = getattr(equation.params.get("_prim"), "params", equation.params)
    options = [each if isinstance(each, tuple) else (each,) for each in params.values()]
    values = (v.jaxpr if isinstance(v, jax.stages.Traced) else v for own in options for v in own)
    return [value for value in values if hasattr(value, "eqns")]


def scan_sizes(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many after those are carried."""
    if "num_carry" in (options := equation.params):
        return options["num_consts"], options["num_carry"]
    constants, carried, _ = options["ft_in"].unpack()
    return len(constants), len(carried)
