"""Fill a series up to a longer length, so that series of nearby lengths can share a program."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from smcjax.data.reading import Series


class PaddedSeries(Series):
    """Only the first `n_rows` are data. The rest repeat the last of them."""

    n_rows: Int[Array, ""]


def length_class(n_rows: int) -> int:
    """The next power of two. Padding never passes it, so a budget may depend on it."""
    return 1 << (n_rows - 1).bit_length()


def padded(series: Series, length: int) -> PaddedSeries:
    """The series filled up to `length` with copies of its last row."""
    n_rows = min(len(series.y), length)
    rows = np.minimum(np.arange(length), n_rows - 1)
    # In NumPy, since JAX would compile this for each length.
    longer = jax.tree.map(lambda column: np.asarray(column)[rows], series)
    count: Any = np.int32(n_rows)
    return jax.device_put(PaddedSeries(longer.y, longer.inputs, longer.times, longer.dt, count))
