"""Let eager calls on series of nearby lengths share one program, as a rolling backtest needs.

A length is compiled as it is, unless a nearby one came before. From then on the series is padded,
with room to grow by a third. Only methods whose results ignore padding take part.
"""

import functools
from collections.abc import Hashable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.results import ByStep
from smcjax.data.padding import PaddedSeries, length_class, padded
from smcjax.data.reading import Series
from smcjax.diffusion.dynamics import Continuous
from smcjax.runtime.compile.programs import is_staged

Result = TypeVar("Result", bound=ByStep)

_GROWTH = 4 / 3
# Some checks look more closely at each row of a shorter series.
_SHORTEST = 33


def takes_padding(model: Model, method: Method) -> bool:
    """Whether padded rows change no result of this method on this model."""
    return method._takes_padding and not isinstance(model, Continuous)


def for_reuse(verb: str, model: Model, series: Series, method: Method) -> Series:
    """The series, padded if that is likely to spare a compilation."""
    n_rows = len(series.y)
    if type(series) is not Series or n_rows < _SHORTEST or is_staged():
        return series
    if not takes_padding(model, method):
        return series
    served = _served(verb, type(model), type(method), series.y.shape[1:])
    if n_rows not in served:
        served[n_rows] = _capacity(n_rows, served)
    return padded(series, served[n_rows]) if served[n_rows] else series


@functools.lru_cache(256)
def _served(*kind_of_call: Hashable) -> dict[int, int]:
    """For each length that such calls have had, the padded length, or 0."""
    return {}


def _capacity(n_rows: int, served: dict[int, int]) -> int:
    roomy = [length for length in served.values() if n_rows <= length <= length_class(n_rows)]
    if roomy or not any(n_rows / _GROWTH < other < n_rows * _GROWTH for other in served):
        return min(roomy, default=0)
    return min(int(n_rows * _GROWTH) + 1, length_class(n_rows))


def real_rows(table: Array, series: Series, axis: int = 0) -> Array:
    """The table without the rows of any padding."""
    if not isinstance(series, PaddedSeries):
        return table
    # In NumPy, since JAX would compile this for each length.
    return jax.device_put(np.asarray(table).take(np.arange(int(series.n_rows)), axis))


def trimmed(result: Result, series: Series, leading_axes: int = 0) -> Result:
    """The result without the rows of any padding."""
    if not isinstance(series, PaddedSeries):
        return result
    return result._by_step(lambda leaf, axis: real_rows(leaf, series, leading_axes + axis))
