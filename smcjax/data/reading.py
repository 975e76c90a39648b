"""Turn data as people have it into arrays, or say what is wrong with it. Runs on the host."""

import datetime
import functools
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, Float, PyTree

from smcjax.core.pandas_types import Index
from smcjax.core.status import warn_of_data
from smcjax.core.trees import is_traced
from smcjax.data.tables import is_pandas, separator_hint, with_index
from smcjax.data.timelines import (
    aligned,
    check_dates,
    check_fields,
    check_index,
    index_of,
    reject_rows,
)
from smcjax.data.types import Inputs, Times


class LengthError(ValueError):
    """An argument does not have one row for each step."""


class Series(eqx.Module):
    """The caller's data as arrays of one length. NaN in `y` marks what is missing."""

    y: Float[Array, "time ..."]
    inputs: PyTree
    times: Float[Array, " time"]
    dt: Float[Array, " time"]


def row_layout(series: Series) -> PyTree:
    """The shapes and dtypes of a row, and whether there are more: all but the series' length."""
    rows = [(column.shape[1:], column.dtype) for column in jax.tree.leaves(series)]
    return jax.tree.structure(series), rows, len(series.y) > 1


def read_series(
    y: object, inputs: Inputs, times: Times, *, allow_ties: bool = False, by_label: bool = True
) -> Series:
    """With `by_label`, rows are checked and matched by their index."""
    y = with_index(y)
    values = read_array(y, "y")
    if values.ndim == 0:
        raise ValueError("`y` is a single number. Give one row per step, such as [y].")
    if values.size == 0:
        check_fields(y, "y")
        raise ValueError(f"`y` has no rows or no columns (shape {values.shape}). Give some data.")
    values = _on_device(values, float)
    if not is_traced(values):
        reject_rows(np.isinf(np.asarray(values)), "`y` is infinite", "Use NaN for a missing value.")
    if by_label:
        check_index(y)
        inputs = aligned_inputs(inputs, read_index(y))
        if index_of(times) is not None and index_of(y) is not None:
            times = aligned(times, y.index, "times")
    return Series(
        values,
        read_inputs(inputs, len(values), gaps=True),
        *read_times(times, len(values), allow_ties=allow_ties),
    )


def read_array(values: Any, name: str) -> Any:
    """A numeric NumPy or JAX array, with NaN for None, NA, null and masked entries."""
    if isinstance(values, jax.Array):
        return values
    if is_traced(values):
        return jnp.asarray(values)
    values = with_index(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    elif is_pandas(values):
        missing = np.asarray(values.isna())
        values = values.to_numpy()
        if missing.any():
            values = np.where(missing, np.nan, values.astype(object))
    elif hasattr(values, "to_numpy"):
        values = values.to_numpy()
    try:
        array = np.asarray(values)
    except ValueError:
        row = next((i for i, v in enumerate(values) if np.size(v) != np.size(values[0])), 0)
        raise ValueError(f"`{name}` changes length at row {row}. Pad the rows with NaN.") from None
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind in "OUS":
        return _numbers_from_objects(np.asarray(values, dtype=object), name)
    raise TypeError(f"`{name}` has dtype {array.dtype} (from row 0). Give real numbers.")


def _numbers_from_objects(cells: np.ndarray, name: str) -> np.ndarray:
    array, numeric_text = np.empty(cells.shape), None
    for position, cell in np.ndenumerate(cells):
        row = position[0] if position else 0
        missing = cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType"
        try:
            array[position] = np.nan if missing else float(cell)
        except (TypeError, ValueError):
            raise _not_a_number(name, cell, row) from None
        if isinstance(cell, str | bytes):
            numeric_text = numeric_text or _not_a_number(name, cell, row)
    # One stray "." turns a whole column into text, so that cell is the one to name first.
    if numeric_text:
        raise numeric_text
    return array


def _not_a_number(name: str, cell: object, row: int) -> ValueError:
    kind = "the text" if isinstance(cell, str | bytes) else f"the {type(cell).__name__}"
    cure = separator_hint(str(cell)) or (
        "Give numeric columns only, with NaN for missing values (see na_values and decimal in "
        "pandas.read_csv). Dates belong in the index."
    )
    return ValueError(f"`{name}` holds {kind} {cell!r} at row {row}. {cure}")


def _on_device(array: Array | np.ndarray, dtype: type | None = None) -> Array:
    if dtype is None and jnp.issubdtype(array.dtype, jnp.floating):
        dtype = float
    if dtype is None and isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size:
        # JAX would wrap a whole number that is too large for its integers.
        limits = jnp.iinfo(jnp.result_type(int))
        dtype = float if array.min() < limits.min or array.max() > limits.max else None
    with jax.ensure_compile_time_eval():
        if isinstance(array, np.ndarray):
            # JAX would compile the conversion for each length.
            return jax.device_put(
                np.array(array, jax.dtypes.canonicalize_dtype(dtype or array.dtype))
            )
        return jnp.asarray(array, dtype=dtype)


def read_index(y: object) -> Index | None:
    """The pandas index of `y`, or None. Dates must run forwards."""
    if (index := index_of(with_index(y))) is not None:
        check_dates(index)
    return index


def aligned_inputs(
    inputs: Inputs, index: Index | None, argument: str = "inputs", other: str = "`y`"
) -> Inputs:
    """The rows of each table among the covariates that belong to `index`."""

    def align(path: KeyPath, table: object) -> object:
        return aligned(with_index(table), index, argument + jax.tree_util.keystr(path), other)

    return jax.tree_util.tree_map_with_path(align, inputs, is_leaf=_is_column)


def _is_column(node: object) -> bool:
    if isinstance(node, list) and node:
        return not isinstance(node[0], Mapping)
    return isinstance(node, tuple) and bool(node) and isinstance(node[0], numbers.Number)


def read_inputs(inputs: Inputs, length: int, *, gaps: bool = False) -> PyTree:
    """Covariates as a pytree of arrays. A data frame or a list of numbers is one array.

    With `gaps` they may hold NaN, since only the model can tell whether it needs such a one.
    """

    def read(path: KeyPath, column: object) -> Array:
        name = "inputs" + jax.tree_util.keystr(path)
        array = _on_device(read_array(column, name))
        _check_length(array, length, name)
        if not is_traced(array):
            bad = np.isinf(array) if gaps else ~np.isfinite(array)
            reject_rows(bad, f"`{name}` is NaN or infinite", "Fill covariates in.")
        return array

    return jax.tree_util.tree_map_with_path(read, inputs, is_leaf=_is_column)


def read_times(times: Any, length: int, *, allow_ties: bool = False) -> tuple[Array, Array]:
    """The times and their gaps. Dates become days since the first."""
    if times is None:
        return _unit_times(length, jax.dtypes.canonicalize_dtype(float))
    times = read_array(dates_as_days(times), "times")
    _check_length(times, length, "times")
    if times.ndim != 1:
        raise ValueError(f"`times` must be one-dimensional, got shape {times.shape}.")
    if is_traced(times):
        return times.astype(float), jnp.diff(times, prepend=times[:1]).astype(float)
    if times.dtype == np.float32 and np.abs(times).max() >= 2**24 and is_coarse(np.asarray(times)):
        warn_of_data(
            "`times` is held in float32, which at this size steps by "
            f"{np.spacing(np.abs(np.asarray(times)).max()):g}, "
            "so its gaps may have been rounded. Give NumPy float64, integers or dates."
        )
    # Gaps are taken in float64: float32 cannot tell timestamps apart.
    times = np.asarray(times, dtype=np.float64)
    gaps = np.diff(times, prepend=times[0])
    reject_rows(~np.isfinite(times), "`times` is NaN or infinite", "Give every row a time.")
    reject_rows(gaps < 0, "`times` decreases", "Sort the rows, oldest first.")
    if not allow_ties:
        ties = np.append(False, gaps[1:] == 0)
        reject_rows(ties, "`times` has a duplicate", "Times must increase; keep one row for each.")
    return _on_device(times, float), _on_device(gaps, float)


@functools.lru_cache(8)
def _unit_times(length: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Kept, since moving them to the device takes as long as a small filter."""
    times = np.arange(length, dtype=dtype)
    return _on_device(times, float), _on_device(np.minimum(times, 1), float)


def is_coarse(times: np.ndarray, gaps: np.ndarray | None = None) -> bool:
    """Whether the precision of these times is poor beside the gaps between them."""
    gaps = np.diff(times) if gaps is None else gaps[1:]
    return len(gaps) > 0 and bool(np.spacing(np.abs(times).max()) > 0.01 * np.median(gaps))


def dates_as_days(times: Any) -> Any:
    """Dates of any kind as days since the first; anything else as it is."""
    if is_traced(times) or np.ndim(times) != 1 or len(times) == 0:
        return times
    dates = np.asarray(times)
    if hasattr(dates[0], "to_timestamp"):
        dates = np.array([period.to_timestamp() for period in dates])
    if getattr(dates[0], "tzinfo", None) is not None:
        # Python subtracts two datetimes of one zone by the wall clock.
        dates = np.array([date.astimezone(datetime.UTC) for date in dates])
    if dates.dtype.kind in "Mm" or isinstance(dates[0], datetime.date | datetime.timedelta):
        return (dates - dates[:1]).astype("timedelta64[us]") / np.timedelta64(1, "D")
    return times


def _check_length(array: Array | np.ndarray, length: int, name: str) -> None:
    if array.shape[:1] != (length,):
        rows = array.shape[0] if array.ndim else 0
        raise LengthError(
            f"`{name}` has {rows} rows (shape {array.shape}) but there are {length} steps, so row "
            f"{min(rows, length)} has no partner. Give one row per step; constants belong in the "
            "model."
        )
