"""Turn data as people have it into arrays, or say what is wrong with it. Runs on the host."""

import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smcjax.core.trees import is_traced


class LengthError(ValueError):
    """An argument does not have one row for each step."""


class Series(eqx.Module):
    """The caller's data as arrays of one length. NaN in `y` marks what is missing."""

    y: Float[Array, "time ..."]
    inputs: PyTree
    times: Float[Array, " time"]
    dt: Float[Array, " time"]


def read_series(y: Any, inputs: Any, times: Any, *, allow_ties: bool = False) -> Series:
    values = read_array(y, "y")
    if values.ndim == 0:
        raise ValueError("`y` is a single number. Give one row per step, such as [y].")
    if values.size == 0:
        raise ValueError(f"`y` has no rows or no columns (shape {values.shape}). Give some data.")
    values = _on_device(values, float)
    if not is_traced(values):
        reject_rows(np.isinf(values), "`y` is infinite", "Use NaN for a missing value.")
    index = read_index(y)
    return Series(
        values,
        read_inputs(inputs, len(values), index),
        *read_times(times, len(values), allow_ties=allow_ties),
    )


def reject_rows(bad: Any, problem: str, cure: str) -> None:
    """Raise, naming the first row that has a True entry."""
    if np.any(bad):
        raise ValueError(f"{problem} at row {np.argwhere(np.atleast_1d(bad))[0, 0]}. {cure}")


def read_array(values: Any, name: str) -> Any:
    """A numeric NumPy or JAX array, with NaN for None, NA, null and masked entries."""
    if isinstance(values, jax.Array):
        return values
    if is_traced(values):
        return jnp.asarray(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    elif _is_pandas(values):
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


def _not_a_number(name: str, cell: Any, row: int) -> ValueError:
    kind = "the text" if isinstance(cell, str | bytes) else f"the {type(cell).__name__}"
    return ValueError(
        f"`{name}` holds {kind} {cell!r} at row {row}. Give numeric columns only, with NaN for "
        "missing values (see na_values and decimal in pandas.read_csv)."
    )


def _is_pandas(values: Any) -> bool:
    return hasattr(values, "isna") and hasattr(values, "to_numpy")


def _on_device(array: Any, dtype: type | None = None) -> Array:
    if dtype is None and jnp.issubdtype(array.dtype, jnp.floating):
        dtype = float
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype=dtype)


def read_index(y: Any) -> Any:
    """The pandas index of `y`, or None. Dates must run forwards."""
    if not (_is_pandas(y) and hasattr(y, "index")):
        return None
    index = y.index
    if index.inferred_type in ("datetime64", "datetime", "date", "period", "timedelta64"):
        reject_rows(index.isna(), "The index of `y` has no date", "Drop that row or date it.")
        reject_rows(index.duplicated(), "The index of `y` has a duplicate date", "Keep one row.")
        backwards = np.append(False, index[1:] < index[:-1])
        order = "is newest-first" if backwards[1:].all() else "is out of order"
        reject_rows(backwards, f"The date index of `y` {order}", "Sort it with y.sort_index().")
    return index


def read_inputs(inputs: Any, length: int, index: Any = None) -> PyTree:
    """Covariates as a pytree of arrays. A data frame or a list of numbers is one array."""

    def is_column(node: Any) -> bool:
        if isinstance(node, list) and node:
            return not isinstance(node[0], Mapping)
        return isinstance(node, tuple) and bool(node) and isinstance(node[0], numbers.Number)

    def read(path: Any, column: Any) -> Array:
        name = "inputs" + jax.tree_util.keystr(path)
        array = _on_device(read_array(column, name))
        _check_length(array, length, name)
        if not is_traced(array):
            reject_rows(~np.isfinite(array), f"`{name}` is NaN or infinite", "Fill covariates in.")
        dated = index is not None and index.inferred_type in ("datetime64", "period")
        own = getattr(column, "index", None) if _is_pandas(column) else None
        if dated and own is not None and own.inferred_type == index.inferred_type:
            reject_rows(own != index, f"`{name}` and `y` differ in date", "Align the two.")
        return array

    return jax.tree_util.tree_map_with_path(read, inputs, is_leaf=is_column)


def read_times(times: Any, length: int, *, allow_ties: bool = False) -> tuple[Array, Array]:
    """The times and their gaps. Dates become days since the first."""
    if times is None:
        times = np.arange(length)
    times = read_array(dates_as_days(times), "times")
    _check_length(times, length, "times")
    if times.ndim != 1:
        raise ValueError(f"`times` must be one-dimensional, got shape {times.shape}.")
    if is_traced(times):
        return times.astype(float), jnp.diff(times, prepend=times[:1]).astype(float)
    # Gaps are taken in float64: float32 cannot tell timestamps apart.
    times = np.asarray(times, dtype=np.float64)
    gaps = np.diff(times, prepend=times[0])
    reject_rows(~np.isfinite(times), "`times` is NaN or infinite", "Give every row a time.")
    reject_rows(gaps < 0, "`times` decreases", "Sort the rows, oldest first.")
    if not allow_ties:
        ties = np.append(False, gaps[1:] == 0)
        reject_rows(ties, "`times` has a duplicate", "Times must increase; keep one row for each.")
    return _on_device(times, float), _on_device(gaps, float)


def dates_as_days(times: Any) -> Any:
    """Dates of any kind as days since the first; anything else as it is."""
    if is_traced(times) or np.ndim(times) != 1 or len(times) == 0:
        return times
    dates = np.asarray(times)
    if hasattr(dates[0], "to_timestamp"):
        dates = np.array([period.to_timestamp() for period in dates])
    if dates.dtype.kind in "Mm" or hasattr(dates[0], "toordinal"):
        return (dates - dates[:1]).astype("timedelta64[us]") / np.timedelta64(1, "D")
    return times


def _check_length(array: Any, length: int, name: str) -> None:
    if array.shape[:1] != (length,):
        rows = array.shape[0] if array.ndim else 0
        raise LengthError(
            f"`{name}` has {rows} rows (shape {array.shape}) but there are {length} steps, so row "
            f"{min(rows, length)} has no partner. Give one row per step; constants belong in the "
            "model."
        )
