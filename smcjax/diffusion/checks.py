"""Input checks for the functions of this package that are not verbs."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from smcjax.core.parameters import check_parameters
from smcjax.core.trees import is_traced
from smcjax.data.options import check_count
from smcjax.data.reading import read_array, reject_rows
from smcjax.data.types import Rows
from smcjax.diffusion.bridges.poisson import Bridges
from smcjax.diffusion.model import Diffusion

Kind = TypeVar("Kind", bound=Diffusion)


def read_diffusion(model: object, kind: type[Kind]) -> Kind:
    """The model, once its class and its parameters have been checked."""
    if not isinstance(model, kind):
        raise TypeError(f"`model` must be a smcjax.{kind.__name__}, got {type(model).__name__}.")
    check_parameters(model)
    return model


def read_bridges(
    start: ArrayLike, end: ArrayLike, duration: ArrayLike, n_draws: int
) -> tuple[Bridges, tuple[int, ...]]:
    """A batch of one bridge with flat end points, and the shape of a point."""
    check_count("n_draws", n_draws)
    start, end = jnp.asarray(start, float), jnp.asarray(end, float)
    if start.shape != end.shape:
        raise ValueError(f"`start` has shape {start.shape} and `end` {end.shape}. Make them agree.")
    if jnp.ndim(duration) or not (is_traced(duration) or 0 < np.asarray(duration) < np.inf):
        raise ValueError(f"`duration` must be one positive number, got {duration}.")
    bridge = Bridges(start.reshape(1, -1), end.reshape(1, -1), jnp.full(1, duration, float))
    return bridge, start.shape


def read_grid(given: Rows, name: str, first: ArrayLike, last: ArrayLike) -> Array | np.ndarray:
    """Times that do not decrease, from `first` to `last`."""
    times = read_array(given, name)
    if times.ndim != 1:
        raise ValueError(f"`{name}` must be one-dimensional, got shape {times.shape}.")
    if not is_traced((times, first, last)):
        times = np.asarray(times, np.float64)
        within = (times >= np.asarray(first, np.float64)) & (times <= np.asarray(last, np.float64))
        reject_rows(~within, f"`{name}` is NaN or outside [{first}, {last}]", "Drop that entry.")
        reject_rows(np.diff(times, prepend=times[:1]) < 0, f"`{name}` decreases", "Sort it.")
    return times
