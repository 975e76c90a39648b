"""Repair a dense precision by clipping eigenvalues (Pitt et al., section 3.1 and Appendix C)."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from smcjax.importance.moments.existence import check_order, whiten
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

Matrix = Float[Array, "n n"]


def margin() -> float:
    """The paper's ε and δ. In float32 its 1e-5 would be lost to rounding."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 1e-3


def smooth_minimum(value: Array, cap: float, width: float) -> Array:
    """min(value, cap), with the corner replaced by a cubic on [cap - width, cap].

    The cubic is written around the cap, since its expanded form cancels badly.
    """
    gap = jnp.clip((value - cap) / width, -1, 0)
    return jnp.where(value <= cap - width, value, cap - width * gap**2 * (2 + gap))


def _recompose(vectors: Matrix, middle: Matrix) -> Matrix:
    return matmul(vectors, matmul(middle, vectors.T))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def clip_eigenvalues(matrix: Matrix, cap: float, width: float) -> Matrix:
    """Apply `smooth_minimum` to the eigenvalues of a symmetric matrix."""
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * smooth_minimum(values, cap, width)[None], vectors.T)


@clip_eigenvalues.defjvp
def _clip_derivative(cap: float, width: float, primals: tuple, tangents: tuple) -> tuple:
    # The Daleckii-Krein formula. Eigenvectors have no derivative at a tie, but this map has.
    values, vectors = jnp.linalg.eigh(primals[0])
    clipped, slopes = jax.jvp(
        lambda v: smooth_minimum(v, cap, width), (values,), (jnp.ones_like(values),)
    )
    gaps = values[:, None] - values[None]
    tied = jnp.abs(gaps) <= (jnp.finfo(values.dtype).eps * cap * width) ** 0.5
    quotients = (clipped[:, None] - clipped[None]) / jnp.where(tied, 1, gaps)
    quotients = jnp.where(tied, (slopes[:, None] + slopes[None]) / 2, quotients)
    rotated = _recompose(vectors.T, linalg.symmetrise(tangents[0]))
    value = matmul(vectors * clipped[None], vectors.T)
    return value, _recompose(vectors, quotients * rotated)


def clip_relative(relative: Matrix, moments: float) -> Matrix:
    """Repair a precision that is given in coordinates where the prior's is the identity."""
    if moments == 1:
        return relative
    cap = (1 - margin()) * moments / (moments - 1)
    if len(relative) == 1:
        return smooth_minimum(relative, cap, margin() * cap)
    return clip_eigenvalues(relative, cap, margin() * cap)


def repair_precision(
    precision: ArrayLike, prior_precision: ArrayLike, *, moments: float = 2
) -> Float[Array, "..."]:
    """Lower a proposal's precision in just the directions that fail `check_moments`.

    The repair clips eigenvalues (Pitt, Tran, Scharth and Kohn, 2013, section 3.1). The result is
    continuously differentiable in both matrices, also at repeated eigenvalues.

    Args:
        precision: `Q*`, the inverse covariance of the proposal.
        prior_precision: `Q`, the inverse covariance of the prior.
        moments: n, the number of moments that should be finite. It is at least 1, and need not be
            whole.

    Returns:
        The repaired precision, in the shape of `precision`.

    Example:
        >>> import smcjax as sj
        >>> repaired = sj.repair_precision([[1.5, 0.0], [0.0, 9.0]], [[1.0, 0.0], [0.0, 1.0]])
        >>> print(f"{repaired[0, 0]:.1f} {repaired[1, 1]:.1f}")
        1.5 2.0
    """
    check_order(moments)
    root, relative = whiten(precision, prior_precision)
    repaired = _recompose(root, clip_relative(relative, moments))
    return linalg.symmetrise(repaired).reshape(jnp.asarray(precision).shape)
