"""The slope and curvature of a noisy log-likelihood, by a polynomial regression on nearby values.

Where the data fix only a product of parameters, the likelihood has a ridge, which is seldom
straight. A polynomial along a straight line falls off that ridge, and so gives standard errors
that are several times too small. The regression therefore runs in a chart that bends with it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax.inference.survey import Matrix
from smcjax.inference.target import Position
from smcjax.runtime import linalg
from smcjax.runtime.host import matmul
from smcjax.runtime.least_squares import LeastSquares

# Up to this many coordinates, all cubic terms are fitted. A ridge has at most `_N_RIDGE` axes.
_MOST_CUBIC, _N_RIDGE = 5, 2


class Chart(NamedTuple):
    """Coordinates around `centre`, in rough standard errors.

    Attributes:
        root: its columns are the axes, from the longest to the shortest.
        bend: how far each axis is shifted by each product of two longer ones.
    """

    centre: Position
    root: Matrix
    bend: Float[Array, "size size size"]

    def place(self, position: Position) -> Position:
        straight = jnp.linalg.solve(self.root, position - self.centre)
        return straight - matmul(matmul(self.bend, straight), straight)

    def position(self, place: Position) -> Position:
        straight = place
        for _ in range(_N_RIDGE):
            straight = place + matmul(matmul(self.bend, straight), straight)
        return self.centre + matmul(self.root, straight)

    def moved(self, place: Position, reshape: Matrix, scales: Position) -> "Chart":
        """The chart at `place` with reshaped axes. None is longer than `scales`."""
        tangents = matmul(jax.jacfwd(self.position)(place), reshape)
        axes, lengths, _ = jnp.linalg.svd(tangents / scales[:, None])
        root = scales[:, None] * axes * jnp.minimum(lengths, 1)[None]
        old = jnp.linalg.solve(self.root, root)
        bend = jnp.einsum(
            "ak,kij,ib,jc->abc", jnp.linalg.inv(old), self.bend, old, old, precision="highest"
        )
        return Chart(self.position(place), root, bend * _may_bend(len(root)))


class Shape(NamedTuple):
    """At the centre of `chart`, and in its units.

    Attributes:
        bends: the eigenvalues of minus the Hessian, from the least; `axes` are its eigenvectors.
        slope_noise: the Monte Carlo covariance of `slope`.
    """

    chart: Chart
    slope: Position
    slope_noise: Matrix
    bends: Position
    bend_errors: Position
    axes: Matrix


def terms(size: int) -> list[tuple[int, ...]]:
    """The coordinates in each monomial. Cubic ones keep a skew from moving the maximum."""
    every = [t for k in range(4) for t in itertools.combinations_with_replacement(range(size), k)]
    return [t for t in every if len(t) < 3 or size <= _MOST_CUBIC or t[1] < _N_RIDGE]


def spread(size: int) -> float:
    """Of the points: narrow enough for a polynomial, and wide enough to see through noise."""
    return float(np.clip((1.5 / size) ** 0.5, 0.5, 0.7))


def local_shape(
    chart: Chart, points: Float[Array, "point size"], heights: Float[Array, " point"]
) -> Shape:
    """Points whose height is NaN are left out."""
    size = len(chart.centre)
    places = {term: place for place, term in enumerate(terms(size))}
    linear = np.arange(1, size + 1)

    def lookup(degree: int) -> np.ndarray:
        found = [places.get(tuple(sorted(t)), 0) for t in np.ndindex((size,) * degree)]
        return np.reshape(found, (size,) * degree)

    doubled = 1 + jnp.eye(size)

    def fit_in(_: int, state: tuple) -> tuple:
        chart, fitted, _ = state
        # Given the longer axes, the top along a shorter one lies at its slope over its curvature.
        stiffness = jnp.maximum(-2 * jnp.diagonal(fitted[lookup(2)]), 0.5)
        shift = fitted[lookup(3)] * doubled[None] / 2 / stiffness[:, None, None]
        chart = chart._replace(bend=chart.bend + jnp.clip(shift, -1, 1) * _may_bend(size))
        return chart, *_regress(jax.vmap(chart.place)(points), heights)

    blank = chart, jnp.zeros(len(places)), jnp.zeros((len(places),) * 2)
    chart, fitted, covariance = jax.lax.fori_loop(0, 4, fit_in, blank)
    bends, axes = jnp.linalg.eigh(-doubled * fitted[lookup(2)])

    def error(axis: Position) -> Array:
        share = jnp.zeros(len(places)).at[lookup(2)].add(doubled * jnp.outer(axis, axis))
        return jnp.sqrt(matmul(matmul(share, covariance), share))

    slope_noise = covariance[np.ix_(linear, linear)]
    return Shape(chart, fitted[linear], slope_noise, bends, jax.vmap(error)(axes.T), axes)


def _may_bend(size: int) -> np.ndarray:
    shifted, *by = np.indices((size,) * 3)
    return np.maximum(*by) < np.minimum(shifted, _N_RIDGE)


def _regress(
    places: Array, heights: Array
) -> tuple[Float[Array, " term"], Float[Array, "term term"]]:
    """The polynomial's coefficients and their covariance. Far points count for less."""
    size = places.shape[1]
    beyond = (places**2).sum(axis=1) / spread(size) ** 2 - size - 2 * size**0.5
    near = (beyond < 30) & ~jnp.isnan(heights)
    weights = jnp.where(near, jnp.exp(-jnp.maximum(beyond, 0) / 2), 0)
    places, heights = jnp.where(near[:, None], places, 0), jnp.where(near, heights, 0)
    factors = np.array([(*term, size, size, size)[:3] for term in terms(size)])
    features = jnp.hstack([places, jnp.ones((len(places), 1))])[:, factors].prod(axis=2)
    regression, n_free = LeastSquares.of(features, weights), weights.sum() - len(factors)
    fitted = regression.solve(heights)

    # The estimates are unbiased for the likelihood, and not for its logarithm. So fit on that
    # scale, as a gamma regression does. Tempering keeps one lucky run from deciding the fit.
    misfit = matmul(weights, (heights - matmul(features, fitted)) ** 2)
    temper = jnp.sqrt(jnp.maximum(misfit / n_free, 1))

    def residuals(fitted: Array) -> Array:
        return temper * jnp.expm1(jnp.minimum((heights - matmul(features, fitted)) / temper, 3))

    fitted = jax.lax.fori_loop(0, 12, lambda _, b: b + regression.solve(residuals(b)) / 2, fitted)
    pulls = features * (weights * residuals(fitted))[:, None]
    influence = jax.scipy.linalg.cho_solve((regression.root, True), pulls.T)
    return fitted, linalg.gram(influence) * weights.sum() / n_free
