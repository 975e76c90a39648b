"""Pictures of likelihoods and parameters."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from smcjax.experiments.comparison import Comparison
from smcjax.experiments.intervals import FEWEST_POINTS
from smcjax.experiments.profiles import Profile
from smcjax.inference.if2.iterated import Traces
from smcjax.inference.tables import entry_label, named_arrays
from smcjax.plot.canvas import expect, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Half the 95% points of χ² with one and two degrees of freedom.
_DROPS = (1.9207, 2.9957)
_MOST_ROWS = 12


def comparison(
    result: Comparison, *, exact: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a box plot of each method's log-likelihoods, labelled with its time and failed runs.

    Args:
        result: a result of `smcjax.compare`.
        exact: the exact log-likelihood, if it is known, to mark with a line.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    expect(result, Comparison, "compare")
    ax, labels = new_axes(ax), []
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


def profile(result: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the log-likelihood as a curve over one parameter, or as contours over two.

    A maximised profile also shows its 95% cut-off. For a noisy likelihood over one parameter, that
    is the cut-off of `Profile.interval`, under its smoothed curve.

    Args:
        result: a result of `smcjax.profile` for one data set.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    expect(result, Profile, "profile")
    values = np.ma.masked_invalid(np.asarray(result.log_likelihood))
    if values.ndim > 2 or values.ndim != len(result.names) or values.count() == 0:
        raise ValueError("A picture needs one or two parameters, one data set and a finite value.")
    ax, maximised = new_axes(ax), result.converged is not None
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
        if values.count() >= FEWEST_POINTS and result._noisy:
            found = result.interval()
            cut = found.curve.max() - found.drop
            line.set_linestyle("none")
            ax.plot(found.grid, found.curve, color=line.get_color(), label="smoothed")
        ax.axhline(cut, color="0.4", linestyle="--", linewidth=1, label="95% cut-off")
        ax.legend()
    ax.set(xlabel=result.names[0], ylabel=title)
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def chains(result: object, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw each parameter's traces and histograms, with a colour for each chain.

    Args:
        result: a result of `smcjax.sample_posterior`, or a dict of arrays shaped (chain, draw,
            ...).
        names: the parameters or entries to show, such as "coefficients[1]"; by default all. A new
            figure has room for 12.
        ax: matplotlib axes to draw on, shaped (parameter, 2). By default a new figure is made.

    Returns:
        The axes, shaped (parameter, 2), with the traces on the left.
    """
    samples: Any = getattr(result, "samples", result)
    expect(samples, Mapping, "sample_posterior")
    draws = _chosen(samples, names, ax, getattr(result, "_entry_names", ()))
    shown = list(draws)
    if ax is None:
        size = (8, 0.4 + 1.5 * len(shown))
        ax = new_axes(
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


def traces(result: object, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw the log-likelihood and each parameter over the iterations, a line for each start.

    Args:
        result: a result of `smcjax.iterated_filter`, or of a `smcjax.fit` that used it.
        names: the parameters or entries to show, such as "coefficients[1]"; by default all. A new
            figure has room for 12.
        ax: matplotlib axes to draw on, one for the log-likelihood and one for each parameter. By
            default a new figure is made.

    Returns:
        The axes, with those of the log-likelihood first.
    """
    found = getattr(result, "traces", None)
    if not isinstance(found, Traces):
        raise TypeError("This picture needs a result of iterated_filter, or of a fit that used it.")
    heights = np.ma.masked_invalid(np.asarray(found.log_likelihood))
    lines = _chosen(found.parameters, names, ax, getattr(result, "_entry_names", ()))
    ax = new_axes(ax, len(lines) + 1, figsize=(8, 1.9 + 1.5 * len(lines)), sharex=True)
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


def _chosen(
    samples: Mapping[str, PyTree], names: Sequence[str] | None, ax: object, entry_names: Any
) -> dict[str, np.ndarray]:
    """The entries that `names` picks, out of arrays with two leading axes."""
    every, aliases = {}, {}
    for field, array in named_arrays(samples).items():
        for entry in np.ndindex(array.shape[2:]):
            label = entry_label(field, entry, entry_names)
            every[label] = array[:, :, *entry]
            # An entry that has a name still answers to its number.
            aliases[label] = label, entry_label(field, entry), label.split("[")[0]
    shown = list(every) if names is None else []
    for name in [names] if isinstance(names, str) else names or ():
        if not (matches := [label for label in every if name in aliases[label]]):
            raise ValueError(f"`names` has {name!r}, but the parameters are {list(every)}.")
        shown += matches
    if ax is None and len(shown) > _MOST_ROWS:
        raise ValueError(f"There are {len(shown)} parameters. Pick a few with `names`.")
    return {name: every[name] for name in shown}
