"""Detect PRNG misuse in user samplers: key reuse, constant keys, `np.random`.

Each changes the model, and no run would show it.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PRNGKeyArray, PyTree

from smcjax.core.model import Law, Model, Step
from smcjax.core.status import StatusWarning, warn_caller
from smcjax.core.trees import is_traced
from smcjax.distributions.simulator import Simulator
from smcjax.laws.draws import CANNOT_DRAW
from smcjax.laws.properties import all_parts, is_user_class
from smcjax.laws.shapes import example_state
from smcjax.runtime.jaxpr.key_use import FIXED, draws_by_key
from smcjax.runtime.jaxpr.traces import Program, opened
from smcjax.runtime.jaxpr.walk import all_programs
from smcjax.runtime.storage.identity import is_key

_REUSED = (
    "uses one key for several draws, so they are not independent. Give each draw its own key, as "
    "in `first, second = jax.random.split(key)`."
)
_FIXED = (
    "draws from a key other than the one that it is given, so all particles get the same numbers. "
    "Use its argument."
)
_FROZEN = (
    "gives other numbers each time that it is run, as it would with np.random. JAX runs it once "
    "and keeps those numbers for every particle and row. Draw from its key, with jax.random or "
    "smcjax.random."
)


def check_samplers(model: Model, step: Step) -> None:
    """Warn of a sampler of the states that misuses its key. Call it while tracing."""
    laws = {"initial": lambda: model.initial(step)}
    if model._has_transition:
        laws["transition"] = lambda: model.transition(example_state(model, step), step)
    for source, law_at in laws.items():
        if (misuse := _misuse(law_at)) is not None:
            warn_caller(f"The sampler of {type(model).__name__}.{source} {misuse}", StatusWarning)


def _misuse(law_at: Callable[[], Law]) -> str | None:
    written: list[Any] = []

    def trace() -> Program:
        def draw(key: PRNGKeyArray) -> list[PyTree]:
            parts = all_parts(law_at())
            written[:] = [law for law in parts if isinstance(law, Simulator) or is_user_class(law)]
            keys = jax.random.split(key, len(written)) if written else ()
            return [law.sample(own) for law, own in zip(written, keys, strict=True)]

        with jax.numpy_rank_promotion("allow"):
            return jax.make_jaxpr(draw)(jax.random.key(0))

    try:
        program = trace()
    except CANNOT_DRAW:
        return None
    if not written:
        return None
    if list(_numbers(program)) != list(_numbers(trace())):
        return _FROZEN
    draws = draws_by_key(program)
    return _FIXED if FIXED in draws else _REUSED if max(draws.values(), default=0) > 1 else None


def _numbers(program: Program) -> Iterator[bytes]:
    """All the values that were fixed when the program was traced."""
    for each in all_programs(program):
        atoms = [*(v for equation in each.eqns for v in equation.invars), *opened(each).outvars]
        for value in (
            *getattr(each, "consts", ()),
            *(v.val for v in atoms if isinstance(v, Literal)),
        ):
            if not (is_traced(value) or is_key(value)):
                yield np.asarray(value).tobytes()
