"""`profile`."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.pandas_types import DataFrame
from smcjax.core.parameters import make_feasible, parameters, with_values
from smcjax.data.options import check_number
from smcjax.data.reading import read_array
from smcjax.data.types import Inputs, Observations, Rows, Times
from smcjax.experiments.intervals import Interval, adjusted_interval
from smcjax.experiments.replicates import Replicates, grid_frame, replicate
from smcjax.experiments.study import Stack, pick, stack
from smcjax.inference.mle.fitting import fit
from smcjax.panels.table import Panel
from smcjax.verbs.checks import read_call, read_model

_VISIBLE_ERROR = 0.01


class Profile(eqx.Module):
    """The log-likelihood over a grid of parameter values, as `profile` returns it.

    Attributes:
        names: the names of the parameters that vary. The grid has an axis for each.
        grids: a tuple with the vector of values along each axis.
        runs: the `Replicates` that hold the single runs and their statuses, with the grid's axes
            first and the runs last.
        models: the model at each point. Each of its arrays has the grid's axes in front.
        converged: whether each point's fit converged, shaped like the grid. It is None if nothing
            was maximised.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    grids: tuple[Float[Array, " _"], ...]
    runs: Replicates
    models: Model
    converged: Bool[Array, "..."] | None
    # Whether the fits' log-likelihoods have Monte Carlo errors that would show in a picture.
    _noisy: Bool[ArrayLike, ""] = False

    @property
    def log_likelihood(self) -> Float[Array, "..."]:
        """The log of the mean likelihood of each point's runs."""
        return self.runs.log_mean_likelihood

    def interval(self, level: float = 0.95) -> Interval:
        """Compute the confidence interval of a maximised profile over one parameter.

        The interval is widened by the Monte Carlo error that the points' scatter about a smooth
        curve shows (Ionides, Bretó, Park, Smith and King, 2017). Give a dozen or more points that
        reach a few units of log-likelihood below the top on both sides.

        Args:
            level: the confidence level, strictly between 0 and 1.

        Returns:
            A named tuple whose fields include `lower`, `upper`, `estimate`, `standard_error` and
            `monte_carlo_error`. An end that the grid does not reach is NaN, with a warning.
        """
        check_number("level", level, "between 0 and 1", lambda share: 0 < share < 1)
        if self.converged is None or self.log_likelihood.ndim != 1:
            raise ValueError(
                "An interval needs a profile over one parameter, of one data set, with "
                "maximise=True. A slice would give one that is too narrow."
            )
        values, heights = (np.asarray(a, float) for a in (self.grids[0], self.log_likelihood))
        return adjusted_interval(values, heights, level, bool(self._noisy))

    def to_pandas(self) -> DataFrame:
        """Return a data frame with each point's log-likelihood, and `converged` if known."""
        columns = {"log_likelihood": self.log_likelihood, "converged": self.converged}
        return grid_frame(self.names, map(np.asarray, self.grids), columns)


def profile(
    model: Model,
    y: Observations | Panel | Stack,
    method: Method | None = None,
    *,
    over: Mapping[str, Rows],
    key: PRNGKeyArray | None = None,
    inputs: Inputs | Stack = None,
    times: Times | Stack = None,
    maximise: bool = False,
    fixed: Collection[str] = (),
    **options: Any,
) -> Profile:
    """Compute the log-likelihood over a grid of parameter values.

    All points share their random numbers, which makes the differences between them more precise.

    Args:
        model: the model, which gives the values of the parameters that are not in `over`.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: the method that does the computing, such as `Kalman()` or `Bootstrap(1024)`. The
            default is the best one that is safe for the model, and `explain` tells which that is.
        over: the values to try, by parameter name, such as `{"phi": [0.9, 0.95]}`. Several names
            give every combination. A name such as "coefficients[1]" picks an entry of an array, but
            not with `maximise`.
        key: a JAX random key. It is needed only if the method draws random numbers.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        maximise: whether to fit the other parameters at each point, which gives the profile
            likelihood that confidence intervals need. Otherwise they stay as in `model`, and the
            result is a slice.
        fixed: the names of the parameters that `maximise` is to leave alone.
        **options: options for `replicate`, such as `n_runs`, `devices` and `checkpoint`.

    Returns:
        A `Profile`, whose `log_likelihood` has an axis for each name in `over`.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> found = sj.profile(model, y, sj.Kalman(), over={"state_variance": [0.1, 1.0]})
        >>> [f"{value:.1f}" for value in found.log_likelihood]
        ['-5.1', '-5.7']
    """
    model = read_model(model)
    if not (isinstance(y, Stack) or isinstance(inputs, Stack) or isinstance(times, Stack)):
        model = read_call(model, y, method, inputs, times)[0]
    if not (isinstance(over, Mapping) and over):
        raise TypeError(f'`over` must be a dict such as {{"phi": [0.9, 0.95]}}, got {over!r}.')
    entries = [_find_entry(model, name) for name in over]
    grids = tuple(_read_grid(name, values) for name, values in over.items())
    shape = tuple(map(len, grids))

    def at(*point: Array) -> Model:
        changed = model
        for (name, index), value in zip(entries, point, strict=True):
            array = parameters(changed)[name].value
            changed = with_values(changed, {name: array.at[index].set(value)})
        return changed

    points = [axis.ravel() for axis in jnp.meshgrid(*grids, indexing="ij")]
    models, converged, noisy = eqx.filter_vmap(at)(*points), None, jnp.array(False)
    call: dict[str, Any] = {"key": key, "inputs": inputs, "times": times}
    if maximise:
        if any(index for _, index in entries):
            raise ValueError("`maximise` holds whole fields fixed. Make that entry its own field.")
        held = (*over, *([fixed] if isinstance(fixed, str) else fixed))
        starts = [pick(models, place) for place in range(len(points[0]))]
        fits = [_maximise(start, y, method, held, call) for start in starts]
        models = stack([found for found, *_ in fits], "Model", "")
        converged = jnp.array([success for _, success, _ in fits]).reshape(shape)
        noisy = (jnp.array([error for *_, error in fits]) > _VISIBLE_ERROR).any()
    runs = replicate(Stack(models), y, method, **call, **options)
    runs, models = jax.tree.map(
        lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]) if eqx.is_array(leaf) else leaf,
        (runs, models),
    )
    runs = dataclasses.replace(runs, axes=(*over, *runs.axes[1:]))
    return Profile(tuple(over), grids, runs, models, converged, noisy)


def _maximise(
    model: Model, y: Any, method: Method | None, held: tuple[str, ...], call: dict[str, Any]
) -> tuple[Model, ArrayLike, ArrayLike]:
    if not make_feasible(model)[1]:
        return model, False, 0.0
    if parameters(model).keys() <= set(held):
        # No fit measures the noise, so any that there may be is taken to show.
        return model, True, 0.0 if call["key"] is None else np.inf
    found = fit(model, y, method, fixed=held, **call)
    return found.model, found.converged, found.log_likelihood_error


def _find_entry(model: Model, label: str) -> tuple[str, tuple[int, ...]]:
    known = parameters(model)
    parts = re.fullmatch(r"([\w.]+)(?:\[(\d+(?:, *\d+)*)\])?", str(label))
    if parts is None or parts[1] not in known or not eqx.is_array(known[parts[1]].value):
        raise ValueError(f"`over` names {label!r}, but the parameters are {list(known)}.")
    name, index = parts[1], tuple(map(int, parts[2].split(","))) if parts[2] else ()
    shape = known[name].value.shape
    inside = len(index) == len(shape) and all(i < n for i, n in zip(index, shape, strict=True))
    if not (inside or (not index and known[name].value.size == 1)):
        example = name + (str([0] * len(shape)) if shape else "")
        raise ValueError(f"`{name}` has shape {shape}. Name one entry, such as {example!r}.")
    return name, index


def _read_grid(name: str, values: Rows) -> Float[Array, " _"]:
    grid = jnp.asarray(read_array(values, f"over[{name!r}]"), float)
    if grid.ndim != 1 or grid.size == 0:
        raise ValueError(f"`over[{name!r}]` must be a list of values, got shape {grid.shape}.")
    return grid
