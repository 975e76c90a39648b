"""Pictures that check a model against its data."""

from collections.abc import Sized
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from smcjax.online.predictions import Predictions
from smcjax.plot.canvas import Component, expect, new_axes, one_component, over_time, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pit(
    values: Sized, *, component: Component = None, bins: int = 10, ax: "Axes | None" = None
) -> "Axes":
    """Draw a histogram of `smcjax.pit` values, over the range that holds 95% of uniform bars.

    A U says that the predictions are too narrow, a hump too wide, and a slope that they are biased.

    Args:
        values: the result of `smcjax.pit`. Values that are NaN are left out.
        component: the index of the series to draw, if there are several.
        bins: the number of bars.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    values = one_component(np.asarray(values), component, 1)
    values = values[~np.isnan(values)]
    if len(values) == 0 or values.min() < 0 or values.max() > 1:
        raise ValueError("`values` must hold numbers from 0 to 1, as smcjax.pit returns.")
    ax, half = new_axes(ax), 1.96 * np.sqrt((bins - 1) / len(values))
    ax.hist(values, np.linspace(0, 1, bins + 1), density=True, edgecolor="white", alpha=0.8)
    ax.axhspan(max(1 - half, 0), 1 + half, color="0.3", alpha=0.2, lw=0, label="95% if calibrated")
    ax.axhline(1, color="0.3", linewidth=1)
    ax.set(xlabel="probability integral transform", ylabel="density", xlim=(0, 1))
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])  # room for the legend
    ax.legend(loc="upper center")
    return ax


def diagnostics(
    result: Predictions, *, component: Component = None, lags: int = 24, ax: Any = None
) -> np.ndarray:
    """Draw the standardised residuals, their autocorrelations, and a normal quantile plot.

    Under the right model about 95% of the autocorrelations lie in the shaded range. Only the
    residuals of a Gaussian model should follow the line; for counts see `pit`.

    Args:
        result: a result of `smcjax.predictions`.
        component: the name or index of the series to draw, if there are several.
        lags: the most autocorrelations to show.
        ax: three matplotlib axes to draw on. By default a new figure is made.

    Returns:
        An array of the three axes.
    """
    expect(result, Predictions, "predictions")
    if isinstance(component, str) and component in result.series_names:
        component = result.series_names.index(component)
    residuals = one_component(result.residuals, component, 1)
    if (n := int((seen := np.isfinite(residuals)).sum())) < 3:
        raise ValueError(f"A picture needs three residuals or more, and there are {n}.")
    ax = np.ravel(new_axes(ax, 1, 3, figsize=(11, 3.2), width_ratios=(2, 1.2, 1)))
    if len(ax) != 3:
        raise ValueError(f"`ax` must hold three axes, got {len(ax)}.")
    x = positions(result.index, len(residuals))
    ax[0].plot(x, residuals, marker=".", markersize=3, linewidth=0.7, label="standardised residual")
    ax[0].axhspan(-1.96, 1.96, color="0.3", alpha=0.12, lw=0)
    over_time(ax[0], x, result.index is None)

    centred = np.where(seen, residuals - residuals[seen].mean(), 0)
    products = np.correlate(centred, centred, "full")[len(centred) - 1 :][: min(lags, n // 2) + 1]
    ax[1].bar(np.arange(1, len(products)), products[1:] / products[0], width=0.5)
    ax[1].axhspan(-1.96 / n**0.5, 1.96 / n**0.5, color="0.3", alpha=0.2, lw=0)
    ax[1].set(xlabel="lag", ylabel="autocorrelation")

    ax[2].plot(
        stats.norm.ppf((np.arange(n) + 0.5) / n), np.sort(residuals[seen]), ".", markersize=4
    )
    ax[2].axline((0, 0), slope=1, color="0.3", linewidth=1)
    ax[2].set(xlabel="normal quantile", ylabel="residual")
    return ax
