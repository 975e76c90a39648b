"""Find the dates that an index lacks. Rows count as evenly spaced, so each one shifts a season."""

from collections.abc import Sequence

import numpy as np

from smcjax.core.pandas_types import Index
from smcjax.core.status import warn_of_data
from smcjax.data.calendars import Calendar
from smcjax.data.timelines import DATED, instants, timeline

_DAY = 86_400e6
# Months differ by a ninth, and a weekly close may move by a day.
_LONG, _ALIKE = 1.5, 0.2
_MOST_DATES = 10**6


def check_absences(index: Index | None, seasons: Sequence[float]) -> None:
    """Warn of the first absent date. `seasons` are the lengths of the model's seasons, in rows."""
    line = timeline(index)
    if line is None or len(line) < 4 or line.inferred_type == "timedelta64":
        return
    gaps = np.diff(instants(line))
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    if not (gaps > 0).all() or not (long := gaps > _LONG * usual).any():
        return
    dated, row = line.inferred_type in DATED, int(long.argmax())
    even = np.mean(np.abs(gaps / usual - 1) < _ALIKE) > 0.75
    if not (seasons or (dated and even and usual > _LONG * _DAY)):
        return
    if dated and usual < _LONG * _DAY:
        weekly = abs(usual / _DAY - 1) < _ALIKE and any(length % 7 == 0 for length in seasons)
        absent = _first_absent_slot(line, usual, weekly)
    else:
        absent = _next_label(line, row, long)
    if absent is not None:
        warn_of_absence(absent, line, seasons)


def check_sequel(expected: Index | None, line: Index, seasons: Sequence[float]) -> None:
    """Warn if a later piece of a seasonal stream starts after the date that was due."""
    if expected is not None and instants(expected)[0] < instants(line[:1])[0]:
        warn_of_absence(expected[0], line, seasons)


def warn_of_absence(absent: object, line: Index, seasons: Sequence[float]) -> None:
    """Name the date, and the cure for this kind of index."""
    cure = {
        "period": ", as y.reindex(pandas.period_range(y.index[0], y.index[-1])) does",
        "datetime64": ", as y.asfreq(...) does",
    }.get(line.inferred_type, "")
    shifted = ", so the seasons after it are shifted" if seasons else ""
    warn_of_data(
        f"The index of `y` lacks {str(absent).removesuffix(' 00:00:00')}, but rows count as evenly "
        f"spaced{shifted}. Give each absent date a row of NaN{cure}."
    )


def _next_label(line: Index, row: int, long: np.ndarray) -> object:
    """The label after `row`, by the calendar of the longest stretch without a long gap."""
    stretch = max(np.split(np.arange(len(line)), np.flatnonzero(long) + 1), key=len)
    calendar = Calendar.of(line[stretch])
    found = calendar and calendar.after(instants(line)[row], 1)
    return f"a row after {line[row]}" if found is None else found[0]


def _first_absent_slot(line: Index, usual: float, every_day: bool) -> object:
    """For daily or finer rows. Weekdays and hours that never occur are closed, not absent."""
    import pandas as pd

    dates = line.to_timestamp() if line.inferred_type == "period" else pd.DatetimeIndex(line)
    step = pd.Timedelta(int(usual), "us")
    if usual > _DAY / _LONG:
        dates, step = dates.tz_localize(None).normalize(), pd.Timedelta(days=1)
    size = min((dates[-1] - dates[0]) // step + 1, _MOST_DATES)
    absent = pd.date_range(dates[0], periods=size, freq=step).difference(dates)
    if dates[-1] - dates[0] > pd.Timedelta(days=2):
        absent = absent[pd.Index(absent.time).isin(dates.time)]
    if not every_day:
        # In a short series an open weekday may occur only once, and be absent then.
        short = dates[-1] - dates[0] < pd.Timedelta(weeks=2)
        absent = absent[absent.dayofweek.isin(dates.dayofweek) | (short & (absent.dayofweek < 4))]
    return absent[0] if len(absent) else None
