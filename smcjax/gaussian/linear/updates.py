"""Two ways to take in a row: the covariance form, and the information form for many series.

Each splits a step into the part on matrices, which no observed value reaches, and the part on
means. The means are k columns: that of the data, and its slopes in any entries δ of the start that
are kept apart. Going backwards, λ and Λ are the gradient and the negative Hessian of the later
rows' log density in the filtered mean, and r and N those of this row too, in the predicted mean
(Durbin and Koopman, 2012, chapter 4).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.gaussian.linear.system import Row, Spread, System, as_matrix, at, covariances
from smcjax.gaussian.quadratic import tilt
from smcjax.laws.rows import Data
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul, product

Matrix = Float[Array, "d d"]
Columns = Float[Array, "d k"]
Series = Float[Array, "p k"]
# The most entries of a table of all products of two loadings.
_MOST_PRODUCTS = 2**22


class Gain(NamedTuple):
    """The part of an update that no observed value reaches.

    Attributes:
        whitener: takes the innovation to independent standard normals.
        reach: takes those to the change of the mean, as its transpose. The information form has
            no use for it, and leaves it empty.
        pivots: their logarithms add up to half the log determinant that the row costs.
    """

    filtered: Float[Array, "*time d d"]
    whitener: Float[Array, "*time m m"]
    reach: Float[Array, "*time _ d"]
    pivots: Float[Array, "*time m"]


def in_first_column(vector: Float[Array, " n"], like: Float[Array, "_ k"]) -> Float[Array, "n k"]:
    """The vector, and then zeros."""
    return jnp.pad(vector[:, None], ((0, 0), (0, like.shape[1] - 1)))


def inner(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, ""]:
    """The sum of the products of the entries."""
    return (left * right).sum()


def by_row(
    stack: Float[Array, "_ p d"], means: Float[Array, "time d k"]
) -> Float[Array, "time p k"]:
    """Each row's matrix times its columns."""
    if len(stack) > 1:
        return jax.vmap(matmul)(stack, means)
    n_rows, d, k = means.shape
    return matmul(means.mT.reshape(-1, d), stack[0].T).reshape(n_rows, k, -1).mT


def noise_terms(
    factors: Spread, slopes: Float[Array, "time n k"], total: Spread
) -> Float[Array, ""]:
    """½ Σ ⟨s sᵀ - curvature, covariance⟩, where `total` sums the curvatures of each covariance."""
    spread = factors[..., None] * slopes if factors.ndim == 2 else by_row(factors.mT, slopes)
    return (inner(spread, spread) - inner(total, covariances(factors))) / 2


def unchanged(stack: Float[Array, "..."] | Bool[Array, "..."]) -> Bool[Array, " _"]:
    """Whether each row's entry is that of the row before."""
    return (stack == jnp.roll(stack, 1, axis=0)).reshape(len(stack), -1).all(axis=1)


class CovarianceForm(NamedTuple):
    """Factor the innovation's covariance F. It takes any noise, at a cost cubic in the series."""

    loadings: Float[Array, "_ p d"]
    noise: Spread
    rows: Data

    @staticmethod
    def of(system: System) -> "CovarianceForm":
        return CovarianceForm(system.loadings, covariances(system.observation_noise), system.rows)

    def repeats(self) -> Bool[Array, " time"]:
        return unchanged(self.loadings) & unchanged(self.noise) & unchanged(self.rows.observed)

    def gain(self, predicted: Matrix, row: Row) -> Gain:
        seen, loadings = at(self.rows.observed, row), at(self.loadings, row)
        cross = product(loadings, predicted)
        variance = product(cross, loadings.T) + as_matrix(at(self.noise, row))
        identity = jnp.eye(len(seen))
        root = linalg.cholesky(jnp.where(seen[:, None] & seen[None], variance, identity))
        whitener = jnp.where(seen[None], linalg.solve_lower(root, identity), 0)
        reach = product(whitener, cross)
        return Gain(predicted - product(reach.T, reach), whitener, reach, linalg.diagonal(root))

    def correct(self, means: Columns, gain: Gain, row: Row) -> tuple[Columns, Series, Series]:
        """The filtered means, the white innovations, and what `slope_before` will need."""
        error = in_first_column(at(self.rows.y, row), means) - product(
            at(self.loadings, row), means
        )
        white = product(gain.whitener, error)
        return means + product(gain.reach.T, white), white, white

    def other_residuals(self, means: Float[Array, "time d k"]) -> list[Float[Array, "time p k"]]:
        return []

    def log_scale(self) -> float:
        return 0.0

    def cancellation(self, peak: Float[Array, " d"], gains: Gain) -> Float[Array, ""]:
        """Rounding in F is relative to the largest variances that have gone into it."""
        sizes = matmul((self.loadings**2).reshape(-1, len(peak)), peak).reshape(
            len(self.loadings), -1
        )
        sizes += self.noise if self.noise.ndim == 2 else jax.vmap(linalg.diagonal)(self.noise)
        return jnp.where(self.rows.observed, sizes / gains.pivots**2, 0).max()

    def curvature_before(self, later: Matrix, gain: Gain, row: Row) -> tuple[Matrix, tuple]:
        """N from Λ, and this row's terms of the totals that `score_terms` takes."""
        loadings, kalman = at(self.loadings, row), product(gain.whitener.T, gain.reach)
        pulled = product(kalman, later)
        precision = product(gain.whitener.T, gain.whitener) + product(pulled, kalman.T)
        half = product(loadings.T, product(precision, loadings) / 2 - pulled)
        of_noise = linalg.diagonal(precision) if self.noise.ndim == 2 else precision
        return later + half + half.T, (kalman - product(pulled, gain.filtered), of_noise)

    def totals(self) -> tuple:
        return jnp.zeros_like(self.loadings), jnp.zeros_like(self.noise)

    def slope_before(
        self, later: Columns, white: Series, gain: Gain, row: Row
    ) -> tuple[Columns, Series]:
        """r from λ, and the smoothed observation noise over its variance."""
        errors = product(gain.whitener.T, white - product(gain.reach, later))
        return later + product(at(self.loadings, row).T, errors), errors

    @staticmethod
    def score_terms(
        system: System,
        means: Float[Array, "time d k"],
        variances: Float[Array, "time d d"],
        errors: Float[Array, "time p k"],
        totals: tuple,
    ) -> Float[Array, ""]:
        """From the smoother's results: it has the score in the law of the observations."""
        of_means = inner(errors, by_row(system.loadings, means)) - inner(
            errors[..., 0], system.rows.y
        )
        of_noise = noise_terms(system.observation_noise, errors, totals[1])
        return of_means - inner(totals[0], system.loadings) + of_noise


class InformationForm(NamedTuple):
    """Reduce each row to a quadratic in the state, for all rows at once and before the loop.

    The series' noises must be independent and not 0. The cost is linear in their number.
    """

    loadings: Float[Array, "_ p d"]
    scales: Float[Array, "_ p"]
    rows: Data
    slopes: Float[Array, "time d"]
    curvatures: Float[Array, "time d d"]

    @staticmethod
    def of(system: System) -> "InformationForm":
        loadings, scales, rows = system.loadings, system.observation_noise, system.rows
        weights = _weights(scales, rows)
        slopes = by_row(loadings.mT, (weights * rows.y)[..., None])[..., 0]
        return InformationForm(loadings, scales, rows, slopes, _curvatures(loadings, weights))

    def repeats(self) -> Bool[Array, " time"]:
        return unchanged(self.curvatures)

    def gain(self, predicted: Matrix, row: Row) -> Gain:
        # No more than rounding has done already, and enough to factor a singular covariance.
        limits, d = jnp.finfo(predicted.dtype), len(predicted)
        raised = predicted * (1 + (d - 1) * limits.eps) + limits.tiny / limits.eps
        factor = linalg.cholesky(jnp.where(jnp.eye(d, dtype=bool), raised, predicted))
        tilted = tilt(factor, at(self.curvatures, row))
        whitener = product(tilted.inverse_root.T, tilted.projection)
        return Gain(
            product(tilted.projection.T, tilted.projection),
            whitener,
            whitener[:0],
            linalg.diagonal(tilted.root),
        )

    def correct(self, means: Columns, gain: Gain, row: Row) -> tuple[Columns, Columns, Columns]:
        """The white noise here is the distance of the filtered means from the predicted ones."""
        slope = in_first_column(at(self.slopes, row), means) - product(
            at(self.curvatures, row), means
        )
        return means + product(gain.filtered, slope), product(gain.whitener, slope), slope

    def other_residuals(self, means: Float[Array, "time d k"]) -> list[Float[Array, "time p k"]]:
        """With these the quadratic form is a sum of squares. Woodbury's would be a difference."""
        errors = jax.vmap(in_first_column)(self.rows.y, means) - by_row(self.loadings, means)
        return [jnp.where(self.rows.observed[..., None], errors * (1 / self.scales[..., None]), 0)]

    def log_scale(self) -> Float[Array, ""]:
        return _log_scale(self.scales, self.rows)

    def cancellation(self, peak: Float[Array, " d"], gains: Gain) -> Float[Array, ""]:
        """The largest ratio of signal to noise, for each series: more of them have more to lose."""
        return (jax.vmap(linalg.diagonal)(self.curvatures) * peak[None]).max() / self.scales.shape[
            1
        ]

    def curvature_before(self, later: Matrix, gain: Gain, row: Row) -> tuple[Matrix, tuple]:
        curvature = at(self.curvatures, row)
        kept = jnp.eye(len(later)) - product(gain.filtered, curvature)
        return linalg.symmetrise(product(curvature + product(kept.T, later), kept)), ()

    def totals(self) -> tuple:
        return ()

    def slope_before(
        self, later: Columns, slope: Columns, gain: Gain, row: Row
    ) -> tuple[Columns, None]:
        both = later + slope
        return both - product(at(self.curvatures, row), product(gain.filtered, both)), None

    @staticmethod
    def score_terms(
        system: System,
        means: Float[Array, "time d k"],
        variances: Float[Array, "time d d"],
        errors: None,
        totals: tuple,
    ) -> Float[Array, ""]:
        """The smoothed mean of the observations' log density."""
        scales, rows = system.observation_noise, system.rows
        weights = _weights(scales, rows)
        residuals = jax.vmap(in_first_column)(rows.y, means) - by_row(system.loadings, means)
        spread = inner(_curvatures(system.loadings, weights), variances)
        return -(inner(weights[..., None], residuals**2) + spread) / 2 - _log_scale(scales, rows)


def _used(scales: Float[Array, "_ p"], rows: Data) -> Float[Array, "_ p"]:
    """With 1 in place of a scale that no observation has, which may be 0 or NaN."""
    used = rows.observed if len(scales) > 1 else rows.observed.any(axis=0, keepdims=True)
    return jnp.where(used, jnp.abs(scales), 1)


def _weights(scales: Float[Array, "_ p"], rows: Data) -> Float[Array, "time p"]:
    return jnp.where(rows.observed, _used(scales, rows) ** -2, 0)


def _log_scale(scales: Float[Array, "_ p"], rows: Data) -> Float[Array, ""]:
    return jnp.where(rows.observed, jnp.log(_used(scales, rows)), 0).sum()


def _curvatures(
    loadings: Float[Array, "_ p d"], weights: Float[Array, "time p"]
) -> Float[Array, "time d d"]:
    n_stacked, p, d = loadings.shape
    if n_stacked == 1 and p * d * d <= _MOST_PRODUCTS:
        products = loadings[0, :, :, None] * loadings[0, :, None, :]
        return matmul(weights, products.reshape(p, -1)).reshape(-1, d, d)

    def one(own: Float[Array, "p d"], weights: Float[Array, " p"]) -> Matrix:
        return matmul(own.T, weights[:, None] * own)

    if n_stacked > 1:
        return jax.vmap(one)(loadings, weights)
    return jax.lax.map(jax.checkpoint(lambda row: one(loadings[0], row)), weights)


Update = CovarianceForm | InformationForm
