"""Warn where `times` will not do what the caller expects. That depends on what the model reads."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from smcjax.core.model import Model
from smcjax.core.status import warn_of_data
from smcjax.core.trees import is_traced
from smcjax.data.absences import check_absences
from smcjax.data.reading import Series, dates_as_days, is_coarse, row_layout
from smcjax.data.tables import with_index
from smcjax.data.timelines import index_of
from smcjax.data.types import Times
from smcjax.diffusion.dynamics import Continuous
from smcjax.laws.draws import sample
from smcjax.laws.rows import match
from smcjax.laws.shapes import example_state
from smcjax.runtime.compile.programs import traced_once
from smcjax.runtime.jaxpr.dependence import Dependence, follow, joined

# Months differ by a ninth, and an exchange may close for this many days.
_UNEVEN, _LONGEST_CLOSURE = 1.4, 7


def check_times(model: Model, series: Series, given: Times) -> None:
    """Warn of times that the model reads but are rounded, or of a long gap that it ignores."""
    if given is None or is_traced((series.times, series.dt)) or len(series.dt) < 2:
        return
    times, gaps = np.asarray(series.times), np.asarray(series.dt)
    rounded = is_coarse(times, gaps) and (times != np.asarray(dates_as_days(given), float)).any()
    row = _first_long_gap(gaps)
    if not (rounded or row):
        return
    reads = frozenset({"dt"})
    if not isinstance(model, Continuous):
        reads = traced_once(_reads, model, series, like=(model, row_layout(series)))
    if rounded and "time" in reads:
        warn_of_data(
            f"The model reads step.time, and `times` near {times[-1]:.3g} are rounded to steps of "
            f"{np.spacing(np.abs(times).max()):g} in float32. Count time from the first row, or "
            "switch float64 on."
        )
    if row and not reads:
        warn_of_data(
            f"`times` has a gap of {gaps[row]:g} before row {row}, where most are "
            f"{np.median(gaps[1:]):g}, but {type(model).__name__} reads neither step.dt nor "
            "step.time, so it ignores `times`. Give evenly spaced rows, with NaN in the gaps."
        )


def check_spacing(model: Model, y: object, times: Times) -> None:
    """Warn of a date that the index lacks. With `times`, only a season still counts in rows."""
    if (times is None or seasons_of(model)) and not isinstance(model, Continuous):
        check_absences(index_of(with_index(y)), seasons_of(model))


def seasons_of(model: Model) -> tuple[float, ...]:
    """The lengths in rows of the seasons that a model declares as `_seasons`."""
    return getattr(model, "_seasons", ())


def _first_long_gap(gaps: np.ndarray) -> int:
    """Its row, or 0. Weekends and holidays are no gaps."""
    least = np.sort(gaps[1:])[(len(gaps) - 2) // 4]
    long = gaps > _UNEVEN * least
    weekdays = set((np.round(np.cumsum(gaps)) % 7).tolist())
    has_weekend = any(not {day, (day + 1) % 7} & weekdays for day in range(7))
    if has_weekend and abs(least - 1) < 0.05:
        long &= gaps > _LONGEST_CLOSURE + 0.1
    return int(np.argmax(long)) if least > 0 else 0


def _reads(model: Model, series: Series) -> frozenset:
    """Which of "time" and "dt" reach a state or a density."""
    row = match(model, series)[0]

    def run(time: Array, dt: Array) -> tuple[list[PyTree], Array]:
        step = dataclasses.replace(row.step, time=time, dt=dt)
        state, key = example_state(model, row.step), jax.random.key(0)
        laws = [model.initial(step)]
        if model._has_transition:
            laws.append(model.transition(state, step))
        fit = dataclasses.replace(row, step=step).log_density(model, state)
        return [sample(law, key) for law in laws], fit

    program = jax.make_jaxpr(run)(jnp.zeros(()), jnp.zeros(()))
    return joined(follow(program, [Dependence.of("time"), Dependence.of("dt")])).sources
