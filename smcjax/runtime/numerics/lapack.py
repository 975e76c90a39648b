"""Library factorisations that take a batch one matrix at a time on a CPU.

jaxlib spreads a batch over XLA's threads and waits for them, from one of those very threads. When
as many batches run at once as there are cores, each waits for the others for ever.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

Matrix = Float[Array, "n n"]


def _in_turn(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` of a matrix and perhaps of columns. It has no derivative."""
    wrapped = jax.custom_batching.custom_vmap(lambda *arguments: function(*arguments))

    @wrapped.def_vmap
    def batch(size: int, batched: list[bool], *arguments: Array) -> PyTree:
        if not batched[0]:
            columns = jnp.moveaxis(arguments[1], 0, -1)
            solved = wrapped(arguments[0], columns.reshape(len(columns), -1))
            return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True

        def each(one: Callable[..., PyTree], *rows: Array) -> PyTree:
            return one(*(r if b else a for r, a, b in zip(rows, arguments, batched, strict=True)))

        rows = [a if b else jnp.zeros(size) for a, b in zip(arguments, batched, strict=True)]
        result = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(lambda row: each(wrapped, *row), rows),
            default=lambda: jax.vmap(functools.partial(each, function))(*rows),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


_eigh = _in_turn(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
_lower_factor = _in_turn(lambda rows: jnp.linalg.qr(rows, mode="r").T)
_cholesky = _in_turn(jnp.linalg.cholesky)
_forwards = _in_turn(lambda lower, right: solve_triangular(lower, right, 0, True))
_backwards = _in_turn(lambda lower, right: solve_triangular(lower, right, 1, True))


def constant_eigh(matrix: Matrix) -> tuple[Float[Array, " n"], Matrix]:
    """Eigenvalues and eigenvectors, as constants to derivatives."""
    return _eigh(jax.lax.stop_gradient(matrix))


def constant_lower_factor(rows: Float[Array, "m n"]) -> Matrix:
    """A lower factor of `rows.T @ rows` by QR, as a constant. Its pivots have either sign."""
    return _lower_factor(jax.lax.stop_gradient(rows))


@functools.partial(jax.jit, static_argnums=2)
def solve_lower(
    lower: Matrix, right: Float[Array, "n *b"], transpose: bool
) -> Float[Array, "n *b"]:
    """Solve with a lower triangular matrix or its transpose, with implicit derivatives."""
    dtype = jnp.result_type(lower, right, 0.0)
    lower, columns = lower.astype(dtype), right.astype(dtype).reshape(len(right), -1)
    matrix = jnp.tril(lower).T if transpose else jnp.tril(lower)
    solve, opposite = (_backwards, _forwards) if transpose else (_forwards, _backwards)
    return jax.lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision="highest"),
        columns,
        lambda _, b: solve(lower, b),
        lambda _, b: opposite(lower, b),
    ).reshape(right.shape)


@jax.custom_jvp
def cholesky(matrix: Matrix) -> Matrix:
    """The lower triangular factor of a positive definite matrix."""
    return _cholesky(matrix)


@cholesky.defjvp
def _cholesky_derivative(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    lower, change = cholesky(*primals), (tangents[0] + tangents[0].T) / 2
    white = solve_lower(lower, solve_lower(lower, change, False).T, False)
    half = jnp.tril(white) / (1 + jnp.eye(len(lower), dtype=lower.dtype))
    return lower, jnp.matmul(lower, half, precision="highest")
