"""Plain-text tables with one row for each entry of each parameter."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

_MAX_ROWS = 40


def named_arrays(values: Mapping[str, PyTree]) -> dict[str, np.ndarray]:
    """The arrays of each parameter, those of a pytree under their paths."""
    return {
        name + jax.tree_util.keystr(path): np.asarray(leaf)
        for name in sorted(values)
        for path, leaf in jax.tree_util.tree_leaves_with_path(values[name])
    }


def entry_label(name: str, index: tuple[int, ...], names: Any = ()) -> str:
    """`names` pairs parameters with the names of their entries."""
    own = dict(names).get(name)
    return (
        f"{name}[{own[index[0]]}]" if own and index else name + (str(list(index)) if index else "")
    )


def entries(values: Mapping[str, PyTree], names: Any = ()) -> dict[str, Any]:
    """Each scalar entry of each parameter, under its label."""
    return {
        entry_label(name, index, names): array[index]
        for name, array in named_arrays(values).items()
        for index in np.ndindex(array.shape)
    }


def format_table(columns: Mapping[str, Mapping[str, PyTree]], names: Any = ()) -> str:
    """Lay the entries out as text under the columns' titles, and cut a long table short."""
    cells = {title: entries(values, names) for title, values in columns.items()}
    labels = list(next(iter(cells.values())))
    width = max(map(len, labels))
    lines = [" " * width + "".join(f"{title:>12}" for title in cells)]
    for label in labels[:_MAX_ROWS]:
        numbers = "".join(f"{column[label]:>12.5g}" for column in cells.values())
        lines.append(f"{label:<{width}}{numbers}")
    if len(labels) > _MAX_ROWS:
        lines.append(f"... and {len(labels) - _MAX_ROWS} more")
    return "\n".join(lines)
