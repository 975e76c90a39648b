"""Pictures of results.

Each function takes matplotlib axes as `ax`, or makes some, and returns them. matplotlib is
optional, and is imported only then.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from smcjax.core.results import FilterResult, Simulation, SmoothResult, StateSummary
from smcjax.data.reading import read_array, read_index
from smcjax.experiments import Comparison, Profile
from smcjax.experiments.intervals import FEWEST_POINTS
from smcjax.inference.iterated import Traces
from smcjax.inference.tables import named_arrays
from smcjax.online import Forecast

__all__ = ["bands", "chains", "comparison", "ess", "pit", "profile", "simulations", "traces"]

_DATA_STYLE = {"color": "0.25", "marker": ".", "markersize": 4, "linestyle": "none"}
# Half the 95% points of χ² with one and two degrees of freedom.
_DROPS = (1.9207, 2.9957)
_MOST_ROWS = 12


def bands(
    result: StateSummary,
    y: Any = None,
    *,
    component: Any = None,
    level: float = 0.9,
    observations: bool | None = None,
    times: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: Any = None,
) -> Any:
    """The mean and bands of a filtered, smoothed or forecast law, over the data and its dates.

    Bands join the result's quantiles in pairs, from the outside in. A result without any gets the
    Gaussian band of `level` from its variance.

    Args:
        y: data to draw as points. A forecast is drawn after them.
        component: an index into a vector state, or a function that picks an array out of the state.
            An index applies to `y` too, if that has as many columns.
        observations: draw a forecast's observations, not its states; by default if `y` is given.
        times: the horizontal position of each of the result's steps; by default its index.
    """
    _expect(result, StateSummary, "filter, smooth or forecast")
    ahead = isinstance(result, Forecast)
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie strictly between 0 and 1, got {level}.")
    if observations and not ahead:
        raise ValueError("Only a forecast holds the law of observations. Leave `observations` out.")
    observed = ahead and (y is not None if observations is None else observations)
    mean, variance, quantiles = (
        getattr(result, "observation_" * observed + name)
        for name in ("mean", "variance", "quantiles")
    )
    centre, ax = _component(mean, component, 1), _axes(ax)
    past = None if y is None else _data_positions(y)
    x = _positions(result.index if times is None else times, len(centre))
    if past is not None and not ahead:
        if len(past) != len(x):
            raise ValueError(f"`y` has {len(past)} rows and the result has {len(x)} steps.")
        past = x = past if times is None and result.index is None else x
    elif past is not None and times is None and result.index is None:
        past, x = np.arange(len(past)), len(past) + x
    if y is not None:
        values = np.asarray(read_array(y, "y"), float)
        if not callable(component) and values.shape[1:] == mean.shape[1:]:
            values = _component(values, component, 1)
        points = ax.plot(past, values.reshape(len(values), -1), zorder=3, **_DATA_STYLE)
        points[0].set_label("data")

    kind = "forecast" if ahead else "smoothed" if isinstance(result, SmoothResult) else "filtered"
    marker = "o" if len(x) == 1 else None
    (line,) = ax.plot(x, centre, color=color, marker=marker, label=label or f"{kind} mean")
    if len(result.levels) > 1:
        order, values = np.argsort(result.levels), _component(quantiles, component, 2)
        pairs = list(zip(order, order[::-1], strict=True))[: len(order) // 2]
        spans = [
            (values[:, a], values[:, b], f"{100 * result.levels[a]:g}–{100 * result.levels[b]:g}%")
            for a, b in pairs
        ]
    else:
        half = NormalDist().inv_cdf(0.5 + level / 2) * np.sqrt(_component(variance, component, 1))
        spans = [(centre - half, centre + half, f"{100 * level:g}% (Gaussian)")]
    for depth, (lower, upper, name) in enumerate(spans):
        style = {
            "color": line.get_color(),
            "alpha": 0.2 + 0.1 * depth,
            "linewidth": 3 * bool(marker),
        }
        ax.fill_between(x, lower, upper, label=name, **style)
    ax.set_ylabel("observation" if observed else "state" if y is None else "state and data")
    return _over_time(ax, x, times is None and result.index is None)


def ess(result: FilterResult, *, times: Any = None, ax: Any = None) -> Any:
    """The effective sample size, with a mark at each step that was entered by resampling."""
    _expect(result, FilterResult, "filter")
    if result.ess is None:
        raise ValueError("This result has no effective sample size. Filter with a particle method.")
    sizes, ax = _component(result.ess, None, 1), _axes(ax)
    x = _positions(result.index if times is None else times, len(sizes))
    ax.plot(x, sizes, linewidth=1, label="ESS")
    if result.resampled is not None and np.any(result.resampled):
        marked = x[np.asarray(result.resampled)]
        along_the_bottom = {"transform": ax.get_xaxis_transform(), "color": "C3"}
        ax.plot(marked, np.full(len(marked), 0.03), "|", label="resampled", **along_the_bottom)
    ax.set(ylabel="effective sample size", ylim=(0, None))
    return _over_time(ax, x, times is None and result.index is None)


def comparison(result: Comparison, *, exact: float | None = None, ax: Any = None) -> Any:
    """A box plot of each method's log-likelihoods, with a line at the `exact` value if given."""
    _expect(result, Comparison, "compare")
    ax, labels = _axes(ax), []
    for name, seconds, failed in zip(result.names, result.time, result.n_failed, strict=True):
        labels.append(f"{name}\n{1e3 * seconds:.3g} ms" + (f", {failed} failed" if failed else ""))
    finite = [runs[np.isfinite(runs)] for runs in result.log_likelihood]
    ax.boxplot(finite, orientation="horizontal", tick_labels=labels, flierprops={"markersize": 3})
    if exact is not None:
        ax.axvline(exact, color="C0", linestyle="--", linewidth=1, label="exact")
        ax.legend()
    ax.set(xlabel="log-likelihood", ylim=(len(labels) + 0.5, 0.5))
    ax.ticklabel_format(axis="x", useOffset=False)
    return ax


def profile(result: Profile, *, ax: Any = None) -> Any:
    """A curve over one parameter or contours over two. A maximised one shows its 95% cut-off.

    For a noisy likelihood that is the cut-off of `Profile.interval`, under its smoothed curve.
    """
    _expect(result, Profile, "profile")
    values = np.ma.masked_invalid(np.asarray(result.log_likelihood))
    if values.ndim > 2 or values.ndim != len(result.names) or values.count() == 0:
        raise ValueError("A picture needs one or two parameters, one data set and a finite value.")
    ax, maximised = _axes(ax), result.converged is not None
    orders = [np.argsort(grid) for grid in result.grids]
    grids = [np.asarray(grid)[order] for grid, order in zip(result.grids, orders, strict=True)]
    values, title = values[np.ix_(*orders)], "profile " * maximised + "log-likelihood"
    cut = values.max() - _DROPS[values.ndim - 1]
    if values.ndim == 2:
        filled = ax.contourf(*grids, values.T, levels=16)
        ax.figure.colorbar(filled, ax=ax, label=title).formatter.set_useOffset(False)
        best = np.unravel_index(values.argmax(), values.shape)
        ax.plot(grids[0][best[0]], grids[1][best[1]], "k+")
        if maximised:
            ax.contour(*grids, values.T, [cut], colors="k", linestyles="--")
        ax.set(xlabel=result.names[0], ylabel=result.names[1])
        return ax
    (line,) = ax.plot(grids[0], values, marker=".")
    runs = np.asarray(result.runs.log_likelihood)[orders[0]]
    if runs.shape[1] > 1:
        ax.plot(grids[0], runs, ".", color=line.get_color(), alpha=0.25, markersize=3)
    if maximised:
        if values.count() >= FEWEST_POINTS and (result._noisy or np.any(runs.std(axis=1) > 0.05)):
            found = result.interval()
            cut = found.curve.max() - found.drop
            line.set_linestyle("none")
            ax.plot(found.grid, found.curve, color=line.get_color(), label="smoothed")
        ax.axhline(cut, color="0.4", linestyle="--", linewidth=1, label="95% cut-off")
        ax.legend()
    ax.set(xlabel=result.names[0], ylabel=title)
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def chains(result: Any, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Each parameter's traces and histograms, a colour to a chain, on axes shaped (parameter, 2).

    Args:
        result: from `sample_posterior`, or a dict of arrays shaped (chain, draw, ...).
        names: the parameters or entries to show, such as "coefficients[1]"; by default all.
    """
    samples = getattr(result, "samples", result)
    _expect(samples, Mapping, "sample_posterior")
    draws = _chosen(samples, names, ax)
    shown = list(draws)
    if ax is None:
        size = (8, 0.4 + 1.5 * len(shown))
        ax = _axes(
            None, len(shown), 2, figsize=size, width_ratios=(4, 1), sharey="row", squeeze=False
        )
    if np.size(ax) != 2 * len(shown):
        raise ValueError(f"`ax` must hold {len(shown)} rows of two axes, got {np.shape(ax)}.")
    for name, (trace, margin) in zip(shown, np.reshape(ax, (-1, 2)), strict=True):
        edges = np.histogram_bin_edges(draws[name][np.isfinite(draws[name])], 30)
        for chain in draws[name]:
            (line,) = trace.plot(chain, linewidth=0.5, alpha=0.8)
            margin.hist(
                chain, edges, histtype="step", orientation="horizontal", color=line.get_color()
            )
        trace.set_ylabel(name)
        margin.set_xticks([])
    trace.set_xlabel("draw")
    return ax


def traces(result: Any, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """The log-likelihood and each parameter over the iterations, a line for each start.

    Args:
        result: from `iterated_filter`, or from a `fit` that used it.
        names: as for `chains`.
        ax: one for the log-likelihood, and one for each parameter.
    """
    found: Any = getattr(result, "traces", None)
    if not isinstance(found, Traces):
        raise TypeError("This picture needs a result of iterated_filter, or of a fit that used it.")
    heights = np.ma.masked_invalid(np.asarray(found.log_likelihood))
    lines = _chosen(found.parameters, names, ax)
    ax = _axes(ax, len(lines) + 1, figsize=(8, 1.9 + 1.5 * len(lines)), sharex=True)
    if np.size(ax) != len(lines) + 1:
        raise ValueError(f"`ax` must hold {len(lines) + 1} axes, got {np.size(ax)}.")
    first, *others = np.ravel(ax)
    first.plot(np.arange(1, heights.shape[1] + 1), heights.T, linewidth=0.8)
    first.set_ylabel("log-likelihood")
    if (late := heights[:, heights.shape[1] // 2 :]).count():
        # The first passes can be thousands of nats lower, and would flatten the rest.
        depth = max(4 * (heights.max() - np.ma.median(late)), 10)
        first.set_ylim(max(heights.min(), heights.max() - depth), heights.max() + depth / 20)
    for own, (name, values) in zip(others, lines.items(), strict=True):
        own.plot(values.T, linewidth=0.8)
        own.set_ylabel(name)
    others[-1].set_xlabel("iteration")
    return ax


def simulations(
    result: Simulation, y: Any = None, *, component: Any = None, times: Any = None, ax: Any = None
) -> Any:
    """Simulated observations as thin lines, with their median, over the data.

    Args:
        result: from `simulate` under `vmap`, with a leading axis of draws.
        y: data to draw as points.
        component: an index into a vector observation.
        times: the horizontal position of each step; by default the index of `y`.
    """
    _expect(result, Simulation, "simulate")
    if result.observations.ndim < 2:
        raise ValueError("Give many simulations: jax.vmap(lambda key: simulate(...))(keys).")
    paths, ax = _component(result.observations, component, 2), _axes(ax)
    index = read_index(y) if times is None else times
    x, faint = _positions(index, paths.shape[1]), min(max(5 / len(paths), 0.05), 0.6)
    ax.plot(x, paths.T, color="C0", linewidth=0.7, alpha=faint)
    ax.plot(x, np.median(paths, axis=0), color="C0", label=f"median of {len(paths)} simulations")
    if y is not None:
        values = _component(np.asarray(read_array(y, "y"), float), component, 1)
        if len(values) != len(x):
            raise ValueError(f"`y` has {len(values)} rows and the simulations have {len(x)} steps.")
        ax.plot(x, values, zorder=3, label="data", **(_DATA_STYLE | {"markersize": 8}))
    ax.set_ylabel("observation")
    return _over_time(ax, x, index is None)


def pit(values: Any, *, component: Any = None, bins: int = 10, ax: Any = None) -> Any:
    """A histogram of the values of `smcjax.pit`, over the range that holds 95% of uniform bars.

    A U says that the predictions are too narrow, a hump too wide, and a slope that they are biased.
    """
    values = _component(np.asarray(values), component, 1)
    values = values[~np.isnan(values)]
    if len(values) == 0 or values.min() < 0 or values.max() > 1:
        raise ValueError("`values` must hold numbers from 0 to 1, as smcjax.pit returns.")
    ax, half = _axes(ax), 1.96 * np.sqrt((bins - 1) / len(values))
    ax.hist(values, np.linspace(0, 1, bins + 1), density=True, edgecolor="white", alpha=0.8)
    ax.axhspan(max(1 - half, 0), 1 + half, color="0.3", alpha=0.2, lw=0, label="95% if calibrated")
    ax.axhline(1, color="0.3", linewidth=1)
    ax.set(xlabel="probability integral transform", ylabel="density", xlim=(0, 1))
    ax.legend(loc="lower center")
    return ax


def _chosen(samples: Mapping[str, Any], names: Sequence[str] | None, ax: Any) -> dict[str, Any]:
    """The entries that `names` picks, out of arrays with two leading axes."""
    every = {
        name + (str(list(entry)) if entry else ""): array[:, :, *entry]
        for name, array in named_arrays(samples).items()
        for entry in np.ndindex(array.shape[2:])
    }
    shown = list(every) if names is None else []
    for name in [names] if isinstance(names, str) else names or ():
        if not (matches := [label for label in every if name in (label, label.split("[")[0])]):
            raise ValueError(f"`names` has {name!r}, but the parameters are {list(every)}.")
        shown += matches
    if ax is None and len(shown) > _MOST_ROWS:
        raise ValueError(f"There are {len(shown)} parameters. Pick a few with `names`.")
    return {name: every[name] for name in shown}


def _expect(result: Any, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"This picture needs a result of {source}, got {type(result).__name__}.")


def _axes(ax: Any, *grid: int, **options: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("smcjax.plot needs matplotlib: pip install 'smcjax[plot]'.") from error
    options.setdefault("figsize", (8, 3.5))
    return plt.subplots(*grid, layout="constrained", **options)[1]


def _component(table: Any, component: Any, n_leading: int) -> np.ndarray:
    """One component of a state, behind its leading axes."""
    if callable(component):
        table, component = component(table), None
    if not hasattr(table, "shape"):
        raise ValueError("The state is a pytree. Pass component=lambda state: state[...].")
    table = np.asarray(table)
    if component is not None and table.ndim > n_leading:
        table = table[..., *np.atleast_1d(component)]
    if table.ndim < n_leading or np.prod(table.shape[n_leading:]) != 1:
        raise ValueError(
            f"A picture needs one number a step, got shape {table.shape}. Pick one with "
            "`component`, of one run over several steps."
        )
    return table.reshape(table.shape[:n_leading])


def _positions(index: Any, length: int) -> Any:
    if index is None:
        return np.arange(length)
    if len(index) != length:
        raise ValueError(f"`times` has {len(index)} entries for {length} steps.")
    return np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)


def _data_positions(y: Any) -> Any:
    return _positions(read_index(y), len(y))


def _over_time(ax: Any, x: np.ndarray, counted: bool) -> Any:
    if x.dtype.kind == "M" or hasattr(x[0], "toordinal"):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif counted:
        ax.set_xlabel("step")
    ax.legend(fontsize="small")
    return ax
