"""Read from a traced program how it uses its random key."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from smcjax.runtime.traces import inner_programs, opened, scan_sizes

# The name of any key that does not come from the program's argument.
FIXED = "fixed"


def draws_by_key(program: Any) -> Counter[Hashable]:
    """How many draws each key gives. Keys that are derived in the same way have one name.

    A call counts once for each key, since JAX's samplers may try two algorithms on one. A loop
    counts as two turns. What cannot be followed gets a new name, so no count is too high.
    """
    return _walk(opened(program), ["argument"], FIXED)[0]


def is_key(value: Any) -> bool:
    """Whether an array, or the type of one, holds random keys."""
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _walk(
    program: Any, given: Sequence[Hashable], constants: Hashable = None
) -> tuple[Counter[Hashable], list[Hashable]]:
    """The draws, and the names of the outputs. `given` names the first inputs."""
    names = dict(zip(program.invars, given, strict=False))
    names |= {each: constants for each in program.constvars if constants and is_key(each.aval)}
    draws: Counter[Hashable] = Counter()

    def name(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return FIXED if is_key(variable.aval) else ("number", str(variable.val))
        return names.setdefault(variable, object())

    for equation in program.eqns:
        kind, options = equation.primitive.name, equation.params
        if kind != "random_seed" and not any(is_key(each.aval) for each in equation.invars):
            continue
        inputs, bodies = list(map(name, equation.invars)), inner_programs(equation)
        outputs: list[Hashable] = []
        if not bodies and not any(is_key(each.aval) for each in equation.outvars):
            draws.update(name(each) for each in equation.invars if is_key(each.aval))
        elif kind == "scan":
            first, n_carried = scan_sizes(options)
            n_turns = min(options["length"], 2)
            draws += _turns(bodies[0], inputs[: first + n_carried], first, n_turns)
        elif kind == "while":
            body, own = opened(options["body_jaxpr"]), inputs[options["cond_nconsts"] :]
            draws += _turns(body, own, options["body_nconsts"], 2)
        elif kind == "cond":
            draws.update({key for body in bodies for key in _walk(body, inputs[1:])[0]})
        elif kind in ("jit", "pjit"):
            inner, outputs = _walk(bodies[0], inputs)
            draws.update(set(inner))
        elif FIXED in inputs or all(isinstance(each, Literal) for each in equation.invars):
            outputs = [FIXED] * len(equation.outvars)
        elif not bodies:
            outputs = [(kind, str(options), *inputs, k) for k in range(len(equation.outvars))]
        names.update(zip(equation.outvars, outputs, strict=False))
    return draws, list(map(name, program.outvars))


def _turns(body: Any, given: list[Hashable], n_constants: int, n_turns: int) -> Counter[Hashable]:
    """The draws of a loop's first turns. `given` names its constants and then what it carries."""
    draws: Counter[Hashable] = Counter()
    for _ in range(n_turns):
        own, outputs = _walk(body, given)
        draws, given = draws + own, [*given[:n_constants], *outputs][: len(given)]
    return draws
