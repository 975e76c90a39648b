"""What all pictures share: axes, positions in time, and picking a component."""

from collections.abc import Callable, Sequence, Sized
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, PyTree

from smcjax.data.reading import read_index
from smcjax.data.timelines import timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The name or index of an entry, or a function that picks an array out of a state.
Component = str | ArrayLike | Sequence[int] | Callable[[PyTree], ArrayLike] | None
DATA_STYLE: dict[str, Any] = {"color": "0.25", "marker": ".", "markersize": 4, "linestyle": "none"}


def expect(result: object, kind: type, source: str) -> None:
    """Raise unless the result is of the kind that the verb named `source` returns."""
    if not isinstance(result, kind):
        raise TypeError(f"This picture needs a result of {source}, got {type(result).__name__}.")


def new_axes(ax: Any, *grid: int, **options: Any) -> Any:
    """The given axes, or else those of a new figure with this grid of panels."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("smcjax.plot needs matplotlib: pip install matplotlib.") from error
    options.setdefault("figsize", (8, 3.5))
    return plt.subplots(*grid, layout="constrained", **options)[1]


def one_component(table: PyTree, component: Component, n_leading: int) -> np.ndarray:
    """One component of a state, behind its leading axes."""
    if callable(component):
        table, component = component(table), None
    if isinstance(table, dict):
        raise ValueError(f"The state has the parts {list(table)}. Name one as `component`.")
    if not hasattr(table, "shape"):
        raise ValueError("The state is a pytree. Pass component=lambda state: state[...].")
    table = np.asarray(table)
    if component is not None and table.ndim > n_leading:
        table = table[..., *np.atleast_1d(np.asarray(component))]
    if table.ndim < n_leading or np.prod(table.shape[n_leading:]) != 1:
        raise ValueError(
            f"A picture needs one number a step, got shape {table.shape}. Pick one with "
            "`component`, of one run over several steps."
        )
    return table.reshape(table.shape[:n_leading])


def positions(index: Any, length: int) -> np.ndarray:
    """The horizontal position of each step, from its label or else from its number."""
    if index is None:
        return np.arange(length)
    if len(index) != length:
        raise ValueError(f"`times` has {len(index)} entries for {length} steps.")
    if getattr(index, "inferred_type", None) == "string" and (dates := timeline(index)) is not None:
        index = dates
    return np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)


def data_positions(y: Sized) -> np.ndarray:
    """The horizontal position of each row of the data, from their index if they have one."""
    return positions(read_index(y), len(y))


def over_time(ax: "Axes", x: np.ndarray, counted: bool) -> "Axes":
    """Add the legend, and format the horizontal axis for dates or for counted steps."""
    if x.dtype.kind == "M" or hasattr(x[0], "toordinal"):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif counted:
        ax.set_xlabel("step")
    ax.legend(fontsize="small")
    return ax
