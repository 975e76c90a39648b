"""The stationary law of a linear Gaussian recursion."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from smcjax.distributions.normal import SingularNormal
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

Square = Float[Array, "d d"]


class Stationary(SingularNormal):
    """The stationary law of x' = matrix @ x + N(0, cov), to return from a model's `initial`.

    Its covariance P solves P = matrix P matrixᵀ + cov, and may be singular. If the matrix has an
    eigenvalue of modulus 1 or more there is no such law, and P is NaN. The constraints in
    `smcjax.constraints` keep a fit away from that.

    Args:
        matrix: the transition matrix, of shape (d, d), or a number for a scalar state.
        cov: the covariance of the noise, of shape (d, d). A vector stands for a diagonal matrix,
            and a number for that variance in each entry.
        mean: the mean of the law, for the recursion x' - mean = matrix @ (x - mean) + noise.

    Example:
        >>> import smcjax as sj
        >>> print(f"{sj.Stationary(0.6, 1.0).variance:.4f}")
        1.5625
    """

    def __init__(self, matrix: ArrayLike, cov: ArrayLike, *, mean: ArrayLike = 0.0) -> None:
        matrix, cov = jnp.asarray(matrix, float), jnp.asarray(cov, float)
        shape, d = matrix.shape[:1], len(jnp.atleast_1d(matrix))
        if matrix.shape not in ((), (d, d)) or cov.shape not in ((), (d,), (d, d)):
            raise ValueError(
                f"Stationary needs a square `matrix` and a `cov` of its size, got shapes "
                f"{matrix.shape} and {cov.shape}."
            )
        cov = cov if cov.ndim == 2 else jnp.diag(jnp.broadcast_to(cov, (d,)))
        covariance = stationary_covariance(matrix.reshape(d, d), cov)
        self.loc = jnp.broadcast_to(jnp.asarray(mean, float), shape)
        # The factor would take a negative variance for 0.
        valid = (linalg.diagonal(cov) >= 0).all()
        self.factor = jnp.where(valid, linalg.semidefinite_cholesky(covariance), jnp.nan)


@jax.jit
def stationary_covariance(matrix: Square, cov: Square) -> Square:
    """Solve the discrete Lyapunov equation, with implicit derivatives; NaN if unstable."""

    def solved(matrix: Square, right: Square) -> Square:
        total, converged = _doubling(matrix, right)
        return jnp.where(converged, total, jnp.nan)

    return jax.lax.custom_linear_solve(
        lambda p: p - matmul(matmul(matrix, p), matrix.T),
        cov,
        lambda _, right: solved(matrix, right),
        lambda _, right: solved(matrix.T, right),
    )


def is_stable(matrix: Square) -> Bool[Array, ""]:
    """Whether the powers of the matrix tend to 0, by more than rounding."""
    return _doubling(jax.lax.stop_gradient(matrix), jnp.zeros_like(matrix))[1]


def _doubling(matrix: Square, right: Square) -> tuple[Square, Bool[Array, ""]]:
    """The sum of Aᵏ right Aᵏᵀ, whose terms double in number at each step (Smith, 1968)."""
    precision = jnp.finfo(matrix.dtype)
    # After more steps than this, rounding alone could take a unit root to 0.
    most = precision.nmant - 4

    def vanished(power: Square) -> Array:
        return (jnp.abs(power) < precision.eps).all()

    def double(state: tuple[Square, Square, Array]) -> tuple[Square, Square, Array]:
        total, power, count = state
        return total + matmul(matmul(power, total), power.T), matmul(power, power), count + 1

    total, power, _ = jax.lax.while_loop(
        lambda state: ~vanished(state[1]) & (state[2] < most), double, (right, matrix, jnp.array(0))
    )
    return total, vanished(power)


def companion(coefficients: Float[Array, "order k k"]) -> Float[Array, "d d"]:
    """The matrix that moves (xₜ, xₜ₋₁, …) on by a step, for xₜ = Σ coefficients[j] xₜ₋₁₋ⱼ."""
    order, k, _ = coefficients.shape
    top = coefficients.transpose(1, 0, 2).reshape(k, order * k)
    return jnp.vstack([top, jnp.eye((order - 1) * k, order * k)])
