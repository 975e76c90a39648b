"""Pictures of states and observations over time."""

from collections.abc import Sequence, Sized
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from smcjax.core.results import FilterResult, Simulation, SmoothResult, StateSummary
from smcjax.data.reading import read_array, read_index
from smcjax.online.forecasting import Forecast
from smcjax.plot.canvas import (
    DATA_STYLE,
    Component,
    data_positions,
    expect,
    new_axes,
    one_component,
    over_time,
    positions,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bands(
    result: StateSummary,
    y: Sized | None = None,
    *,
    component: Component = None,
    level: float = 0.9,
    observations: bool | None = None,
    times: Sized | None = None,
    label: str | None = None,
    color: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the mean and bands of a filtered, smoothed or forecast law, over the data and its dates.

    Bands join the result's quantiles in pairs, from the outside in. A result with fewer than two
    quantiles gets a Gaussian band from its variance.

    Args:
        result: a result of `smcjax.filter`, `smcjax.smooth` or `smcjax.forecast`.
        y: data to draw as points, on the same scale. A forecast is drawn after them.
        component: the name or index of the entry to draw, or a function that picks an array out of
            the state. An index applies to `y` too, if that has as many columns.
        level: the probability that the Gaussian band holds.
        observations: whether to draw a forecast's observations and not its states. By default they
            are drawn if `y` is given.
        times: the horizontal position of each of the result's steps; by default its index.
        label: the name of the mean's line in the legend.
        color: the matplotlib colour of the line and the bands.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    expect(result, StateSummary, "filter, smooth or forecast")
    ahead = isinstance(result, Forecast)
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie strictly between 0 and 1, got {level}.")
    if observations and not ahead:
        raise ValueError("Only a forecast holds the law of observations. Leave `observations` out.")
    observed = ahead and (y is not None if observations is None else observations)
    title = "observation" if observed else "state" if y is None else "state and data"
    if isinstance(name := component, str):
        component, title = _place(result, name, observed), name
    elif observed and len(result.series_names) == 1:
        title = result.series_names[0]
    mean, variance, quantiles = (
        getattr(result, "observation_" * observed + name)
        for name in ("mean", "variance", "quantiles")
    )
    centre, ax = one_component(mean, component, 1), new_axes(ax)
    past = None if y is None else data_positions(y)
    x = positions(result.index if times is None else times, len(centre))
    # The mean of an entry that is still diffuse is arbitrary.
    centre = np.where(np.isinf(one_component(variance, component, 1)), np.nan, centre)
    if past is not None and not ahead:
        if len(past) != len(x):
            raise ValueError(f"`y` has {len(past)} rows and the result has {len(x)} steps.")
        past = x = past if times is None and result.index is None else x
    elif past is not None and times is None and result.index is None:
        past, x = np.arange(len(past)), len(past) + x
    if y is not None:
        values = np.asarray(read_array(y, "y"), float)
        if not callable(component) and values.shape[1:] == mean.shape[1:]:
            values = one_component(values, component, 1)
        points = ax.plot(past, values.reshape(len(values), -1), zorder=3, **DATA_STYLE)
        points[0].set_label("data")

    kind = "forecast" if ahead else "smoothed" if isinstance(result, SmoothResult) else "filtered"
    marker = "o" if len(x) == 1 else None
    (line,) = ax.plot(x, centre, color=color, marker=marker, label=label or f"{kind} mean")
    if len(result.levels) > 1:
        order, values = np.argsort(result.levels), one_component(quantiles, component, 2)
        pairs = list(zip(order, order[::-1], strict=True))[: len(order) // 2]
        spans = [
            (values[:, a], values[:, b], f"{100 * result.levels[a]:g}–{100 * result.levels[b]:g}%")
            for a, b in pairs
        ]
    else:
        sd = np.sqrt(one_component(variance, component, 1))
        half = NormalDist().inv_cdf(0.5 + level / 2) * sd
        spans = [(centre - half, centre + half, f"{100 * level:g}% (Gaussian)")]
    for depth, (lower, upper, name) in enumerate(spans):
        shade, alpha, width = line.get_color(), 0.2 + 0.1 * depth, 3 * bool(marker)
        ax.fill_between(x, lower, upper, label=name, color=shade, alpha=alpha, linewidth=width)
    ax.set_ylabel(title)
    return over_time(ax, x, times is None and result.index is None)


def _place(result: StateSummary, name: str, observed: bool) -> Component:
    if observed and name not in result.series_names:
        raise ValueError(
            f"`component` is {name!r}, but the series are {list(result.series_names)}. To draw a "
            "part of the state, pass observations=False."
        )
    if observed:
        return result.series_names.index(name)
    return (lambda state: state[name]) if isinstance(result.mean, dict) else result._place(name)


def components(
    result: StateSummary, *, names: Sequence[str] | None = None, level: float = 0.9, ax: Any = None
) -> np.ndarray:
    """Draw the bands of each named part of the state, one above another.

    Args:
        result: a result of `smcjax.filter`, `smcjax.smooth` or `smcjax.forecast`, for a model whose
            states have names.
        names: the parts to show. The default is each component of a structural model, or else all
            the named states.
        level: the probability that a Gaussian band holds, for a result with fewer than two
            quantiles.
        ax: matplotlib axes to draw on, one for each name. By default a new figure is made.

    Returns:
        An array of the axes, one for each name.
    """
    expect(result, StateSummary, "filter, smooth or forecast")
    every = result._names.shown or (list(result.mean) if isinstance(result.mean, dict) else ())
    shown = every if names is None else [names] if isinstance(names, str) else names
    if not shown:
        raise ValueError("The states have no names. Give the model `state_names`, or use `bands`.")
    size = (8, 0.6 + 1.7 * len(shown))
    ax = np.ravel(new_axes(ax, len(shown), figsize=size, sharex=True, squeeze=False))
    if len(ax) != len(shown):
        raise ValueError(f"`ax` must hold {len(shown)} axes, got {len(ax)}.")
    for own, name in zip(ax, shown, strict=True):
        bands(result, component=name, level=level, observations=False, ax=own)
        if own is not ax[0]:
            own.get_legend().remove()
    return ax


def probabilities(
    result: StateSummary,
    *,
    names: Sequence[str] | None = None,
    times: Sized | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the probability of each regime over time, as areas that are stacked up to 1.

    Args:
        result: a result of `smcjax.filter` or `smcjax.smooth`, for a state with finitely many
            values.
        names: the legend's name for each value of the state; by default the value.
        times: the horizontal position of each step; by default the result's index.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    expect(result, StateSummary, "filter or smooth")
    if result.probabilities is None or result.probabilities.ndim != 2:
        raise ValueError(
            "This picture needs the probabilities of one run of FiniteState over several steps. "
            "For a part of the state that is 0 or 1, draw its mean."
        )
    chances = np.asarray(result.probabilities).T
    names = [f"state {label}" for label in result._state_labels()] if names is None else names
    if len(names) != len(chances):
        raise ValueError(f"`names` has {len(names)} entries for {len(chances)} states.")
    x, ax = positions(result.index if times is None else times, chances.shape[1]), new_axes(ax)
    ax.stackplot(x, chances, labels=names, alpha=0.8)
    ax.set(ylabel="probability", ylim=(0, 1))
    ax.margins(x=0)
    over_time(ax, x, times is None and result.index is None)
    # The areas fill the axes, so a legend inside would hide some.
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def ess(result: FilterResult, *, times: Sized | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the effective sample size, with a mark at each step that was entered by resampling.

    Args:
        result: a result of `smcjax.filter` with a particle method.
        times: the horizontal position of each step; by default the result's index.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    expect(result, FilterResult, "filter")
    if result.ess is None:
        raise ValueError("This result has no effective sample size. Filter with a particle method.")
    sizes, ax = one_component(result.ess, None, 1), new_axes(ax)
    x = positions(result.index if times is None else times, len(sizes))
    ax.plot(x, sizes, linewidth=1, label="ESS")
    if result.resampled is not None and np.any(result.resampled):
        marked = x[np.asarray(result.resampled)]
        along_the_bottom = {"transform": ax.get_xaxis_transform(), "color": "C3"}
        ax.plot(marked, np.full(len(marked), 0.03), "|", label="resampled", **along_the_bottom)
    ax.set(ylabel="effective sample size", ylim=(0, None))
    return over_time(ax, x, times is None and result.index is None)


def simulations(
    result: Simulation,
    y: Sized | None = None,
    *,
    component: Component = None,
    times: Sized | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw simulated observations as thin lines, with their median, over the data.

    Args:
        result: a result of `smcjax.simulate` under `vmap`, with a leading axis of draws.
        y: data to draw as points.
        component: the index of the entry to draw, for a vector observation.
        times: the horizontal position of each step; by default the index of `y`.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    expect(result, Simulation, "simulate")
    if result.observations.ndim < 2:
        raise ValueError("Give many simulations: jax.vmap(lambda key: simulate(...))(keys).")
    paths, ax = one_component(result.observations, component, 2), new_axes(ax)
    index = read_index(y) if times is None else times
    x, faint = positions(index, paths.shape[1]), min(max(15 / len(paths), 0.05), 0.6)
    ax.plot(x, paths.T, color="C0", linewidth=0.7, alpha=faint)
    ax.plot(x, np.median(paths, axis=0), color="C0", label=f"median of {len(paths)} simulations")
    if y is not None:
        values = one_component(np.asarray(read_array(y, "y"), float), component, 1)
        if len(values) != len(x):
            raise ValueError(f"`y` has {len(values)} rows and the simulations have {len(x)} steps.")
        ax.plot(x, values, zorder=3, label="data", **(DATA_STYLE | {"markersize": 8}))
    ax.set_ylabel("observation")
    return over_time(ax, x, index is None)
