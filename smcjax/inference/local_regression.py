"""The gradient and Hessian of a noisy log-likelihood, by a polynomial regression on nearby values.

Where the data fix only a product of parameters, the likelihood has a ridge, which is seldom
straight. A polynomial along a straight line falls off that ridge, and so gives standard errors
that are several times too small. The regression therefore runs in coordinates that follow it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smcjax.inference.arrays import Matrix, Position
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.host import matmul
from smcjax.runtime.numerics.least_squares import LeastSquares

# Up to this many coordinates, all cubic terms are fitted. A ridge has at most `_N_RIDGE` axes.
_MOST_CUBIC, _N_RIDGE = 5, 2


class CurvedFrame(NamedTuple):
    """Curvilinear coordinates around `centre`, in rough standard errors.

    Attributes:
        root: its columns are the axes, from the longest to the shortest.
        quadratic: how far each axis is shifted by each product of two longer ones.
    """

    centre: Position
    root: Matrix
    quadratic: Float[Array, "size size size"]

    def local(self, position: Position) -> Position:
        straight = jnp.linalg.solve(self.root, position - self.centre)
        return straight - matmul(matmul(self.quadratic, straight), straight)

    def position(self, local: Position) -> Position:
        straight = local
        for _ in range(_N_RIDGE):
            straight = local + matmul(matmul(self.quadratic, straight), straight)
        return self.centre + matmul(self.root, straight)

    def moved(self, local: Position, reshape: Matrix, scales: Position) -> "CurvedFrame":
        """The frame at `local` with reshaped axes. None is longer than `scales`."""
        tangents = matmul(jax.jacfwd(self.position)(local), reshape)
        axes, lengths, _ = jnp.linalg.svd(tangents / scales[:, None])
        root = scales[:, None] * axes * jnp.minimum(lengths, 1)[None]
        old = jnp.linalg.solve(self.root, root)
        quadratic = jnp.einsum(
            "ak,kij,ib,jc->abc", jnp.linalg.inv(old), self.quadratic, old, old, precision="highest"
        )
        return CurvedFrame(self.position(local), root, quadratic * _may_curve(len(root)))


class LocalFit(NamedTuple):
    """At the centre of `frame`, and in its units.

    Attributes:
        eigenvalues: those of minus the Hessian, from the least; `axes` are its eigenvectors.
        gradient_noise: the Monte Carlo covariance of `gradient`.
    """

    frame: CurvedFrame
    gradient: Position
    gradient_noise: Matrix
    eigenvalues: Position
    eigenvalue_errors: Position
    axes: Matrix


def terms(size: int) -> list[tuple[int, ...]]:
    """The coordinates in each monomial. Cubic ones keep a skew from moving the maximum."""
    every = [t for k in range(4) for t in itertools.combinations_with_replacement(range(size), k)]
    return [t for t in every if len(t) < 3 or size <= _MOST_CUBIC or t[1] < _N_RIDGE]


def spread(size: int) -> float:
    """Of the points: narrow enough for a polynomial, and wide enough to see through noise."""
    return float(np.clip((1.5 / size) ** 0.5, 0.5, 0.7))


def local_fit(
    frame: CurvedFrame, points: Float[Array, "point size"], responses: Float[Array, " point"]
) -> LocalFit:
    """Points whose response is NaN are left out."""
    size = len(frame.centre)
    columns = {term: column for column, term in enumerate(terms(size))}
    linear = np.arange(1, size + 1)

    def lookup(degree: int) -> np.ndarray:
        found = [columns.get(tuple(sorted(t)), 0) for t in np.ndindex((size,) * degree)]
        return np.reshape(found, (size,) * degree)

    doubled = 1 + jnp.eye(size)

    def fit_in(_: Int[Array, ""], state: tuple) -> tuple:
        frame, fitted, _ = state
        # Given the longer axes, the maximum along a shorter one is its gradient over its curvature.
        stiffness = jnp.maximum(-2 * jnp.diagonal(fitted[lookup(2)]), 0.5)
        shift = fitted[lookup(3)] * doubled[None] / 2 / stiffness[:, None, None]
        shift = jnp.clip(shift, -1, 1) * _may_curve(size)
        frame = frame._replace(quadratic=frame.quadratic + shift)
        return frame, *_regress(jax.vmap(frame.local)(points), responses)

    blank = frame, jnp.zeros(len(columns)), jnp.zeros((len(columns),) * 2)
    frame, fitted, covariance = jax.lax.fori_loop(0, 4, fit_in, blank)
    eigenvalues, axes = jnp.linalg.eigh(-doubled * fitted[lookup(2)])

    def error(axis: Position) -> Array:
        share = jnp.zeros(len(columns)).at[lookup(2)].add(doubled * jnp.outer(axis, axis))
        return jnp.sqrt(matmul(matmul(share, covariance), share))

    gradient_noise, errors = covariance[np.ix_(linear, linear)], jax.vmap(error)(axes.T)
    return LocalFit(frame, fitted[linear], gradient_noise, eigenvalues, errors, axes)


def _may_curve(size: int) -> np.ndarray:
    shifted, *by = np.indices((size,) * 3)
    return np.maximum(*by) < np.minimum(shifted, _N_RIDGE)


def _regress(
    points: Array, responses: Array
) -> tuple[Float[Array, " term"], Float[Array, "term term"]]:
    """The polynomial's coefficients and their covariance. Far points count for less."""
    size = points.shape[1]
    beyond = (points**2).sum(axis=1) / spread(size) ** 2 - size - 2 * size**0.5
    near = (beyond < 30) & ~jnp.isnan(responses)
    weights = jnp.where(near, jnp.exp(-jnp.maximum(beyond, 0) / 2), 0)
    points, responses = jnp.where(near[:, None], points, 0), jnp.where(near, responses, 0)
    factors = np.array([(*term, size, size, size)[:3] for term in terms(size)])
    features = jnp.hstack([points, jnp.ones((len(points), 1))])[:, factors].prod(axis=2)
    regression, n_free = LeastSquares.of(features, weights), weights.sum() - len(factors)
    fitted = regression.solve(responses)

    # The estimates are unbiased for the likelihood, and not for its logarithm. So fit on that
    # scale, as a gamma regression does. Tempering keeps one lucky run from deciding the fit.
    misfit = matmul(weights, (responses - matmul(features, fitted)) ** 2)
    temper = jnp.sqrt(jnp.maximum(misfit / n_free, 1))

    def residuals(fitted: Array) -> Array:
        return temper * jnp.expm1(jnp.minimum((responses - matmul(features, fitted)) / temper, 3))

    fitted = jax.lax.fori_loop(0, 12, lambda _, b: b + regression.solve(residuals(b)) / 2, fitted)
    pulls = features * (weights * residuals(fitted))[:, None]
    influence = jax.scipy.linalg.cho_solve((regression.root, True), pulls.T)
    return fitted, linalg.gram(influence) * weights.sum() / n_free
