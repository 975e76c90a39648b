"""Standard errors that hold when the model is wrong (White, 1982).

The covariance is H⁻¹ (Σ s sᵀ) H⁻¹, where s is the score of a row given the earlier ones, or of a
panel's group. A row's score is the change that it makes in the score of all rows so far, so any
method can give it.
"""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from smcjax.core.method import Key
from smcjax.data.padding import PaddedSeries
from smcjax.data.reading import Series
from smcjax.inference.arrays import Matrix, Position
from smcjax.inference.objective import Objective, pinned
from smcjax.panels.data import PanelData
from smcjax.panels.method import EachGroup
from smcjax.panels.table import GroupedSeries
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.compile.programs import program
from smcjax.runtime.numerics import lapack, linalg
from smcjax.runtime.numerics.host import epsilon
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.random import streams
from smcjax.verbs.padding import takes_padding

# Each costs a gradient, so a longer series is taken in blocks of rows.
_MOST_BLOCKS = 1000


@program
def robust_root(objective: Objective, position: Position, root: Matrix) -> Matrix:
    """A root of the sandwich, from that of the inverse Hessian."""
    if objective.method.random:
        # The product of two independent estimates holds none of their noise.
        keys = jax.random.split(jax.random.fold_in(objective.key, streams.SANDWICH))
        first, second = map_items(lambda key: _scores(objective, position, root, key), keys)
    else:
        first = second = _scores(objective, position, root, None)
    values, vectors = lapack.constant_eigh(linalg.symmetrise(matmul(first.T, second)))
    return matmul(root, vectors * jnp.sqrt(jnp.maximum(values, 0))[None])


def _scores(
    objective: Objective, position: Position, root: Matrix, key: Key
) -> Float[Array, "n size"]:
    """Along the columns of the root."""
    target, method, origin = objective.target, objective.method, jnp.zeros(len(position))
    grouped = isinstance(target.series, GroupedSeries)

    def value(offset: Position, series: Series) -> Array:
        moved = pinned(position + matmul(root, offset), objective.anchor)
        problem = target.problem(moved, method).but(series=series)
        if grouped:
            groups = cast(PanelData, problem.data(key))
            return cast(EachGroup, method).estimates(problem.model, groups, key).log_likelihood
        return problem.run(key).log_likelihood

    def slopes(series: Series) -> Array:
        if objective.gradient == "autodiff" and not grouped:
            return jax.grad(value)(origin, series)
        size = 0.3 if method.continuous_form() is None else epsilon() ** 0.2
        steps = size * jnp.eye(len(origin))
        values = map_items(lambda step: value(step, series), jnp.vstack([steps, -steps]))
        return (values[: len(origin)] - values[len(origin) :]).T / (2 * size)

    if grouped:
        return slopes(target.series)
    series = target.series
    n_rows, n_blocks = getattr(series, "n_rows", len(series.y)), min(len(series.y), _MOST_BLOCKS)
    ends = jnp.ceil(jnp.arange(1, n_blocks + 1) / n_blocks * n_rows - 1e-3).astype(jnp.int32)
    pads = takes_padding(target.coordinates.template, method)
    totals = map_items(lambda end: slopes(_first_rows(series, end, pads)), ends)
    # The first rows may be too few to determine a diffuse start. They go with the next.
    defined = jnp.cumsum(jnp.isfinite(totals).all(axis=1)) > 0
    totals = jnp.where(defined[:, None] | ~defined[-1], totals, 0)
    return jnp.diff(totals, axis=0, prepend=origin[None])


def _first_rows(series: Series, n_rows: Int[Array, ""], as_padding: bool) -> Series:
    if as_padding:
        return PaddedSeries(series.y, series.inputs, series.times, series.dt, n_rows)
    later = (jnp.arange(len(series.y)) >= n_rows).reshape(-1, *[1] * (series.y.ndim - 1))
    return dataclasses.replace(series, y=jnp.where(later, jnp.nan, series.y))
