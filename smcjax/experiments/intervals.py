"""A confidence interval from a noisy profile (Ionides, Bretó, Park, Smith and King, 2017).

The profile is smoothed by local quadratics. Its noise makes the place of their maximum uncertain,
and the cut-off is lowered until the interval allows for that as well as for the statistical error.
A profile is the same on any scale of its parameter, so it is fitted on one that suits its grid.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from smcjax.core.status import warn_caller

FEWEST_POINTS = 5
# In nats below the top: further points say little about the interval, and distort the quadratics.
_DEPTH = 12.0
_N_NODES = 2001
# In nats: two splines that differ by less are as good as exact, and by more than `_COARSE` no use.
_FINE, _COARSE = 0.01, 0.5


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


class _Scale(NamedTuple):
    """An increasing map of the parameter, and its inverse."""

    forward: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]


def _scales(values: np.ndarray) -> list[_Scale]:
    """The parameter's own first, and then those that reach all these values."""
    unit = np.abs(values[values != 0]).min()
    scales = [
        _Scale(np.positive, np.positive),
        _Scale(np.log, np.exp),
        _Scale(np.sqrt, np.square),
        _Scale(special.logit, special.expit),
        _Scale(np.arctanh, np.tanh),
        # A logarithm, for a grid that also holds 0.
        _Scale(lambda v: np.arcsinh(v / unit), lambda z: unit * np.sinh(z)),
    ]
    with np.errstate(invalid="ignore", divide="ignore"):
        return [scale for scale in scales if np.isfinite(scale.forward(values)).all()]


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
    scale = _most_even(distinct) if noisy else _smoothest(values, heights)
    places = scale.forward(values)
    grid = np.linspace(places.min(), places.max(), _N_NODES)
    fit = _smoothed if noisy else _interpolated
    curve, top, curvature, slope_error = fit(places, heights, grid)
    standard_error = curvature**-0.5 if curvature else np.inf
    error = slope_error and slope_error * standard_error**2
    # A top at the end of the grid does not move with the noise.
    ratio = error / standard_error if curvature and 0 < top < len(grid) - 1 else 0
    drop = stats.chi2.ppf(level, 1) / 2 * (1 + ratio**2)
    stretch = np.gradient(values_at := scale.back(grid), grid, edge_order=2)[top]
    grid, standard_error, error = values_at, stretch * standard_error, stretch * error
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


def _most_even(distinct: np.ndarray) -> _Scale:
    """The scale on which the grid was laid out. Noise would hide which one fits best."""
    scales = _scales(distinct)
    spreads = [np.log(np.diff(scale.forward(distinct))).std() for scale in scales]
    return scales[0 if spreads[0] < min(spreads) + 0.5 else int(np.argmin(spreads))]


def _smoothest(values: np.ndarray, heights: np.ndarray) -> _Scale:
    scales = _scales(values)
    errors = [_spline(scale.forward(values), heights)[1] for scale in scales]
    return scales[0 if errors[0] < _FINE else int(np.argmin(errors))]


def _spline(places: np.ndarray, heights: np.ndarray) -> tuple[interpolate.CubicSpline, float]:
    """A spline through the points around the top, and how far one of another degree is from it."""
    places, rows = np.unique(places, return_index=True)
    heights = heights[rows]
    # A cliff far from the top would make the whole spline ring.
    near = np.flatnonzero(heights >= min(heights.max() - _DEPTH, np.sort(heights)[-FEWEST_POINTS]))
    first, last = near[[0, -1]]
    first, last = max(first - (heights[first] > heights.max() - _DEPTH / 2), 0), last + 1
    last += heights[last - 1] > heights.max() - _DEPTH / 2
    places, heights = places[first:last], heights[first:last]
    cubic = interpolate.CubicSpline(places, heights, extrapolate=False)
    nodes = np.linspace(places[:-1], places[1:], 9)
    both = np.stack([cubic(nodes), interpolate.make_interp_spline(places, heights, 4)(nodes)])
    return cubic, np.ptp(both, axis=0)[both.max(axis=0) > heights.max() - _DEPTH / 4].max()


def _interpolated(places: np.ndarray, heights: np.ndarray, grid: np.ndarray) -> _Curve:
    """Smoothing would only distort a profile that has no noise."""
    spline, error = _spline(places, heights)
    distinct, rows = np.unique(places, return_index=True)
    monotone = interpolate.PchipInterpolator(distinct, heights[rows])
    if error > _COARSE:
        spline = monotone
        warn_caller(
            "The profile's points are too far apart to tell its shape between them, so the "
            "interval is rough. Give `over` a finer grid around the top.",
            RuntimeWarning,
        )
    top = int((curve := np.where(np.isnan(own := spline(grid)), monotone(grid), own)).argmax())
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
