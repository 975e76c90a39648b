"""Cross-check a run's likelihood against the check filters, where its status asks for that.

Only such a run pays for them. Called eagerly, they are not even compiled otherwise.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from smcjax.analysis.diffuse import n_diffuse
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.notes import Note
from smcjax.core.parameters import make_feasible
from smcjax.core.results import Estimate
from smcjax.core.status import Code, Status
from smcjax.core.trees import Numeric, detach, is_traced, select
from smcjax.data.reading import Series
from smcjax.diffusion.dynamics import Continuous
from smcjax.laws.rows import match
from smcjax.panels.table import GroupedSeries
from smcjax.particle.check_filters import check_filter_size, run_check_filters
from smcjax.runtime.compile.programs import program
from smcjax.runtime.jaxpr.traces import evaluate

Result = TypeVar("Result", bound=Estimate)

# In nats. An unbiased estimate is this far above the truth far less than once in e² times.
_MISSED = 2.0
# A run that follows one of two equal modes is short by log 2, which must stay outside this.
_AGREEMENT = 0.5
# Smaller check filters know less than the run itself, unless that follows one mode.
_USEFUL_SIZE = 1024


def needs_cross_check(status: Status, verb: str) -> Bool[Numeric, "..."]:
    """Whether each run asks for a cross-check."""
    # Paths from one mode are wrong even where the others add little to the likelihood.
    return status.in_doubt | ((status.code == Code.SEVERAL_MODES) & (verb != "smooth"))


def cross_checked(
    result: Result, model: Model, series: Series, method: Method, verb: str
) -> Result:
    """The result of one run, or of several on this model and series, with its final status."""
    status = result.status
    if isinstance(series, GroupedSeries) or isinstance(model, Continuous):
        return result
    informative = method._one_mode or check_filter_size(len(series.y)) >= _USEFUL_SIZE
    if not (method._cross_checked and informative):
        return result
    # In NumPy, since each eager JAX operation would cost as much as many steps of a filter.
    if not (is_traced(status) or needs_cross_check(jax.device_get(status), verb).any()):
        return result
    status = _cross_check(status, result.log_likelihood, model, series, method._one_mode, verb)
    return dataclasses.replace(result, status=status)


@program
def _cross_check(
    status: Status, log_likelihood: Array, model: Model, series: Series, one_mode: bool, verb: str
) -> Status:
    data = match(model, series)
    if n_diffuse(model, data[0].step):
        return status
    wanted = needs_cross_check(status, verb)
    own = jax.lax.stop_gradient(log_likelihood)
    # To lift a caution takes all the check filters.
    threshold = jnp.where(wanted, jnp.where(status.ok, own + _MISSED / 2, -jnp.inf), jnp.inf).min()
    pooled, error = _if_wanted(
        threshold, lambda threshold: run_check_filters(make_feasible(model)[0], data, threshold)
    )
    gap = pooled - own
    followed_one = one_mode & (status._note != Note.UNTWISTED)
    code = jnp.where(followed_one, Code.SEVERAL_MODES, Code.WEIGHTS_COLLAPSED)
    missed = Status.when(status.in_doubt & (gap > _MISSED), code, status._doubt)
    confirmed = wanted & ~status.ok & (jnp.abs(gap) + 2 * error < _AGREEMENT)
    status = select(confirmed, Status.when(confirmed, Code.OK), status).merge(missed)
    return status.noting(~missed.ok & (status._note == 0), Note.CHECK_FILTERS_HIGHER)


def _if_wanted(
    threshold: Float[Array, ""], check: Callable[[Array], tuple[Array, ...]]
) -> tuple[Array, ...]:
    """`check(threshold)`, unless the threshold is infinite.

    Under `vmap` a plain `cond` would run them for every run, and for all of them at once.
    """
    program = jax.make_jaxpr(check)(threshold)

    @jax.custom_batching.custom_vmap
    def ask(threshold: Array, arrays: list[ArrayLike]) -> tuple[Array, ...]:
        def work() -> tuple[Array, ...]:
            return tuple(evaluate(program, arrays, threshold))

        return jax.lax.cond(threshold < jnp.inf, work, lambda: (jnp.full((), jnp.nan, float),) * 2)

    @ask.def_vmap
    def ask_in_turn(
        size: int, batched: PyTree[bool], threshold: Array, arrays: list[ArrayLike]
    ) -> tuple:
        if not any(batched[1]):
            return ask(threshold.min(), arrays), (False, False)

        def one(run: Array) -> tuple[Array, ...]:
            return ask(*jax.tree.map(lambda b, a: a[run] if b else a, batched, [threshold, arrays]))

        return jax.lax.map(one, jnp.arange(size)), (True, True)

    return ask(threshold, detach(list(program.consts)))
