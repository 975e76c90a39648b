"""The types of the data that a caller may pass."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import ArrayLike, PyTree


@runtime_checkable
class Table(Protocol):
    """A frame, series or index of pandas or polars, or an object of xarray."""

    def __array__(self) -> np.ndarray: ...


@runtime_checkable
class Period(Protocol):
    """A `pandas.Period`."""

    def to_timestamp(self) -> datetime.datetime: ...


# Values along a leading axis. A sequence may be nested, and hold None for a missing value.
Rows = ArrayLike | Sequence[object] | Table
# `y`. A mapping holds the columns that the model's `observation_names` pick.
Observations = Rows | Mapping[str, Rows]
# `inputs`. None is the empty pytree.
Inputs = PyTree[Rows]
# `times`, as numbers or dates, and the date of a single row.
Times = Rows | None
Date = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | Period
# `quantiles`.
Levels = ArrayLike | Sequence[float] | Table | None
