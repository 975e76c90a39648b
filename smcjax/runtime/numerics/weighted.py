"""Sums of weights from their logs, and the moments and quantiles of weighted points."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.method import FilterRequest

Weights = Float[Array, " n"]


def rescale(log_weights: Weights, log_scale: Float[Array, ""]) -> Weights:
    """Take a factor out of the weights. If all are zero, go on with equal ones and not with NaN."""
    # XLA's max may skip NaN, so a scale of -inf alone does not show that every weight is zero.
    dead = log_scale == -jnp.inf
    return jnp.where(
        dead & (log_weights == -jnp.inf), 0, log_weights - jnp.where(dead, 0, log_scale)
    )


@jax.jit
def normalise(log_weights: Weights) -> tuple[Weights, Float[Array, ""]]:
    """Weights that sum to one, and the log of their former sum. All zero: equal weights, -inf."""
    peak = jax.lax.stop_gradient(log_weights.max())
    weights = jnp.exp(rescale(log_weights, peak))
    total = weights.sum()
    return weights / total, peak + jnp.log(total)


def exp_of_gaps(gaps: Float[Array, "..."]) -> Float[Array, "..."]:
    """The exponential of terms less their maximum or their log sum, which is at most 1.

    XLA may compute the terms twice and round them differently. Near -1e9 in float32, that is enough
    to overflow.
    """
    # Inside a large sum, XLA's minimum would turn NaN into 1.
    return jnp.exp(jnp.where(gaps > 1, 1, gaps))


def log_sum(terms: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """log Σ exp over the first axis, with a finite derivative where every term is -inf."""
    peak = jax.lax.stop_gradient(terms.max(axis=0))
    # A vectorised maximum may skip NaN; the sum does not.
    total = exp_of_gaps(terms - jnp.where(jnp.isfinite(peak), peak, 0)[None]).sum(axis=0)
    return peak + jnp.log(jnp.where(total == 0, 1, total))


def log_weighted_mean(log_weights: Weights, log_values: Weights) -> Float[Array, ""]:
    """The log of a weighted mean, from logs. The weights need not sum to one."""
    return normalise(log_weights + log_values)[1] - normalise(log_weights)[1]


def effective_sample_size(weights: Weights) -> Float[Array, ""]:
    """The squared sum of the weights over their sum of squares."""
    return weights.sum() ** 2 / (weights**2).sum()


def _alive(weights: Weights, values: Array) -> Float[Array, "n ..."]:
    # A point without weight may hold anything, NaN included.
    return jnp.where(weights.reshape(-1, *[1] * (values.ndim - 1)) == 0, 0, values.astype(float))


def weighted_mean(weights: Weights, points: PyTree) -> PyTree:
    """The mean of each leaf over its leading axis, for weights that sum to one."""
    return jax.tree.map(
        lambda leaf: jnp.tensordot(weights, _alive(weights, leaf), 1, precision="highest"), points
    )


def weighted_quantiles(weights: Weights, points: PyTree, levels: tuple[float, ...]) -> PyTree:
    """Of each component, behind an axis of levels."""

    def of_column(values: Array) -> Array:
        order = jnp.argsort(values)
        mass = jnp.cumsum(weights[order])
        return values[order[jnp.searchsorted(mass, jnp.array(levels) * mass[-1])]]

    def of_leaf(leaf: Array) -> Array:
        columns = jax.vmap(of_column, 1, 1)(leaf.reshape(len(leaf), -1))
        return columns.reshape(len(levels), *leaf.shape[1:])

    return jax.tree.map(of_leaf, points)


def summarise(weights: Weights, points: PyTree, request: FilterRequest) -> dict[str, PyTree]:
    """One step's fields of a result, from normalised weights."""
    mean = weighted_mean(weights, points)
    squares = jax.tree.map(lambda leaf, m: (leaf.astype(float) - m[None]) ** 2, points, mean)
    fields = {"mean": mean, "variance": weighted_mean(weights, squares)}
    if request.levels:
        fields["quantiles"] = weighted_quantiles(weights, points, request.levels)
    if request.expectation is not None:
        fields["expectation"] = weighted_mean(weights, jax.vmap(request.expectation)(points))
    if request.particles:
        fields |= {"particles": points, "log_weights": jnp.log(weights)}
    return fields
