"""Settle the doubts about a run by a second opinion.

Only a run in doubt pays for one. Called eagerly, it does not even compile otherwise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.parameters import make_feasible
from smcjax.core.results import Estimate
from smcjax.core.status import Code, Status, note
from smcjax.core.trees import detach, is_traced, select
from smcjax.data.reading import Series
from smcjax.diffusion.dynamics import Continuous
from smcjax.laws.diffuse import n_diffuse
from smcjax.laws.rows import match
from smcjax.panels.table import GroupedSeries
from smcjax.particle.scouts import Opinion, scout_size, send_scouts
from smcjax.runtime.programs import program
from smcjax.runtime.traces import evaluate
from smcjax.twisting.twist import UNTWISTED
from smcjax.verbs.defaults import default_method

Result = TypeVar("Result", bound=Estimate)

# In nats. An unbiased estimate is this far above the truth far less than once in e² times.
_MISSED = 2.0
# A run that follows one of two equal modes is short by log 2, which must stay outside this.
_AGREEMENT = 0.5
# Smaller scouts know less than the run itself, unless that follows one mode.
_USEFUL_SIZE = 1024
_HIGHER = note("Independent filters that search more widely found a far higher likelihood.")


def wants_review(status: Status, verb: str) -> Bool[Array, "..."]:
    """Whether each run calls for a second opinion."""
    # Paths from one mode are wrong even where the others add little to the likelihood.
    return status.in_doubt | ((status.code == Code.SEVERAL_MODES) & (verb != "smooth"))


def reviewed(
    result: Result, model: Model, series: Series, method: Method | None, verb: str
) -> Result:
    """The result of one run, or of several on this model and series, with its final status."""
    status = result.status
    if isinstance(series, GroupedSeries) or isinstance(model, Continuous):
        return result
    if method is not None and not _can_learn(method, series):
        return result
    # In NumPy, since each eager JAX operation would cost as much as many steps of a filter.
    if not is_traced(status) and not wants_review(jax.tree.map(np.asarray, status), verb).any():
        return result
    status = _review(status, result.log_likelihood, model, series, method, verb)
    return dataclasses.replace(result, status=status)


def _can_learn(method: Method, series: Series) -> bool:
    # A method of the user's own may serve a model whose laws no bootstrap filter can run.
    ours = type(method).__module__.startswith("smcjax.")
    return (
        ours and method.random and (method._one_mode or scout_size(len(series.y)) >= _USEFUL_SIZE)
    )


@program
def _review(
    status: Status,
    log_likelihood: Array,
    model: Model,
    series: Series,
    method: Method | None,
    verb: str,
) -> Status:
    data = match(model, series)
    method = default_method(model, data, verb) if method is None else method
    if not _can_learn(method, series) or n_diffuse(model, data[0].step):
        return status
    wanted = wants_review(status, verb)
    own = jax.lax.stop_gradient(log_likelihood)
    # To lift a caution takes all the scouts.
    bar = jnp.where(wanted, jnp.where(status.ok, own + _MISSED / 2, -jnp.inf), jnp.inf).min()
    opinion = _if_wanted(bar, lambda bar: send_scouts(make_feasible(model)[0], data, bar))
    gap = opinion.log_likelihood - own
    one_mode = method._one_mode & (status._note != UNTWISTED)
    code = jnp.where(one_mode, Code.SEVERAL_MODES, Code.WEIGHTS_COLLAPSED)
    missed = Status.when(status.in_doubt & (gap > _MISSED), code, status._doubt)
    confirmed = wanted & ~status.ok & (jnp.abs(gap) + 2 * opinion.error < _AGREEMENT)
    status = select(confirmed, Status.when(confirmed, Code.OK), status).merge(missed)
    return status.noting(~missed.ok & (status._note == 0), _HIGHER)


def _if_wanted(bar: Float[Array, ""], scout: Callable[[Array], Opinion]) -> Opinion:
    """`scout(bar)`, unless the bar is infinitely high.

    Under `vmap` a plain `cond` would scout for every run, and for all of them at once.
    """
    program = jax.make_jaxpr(scout)(bar)

    @jax.custom_batching.custom_vmap
    def ask(bar: Array, arrays: list[Any]) -> Opinion:
        def work() -> Opinion:
            return Opinion(*evaluate(program, arrays, bar))

        return jax.lax.cond(bar < jnp.inf, work, Opinion.none)

    @ask.def_vmap
    def ask_in_turn(size: int, batched: Any, bar: Array, arrays: list[Any]) -> Any:
        if not any(batched[1]):
            return ask(bar.min(), arrays), Opinion(False, False)  # type: ignore[arg-type]

        def one(run: Array) -> Opinion:
            return ask(*jax.tree.map(lambda b, a: a[run] if b else a, batched, [bar, arrays]))

        return jax.lax.map(one, jnp.arange(size)), Opinion(True, True)  # type: ignore[arg-type]

    return ask(bar, detach(list(program.consts)))
