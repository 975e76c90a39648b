"""When the rows of a pandas object lie, as far as its index tells.

An index of dates is unambiguous, so a fault in it raises. Years and dates held as text might be
mere labels, so they give a warning. Row numbers, in any order, say nothing.
"""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from smcjax.core.pandas_types import Index
from smcjax.core.status import warn_of_data
from smcjax.data.tables import is_pandas, separator_hint

DATED = ("datetime64", "datetime", "date", "period", "timedelta64")
_TIME_NAMES = ("t", "time", "year", "yr", "date", "month", "week", "day", "quarter", "period")
YEARS = (1600, 2200)
# In microseconds, less an hour for summer time.
_SHORTEST_MONTH = (28 * 24 - 1) * 3600e6


def reject_rows(bad: ArrayLike | Sequence[bool], problem: str, cure: str) -> None:
    """Raise, naming the first row that has a True entry."""
    if np.asarray(bad).any():
        raise ValueError(f"{problem} at row {np.argwhere(np.atleast_1d(bad))[0, 0]}. {cure}")


def index_of(table: object) -> Index | None:
    """The index of a pandas series or frame, or None for anything else."""
    return table.index if is_pandas(table) and hasattr(table, "index") else None


def timeline(index: Index | None) -> Index | None:
    """The index as dates or as numbers that stand for times; None if it is not known to be one."""
    if index is None or len(index) == 0:
        return None
    if (kind := index.inferred_type) in DATED or kind == "floating":
        return index
    if kind == "string":
        return _parsed(index)
    if kind != "integer":
        return None
    years = YEARS[0] <= index.min() and index.max() <= YEARS[1]
    numbered = index.min() == 0 and index.max() == len(index) - 1
    named = str(index.name).strip().lower() in _TIME_NAMES
    newest_first = index.name and index.is_monotonic_decreasing and not numbered
    return index if named or years or newest_first else None


def _parsed(text: Index) -> Index | None:
    """Text as dates. Where day and month might be swapped, the one increasing reading wins."""
    import pandas as pd

    first = str(text[0]).strip()
    orders = (False,) if first[:4].isdigit() else (True,) if "." in first else (False, True)
    readings: list[Index] = []
    for day_first in orders if any(map(str.isdigit, first)) else ():
        with warnings.catch_warnings(), contextlib.suppress(ValueError, TypeError, OverflowError):
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(text.str.strip(), dayfirst=day_first)
            readings += [] if readings and dates.equals(readings[0]) else [dates]
    rising = [dates for dates in readings if dates.is_monotonic_increasing]
    return None if len(rising) > 1 else next(iter(rising or readings), None)


def instants(line: Index) -> np.ndarray:
    """A timeline as numbers. Dates are microseconds since 1970."""
    if line.inferred_type not in DATED:
        return np.asarray(line, float)
    import pandas as pd

    if line.inferred_type == "timedelta64":
        return np.asarray(line / pd.Timedelta(1, "us"))
    dates = pd.to_datetime(line.to_timestamp() if hasattr(line, "to_timestamp") else line, utc=True)
    return np.asarray(dates.tz_localize(None), "datetime64[us]").astype(np.int64).astype(float)


def check_dates(index: Index) -> None:
    """Raise unless an index of dates runs forwards."""
    if index.inferred_type in DATED:
        reject_rows(index.isna(), "The index of `y` has no date", "Drop that row or date it.")
        reject_rows(index.duplicated(), "The index of `y` has a duplicate date", "Keep one row.")
        backwards = np.append(False, index[1:] < index[:-1])
        order = "is newest-first" if backwards[1:].all() else "is out of order"
        reject_rows(backwards, f"The date index of `y` {order}", "Sort it with y.sort_index().")


def check_index(y: object) -> None:
    """Warn of an index that is no index of dates, but suggests that the rows are wrong."""
    if (index := index_of(y)) is None or index.inferred_type in DATED:
        return
    check_fields(y, "y")
    if timeline(index) is None and (row := _stray_row(index)) is not None:
        warn_of_data(
            f"The index of `y` holds times, but row {row} is labelled {index[row]!r}. If it is a "
            "total or a note, drop it."
        )
    if (line := timeline(index)) is None or (gaps := np.diff(instants(line))).min(initial=1) > 0:
        return
    row = int(np.argmax(~(gaps > 0))) + 1
    fault = "is newest-first" if (gaps < 0).all() else "is out of order"
    warn_of_data(
        f"The index of `y` {'has a duplicate' if gaps[row - 1] == 0 else fault} at row {row} "
        f"({index[row - 1]}, then {index[row]}), but rows are taken in the order given. Sort "
        "them oldest first, or use reset_index(drop=True) if the index is no time."
    )


def _stray_row(index: Index) -> int | None:
    """The first or last row, if the others are all dates or years held as text."""
    if len(index) < 4 or index.inferred_type != "string":
        return None
    ends = {len(index) - 1: index[:-1], 0: index[1:]}
    return next(
        (
            row
            for row, rest in ends.items()
            if timeline(rest) is not None and not any(map(str.isdigit, str(index[row])))
        ),
        None,
    )


def check_fields(table: object, argument: str) -> None:
    """With decimal commas and another separator, pandas takes the decimals for the values."""
    index = index_of(table)
    if index is None or not len(index):
        return
    # `parse_dates` may have read a value as the time of day, which leaves the header as a clue.
    lost = table.shape[1:] == (0,) and separator_hint(str(index.name))  # type: ignore[attr-defined]
    text = index.name if lost else index[0]
    if not (hint := separator_hint(str(text))):
        return
    message = f"The index of `{argument}` holds {text!r}, which looks like several fields. {hint}"
    names = getattr(table, "columns", [getattr(table, "name", "")])
    if lost or separator_hint("".join(map(str, names))):
        raise ValueError(message)
    warn_of_data(message)


def aligned(table: Any, index: Index | None, argument: str, other: str = "`y`") -> Any:
    """The rows of a table that belong to `index`, which may be None."""
    if (own := index_of(table)) is None or (index is not None and own.equals(index)):
        return table
    check_fields(table, argument)
    line, wanted = timeline(own), timeline(index)
    if line is not None and index is not None and wanted is not None and _comparable(line, wanted):
        if (rows := rows_at(line, wanted)) is not None:
            check_match(line, wanted, argument, other)
            return table.iloc[rows]
        if len(own) == len(index):
            differ = instants(line) != instants(wanted)
            if {own.inferred_type, index.inferred_type} in ({"datetime64"}, {"period"}):
                reject_rows(differ, f"`{argument}` and {other} differ in date", "Align the two.")
            # A month may be dated by its first day in one table, and by its last in another.
            offsets = np.abs(instants(line) - instants(wanted))
            if offsets.max() >= np.abs(np.diff(instants(wanted))).max(initial=0):
                _warn_of_pairing(argument, other, own, index)
    elif line is not None and len(line) > 1 and (np.diff(instants(line)) < 0).all():
        warn_of_data(
            f"`{argument}` is newest-first, but its rows are taken in the order given. Sort it."
        )
    elif index is not None and len(own) == len(index) and set(own) == set(index):
        _warn_of_pairing(argument, other, own, index)
    return table


def rows_at(line: Index, wanted: Index) -> np.ndarray | None:
    """Where each wanted time lies in a timeline; None unless each lies there exactly once."""
    import pandas as pd

    own = pd.Index(instants(line))
    rows = own.get_indexer(instants(wanted)) if own.is_unique else np.array([-1])
    return rows if (rows >= 0).all() else None


def check_match(line: Index, wanted: Index, argument: str, other: str) -> None:
    """Warn if the rows that share an instant with `wanted` are probably not those meant."""
    if line.inferred_type not in DATED:
        return
    zones = [getattr(own, "tz", None) for own in (line, wanted)]
    if zones.count(None) == 1:
        zoned, bare = (line, other) if zones[0] else (wanted, f"`{argument}`")
        if (instants(zoned.tz_localize(None)) != instants(zoned)).any():
            warn_of_data(
                f"`{argument}` and {other} are matched by date, but {bare} has no time zone, so it "
                f"is taken to be in UTC. Give it its own, as with tz_localize('{zoned.tz}')."
            )
    times, starts = np.sort(instants(line)), instants(wanted)
    if wanted.inferred_type == "period":
        ends = instants(wanted + 1)
    elif len(starts) > 1 and np.diff(starts).min() >= _SHORTEST_MONTH:
        starts, ends = starts[:-1], starts[1:]
    else:
        return
    if (most := (times.searchsorted(ends) - times.searchsorted(starts)).max()) > 1:
        warn_of_data(
            f"`{argument}` has up to {most} rows for each of {other}, and only the one at its very "
            "date, or at the start of its period, is taken. Aggregate them, as with resample."
        )


def _comparable(line: Index, other: Index) -> bool:
    return (line.inferred_type in DATED) == (other.inferred_type in DATED)


def _warn_of_pairing(argument: str, other: str, own: Index, index: Index) -> None:
    row = next((k for k in range(len(own)) if own[k] != index[k]), 0)
    warn_of_data(
        f"`{argument}` and {other} differ in index at row {row} ({own[row]} and {index[row]}), "
        "but their rows are paired by position. Align the two, or pass arrays."
    )
