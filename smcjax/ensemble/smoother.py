"""One backward step of the ensemble Rauch-Tung-Striebel smoother (Raanes, 2016)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.ensemble.localisation import Neighbourhoods
from smcjax.ensemble.members import Members
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

# Times the regressors over the members, so that it vanishes in a large ensemble.
_RIDGE = 0.1


def backward_change(
    parents: Members, forecast: Members, smoothed: Members, near: Neighbourhoods | None
) -> Members:
    """What the later rows change in the parents, by regression on their own forecast."""
    targets, regressors = (m - m.mean(axis=1, keepdims=True) for m in (parents, forecast))
    size = (regressors**2).sum(axis=1, keepdims=True)
    unit = jnp.where(size > 0, jax.lax.rsqrt(jnp.where(size > 0, size, 1)), 0)
    regressors, changes = unit * regressors, unit * (smoothed - forecast)

    def locally() -> Members:
        def of_entry(inputs: tuple[Array, Array, Array]) -> Array:
            target, index, taper = inputs
            weights = taper[:, None] ** 2
            return _regressed(target[None], weights * regressors[index], weights * changes[index])[
                0
            ]

        return jax.lax.map(jax.checkpoint(of_entry), (targets, near.entries, near.taper))  # type: ignore[union-attr]

    def globally() -> Members:
        return _regressed(targets, regressors, changes)

    if near is None:
        return globally()
    return jax.lax.cond(near.local, locally, globally)


def _regressed(
    targets: Float[Array, "m n"], regressors: Float[Array, "k n"], changes: Float[Array, "k n"]
) -> Float[Array, "m n"]:
    """The ridge regression's prediction for the changes, by the smaller of its two systems."""
    k, n = regressors.shape
    ridge = _RIDGE * (regressors**2).sum() / n + 16 * k * jnp.finfo(regressors.dtype).eps

    def solved(rows: Array, right: Array) -> Array:
        lower = linalg.cholesky(linalg.gram(rows) + ridge * jnp.eye(len(rows)))
        return linalg.solve_lower(lower, linalg.solve_lower(lower, right), transpose=True)

    if k < n:
        return matmul(solved(regressors, matmul(regressors, targets.T)).T, changes)
    return matmul(targets, solved(regressors.T, matmul(regressors.T, changes)))
