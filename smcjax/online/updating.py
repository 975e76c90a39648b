"""`update`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.core.pandas_types import Index
from smcjax.core.results import FilterResult
from smcjax.core.status import Code, Status, warn_of_data
from smcjax.core.trees import detach_unless, is_traced, select, take, zeros_like_result
from smcjax.data.absences import check_sequel
from smcjax.data.calendars import Calendar
from smcjax.data.reading import (
    LengthError,
    Series,
    aligned_inputs,
    read_array,
    read_index,
    read_inputs,
    read_series,
)
from smcjax.data.tables import Columns, row_names, series_names, with_index
from smcjax.data.timelines import DATED, index_of, instants, timeline
from smcjax.data.types import Date, Inputs, Levels, Observations, Times
from smcjax.laws.rows import Data
from smcjax.online.clock import Span, as_instant, microseconds
from smcjax.online.laws import refuse_panel
from smcjax.online.state import OnlineState, carry_layout, traced_observation_shape, with_time_axis
from smcjax.runtime.compile.programs import program
from smcjax.runtime.storage.container import named_leaves
from smcjax.verbs.checks import read_request, with_placeholders
from smcjax.verbs.labels import named, own_inputs, own_y
from smcjax.verbs.problem import resolve
from smcjax.verbs.timing import check_spacing, check_times, seasons_of


def update(
    state: OnlineState,
    y: Observations | None,
    *,
    inputs: Inputs = None,
    times: Times | Date = None,
    quantiles: Levels = None,
    expectation: Callable[[PyTree], PyTree] | None = None,
    particles: bool = False,
) -> tuple[OnlineState, FilterResult]:
    """Feed an online filter the next row, or the next rows.

    Args:
        state: a state from `start`, `load_state` or an earlier `update`. It is not changed.
        y: several rows, as for `filter`, or one observation without a time axis. In that case
            `inputs`, `times` and the result have no time axis either. NaN marks a missing value.
        inputs: the covariates of these rows, which the model sees as `step.inputs`.
        times: the times of these rows, which follow those of the earlier rows. Give them in every
            call or in none.
        quantiles: the levels of the quantiles to compute, each strictly between 0 and 1, such as
            `(0.05, 0.95)`.
        expectation: a function of one state, whose filtered mean is computed at each step. Choose a
            particle method for it, such as `Bootstrap`.
        particles: whether to keep every step's particles and weights. Choose a particle method for
            this too.

    Returns:
        The new `OnlineState`, and the `FilterResult` for these rows. The result's log-likelihood is
        theirs given all earlier rows. Once the stream has failed, every later result has that
        status.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> state, result = sj.update(sj.start(model), [0.3, -0.1, 0.8])
        >>> state, result = sj.update(state, 1.2)
        >>> print(state.n_steps, f"{result.mean:.2f}", f"{state.log_likelihood:.2f}")
        4 0.93 -5.69
    """
    if not isinstance(state, OnlineState):
        raise TypeError(
            f"`state` must come from smcjax.start, got {type(state).__name__}. Note that `update` "
            "returns a pair: state, result = update(state, y)."
        )
    request = read_request(quantiles, expectation, particles)
    refuse_panel(y, "update")
    y = state._columns.matched_y(own_y(state.model, with_index(y)))
    inputs = state._columns.matched_inputs(own_inputs(state.model, inputs))
    one_row = _is_one_row(state, y, inputs)
    columns = state._columns.learned(y, inputs, one_row=one_row)
    names = series_names(y) if not one_row else columns.y
    # One row of a frame has its date as its name.
    dated = _date_of_row(y) if one_row else read_index(y)
    if one_row:
        y, inputs = read_array(y, "y")[None], with_time_axis(inputs)
    row_times = _with_axis(times, one_row)
    series = read_series(y, inputs, row_times, allow_ties=state.model.allows_tied_times)
    span, index = Span.of(row_times), read_index(y)
    state.clock.check(span, state.model.allows_tied_times)
    state = _follow_labels(state, dated)
    check_times(state.model, series, row_times)
    check_spacing(state.model, y, row_times)
    if (begun := has_begun(state)) is False:
        state.model._for_data(series)
    series = with_placeholders(state.model, series, whole=begun is False).series
    # The labels stay outside, so that learning them compiles nothing.
    labels = {"_calendar": state._calendar, "_columns": columns}
    bare = dataclasses.replace(state, _calendar=None, _columns=Columns())
    bare, result = advance(bare, series, span, request, begun, one_row)
    result = resolve(state.model, series, bare.method, "update", pad=False).reported(result)
    return dataclasses.replace(bare, **labels), named(result, state.model, index, names)  # type: ignore[arg-type]


def has_begun(state: OnlineState) -> bool | None:
    """None if that cannot be known while tracing."""
    if state.carry is None:
        return False
    if not is_traced(state.n_steps) and np.ndim(state.n_steps):
        raise ValueError("`state` holds a batch of streams. Call this under jax.vmap.")
    return None if is_traced(state.n_steps) else int(state.n_steps) > 0


def _is_one_row(state: OnlineState, y: object, inputs: Inputs) -> bool:
    """What could be read as either one row or several is read as several."""
    index, y = None if row_names(y) else index_of(y), read_array(y, "y")
    if y.ndim == 0 or y.size <= 1:
        return y.ndim == 0
    if state.previous_observation is not None:
        return y.shape == state.previous_observation.shape
    try:
        rows = aligned_inputs(inputs, index) if index is not None else inputs
        rows = read_inputs(rows, len(y), gaps=True)
        shape = traced_observation_shape(state.model, take(rows, 0))
    except LengthError:
        shape = None
    if shape is None or np.prod(shape) != y[0].size:
        shape = traced_observation_shape(state.model, take(with_time_axis(inputs), 0))
    return y.shape == shape


def _with_axis(times: Any, one_row: bool) -> Times:
    """The time of a single row as a series of length one."""
    if not one_row or times is None or np.ndim(times):
        return times
    count = microseconds(times)
    return [times] if count is None else np.array([int(count)], "datetime64[us]")


def _date_of_row(y: Any) -> Index | None:
    if not row_names(y) or microseconds(y.name) is None:
        return None
    import pandas as pd

    return pd.Index([y.name])


def _follow_labels(state: OnlineState, index: Index | None) -> OnlineState:
    if index is None or (line := timeline(index)) is None:
        return state
    times, last = instants(line), state._last_time
    calendar = Calendar.of(line, state._calendar, last)
    same_kind = state._calendar is None or calendar is None or state._calendar.kind == calendar.kind
    if times[0] <= last:
        message = (
            f"The date index of `y` starts at {index[0]}, which is not after the last date that "
            "the filter has seen. Give new rows only."
        )
        if index.inferred_type in DATED:
            raise ValueError(message)
        # Pieces may each count their own times from the start, as row numbers do.
        if same_kind and times[0] > 1:
            warn_of_data(message)
    elif same_kind and state._calendar and np.isfinite(last) and seasons_of(state.model):
        due = state._calendar.after(last, 1, int(state.n_steps - state._labelled_steps))
        check_sequel(due, line, seasons_of(state.model))
    return dataclasses.replace(
        state,
        last_label=as_instant(times[-1]),
        _labelled_steps=(state.n_steps + len(times)).astype(state.n_steps.dtype),
        _calendar=calendar,
    )


@program
def advance(
    state: OnlineState,
    series: Series,
    span: Span,
    request: FilterRequest,
    begun: bool | None,
    one_row: bool = False,
) -> tuple[OnlineState, FilterResult]:
    """The compiled part of `update`. It never raises for a value."""
    problem = resolve(state.model, series, state.method, "update", pad=False)
    data, method = problem.data(state.key), problem.method
    steps, clock = state.clock.advance(data.step, span)
    if begun is not False:
        steps = dataclasses.replace(steps, previous_observation=_previous(state, data))
    data = dataclasses.replace(data, step=steps)

    result = problem.guarded(
        lambda model: _filter_piece(state, model, method, data, request, begun), data
    )
    own, details = result.status, dict(result.details)
    carry = details.pop("carry")
    # The input check counts rows from the start of the piece.
    shift = jnp.where(own.code == Code.INVALID_DATA, state.n_steps, 0)
    own = own.renumbered(lambda step: step + shift)
    own = own.merge(Status.when(~state.clock.accepts(span), Code.INVALID_DATA, state.n_steps))
    own = select(state.status.failed, state.status, own)
    result = dataclasses.replace(
        result, status=own, log_likelihood=own.settle(result.log_likelihood), details=details
    )._by(method._label)
    state = dataclasses.replace(
        state,
        method=method,
        status=state.status.merge(own),
        clock=clock,
        total=_add(state.total, jnp.where(own.failed, 0, result.log_likelihood)),
        previous_observation=data.y_with_gaps[-1],
        carry=carry,
    )
    return state, _without_time_axis(result) if one_row else result


def _previous(state: OnlineState, data: Data) -> Array:
    before: Any = state.previous_observation
    if before.shape != data.y.shape[1:]:
        raise ValueError(
            f"A row of `y` has shape {data.y.shape[1:]}, but the earlier rows had {before.shape}."
        )
    return data.step.previous_observation.at[0].set(before)


def _filter_piece(
    state: OnlineState,
    model: Model,
    method: Method,
    data: Data,
    request: FilterRequest,
    begun: bool | None,
) -> FilterResult:
    """The method's result, with what it carries on among the details."""

    def run(carry: PyTree, wanted: Bool[ArrayLike, ""] = True) -> FilterResult:
        own_model, carry = detach_unless(wanted, (model, carry))
        result, carry = method.filter_piece(own_model, data, state.key, request, carry)
        # A weakly typed array would compile the next piece a second time.
        by_name = {name: leaf.astype(leaf.dtype) for name, leaf in named_leaves(carry).items()}
        return dataclasses.replace(result, details=result.details | {"carry": by_name})

    if begun is False:
        return run(None)
    carry = _unpack(state.carry or {}, carry_layout(model, method, state.key, data))
    if begun:
        return run(carry)

    def if_any(wanted: Array, carry: PyTree) -> FilterResult:
        # Under `vmap` a plain `cond` would run both branches at every step.
        return jax.lax.cond(eqxi.unvmap_any(wanted), lambda: run(carry, wanted), lambda: blank)

    blank = zeros_like_result(run, None)
    fresh = state.n_steps == 0
    return select(fresh, if_any(fresh, None), if_any(~fresh, carry))


def _unpack(carry: dict[str, Array], layout: PyTree) -> PyTree:
    held, needed = (
        {name: leaf.shape for name, leaf in leaves.items()}
        for leaves in (carry, named_leaves(layout))
    )
    if held != needed:
        raise ValueError(
            f"The state holds {held}, but its method now needs {needed}. Keep the model's state and"
            " the shapes of `inputs` the same throughout, and show `start` a row of `inputs`."
        )
    return jax.tree.unflatten(jax.tree.structure(layout), [carry[name] for name in needed])


def _add(total: Float[Array, "2"], term: Float[Array, ""]) -> Float[Array, "2"]:
    """Add to a sum that is held with its rounding error (Knuth's two-sum)."""
    head, term = total[0], term + total[1]
    rounded = head + term
    taken = rounded - head
    return jnp.stack([rounded, (head - (rounded - taken)) + (term - taken)])


def _without_time_axis(result: FilterResult) -> FilterResult:
    return dataclasses.replace(result._by_step(lambda leaf, _: leaf[0]), details=result.details)
