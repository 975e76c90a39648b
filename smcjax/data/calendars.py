"""How a timeline goes on, so that a forecast has dates. Where that is in doubt, it has none."""

import warnings
from calendar import monthrange
from typing import NamedTuple

import numpy as np

from smcjax.core.pandas_types import Index, Offset
from smcjax.data.offsets import PlainOffset, as_offset, plain_offset, zone_name
from smcjax.data.timelines import DATED, YEARS, instants


class Calendar(NamedTuple):
    """A timeline without its place. It is plain and hashable, so a state and its file can hold it.

    Attributes:
        kind: "dates", "periods", "numbers" or "whole numbers".
        spacing: an offset of pandas, or the gap between numbers; None if it is not regular.
        zone: the time zone of dates.
        stride: the gap between the ordinals of periods, if it is not that of their frequency.
    """

    kind: str
    spacing: PlainOffset | float | None = None
    zone: str | None = None
    stride: int | None = None

    @staticmethod
    def of(
        line: Index, earlier: "Calendar | None" = None, last: float = np.nan
    ) -> "Calendar | None":
        """That of a timeline, which may go on from an `earlier` one that ended at `last`."""
        if line.inferred_type == "timedelta64" or not line.is_monotonic_increasing:
            return None
        times = instants(line)
        if line.inferred_type == "period":
            bare = Calendar("periods", line.freqstr)
        elif line.inferred_type in DATED:
            bare = Calendar("dates", None, zone_name(line))
        else:
            bare = Calendar("whole numbers" if line.inferred_type == "integer" else "numbers")
        own = getattr(line, "freq", None) if bare.kind == "dates" else None
        if earlier is not None and earlier.kind == bare.kind and np.isfinite(last):
            expected = earlier.after(last, len(line)) if own is None else None
            slack = 0 if line.inferred_type in DATED else 1e-12
            if expected is not None and np.allclose(instants(expected), times, slack, 0):
                return earlier
            times = np.append(last, times)
        if bare.kind == "periods":
            return bare._of_periods(times, line.freq.n)
        if bare.kind == "dates":
            return bare._of_dates(line, times, own)
        gaps = np.diff(times)
        regular = len(gaps) and gaps[0] > 0 and np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)
        return bare._replace(spacing=float(gaps.mean()) if regular else None)

    def after(self, last: float, n: int, skip: int = 0) -> Index | None:
        """The index of n rows that begin `skip` rows after the one that follows `last`."""
        import pandas as pd

        steps = np.arange(skip + 1, skip + n + 1)
        if self.spacing is None:
            return None
        if isinstance(self.spacing, int | float):
            labels = self._labels(last + self.spacing * steps)
            coded = self.kind == "whole numbers" and _leaves_date_codes(round(last), labels)
            return None if coded else labels
        try:
            start = self._labels(np.array([last]))[0]
            if self.kind == "periods":
                ordinals = start.ordinal + (self.stride or start.freq.n) * steps
                return pd.PeriodIndex.from_ordinals(ordinals, freq=start.freq)
            offset = as_offset(self.spacing)
            # With a plain `DateOffset`, pandas may give one date fewer than it is asked for.
            spare = type(offset) is pd.DateOffset
            dates = pd.date_range(start, periods=skip + n + 1 + spare, freq=offset)
        except Exception:  # A time that a zone skips or repeats raises its library's own error.
            return None
        later = dates[skip + 1 : skip + n + 1]
        return later if dates[0] == start and len(later) == n else None

    def _of_periods(self, times: np.ndarray, length: int) -> "Calendar":
        gaps = np.diff(self._labels(times).asi8)
        if not len(gaps) or 2 * (gaps == length).sum() > len(gaps):
            return self
        regular = len(gaps) > 1 and (gaps == gaps[0]).all() and gaps[0] > 0
        return self._replace(stride=int(gaps[0])) if regular else self._replace(spacing=None)

    def _of_dates(self, line: Index, times: np.ndarray, offset: Offset | None) -> "Calendar":
        import pandas as pd

        try:
            dates = self._labels(times)
        except (KeyError, ValueError):
            return self._replace(zone=None)
        end = pd.Timestamp(line[-1])
        # Nanoseconds are lost, and so is a zone that differs from row to row.
        if dates[-1].isoformat() != end.isoformat():
            return self
        if offset is None and len(dates) > 2:
            offset = _inferred_offset(dates)
        spacing = None if offset is None else plain_offset(offset)
        tiny = isinstance(offset, pd.offsets.Nano) and offset.n % 1000
        return self if tiny else self._replace(spacing=spacing)

    def _labels(self, times: np.ndarray) -> Index:
        import pandas as pd

        if self.kind in ("numbers", "whole numbers"):
            return pd.Index(times if self.kind == "numbers" else np.round(times).astype(int))
        dates = pd.DatetimeIndex(times.astype(np.int64).astype("datetime64[us]"))
        if self.kind == "periods":
            return dates.to_period(self.spacing)
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)


def _inferred_offset(dates: Index) -> Offset | None:
    import pandas as pd

    # pandas warns that it will give an offset in place of its name. Either serves here.
    with warnings.catch_warnings(action="ignore"):
        name = dates.inferred_freq
    offset = None if name is None else pd.tseries.frequencies.to_offset(name)
    months = np.unique(np.diff(12 * dates.year + dates.month))
    same_day = len(set(dates.day)) == len(set(dates.time)) == len(months) == 1 and months[0] > 0
    # Two months of one length would pass for a number of days.
    by_days = pd.offsets.Tick, pd.offsets.Day, pd.offsets.Week, pd.offsets.WeekOfMonth
    if not same_day or not (offset is None or isinstance(offset, by_days)):
        return offset
    return pd.DateOffset(months=int(months[0])) if dates.day[0] <= 28 else None


def _leaves_date_codes(last: int, later: Index) -> bool:
    """Whether `last` may be a date in digits, as 202312 is, and a later number is no such date."""
    for unit, most in ((10, 4), (100, 12), (100, 52), (100, 53), (1000, 365), (1000, 366)):
        year, part = divmod(last, unit)
        if YEARS[0] <= year <= YEARS[1] and 1 <= part <= most:
            return not ((later % unit >= 1) & (later % unit <= most)).all()

    def is_day(code: int) -> bool:
        year, month, day = code // 10_000, code // 100 % 100, code % 100
        known = YEARS[0] <= year <= YEARS[1] and 1 <= month <= 12
        return known and 1 <= day <= monthrange(year, month)[1]

    return is_day(last) and not all(map(is_day, later))
