"""A long table, and its layout in rectangular blocks of groups. The layout runs on the host."""

import itertools
from collections.abc import Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from smcjax.core.pandas_types import Index
from smcjax.core.results import RowLabels
from smcjax.core.trees import is_traced
from smcjax.data.reading import Series, dates_as_days, read_array, read_series, reject_rows
from smcjax.data.tables import Columns
from smcjax.data.types import Inputs, Rows, Times

# A block is compiled on its own, so a new one has to save this many padded rows.
_WORTH_A_BLOCK = 4096


class Block(eqx.Module):
    """Groups of like length.

    Attributes:
        groups: their positions among all groups.
        rows: their rows of the table in time order, filled up with copies of the last.
        lengths: how many of those are real.
    """

    groups: Int[Array | np.ndarray, " group"]
    rows: Int[Array | np.ndarray, "group time"]
    lengths: Int[Array | np.ndarray, " group"]


class Layout(eqx.Module):
    """Where each row of the table belongs.

    Attributes:
        position: each row's number within its group.
        previous: the row before it in its group; the first row is its own.
    """

    blocks: tuple[Block, ...]
    position: Int[Array | np.ndarray, " row"]
    previous: Int[Array | np.ndarray, " row"]


class GroupedSeries(Series):
    """A panel without its labels, so that new labels do not recompile."""

    layout: Layout


class Panel(eqx.Module):
    """Independent groups in one long table. Pass it as `y`, with any model and any method.

    Each group has its own states, and all share the model's parameters. Groups may differ in
    length, and their rows need not be adjacent. The log-likelihood is the sum over the groups.
    Forecasts, predictions and online filters serve one series, and take no panel.

    Args:
        y: the observations, one row for each step of each group. NaN marks a missing value.
        groups: a label for each row, which may be a number, a string or anything else that sorts.
        inputs: a pytree of covariates with one row for each row of `y`.
        times: the time of each row, which puts each group's rows in order. Without it, they are in
            the table's order and one unit apart.

    Attributes:
        labels: the distinct labels, sorted. Results by group are in this order.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> panel = sj.Panel([0.3, 2.0, -0.1, 1.5, 0.8], groups=["b", "a", "b", "a", "b"])
        >>> panel.labels
        ('a', 'b')
        >>> result = sj.filter(model, panel)
        >>> result.mean.shape, result.details["group_log_likelihood"].shape
        ((5,), (2,))
    """

    series: GroupedSeries
    labels: tuple[Hashable, ...] = eqx.field(static=True)
    row_labels: RowLabels | None = eqx.field(static=True)
    columns: Columns = eqx.field(static=True)

    def __init__(
        self, y: Rows, groups: Rows, *, inputs: Inputs = None, times: Times = None
    ) -> None:
        # A long table repeats its dates, so its index is kept but not checked for order.
        index = _index(y)
        self.row_labels = None if index is None else RowLabels(index)
        if index is not None:
            _check_aligned(index, {"groups": groups, "inputs": inputs, "times": times})
        table = read_series(y, inputs, None, by_label=False)
        self.columns = Columns().learned(y, inputs)
        self.labels, codes = _read_groups(groups, len(table.y))
        clock = None if times is None else _read_clock(times, len(codes))
        order = np.lexsort((codes,) if clock is None else (clock, codes))
        layout = _lay_out(codes, order)
        clock = np.asarray(layout.position, float) if clock is None else clock
        gaps = clock - clock[layout.previous]
        with jax.ensure_compile_time_eval():
            self.series = GroupedSeries(
                table.y,
                table.inputs,
                jnp.asarray(clock, float),
                jnp.asarray(gaps, float),
                jax.tree.map(lambda rows: jnp.asarray(rows, jnp.int32), layout),
            )


def _index(table: object) -> Index | None:
    return table.index if hasattr(table, "reset_index") and hasattr(table, "index") else None


def _check_aligned(index: Index, columns: dict[str, Inputs]) -> None:
    """Rows are paired by position, which would be wrong for a column sorted in another way."""
    for name, tree in columns.items():
        for column in jax.tree.leaves(tree):
            if (own := _index(column)) is None:
                continue
            if len(own) == len(index) and not own.equals(index) and own.isin(index).all():
                reject_rows(own != index, f"`{name}` and `y` differ in index", "Align the two.")


def _read_groups(groups: Rows, n_rows: int) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """The sorted labels, and each row's position among them."""
    if is_traced(groups):
        raise TypeError("`groups` sets shapes, so it cannot be traced. Pass a NumPy array.")
    labels = np.asarray(groups.to_numpy() if hasattr(groups, "to_numpy") else groups)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"`groups` has shape {labels.shape}, but `y` has {n_rows} rows. Give one label a row."
        )
    cells = groups if isinstance(groups, list | tuple) else labels
    if isinstance(cells, np.ndarray) and cells.dtype.kind != "O":
        missing = cells != cells
    else:
        missing = [x is None or type(x).__name__ == "NAType" or x != x for x in cells]
    reject_rows(missing, "`groups` has no label", "Label that row or drop it.")
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise TypeError("`groups` mixes labels that do not sort. Give one type.") from None
    return tuple(distinct if distinct.dtype.kind == "M" else distinct.tolist()), codes


def _read_clock(times: Rows, n_rows: int) -> np.ndarray:
    """Times in float64, in any order. Dates become days since the earliest."""
    if is_traced(times):
        raise TypeError("`times` orders the rows, so it cannot be traced. Pass a NumPy array.")
    days = dates_as_days(times)
    clock = np.asarray(read_array(days, "times"), dtype=np.float64)
    if clock.shape != (n_rows,):
        raise ValueError(
            f"`times` has shape {clock.shape}, but `y` has {n_rows} rows. Give one time a row."
        )
    reject_rows(~np.isfinite(clock), "`times` is NaN or infinite", "Give every row a time.")
    return clock if days is times else clock - clock.min()


def _lay_out(codes: np.ndarray, order: np.ndarray) -> Layout:
    lengths = np.bincount(codes)
    starts = np.cumsum(lengths) - lengths
    position, previous = np.empty_like(order), np.empty_like(order)
    position[order] = np.arange(len(order)) - starts[codes[order]]
    previous[order] = np.where(position[order] == 0, order, np.roll(order, 1))
    blocks = []
    by_length = np.argsort(lengths, kind="stable")
    for start, stop in itertools.pairwise([0, *_cuts(lengths[by_length]), len(lengths)]):
        groups = np.sort(by_length[start:stop])
        steps = np.minimum(np.arange(lengths[groups].max())[None], lengths[groups, None] - 1)
        blocks.append(Block(groups, order[starts[groups, None] + steps], lengths[groups]))
    return Layout(tuple(blocks), position, previous)


def _cuts(lengths: np.ndarray) -> list[int]:
    """Where to cut sorted lengths, so that padding each piece to its longest wastes little."""
    saved = np.arange(1, len(lengths) + 1) * (lengths[-1] - lengths)
    cut = int(saved.argmax()) + 1
    if saved.max() < max(_WORTH_A_BLOCK, len(lengths) * lengths[-1] / 3):
        return []
    return [*_cuts(lengths[:cut]), cut, *(cut + later for later in _cuts(lengths[cut:]))]
