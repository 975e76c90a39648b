"""The names in a table of pandas, polars or xarray, and picking its columns by them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from smcjax.core.pandas_types import Index
from smcjax.core.status import warn_of_data
from smcjax.core.trees import is_traced
from smcjax.data.types import Inputs, Observations, Rows

Names = tuple[str, ...]
_TIME_AXES = ("time", "date", "datetime", "t", "year", "month", "week", "day", "period")
_SEPARATORS = {";": '";"', "\t": '"\\t"', "|": '"|"'}


def is_pandas(values: object) -> bool:
    """Whether the object behaves like one from pandas, which need not be installed."""
    return hasattr(values, "isna") and hasattr(values, "to_numpy")


def _library(values: object) -> str:
    return type(values).__module__.partition(".")[0]


def with_index(table: Any) -> Any:
    """An xarray object, or a polars frame with one column of dates, as pandas. Else as it is."""
    if _library(table) == "xarray":
        if hasattr(table, "data_vars"):
            return table.to_dataframe()[list(table.data_vars)]
        if table.ndim not in (1, 2):
            return table
        dated = [name for name in table.dims if name in _TIME_AXES or table[name].dtype.kind == "M"]
        return table.transpose(*dated[:1], ...).to_pandas()
    if _library(table) == "polars" and hasattr(table, "schema"):
        dated = [name for name, kind in table.schema.items() if kind.is_temporal()]
        if len(dated) == 1 and len(table.columns) > 1:
            import pandas as pd

            columns = {name: table[name].to_numpy() for name in table.columns if name not in dated}
            return pd.DataFrame(columns, as_index(table[dated[0]]))
    return table


def as_index(dates: Any) -> Index:
    """Dates as an index of pandas. Those of polars keep their zone, which NumPy would drop."""
    import pandas as pd

    if _library(dates) != "polars":
        return pd.Index(dates)
    index, zone = (
        pd.Index(dates.to_numpy(), name=dates.name),
        getattr(dates.dtype, "time_zone", None),
    )
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def column_names(table: object) -> Names | None:
    """None for anything but a frame whose columns have distinct names."""
    if _library(table) not in ("pandas", "polars") or not hasattr(table, "columns"):
        return None
    names = tuple(map(str, table.columns))
    return names if len(set(names)) == len(names) else None


def series_names(y: object) -> Names:
    """The names of a frame's columns or of one series. Mere numbers are no names."""
    y = with_index(y)
    labels = getattr(y, "columns", [getattr(y, "name", None)])
    return tuple(labels) if all(isinstance(name, str) and name for name in labels) else ()


def row_names(row: Any) -> Names | None:
    """The names in one row of a pandas frame."""
    if not is_pandas(row) or getattr(row, "ndim", 0) != 1 or not hasattr(row, "index"):
        return None
    return tuple(row.index) if row.index.inferred_type == "string" and row.index.is_unique else None


def picked(table: Any, wanted: Sequence[str], argument: str, *, needed: bool) -> Any:
    """The `wanted` columns of a frame or a dict, or entries of a row. An array stays as it is.

    Args:
        table: the data as the user gave them.
        wanted: the names to take, in order.
        argument: the table's name in messages, such as "inputs".
        needed: whether a missing name is an error. Otherwise the columns go by position.
    """
    table, wanted = with_index(table), list(map(str, wanted))
    if isinstance(table, Mapping) and needed:
        _require(tuple(map(str, table)), wanted, argument)
        return _side_by_side({name: with_index(table[name]) for name in wanted})
    names = column_names(table)
    if names is None and set(wanted) <= set(row_names(table) or ()):
        return table[wanted].infer_objects()
    if names is None or names == tuple(wanted):
        return table
    if needed:
        _require(names, wanted, argument)
    if set(wanted) <= set(names):
        return table[[table.columns[names.index(name)] for name in wanted]]
    warn_of_data(
        f"`{argument}` has the columns {list(names)}, but the earlier data had {wanted}. They are "
        "taken by position; give them the same names."
    )
    return table


def _require(names: Names, wanted: list[str], argument: str) -> None:
    if missing := [name for name in wanted if name not in names]:
        hint = separator_hint("".join(names)) or "Correct the name, or the model."
        raise ValueError(f"`{argument}` has no column {missing[0]!r}; it has {list(names)}. {hint}")


def _side_by_side(columns: dict[str, Rows]) -> Rows:
    if all(map(is_pandas, columns.values())):
        import pandas as pd

        return pd.concat(columns, axis=1)
    xp: Any = jnp if is_traced(columns) else np
    return xp.stack([xp.asarray(column) for column in columns.values()], axis=-1)


def separator_hint(text: str) -> str:
    """Advice for text that looks like several fields of a file, or else nothing."""
    found = next((spelled for mark, spelled in _SEPARATORS.items() if mark in text), None)
    if found is None:
        return ""
    return (
        f"The file seems to have been read with the wrong separator: give pandas.read_csv "
        f'sep={found}, and decimal="," if its numbers have decimal commas.'
    )


class Columns(NamedTuple):
    """The columns that earlier data had: of `y`, and of each frame in `inputs` by its path."""

    y: Names = ()
    inputs: tuple[tuple[str, Names], ...] = ()

    def learned(self, y: object, inputs: Inputs, *, one_row: bool = False) -> "Columns":
        """With the names of whatever has had none so far."""

        def names(table: object) -> Names:
            return (row_names(table) if one_row else column_names(with_index(table))) or ()

        tables = jax.tree_util.tree_leaves_with_path(inputs)
        found = {jax.tree_util.keystr(path): names(table) for path, table in tables if names(table)}
        return Columns(self.y or names(y), tuple(sorted((found | dict(self.inputs)).items())))

    def matched_y(self, y: Observations | None) -> Observations | None:
        # A lone series may be called anything.
        lone = len(self.y) == len(column_names(y) or ()) == 1
        return picked(y, self.y, "y", needed=False) if self.y and not lone else y

    def matched_inputs(self, inputs: Inputs, argument: str = "inputs") -> Inputs:
        def match(path: KeyPath, table: object) -> object:
            names = dict(self.inputs).get(where := jax.tree_util.keystr(path))
            return picked(table, names, argument + where, needed=False) if names else table

        return jax.tree_util.tree_map_with_path(match, inputs) if self.inputs else inputs
