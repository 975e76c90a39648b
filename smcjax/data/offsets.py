"""Offsets of pandas and time zones as plain, hashable values, which JSON can hold."""

import datetime
from collections.abc import Hashable

import numpy as np

from smcjax.core.pandas_types import Index, Offset

# The name of a frequency. Where that would lose something, the name of a class and its arguments.
PlainOffset = str | tuple[str, tuple[tuple[str, Hashable], ...]]


def plain_offset(offset: Offset) -> PlainOffset | None:
    """None for an offset that plain values cannot describe, such as one of the user's class."""
    import pandas as pd

    name, options = type(offset).__name__, {"n": offset.n, "normalize": offset.normalize}
    if getattr(pd.offsets, name, None) is not type(offset):
        return None
    options |= offset.kwds
    if isinstance(days := options.pop("calendar", None), np.busdaycalendar):
        options["weekmask"] = "".join(map(str, days.weekmask.astype(int)))
        options["holidays"] = tuple(days.holidays.astype(str).tolist())
    else:
        try:
            if as_offset(offset.freqstr) == offset:
                return offset.freqstr
        except ValueError:
            pass
    for end in {"start", "end"} & options.keys():
        options[end] = tuple(f"{time:%H:%M}" for time in options[end])
    if "offset" in options:
        options["offset"] = pd.Timedelta(options["offset"]).isoformat()
    plain = {
        key: own.item() if isinstance(own, np.generic) else own for key, own in options.items()
    }
    if not all(isinstance(own, int | float | str | tuple | None) for own in plain.values()):
        return None
    return name, tuple(sorted(plain.items()))


def as_offset(plain: PlainOffset) -> Offset:
    """The offset that `plain_offset` described."""
    import pandas as pd

    if isinstance(plain, str):
        return pd.tseries.frequencies.to_offset(plain)
    kind, options = getattr(pd.offsets, plain[0], None), dict(plain[1])
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise ValueError(f"pandas has no offset {plain[0]!r}.")
    if "offset" in options:
        options["offset"] = pd.Timedelta(options["offset"])
    return kind(**options)


def zone_name(index: Index) -> str | None:
    """The name by which pandas knows the index's zone; None if it has none."""
    if (zone := getattr(index, "tz", None)) is None:
        return None
    if isinstance(file := getattr(zone, "_filename", None), str):
        return "dateutil/" + file.rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return "dateutil/" * type(zone).__module__.startswith("dateutil") + name
    fixed = zone.utcoffset(None)
    return str(zone if fixed is None else datetime.timezone(fixed))
