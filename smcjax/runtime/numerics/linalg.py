"""Linear algebra for the small, often singular matrices of state-space models.

Up to `SMALL` rows the operations are written out: they then fuse with their neighbours, where a
library call would cost a microsecond a step. Each function takes one matrix; batch with `vmap`.
The longer ones are jitted, here and elsewhere, so that JAX traces them once for each shape.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.runtime.numerics import lapack

SMALL = 4
_FUSED_PRODUCT = 15**3
Carry = TypeVar("Carry")


@jax.jit
def matmul(left: Float[Array, "*a k"], right: Float[Array, "k *b"]) -> Float[Array, "..."]:
    """`left @ right` for vectors and matrices, at full precision on every device."""
    inner = right.shape[0]
    if not 0 < inner <= SMALL:
        return jnp.matmul(left, right, precision="highest")
    if left.size == right.size == inner and left.ndim + right.ndim > 2:
        # Summed over particles, as in a gradient, an axis of length one is many times slower.
        return matmul(left.ravel(), right.ravel()).reshape((1,) * (left.ndim + right.ndim - 2))
    terms = [
        left[:, k, None] * right[None, k]
        if left.ndim == right.ndim == 2
        else left[..., k] * right[k]
        for k in range(inner)
    ]
    return sum(terms[1:], terms[0])


def product(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`matmul` for a loop that is not differentiated, where a library call's microsecond counts."""
    if len(right) <= SMALL or left.size * right.shape[1] > _FUSED_PRODUCT:
        return matmul(left, right)
    return (left[:, :, None] * right[None]).sum(axis=1)


def gram(factor: Float[Array, "n r"]) -> Float[Array, "n n"]:
    """The product of a factor with its own transpose."""
    return matmul(factor, factor.T)


def symmetrise(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The mean of a matrix and its transpose."""
    return (matrix + matrix.T) / 2


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal, read entry by entry if the matrix is small."""
    if not 0 < len(matrix) <= SMALL:
        # `jnp.diagonal` gathers, which costs three kernels more.
        return jax.lax.slice_in_dim(matrix.ravel(), 0, None, len(matrix) + 1)
    return jnp.stack([matrix[k, k] for k in range(len(matrix))])


def log_determinant(triangular: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log determinant of a triangular matrix whose diagonal is positive."""
    return jnp.log(diagonal(triangular)).sum()


def _for_each(n: int, body: Callable[..., Carry], carry: Carry) -> Carry:
    if n > SMALL:
        return jax.lax.fori_loop(0, n, body, carry)
    for k in range(n):
        carry = body(k, carry)
    return carry


@jax.jit
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor; it holds NaN unless the matrix is positive definite."""
    n = len(matrix)
    if not 0 < n <= SMALL:
        return lapack.cholesky(matrix) if n else matrix
    columns = []
    for k in range(n):
        column = jnp.where(jnp.arange(n) >= k, matrix[:, k], 0) / jnp.sqrt(matrix[k, k])
        matrix = matrix - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)


@jax.jit
def semidefinite_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower factor with a zero column for each direction without variance."""
    eliminate = _semidefinite if len(matrix) <= SMALL else _semidefinite_by_loop
    return eliminate(symmetrise(matrix))


def _semidefinite(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    n = len(matrix)
    negligible = 4 * n * jnp.finfo(matrix.dtype).eps * jnp.abs(diagonal(matrix))

    def add_column(k: int | Array, upper: Array) -> Array:
        rest = matrix[k] - matmul(upper[:, k], upper)
        null = rest[k] <= negligible[k]
        keep = (jnp.arange(n) >= k) & ~null
        column = jnp.where(keep, rest, 0) / jnp.sqrt(jnp.where(null, 1, rest[k]))
        if n > SMALL:
            return jax.lax.dynamic_update_index_in_dim(upper, column, k, 0)
        return jnp.where(jnp.arange(n)[:, None] == k, column[None], upper)

    return _for_each(n, add_column, jnp.zeros_like(matrix)).T


_semidefinite_by_loop = jax.custom_jvp(_semidefinite)


@_semidefinite_by_loop.defjvp
def _factor_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """In closed form, which spares storing each step of the loop. A zero column stays zero."""
    factor = _semidefinite_by_loop(*primals)
    lower, null = fill_null_pivots(factor)
    white = solve_lower(lower, solve_lower(lower, tangents[0]).T)
    half = jnp.tril(white) / (1 + jnp.eye(len(lower), dtype=lower.dtype))
    return factor, matmul(lower, jnp.where(null[None], 0, half))


def solve_lower(
    lower: Float[Array, "n n"], right: Float[Array, "n *b"], *, transpose: bool = False
) -> Float[Array, "n *b"]:
    """`lower⁻¹ right`, or `lower⁻ᵀ right`."""
    n = len(lower)
    if not 0 < n <= SMALL:
        return lapack.solve_lower(lower, right, bool(transpose)) if right.size else right
    matrix = lower.T if transpose else lower
    solved: dict[int, Array] = {}
    for row in reversed(range(n)) if transpose else range(n):
        known = sum(matrix[row, column] * value for column, value in solved.items())
        solved[row] = (right[row] - known) / matrix[row, row]
    return jnp.stack([solved[row] for row in range(n)])


def fill_null_pivots(lower: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """Put 1 on each zero of the diagonal, so that the factor can be solved with; say where."""
    null = diagonal(lower) == 0
    return jnp.where(jnp.eye(len(lower), dtype=bool) & null[None], 1, lower), null


@functools.partial(jax.jit, static_argnames="tolerance")
def triangularise(
    wide: Float[Array, "n m"], tolerance: float = 0.0
) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
    """Write `wide = lower @ basis`, each row of `basis` being orthonormal to the rest, or zero.

    Gram-Schmidt with a second pass. Unlike a library QR, it has finite derivatives at any rank.
    A row counts as dependent if what is new in it is under `tolerance` times its length.
    """
    basis = (_orthonormal if len(wide) <= SMALL else _orthonormal_by_loop)(wide, tolerance)
    return jnp.tril(matmul(wide, basis.T)), basis


def _orthonormal(wide: Float[Array, "n m"], tolerance: float) -> Float[Array, "n m"]:
    n = len(wide)
    precision = jnp.finfo(wide.dtype)

    def add_row(k: int | Array, basis: Array) -> Array:
        once = wide[k] - matmul(matmul(basis, wide[k]), basis)
        twice = once - matmul(matmul(basis, once), basis)
        size = matmul(twice, twice)
        # A row that still shrinks on the second pass was rounding error inside the span.
        null = (size <= matmul(once, once) / 4) | (size < precision.tiny**0.5 * precision.eps)
        if tolerance:
            null |= size <= tolerance**2 * matmul(wide[k], wide[k])
        row = jnp.where(null, 0, twice) / jnp.sqrt(jnp.where(null, 1, size))
        return jnp.where(jnp.arange(n)[:, None] == k, row[None], basis)

    return _for_each(n, add_row, jnp.zeros_like(wide))


_orthonormal_by_loop = jax.custom_jvp(_orthonormal, nondiff_argnums=(1,))


@_orthonormal_by_loop.defjvp
def _basis_derivative(
    tolerance: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """In closed form, which spares a loop backwards. A dependent row has no part in it."""
    basis = _orthonormal_by_loop(primals[0], tolerance)
    lower, null = fill_null_pivots(jnp.tril(matmul(primals[0], basis.T)))
    change = jnp.where(null[:, None], 0, solve_lower(lower, tangents[0]))
    within = matmul(change, basis.T)
    turn = jnp.triu(within, 1)
    return basis, change + matmul(turn - turn.T - within, basis)


def clip_to_semidefinite(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Set negative eigenvalues to zero. The amount added is a constant to derivatives."""
    if len(matrix) == 1:
        return jnp.maximum(matrix, 0)
    values, vectors = lapack.constant_eigh(matrix)
    return matrix - matmul(vectors * jnp.minimum(values, 0)[None], vectors.T)
