"""Gaussian laws times the exponential of a quadratic: the algebra behind every twist.

Everything is done on the noise u of `x = mean + L u`, so L may have any rank. Multiplying by
exp(gᵀ(x - mean) - ½ (x - mean)ᵀ H (x - mean)) turns u ~ N(0, I) into N(R⁻ᵀv, R⁻ᵀR⁻¹), where
R Rᵀ = I + Lᵀ H L and v = R⁻¹ Lᵀ g.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.core.model import Law
from smcjax.core.trees import all_finite
from smcjax.distributions.normal import Gaussian, as_gaussian
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

Vector = Float[Array, " d"]
Shock = Float[Array, " r"]
Scalar = Float[Array, ""]


def to_gaussian(law: Law) -> Gaussian:
    """As `as_gaussian`, for a law that a method has already found to be Gaussian."""
    if (gaussian := as_gaussian(law)) is None:
        raise TypeError(f"Expected a Gaussian law, got {type(law).__name__}.")
    return gaussian


class Quadratic(NamedTuple):
    """slopeᵀδ - ½ δᵀ curvature δ. Keeping δ an offset from a nearby centre saves digits."""

    slope: Float[Array, "*time d"]
    curvature: Float[Array, "*time d d"]

    def value(self, offset: Vector) -> Scalar:
        return matmul(offset, self.slope - matmul(self.curvature, offset) / 2)

    def gradient(self, offset: Vector) -> Vector:
        return self.slope - matmul(self.curvature, offset)

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.slope + other.slope, self.curvature + other.curvature)

    def as_observations(
        self, sizes: Vector
    ) -> tuple[Float[Array, "d d"], Vector, Bool[Array, " d"]]:
        """As `values = rootᵀ δ` plus unit noise: the root, the values, and which of them count.

        Curvature that is rounding beside `sizes` must not pass for a look at a flat prior.
        """
        root = linalg.semidefinite_cholesky(self.curvature)
        least = jnp.finfo(root.dtype).eps ** 0.5 * sizes
        root = jnp.where((linalg.diagonal(root) ** 2 > least)[None], root, 0)
        solvable, null = linalg.fill_null_pivots(root)
        return root, linalg.solve_lower(solvable, self.slope), ~null


def expand(function: Callable[[Vector], Scalar], centre: Vector) -> tuple[Scalar, Quadratic]:
    """The second-order Taylor expansion: the value at the centre, and the rest."""

    def gradient(x: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        value, slope = jax.value_and_grad(function)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(centre)
    return value, Quadratic(slope, -linalg.symmetrise(hessian))


class Tilt(NamedTuple):
    """The part of a tilted Gaussian that does not depend on the slope g."""

    root: Float[Array, "r r"]
    inverse_root: Float[Array, "r r"]
    projection: Float[Array, "r d"]
    log_determinant: Scalar

    def shock(
        self, slope: Float[Array, "d *k"], normals: Shock | float = 0.0
    ) -> Float[Array, "r *k"]:
        """The tilted noise for given standard normals; by default its mean."""
        return matmul(self.inverse_root.T, matmul(self.projection, slope) + normals)

    def draw(self, slope: Vector, normals: Shock) -> tuple[Shock, Scalar]:
        """Tilted noise, and the log of the original density over the tilted one there."""
        shock = self.shock(slope, normals)
        return shock, matmul(normals - shock, normals + shock) / 2 - self.log_determinant

    def log_ratio(self, slope: Vector, shock: Shock) -> Scalar:
        """The same ratio at any noise."""
        return self.draw(slope, matmul(self.root.T, shock) - matmul(self.projection, slope))[1]

    def log_normaliser(self, slope: Vector) -> Scalar:
        """The log of the tilting factor's mean under the original law."""
        white = matmul(self.projection, slope)
        return matmul(white, white) / 2 - self.log_determinant


def _precision(factor: Float[Array, "d r"], curvature: Float[Array, "d d"]) -> Float[Array, "r r"]:
    return jnp.eye(factor.shape[1]) + matmul(factor.T, matmul(curvature, factor))


@jax.jit
def tilt(factor: Float[Array, "d r"], curvature: Float[Array, "d d"]) -> Tilt:
    """Holds NaN if the product cannot be normalised."""
    root = linalg.cholesky(_precision(factor, curvature))
    inverse = linalg.solve_lower(root, jnp.eye(len(root)))
    return Tilt(root, inverse, matmul(inverse, factor.T), linalg.log_determinant(root))


@jax.jit
def tilt_or_keep(factor: Float[Array, "d r"], curvature: Float[Array, "d d"]) -> Tilt:
    """Drops a curvature that cannot be normalised, which still leaves a valid proposal."""
    proper = all_finite(linalg.cholesky(_precision(factor, curvature)))
    return tilt(factor, jnp.where(proper, curvature, 0))
