"""Algebra for bookkeeping on a few numbers: NumPy's on NumPy arrays, and JAX's on any others.

A step of a search takes microseconds in NumPy, and most of a second to compile. The same code must
also run under `jit`. So it takes its functions from `namespace`, and those that differ from here.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike

from smcjax.core.trees import Tree, namespace, select
from smcjax.runtime.numerics import lapack, linalg

Numbers = Array | np.ndarray
# NumPy's False negates as an array does, and fits wherever one is wanted.
NO: Any = np.False_


def epsilon() -> float:
    """That of JAX's working precision. NumPy's own is always float64."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def either(condition: ArrayLike, chosen: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """As `select`, but NumPy works out only the one that is wanted."""
    if namespace(condition) is np:
        return chosen() if condition else otherwise()
    return select(condition, chosen(), otherwise())


def put(rows: Numbers, place: ArrayLike, row: Any) -> Any:
    """A copy of `rows` with `row` at `place`."""
    here = np.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1)) == place
    xp = namespace((rows, place, row))
    return xp.where(here, xp.asarray(row)[None], rows)


def matmul(left: Numbers, right: Numbers) -> Any:
    """The matrix product, at the highest precision on any device."""
    if namespace((left, right)) is np:
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def solve_lower(lower: Any, right: Any, *, transpose: bool = False) -> Any:
    """Solve a system with a lower triangular matrix, or with its transpose."""
    if namespace((lower, right)) is np:
        return scipy.linalg.solve_triangular(lower, right, int(transpose), True, check_finite=False)
    return linalg.solve_lower(lower, right, transpose=transpose)


def eigh(matrix: Any) -> tuple[Any, Any]:
    """The eigenvalues and eigenvectors of a symmetric matrix, without raising for NaN."""
    if namespace(matrix) is not np:
        return lapack.constant_eigh(matrix)
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.full_like(matrix, np.nan)
    return np.linalg.eigh(matrix)


def inverse(matrix: Any) -> Any:
    """The inverse of a square matrix, without raising if it has none."""
    if namespace(matrix) is not np:
        lower, basis = linalg.triangularise(matrix)
        return linalg.solve_lower(lower, basis, transpose=True).T
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def logsumexp(values: Numbers) -> Any:
    """The log of the sum of the exponentials of a vector, without overflow."""
    return np.logaddexp.reduce(values) if namespace(values) is np else jax.nn.logsumexp(values)
