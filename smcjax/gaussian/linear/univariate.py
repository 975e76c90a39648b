"""A Kalman filter that takes in one scalar at a time (Koopman and Durbin, 2000).

It factors no matrix, so it is the form to `vmap` over particles. The start is kept apart as columns
(de Jong, 1991), which are updated as a square root (Potter and Stern, 1963). So a vague or a flat
start never enters the covariance, and costs it no digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smcjax.core.trees import select
from smcjax.distributions.normal import LOG_2PI, DiagonalNormal, Diffuse, Gaussian
from smcjax.gaussian.quadratic import Scalar, Vector
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

_UNROLLED = 2


class State(NamedTuple):
    """The law of mean + columns @ δ + noise, where δ is standard normal but for its `flat` entries.

    `flat` is None for a proper start.
    """

    mean: Float[Array, "*n d"]
    covariance: Float[Array, "*n d d"]
    columns: Float[Array, "*n d r"]
    flat: Bool[Array, "*n r"] | None

    @staticmethod
    def of(law: Gaussian) -> "State":
        d, diffuse = law.loc.size, isinstance(law, Diffuse)
        columns = law.proper_factor if isinstance(law, Diffuse) else law.factor
        columns = linalg.triangularise(columns)[0] if columns.shape[1] > d else columns
        flat = None
        if diffuse:
            flat = jnp.asarray(np.repeat([False, True], [columns.shape[1], sum(law.flat)]))  # type: ignore[union-attr]
            columns = jnp.hstack([columns, law.directions])  # type: ignore[union-attr]
        return State(law.loc.ravel(), jnp.zeros((d, d)), columns, flat)

    @property
    def proper_columns(self) -> Float[Array, "d r"]:
        return self.columns if self.flat is None else jnp.where(self.flat[None], 0, self.columns)

    @property
    def variances(self) -> Vector:
        """Their finite part."""
        own = jnp.maximum(linalg.diagonal(self.covariance), 0)
        return own + (self.proper_columns**2).sum(axis=1)

    @property
    def undetermined(self) -> Bool[Array, " d"]:
        return (self.columns != self.proper_columns).any(axis=1)

    def folded(self) -> "State":
        """With a proper start inside the covariance, which is faster and may lose digits."""
        if self.flat is not None:
            return self
        covariance = self.covariance + linalg.gram(self.columns)
        return State(self.mean, covariance, self.columns[:, :0], None)

    def variances_along(self, rows: Float[Array, "k d"]) -> Float[Array, " k"]:
        own = (matmul(rows, self.covariance) * rows).sum(axis=1)
        return own + (matmul(rows, self.proper_columns) ** 2).sum(axis=1)

    @property
    def noise_size(self) -> int:
        return sum(self.columns.shape[-2:])

    def from_noise(self, normals: Float[Array, " noise"]) -> Vector:
        own, start = jnp.split(normals, [len(self.mean)])
        spread = matmul(linalg.semidefinite_cholesky(self.covariance), own)
        return self.mean + spread + matmul(self.proper_columns, start)


class Scalars(NamedTuple):
    """Independent observations: error = loadings @ (x - centre) + noise.

    Attributes:
        log_scale: of the change of variables that made them independent.
    """

    centre: Vector
    loadings: Float[Array, "p d"]
    errors: Float[Array, " p"]
    variances: Float[Array, " p"]
    seen: Bool[Array, " p"]
    log_scale: Scalar | float = 0.0


class Fit(NamedTuple):
    """The log density of some scalars, without those that had no variance, and if there are any."""

    log_density: Scalar
    singular: Bool[Array, ""]


def independent(
    law: Gaussian, centre: Vector, loadings: Float[Array, "p d"], y: Array, seen: Bool[Array, " p"]
) -> Scalars:
    """The observation y as independent scalars. `law` is its law at the centre."""
    errors = jnp.where(seen, y - law.loc.ravel(), 0)
    loadings = jnp.where(seen[:, None], loadings, 0)
    if isinstance(law, DiagonalNormal):
        return Scalars(centre, loadings, errors, jnp.where(seen, law.scale.ravel(), 1) ** 2, seen)
    root, null = noise_root(law, seen)
    white = linalg.solve_lower(root, jnp.column_stack([errors, loadings]))
    variances = jnp.where(null & seen, 0.0, 1.0)
    return Scalars(centre, white[:, 1:], white[:, 0], variances, seen, linalg.log_determinant(root))


def noise_root(law: Gaussian, seen: Bool[Array, " p"]) -> tuple[Float[Array, "p p"], Array]:
    """A triangular factor of the seen entries' noise, with 1 for each pivot that is null."""
    return linalg.fill_null_pivots(linalg.triangularise(jnp.where(seen[:, None], law.factor, 0))[0])


def predict(state: State, law: Gaussian, times: Callable[[Vector], Vector]) -> State:
    """`law` is the next state's given this mean, and `times` multiplies by the dynamics."""
    left = jax.vmap(times, 1, 1)
    moved = jax.vmap(times)(left(state.covariance))
    if isinstance(law, DiagonalNormal):
        noise = jnp.where(jnp.eye(len(moved), dtype=bool), law.scale.reshape(1, -1) ** 2, 0)
    else:
        noise = linalg.gram(law.factor)
    covariance = linalg.symmetrise(moved) + noise
    return State(law.loc.ravel(), covariance, left(state.columns), state.flat)


@jax.jit
def update(state: State, scalars: Scalars) -> tuple[State, Fit]:
    """Condition on the scalars. One that a flat entry explains has the density of a flat prior."""
    centre, loadings, errors, variances, seen, log_scale = scalars
    eps = 8 * jnp.finfo(errors.dtype).eps
    # What is left of a variance below these is rounding.
    sizes = jnp.stack([eps * linalg.diagonal(state.covariance), eps**2 * state.variances], 1)
    floors = jax.lax.stop_gradient(matmul(loadings**2, sizes))

    def step(state: State, scalar: list[Array]) -> tuple[State, tuple[Array, Array, Array]]:
        loading, error, *rest = scalar
        return _observe(state, loading, error - matmul(loading, state.mean - centre), *rest)

    rows: list[Array] = [loadings, errors, variances, floors]
    state, terms = jax.lax.scan(step, state, rows, unroll=len(seen) <= _UNROLLED)
    costs, pivots, null = terms
    total = jnp.where(seen & ~null, costs + jnp.log(pivots), 0).sum()
    return state, Fit(-total / 2 - log_scale, (seen & null).any())


def _observe(
    state: State, loading: Vector, error: Scalar, noise: Scalar, floors: Float[Array, "2"]
) -> tuple[State, tuple[Scalar, Scalar, Bool[Array, ""]]]:
    """Also gives the terms of -2 log p, a cost and a variance, and whether that is 0."""
    mean, covariance, columns, flat = state
    # First as if δ were known.
    cross = _dot(covariance, loading)
    signal = matmul(cross, loading)
    cross, signal = (jnp.where(signal <= floors[0], 0, part) for part in (cross, signal))
    variance = signal + noise
    gain = cross / _or_one(variance)
    covariance -= gain[:, None] * cross[None]

    # Then δ. One combination of the columns is taken out, and put back smaller.
    slopes = _dot(loading, columns)
    proper = slopes if flat is None else jnp.where(flat, 0, slopes)
    size = matmul(proper, proper)
    proper, size = (jnp.where(size <= floors[1], 0, part) for part in (proper, size))
    total, null = _or_one(variance + size), variance + size == 0
    chosen = removed = proper / jnp.sqrt(_or_one(size))
    slope, cost = _root(size), error**2 / total + LOG_2PI
    step, kept = slope / total, _root(variance / total)
    if flat is not None:
        # The scalar fixes one flat entry, whose column then stands for the scalar's noise.
        slopes, pivot = _flat_pivot(state, loading, slopes)
        own = _or_one(matmul(slopes, pivot.astype(float)))
        chosen, removed = select(
            pivot.any(), (pivot, jnp.where(pivot, 1, slopes / own)), (chosen, removed)
        )
        fixed = own, 1 / own, _root(variance) / own, jnp.zeros(()), own**2
        slope, step, kept, cost, total = select(
            pivot.any(), fixed, (slope, step, kept, cost, total)
        )
        flat, null = flat & ~pivot, null & ~pivot.any()
    column = _dot(columns, chosen)
    left, along = columns - column[:, None] * removed[None], column - gain * slope
    if flat is not None:
        left = jnp.where(flat[None] & _is_rounding(left, jnp.abs(columns)), 0, left)
    columns = left + (kept * along)[:, None] * chosen[None]
    mean += (gain + step * along) * error
    return State(mean, covariance, columns, flat), (cost, total, null)


def _dot(left: Array, right: Array) -> Array:
    """Under `vmap` a library product is twice as fast as one that is written out."""
    if min(left.size, right.size) == 1:
        return matmul(left, right)
    return jnp.matmul(left, right, precision="highest")


def _flat_pivot(
    state: State, loading: Vector, slopes: Float[Array, " r"]
) -> tuple[Float[Array, " r"], Bool[Array, " r"]]:
    """The slopes without rounding, and the flat entry that the scalar tells most clearly of."""
    assert state.flat is not None
    terms = jax.lax.stop_gradient(jnp.abs(state.columns * loading[:, None]).sum(axis=0))
    told = state.flat & ~_is_rounding(slopes, terms)
    clearest = jnp.argmax(jnp.where(told, jnp.abs(slopes) / _or_one(terms), -1))
    return jnp.where(state.flat & ~told, 0, slopes), told & (jnp.arange(len(told)) == clearest)


def _is_rounding(value: Array, terms: Array) -> Bool[Array, "..."]:
    return jnp.abs(value) <= jnp.finfo(value.dtype).eps ** 0.7 * terms


def _or_one(value: Array) -> Array:
    return jnp.where(value == 0, 1, value)


def _root(value: Array) -> Array:
    """With a finite derivative at 0."""
    return jnp.where(value == 0, 0, jnp.sqrt(_or_one(value)))
