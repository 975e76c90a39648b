"""The labels of a forecast: its dates, and the rows of `future_inputs` that belong to them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath

from smcjax.core.pandas_types import Index
from smcjax.core.status import warn_of_data
from smcjax.core.trees import is_traced
from smcjax.data.calendars import Calendar
from smcjax.data.tables import as_index, with_index
from smcjax.data.timelines import DATED, check_match, index_of, instants, rows_at, timeline
from smcjax.data.types import Inputs, Times
from smcjax.online.clock import microseconds
from smcjax.online.state import OnlineState


class Past(NamedTuple):
    """Where the data's index ended, and how many rows without one have followed."""

    calendar: Calendar | None = None
    last: float = np.nan
    n_since: int = 0
    # False for an index that may be mere row numbers.
    is_time: bool = True

    @staticmethod
    def of_index(index: Index | None) -> "Past":
        line = timeline(index)
        numbered = line is None and index is not None and index.inferred_type == "integer"
        if (line := index if numbered else line) is None:
            return Past()
        return Past(Calendar.of(line), instants(line)[-1], 0, not numbered)

    @staticmethod
    def of_state(state: OnlineState) -> "Past":
        if state._calendar is None or is_traced((state.last_label, state.n_steps)):
            return Past()
        return Past(state._calendar, state._last_time, int(state.n_steps - state._labelled_steps))


def dated_future(
    past: Past, inputs: Inputs, times: Times, horizon: int
) -> tuple[Index | None, Inputs]:
    """The index of the forecast or None, and the covariates for its rows."""
    index = past.calendar and past.calendar.after(past.last, horizon, past.n_since)
    given = (
        times is not None
        and not is_traced(times)
        and microseconds(np.asarray(times)[0]) is not None
    )
    if given and (past.calendar or hasattr(times, "inferred_type")):
        index = as_index(times)
    expected = index if given or past.is_time else None
    found = []

    def match(path: KeyPath, table: Any) -> Any:
        table = with_index(table)
        if (line := timeline(index_of(table))) is None:
            return table
        table = _future_rows(
            table, line, expected, past, "future_inputs" + jax.tree_util.keystr(path)
        )
        found.append(timeline(table.index))
        return table

    inputs = jax.tree_util.tree_map_with_path(match, inputs)
    usable = [line for line in found if line is not None and len(line) == horizon]
    return usable[0] if index is None and usable else index, inputs


def _future_rows(table: Any, line: Index, expected: Index | None, past: Past, argument: str) -> Any:
    dated, times = line.inferred_type in DATED, instants(line)
    comparable = expected is not None and dated == (expected.inferred_type in DATED)
    if comparable and (rows := rows_at(line, expected)) is not None:
        check_match(line, expected, argument, "the forecast")
        return table.iloc[rows]
    if (np.diff(times) < 0).any():
        if not dated:
            warn_of_data(f"`{argument}` is not oldest first, but its rows are taken as they come.")
            return table
        table = table.iloc[np.argsort(times, stable=True)]
    same_kind = (
        past.calendar and past.is_time and dated == (past.calendar.kind in ("dates", "periods"))
    )
    if same_kind and times.min() <= past.last:
        warn_of_data(
            f"`{argument}` starts at {table.index[0]}, which is not after the end of the data, but "
            "its rows are taken as the future. Give the rows of the forecast's dates."
        )
    elif expected is not None and comparable and len(times) == len(expected):
        # A month may be dated by its first day in one table, and by its last in another.
        gaps = np.diff(np.append(past.last, instants(expected)))
        if np.abs(np.sort(times) - instants(expected)).max() >= np.nanmax(np.append(gaps, 0)):
            warn_of_data(
                f"`{argument}` starts at {table.index[0]} and the forecast at {expected[0]}, but "
                "its rows are taken as the forecast's. Give the rows of those dates."
            )
    return table
