"""How a timeline goes on, so that a forecast has dates."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from smcjax.core.pandas_types import Index
from smcjax.data.timelines import DATED, instants


class Calendar(NamedTuple):
    """A timeline without its place. It is plain and hashable, so a state and its file can hold it.

    Attributes:
        kind: "dates", "periods", "numbers" or "whole numbers".
        spacing: a frequency of pandas, or the gap between numbers; None if it is not regular.
        zone: the time zone of dates.
    """

    kind: str
    spacing: Any = None
    zone: str | None = None

    @staticmethod
    def of(
        line: Index, earlier: "Calendar | None" = None, last: float = np.nan
    ) -> "Calendar | None":
        """That of a timeline, which may go on from an `earlier` one that ended at `last`."""
        if line.inferred_type == "period":
            return Calendar("periods", line.freqstr)
        if line.inferred_type == "timedelta64" or not line.is_monotonic_increasing:
            return None
        times = instants(line)
        if line.inferred_type in DATED:
            zone = getattr(line, "tz", None)
            bare = Calendar("dates", getattr(line, "freqstr", None), zone and str(zone))
        else:
            bare = Calendar("whole numbers" if line.inferred_type == "integer" else "numbers")
        if earlier is not None and earlier.kind == bare.kind and np.isfinite(last):
            expected = earlier.after(last, len(line))
            if expected is not None and np.allclose(instants(expected), times, rtol=1e-12, atol=0):
                return earlier
            times = np.append(last, times)
        if bare.kind == "dates":
            # pandas warns that it will give an offset in place of its name. Either serves here.
            with warnings.catch_warnings(action="ignore"):
                inferred = bare._labels(times).inferred_freq if len(times) > 2 else None
            return bare._replace(spacing=bare.spacing or getattr(inferred, "freqstr", inferred))
        gaps = np.diff(times)
        regular = len(gaps) and gaps[0] > 0 and np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)
        return bare._replace(spacing=float(gaps.mean()) if regular else None)

    def after(self, last: float, n: int, skip: int = 0) -> Index | None:
        """The index of n rows that begin `skip` rows after the one that follows `last`."""
        import pandas as pd

        if self.spacing is None:
            return None
        if self.kind in ("numbers", "whole numbers"):
            return self._labels(last + self.spacing * np.arange(skip + 1, skip + n + 1))
        extend = pd.period_range if self.kind == "periods" else pd.date_range
        start = self._labels(np.array([last]))[0]
        return extend(start, periods=skip + n + 1, freq=self.spacing)[-n:]

    def _labels(self, times: np.ndarray) -> Index:
        import pandas as pd

        if self.kind in ("numbers", "whole numbers"):
            return pd.Index(times if self.kind == "numbers" else np.round(times).astype(int))
        dates = pd.DatetimeIndex(times.astype(np.int64).astype("datetime64[us]"))
        if self.kind == "periods":
            return dates.to_period(self.spacing)
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)
