"""Plain-text tables with one row for each entry of each parameter."""

import itertools
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from smcjax.verbs.labels import EntryNames

_MAX_ROWS = 40


def named_arrays(values: Mapping[str, PyTree]) -> dict[str, np.ndarray]:
    """The arrays of each parameter, those of a pytree under their paths."""
    return {
        name + jax.tree_util.keystr(path): np.asarray(leaf)
        for name in sorted(values)
        for path, leaf in jax.tree_util.tree_leaves_with_path(values[name])
    }


def entry_label(name: str, index: tuple[int, ...], names: EntryNames = ()) -> str:
    """The parameter's name, with the entry's own name or its index."""
    if index and (own := dict(names).get(name)):
        return f"{name}[{own[index[0]]}]"
    return f"{name}{list(index)}" if index else name


def entries(
    values: Mapping[str, PyTree], names: EntryNames = ()
) -> dict[str, np.ndarray | np.floating | np.bool_]:
    """Each scalar entry of each parameter, under its label."""
    return {
        entry_label(name, index, names): array[index]
        for name, array in named_arrays(values).items()
        for index in np.ndindex(array.shape)
    }


def format_table(columns: Mapping[str, Mapping[str, PyTree]], names: EntryNames = ()) -> str:
    """Lay the entries out as text under the columns' titles.

    In a long table each parameter keeps its first entries, and a line for the range of the rest.
    """
    cells = {title: entries(values, names) for title, values in columns.items()}
    arrays = named_arrays(next(iter(columns.values())))
    most = _entries_shown([array.size for array in arrays.values()])
    rows: list[tuple[str, str]] = []
    for name, array in arrays.items():
        shown = array.size if array.size <= most + 1 else most
        for index in itertools.islice(np.ndindex(array.shape), shown):
            label = entry_label(name, index, names)
            rows.append((label, "".join(f"{column[label]:>12.5g}" for column in cells.values())))
        if len(rest := array.ravel()[shown:]):
            rows.append(
                (f"{name}[...]", f"  {len(rest)} more, from {rest.min():.5g} to {rest.max():.5g}")
            )
    width = max(len(label) for label, _ in rows)
    header = " " * width + "".join(f"{title:>12}" for title in cells)
    return "\n".join([header, *(f"{label:<{width}}{numbers}" for label, numbers in rows)])


def _entries_shown(sizes: list[int]) -> int:
    """The most for each parameter that keep the table short."""
    fitting = (n for n in range(_MAX_ROWS, 0, -1) if np.minimum(sizes, n + 1).sum() <= _MAX_ROWS)
    return next(fitting, 1)
