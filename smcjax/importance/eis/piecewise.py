"""The piecewise log-linear sampler (DeJong et al., 2009, section 4.2)."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from smcjax.core.trees import is_traced
from smcjax.data.options import check_count
from smcjax.importance.eis.kernels import Integrand, Kernel
from smcjax.importance.eis.regression import Fit, Scalar, Values, r_squared
from smcjax.runtime.random.noise import Noise

# The ε of the paper: the mass left beyond the outermost moving nodes.
_TAIL = 1e-4
# How far below its peak the log kernel may fall. The floor keeps the whole interval covered.
_DEPTH = 60.0
_FLAT = 1e-4


class PiecewiseKernel(Kernel):
    """A sampler on an interval whose log density is linear between nodes.

    Pass it to `efficient_importance_sampling`, which moves the nodes until they cut the mass into
    equal parts (DeJong et al., 2009, section 4.2). It takes any number of modes, if the first, even
    grid sees them.

    Args:
        lower, upper: the ends of the interval, which must hold all of the integrand.
        n_intervals: the number of parts of equal mass. Two more hold the tails.

    Attributes:
        nodes: the grid, ends included.
        log_heights: the log density at the nodes.
    """

    nodes: Float[Array, " node"]
    log_heights: Float[Array, " node"]

    def __init__(self, lower: ArrayLike, upper: ArrayLike, n_intervals: int = 100) -> None:
        check_count("n_intervals", n_intervals, minimum=2)
        lower, upper = jnp.asarray(lower, float), jnp.asarray(upper, float)
        width = upper - lower
        if width.ndim or not (is_traced(width) or 0 < width < jnp.inf):
            raise ValueError(
                f"PiecewiseKernel needs finite scalars with lower < upper, got {lower} and {upper}."
            )
        self.nodes = jnp.linspace(lower, upper, n_intervals + 3)
        self.log_heights = jnp.full(n_intervals + 3, -jnp.log(width))

    def through(self, nodes: Values, integrand: Integrand) -> Self:
        """The sampler that interpolates the log integrand at these nodes."""
        heights = integrand(nodes)
        peak = heights.max()
        heights = jnp.maximum(heights - jnp.where(peak == -jnp.inf, 0, peak), -_DEPTH)

        # A chord to a distant end would starve the tail; the slope next to it does not.
        def end(last: int, inner: int, further: int) -> Array:
            gap = jnp.abs(nodes[inner] - nodes[further])
            slope = jnp.minimum(heights[inner] - heights[further], 0) / jnp.where(gap > 0, gap, 1)
            onward = heights[inner] + slope * jnp.abs(nodes[last] - nodes[inner])
            return jnp.maximum(heights[last], jnp.where(slope < 0, onward, -_DEPTH))[None]

        heights = jnp.concatenate([end(0, 1, 2), heights[1:-1], end(-1, -2, -3)])
        heights = heights - jnp.log(_masses(nodes, heights).sum())
        return eqx.tree_at(lambda k: (k.nodes, k.log_heights), self, (nodes, heights))

    def quantiles(self, levels: Values) -> tuple[Values, Values]:
        """The inverse of the distribution function (43), and the log density there."""
        masses = _masses(self.nodes, self.log_heights)
        cumulative = jnp.cumsum(masses)
        levels = levels * cumulative[-1]
        part = jnp.minimum(jnp.searchsorted(cumulative, levels), len(masses) - 1)
        mass, rise = masses[part], jnp.diff(self.log_heights)[part]
        beyond = jnp.clip((cumulative[part] - levels) / jnp.where(mass > 0, mass, 1), 0, 1)
        # Measure from the higher end of the part, so that nothing overflows.
        share, flat = jnp.where(rise > 0, beyond, 1 - beyond), jnp.abs(rise) < _FLAT
        fall = jnp.where(flat, 1, jnp.abs(rise))
        curved = -jnp.log(1 - share + share * jnp.exp(-fall)) / fall
        curved = jnp.where(
            fall < 1, -jnp.log1p(share * jnp.expm1(-jnp.minimum(fall, 1))) / fall, curved
        )
        along = jnp.where(flat, share - jnp.abs(rise) * share * (1 - share) / 2, curved)
        along = jnp.where(rise > 0, 1 - along, along)
        points = self.nodes[part] + along * jnp.diff(self.nodes)[part]
        return points, self.log_heights[part] + along * rise

    def regrid(self, integrand: Integrand) -> Self:
        """Move each node halfway to its quantile (45). Whole moves collapse on a narrow peak."""
        levels = jnp.linspace(_TAIL, 1 - _TAIL, len(self.nodes) - 2)
        inner = (self.nodes[1:-1] + self.quantiles(levels)[0]) / 2
        return self.through(self.nodes.at[1:-1].set(inner), integrand)

    def refined(self, integrand: Integrand, n_intervals: int, power: float = 1.0) -> Self:
        """Add nodes of equal mass (45) and keep the old ones, which may mark a faint mode.

        The mass is that of the sampler to this power. A small one searches widely around a peak.
        """
        flatter = eqx.tree_at(lambda k: k.log_heights, self, power * self.log_heights)
        added = flatter.quantiles(jnp.linspace(_TAIL, 1 - _TAIL, n_intervals + 1))[0]
        return self.through(jnp.sort(jnp.concatenate([self.nodes, added])), integrand)

    def draw(self, noise: Noise, n: int) -> tuple[Values, Values]:
        return self.quantiles(noise.uniform((n,)))[0], jnp.full(n, 1 / n)

    def log_density(self, x: Scalar) -> Scalar:
        return jnp.interp(x, self.nodes, self.log_heights, left=-jnp.inf, right=-jnp.inf)

    def fit(self, integrand: Integrand, noise: Noise, n: int | None, max_iterations: int) -> Fit:
        """Takes `max_iterations` passes, which keeps the result continuous in the integrand. It
        has converged if no part's mass is over twice its due. R² is that at the parts' medians."""
        start = self.through(self.nodes, integrand)
        kernel, _ = jax.lax.scan(
            lambda kernel, _: (kernel.regrid(integrand), None), start, length=max_iterations
        )
        n_parts = len(self.nodes) - 3
        converged = _masses(kernel.nodes, kernel.log_heights).max() < 2 / n_parts
        return kernel.as_fit(integrand, n_parts, max_iterations)._replace(converged=converged)

    def as_fit(self, integrand: Integrand, n_points: int, n_iterations: int) -> Fit:
        points, fitted = self.quantiles((jnp.arange(n_points, dtype=float) + 0.5) / n_points)
        actual = integrand(points)
        explained = r_squared(actual, actual - fitted)
        return Fit(self, explained, jnp.array(True), jnp.array(False), jnp.int32(n_iterations))


def scattered(n: int) -> Values:
    """n points of [0, 1), of which every run is evenly spread: multiples of the golden ratio."""
    return jnp.asarray(np.arange(n) * (5**0.5 - 1) / 2 % 1, float)


def _masses(nodes: Values, log_heights: Values) -> Values:
    """The integral over each part (41), with a series where the slope vanishes."""
    fall = jnp.abs(jnp.diff(log_heights))
    safe = jnp.where(fall < _FLAT, 1, fall)
    mean = jnp.where(fall < _FLAT, 1 - fall / 2 + fall**2 / 6, -jnp.expm1(-safe) / safe)
    return jnp.diff(nodes) * jnp.exp(jnp.maximum(log_heights[:-1], log_heights[1:])) * mean
