"""A confidence interval from a noisy profile (Ionides, Bretó, Park, Smith and King, 2017).

The profile is smoothed by local quadratics. Its noise makes the place of their maximum uncertain,
and the cut-off is lowered until the interval allows for that as well as for the statistical error.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats

FEWEST_POINTS = 5
# In nats below the top: further points say little about the interval, and distort the quadratics.
_DEPTH = 12.0
_N_NODES = 2001


class Interval(NamedTuple):
    """A confidence interval that allows for Monte Carlo error.

    Attributes:
        lower: NaN if the grid ends before the profile has fallen far enough. So is `upper`.
        estimate: where the smoothed profile has its top.
        standard_error: the statistical one, from the curvature there.
        monte_carlo_error: of `estimate`.
        drop: how far below its top the profile is cut. Without noise, 1.92 at the 95% level.
        grid: many values of the parameter, and `curve` the smoothed profile at them.
    """

    lower: float
    upper: float
    estimate: float
    standard_error: float
    monte_carlo_error: float
    drop: float
    grid: np.ndarray
    curve: np.ndarray

    def __repr__(self) -> str:
        numbers = zip(self._fields[:-2], self, strict=False)
        return f"Interval({', '.join(f'{name}={value:.4g}' for name, value in numbers)})"


class _Curve(NamedTuple):
    """Heights on a grid, and at their `top` minus the second derivative and the slope's error."""

    heights: np.ndarray
    top: int
    curvature: float
    slope_error: float


def adjusted_interval(
    values: np.ndarray, heights: np.ndarray, level: float, noisy: bool = True
) -> Interval:
    """The interval from a profile's points, widened for their scatter if they are `noisy`."""
    values, heights = values[np.isfinite(heights)], heights[np.isfinite(heights)]
    if len(distinct := np.unique(values)) < FEWEST_POINTS:
        raise ValueError(
            f"An interval needs a finite log-likelihood at {FEWEST_POINTS} or more values, and "
            f"the profile has {len(distinct)}. Give `over` a finer grid."
        )
    grid = np.linspace(values.min(), values.max(), _N_NODES)
    curve, top, curvature, slope_error = (_smoothed if noisy else _interpolated)(
        values, heights, grid
    )
    standard_error = curvature**-0.5 if curvature else np.inf
    error = slope_error and slope_error * standard_error**2
    # A top at the end of the grid does not move with the noise.
    ratio = error / standard_error if curvature and 0 < top < len(grid) - 1 else 0
    drop = stats.chi2.ppf(level, 1) / 2 * (1 + ratio**2)
    inside = np.flatnonzero(curve >= curve.max() - drop)[[0, -1]]
    ends = np.where(inside == [0, len(grid) - 1], np.nan, grid[inside])
    if np.isnan(ends).any():
        warnings.warn(
            f"The profile has not fallen by {drop:.2f} where its grid ends, so the interval has no "
            f"{'lower' if np.isnan(ends[0]) else 'upper'} end there. Widen the grid, unless it "
            "reaches the parameter's bound.",
            RuntimeWarning,
            stacklevel=3,
        )
    lower, upper = ends.tolist()
    return Interval(
        lower, upper, float(grid[top]), standard_error, float(error), float(drop), grid, curve
    )


def _interpolated(values: np.ndarray, heights: np.ndarray, grid: np.ndarray) -> _Curve:
    """Smoothing would only distort a profile that has no noise."""
    distinct, places = np.unique(values, return_index=True)
    spline = interpolate.CubicSpline(distinct, heights[places])
    top = int((curve := spline(grid)).argmax())
    return _Curve(curve, top, max(-float(spline(grid[top], 2)), 0), 0.0)


def _smoothed(values: np.ndarray, heights: np.ndarray, grid: np.ndarray) -> _Curve:
    near = heights >= min(heights.max() - _DEPTH, np.sort(heights)[-FEWEST_POINTS])

    def residuals(n_neighbours: int) -> tuple[np.ndarray, np.ndarray]:
        hat = _smoother(values, values, n_neighbours)[:, 0]
        return (heights - hat @ heights)[near], (np.eye(len(values)) - hat)[near]

    def cross_validation(n_neighbours: int) -> float:
        left, operator = residuals(n_neighbours)
        return np.mean((left / np.maximum(np.diagonal(operator[:, near]), 1e-6)) ** 2)

    # A narrower smoothing can win by chance, and then follows the noise.
    fewest = max(FEWEST_POINTS, math.ceil(0.6 * len(np.unique(values[near]))))
    # Of the smoothings that predict about as well as the best, the widest is the steadiest.
    scores = {k: cross_validation(k) for k in range(fewest, len(np.unique(values)) + 1)}
    n_neighbours = max(k for k, score in scores.items() if score <= 2 * min(scores.values()))
    smoother = _smoother(grid, values, n_neighbours)
    curve = smoother[:, 0] @ heights
    # The curve ripples as points enter its window. Where the quadratics are level is steadier.
    rising, top = smoother[:, 1] @ heights > 0, int(curve.argmax())
    if len(level := np.flatnonzero(rising[:-1] & ~rising[1:])):
        top = int(level[curve[level].argmax()])
    left, operator = residuals(n_neighbours)
    noise = np.sqrt((left**2).sum() / (operator**2).sum())
    curvature = max(-2 * float(smoother[top, 2] @ heights), 0)
    return _Curve(curve, top, curvature, float(noise * np.linalg.norm(smoother[top, 1])))


def _smoother(places: np.ndarray, values: np.ndarray, n_neighbours: int) -> np.ndarray:
    """(place, 3, value): the weights that give the coefficients of each place's quadratic."""
    distances = np.sort(np.abs(np.unique(values)[None] - places[:, None]), axis=1)
    reach = 1.1 * distances[:, n_neighbours - 1, None]
    offsets = (values[None] - places[:, None]) / reach
    roots, powers = np.maximum(1 - np.abs(offsets) ** 3, 0) ** 1.5, np.arange(3)
    design = roots[..., None] * offsets[..., None] ** powers
    return np.linalg.pinv(design) * roots[:, None] / (reach**powers)[..., None]
