"""Constraints on the coefficients of autoregressions and moving averages.

Stable coefficients correspond one to one to partial autocorrelations: numbers between -1 and 1
(Barndorff-Nielsen and Schou, 1973), or matrices whose singular values are below 1 (Ansley and Kohn,
1986). The Durbin-Levinson recursion, and Whittle's for matrices, lead from these to those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpyro.distributions import biject_to, constraints, transforms

from smcjax.distributions.stationary import companion, is_stable, stationary_covariance
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

Vector = Float[Array, " order"]
Square = Float[Array, "k k"]
Matrices = Float[Array, "*order k k"]


def _partial_autocorrelations(coefficients: Vector) -> Vector:
    found = []
    while len(coefficients):
        found.append(last := coefficients[-1])
        coefficients = (coefficients[:-1] + last * coefficients[:-1][::-1]) / (1 - last**2)
    return jnp.stack(found[::-1])


class _ZeroIsFeasible(constraints.ParameterFreeConstraint):
    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


class _Stationary(_ZeroIsFeasible):
    """The coefficients φ of a stationary autoregression, xₜ = φ₁ xₜ₋₁ + φ₂ xₜ₋₂ + … + eₜ."""

    event_dim = 1

    def __call__(self, coefficients: Vector) -> Bool[Array, ""]:
        return (jnp.abs(_partial_autocorrelations(jnp.ravel(coefficients))) < 1).all()

    def __repr__(self) -> str:
        return "those of a stationary autoregression"


class _Invertible(_ZeroIsFeasible):
    """The coefficients θ of an invertible moving average, xₜ = eₜ + θ₁ eₜ₋₁ + θ₂ eₜ₋₂ + …."""

    event_dim = 1

    def __call__(self, coefficients: Vector) -> Bool[Array, ""]:
        return stationary(-coefficients)

    def __repr__(self) -> str:
        return "those of an invertible moving average"


class _Stable(_ZeroIsFeasible):
    """A matrix whose powers tend to 0, or the (order, k, k) matrices of a stationary VAR."""

    event_dim = 2

    def __call__(self, matrices: Matrices) -> Bool[Array, ""]:
        return is_stable(companion(_stacked(matrices)))

    def __repr__(self) -> str:
        return "those of a stable vector autoregression"


stationary, invertible, stable = _Stationary(), _Invertible(), _Stable()


class _Bijection(transforms.ParameterFreeTransform):
    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        jacobian = jax.jacfwd(self.__call__)(x).reshape(x.size, x.size)
        return linalg.log_determinant(linalg.triangularise(jacobian)[0])


class _FromPartials(_Bijection):
    domain, codomain = constraints.real_vector, stationary

    def __call__(self, x: Vector) -> Vector:
        coefficients = jnp.zeros(0)
        for partial in jnp.tanh(jnp.ravel(x)):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return coefficients.reshape(jnp.shape(x))

    def _inverse(self, y: Vector) -> Vector:
        return jnp.arctanh(_partial_autocorrelations(jnp.ravel(y))).reshape(jnp.shape(y))


class _FromNegatedPartials(_FromPartials):
    codomain = invertible  # type: ignore[assignment]

    def __call__(self, x: Vector) -> Vector:
        return -super().__call__(x)

    def _inverse(self, y: Vector) -> Vector:
        return super()._inverse(-y)


class _Predictors(NamedTuple):
    """The best linear predictors of a process of unit variance, from its past and its future.

    Attributes:
        whiten: the inverse of a lower factor of the forward error's covariance.
        whiten_back: the inverse of a factor of the backward error's.
    """

    forward: list[Square]
    backward: list[Square]
    whiten: Square
    whiten_back: Square
    root_back: Square

    @staticmethod
    def of_order_zero(k: int) -> "_Predictors":
        return _Predictors([], [], jnp.eye(k), jnp.eye(k), jnp.eye(k))

    def extended(self, free: Square) -> "_Predictors":
        """By one lag, whose partial autocorrelation is (I + free freeᵀ)^(-1/2) free."""
        identity = jnp.eye(len(free))
        left, right = (linalg.cholesky(identity + linalg.gram(m)) for m in (free, free.T))
        partial = linalg.solve_lower(left, free)
        last = linalg.solve_lower(self.whiten, matmul(partial, self.whiten_back))
        last_back = matmul(self.root_back, matmul(partial.T, self.whiten))

        def shorter(own: list[Square], other: list[Square], new: Square) -> list[Square]:
            return [*(a - matmul(new, b) for a, b in zip(own, other[::-1], strict=True)), new]

        return _Predictors(
            shorter(self.forward, self.backward, last),
            shorter(self.backward, self.forward, last_back),
            matmul(left, self.whiten),
            matmul(right.T, self.whiten_back),
            linalg.solve_lower(right, self.root_back.T).T,
        )


class _FromPartialMatrices(_Bijection):
    """The process is scaled to have noise of unit covariance, which makes the map one to one."""

    domain, codomain = constraints.real_matrix, stable

    def __call__(self, x: Matrices) -> Matrices:
        found = _Predictors.of_order_zero(x.shape[-1])
        for free in _stacked(x):
            found = found.extended(free)
        root = linalg.solve_lower(found.whiten, jnp.eye(x.shape[-1]))
        scaled = [matmul(found.whiten, matmul(own, root)) for own in found.forward]
        return jnp.stack(scaled).reshape(x.shape)

    def _inverse(self, y: Matrices) -> Matrices:
        matrix, k = companion(_stacked(y)), y.shape[-1]
        joint = stationary_covariance(matrix, linalg.gram(jnp.eye(len(matrix), k)))
        root = linalg.cholesky(joint[:k, :k])
        # The autocovariances from lag 1 on, of the process with unit variance.
        lagged = [
            linalg.solve_lower(root, linalg.solve_lower(root, own.T).T)
            for own in jnp.split(matmul(matrix[:k], joint), len(matrix) // k, axis=1)
        ]
        found, frees = _Predictors.of_order_zero(k), []
        for lag, own in enumerate(lagged):
            known = sum(map(matmul, found.forward, lagged[:lag][::-1]))
            partial = matmul(found.whiten, matmul(own - known, found.whiten_back.T))
            rest = linalg.cholesky(jnp.eye(k) - linalg.gram(partial))
            frees.append(linalg.solve_lower(rest, partial))
            found = found.extended(frees[-1])
        return jnp.stack(frees).reshape(y.shape)


class Balanced(_FromPartialMatrices):
    """The map onto `stable` in units that balance `start`, whatever those of the series.

    In units that are far apart, the partial autocorrelations would all but reach 1.
    """

    def __init__(self, start: Matrices) -> None:
        squares = (jax.lax.stop_gradient(_stacked(start)) ** 2).sum(axis=0)
        logs = jnp.log(jnp.where((squares > 0) & (squares.T > 0), squares, 1))
        units = jnp.exp((logs - logs.T).mean(axis=1) / 4)
        self.ratios = jnp.broadcast_to(units[:, None] / units[None], start.shape)

    def __call__(self, x: Matrices) -> Matrices:
        return self.ratios * super().__call__(x)

    def _inverse(self, y: Matrices) -> Matrices:
        return super()._inverse(y / self.ratios)

    def tree_flatten(self) -> tuple:
        return (self.ratios,), (("ratios",), {})


def _stacked(matrices: Matrices) -> Float[Array, "order k k"]:
    if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(
            f"`stable` constrains a square matrix, or one for each lag; got {matrices.shape}. "
            "For the coefficients of a scalar autoregression, use `stationary`."
        )
    return matrices if matrices.ndim == 3 else matrices[None]


def shrunk_into(constraint: constraints.Constraint, coefficients: Array) -> Array:
    """The coefficients, with their roots scaled down until they are clear of the boundary."""
    lags = jnp.arange(1, len(coefficients) + 1).reshape(-1, *[1] * (coefficients.ndim - 1))
    factors = jnp.array([1.0, 0.99, 0.97, 0.9, 0.7, 0.4])
    fits = jax.lax.map(lambda factor: constraint(coefficients * (1.002 * factor) ** lags), factors)
    return jnp.where(fits.any(), coefficients * factors[jnp.argmax(fits)] ** lags, 0)


biject_to.register(_Stationary, lambda _: _FromPartials())
biject_to.register(_Invertible, lambda _: _FromNegatedPartials())
biject_to.register(_Stable, lambda _: _FromPartialMatrices())
