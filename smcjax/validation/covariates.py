"""Allow a covariate to be missing wherever no result depends on it."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from smcjax.core.model import Model
from smcjax.core.trees import Numeric, is_traced
from smcjax.data.reading import Series, row_layout
from smcjax.data.timelines import reject_rows
from smcjax.distributions.normal import DiagonalNormal, as_gaussian
from smcjax.laws.densities import entry_terms
from smcjax.laws.draws import sample
from smcjax.laws.rows import Data, match
from smcjax.laws.shapes import example_state
from smcjax.runtime.compile.programs import traced_once
from smcjax.runtime.jaxpr.sparsity import Reach, sparsity

_CURE = "Fill covariates in. One may be missing only where just missing observations depend on it."
# The table of uses grows with the square of a row's size.
_MOST_ENTRIES = 2048


@dataclasses.dataclass(frozen=True, eq=False)
class _Uses:
    """Which entries of a row of covariates the states' laws and each entry of `y` may read."""

    initial: Bool[np.ndarray, " entry"]
    transition: Bool[np.ndarray, " entry"]
    observation: Bool[np.ndarray, "y entry"]


class Filled(NamedTuple):
    """A series with placeholders for the covariates that are missing and not needed.

    Attributes:
        unknown: the entries of `y` whose law read a placeholder, or None if none can have.
    """

    series: Series
    unknown: Bool[Numeric, "time y"] | None = None


def fill_unused(
    model: Model | None, series: Series, first: Bool[ArrayLike, " time"] | None
) -> Filled:
    """Raise for a missing covariate that is needed, or if it is traced leave it NaN.

    `first` tells which rows have the initial law. With None, any may. Without a model, every
    covariate counts as needed.
    """
    named, layout = jax.tree_util.tree_flatten_with_path(series.inputs)
    columns = [column for _, column in named]
    if not may_lack_covariates(series):
        return Filled(series)
    xp = jnp if is_traced((columns, series.y, first)) else np
    tables = [xp.asarray(column).reshape(len(column), -1) for column in columns]
    missing = xp.hstack([xp.isnan(table) for table in tables])
    needed, unknown = missing, None
    if model is not None and missing.shape[1] <= _MOST_ENTRIES:
        rows = Series(series.y, series.inputs, series.times, series.dt)
        uses = traced_once(_uses, model, rows, like=(model, row_layout(rows)))
        needed = ~xp.isnan(xp.asarray(series.y).reshape(len(missing), -1))
        needed = _reached(needed, uses.observation, xp)
        by_states = (uses.initial | uses.transition)[None]
        if first is not None:
            by_states = xp.where(
                xp.asarray(first)[:, None], uses.initial[None], uses.transition[None]
            )
        needed, unknown = missing & (needed | by_states), _reached(missing, uses.observation.T, xp)
    filled, ends = [], np.cumsum([table.shape[1] for table in tables])
    for (path, column), table, end in zip(named, tables, ends, strict=True):
        own = needed[:, end - table.shape[1] : end]
        if xp is np:
            reject_rows(own, f"`inputs{jax.tree_util.keystr(path)}` is NaN or infinite", _CURE)
        # A value from another row is one that the law can take.
        known = ~xp.isnan(table)
        seen = xp.take_along_axis(table, known.argmax(axis=0)[None], axis=0)
        table = xp.where(known | own, table, xp.where(xp.isnan(seen), 1, seen))
        with jax.ensure_compile_time_eval():
            filled.append(jax.device_put(table.astype(column.dtype).reshape(column.shape)))
    inputs = jax.tree.unflatten(layout, filled)
    return Filled(dataclasses.replace(series, inputs=inputs), unknown)


def _reached(rows: Numeric, table: np.ndarray, xp: ModuleType) -> Numeric:
    return xp.dot(rows.astype(np.float32), table.astype(np.float32)) > 0


def may_lack_covariates(series: Series) -> bool:
    """Whether any is NaN, or is traced and so might be."""
    reals = filter(eqx.is_inexact_array, jax.tree.leaves(series.inputs))
    return any(is_traced(column) or np.isnan(column).any() for column in reals)


def _uses(model: Model, series: Series) -> _Uses:
    row = match(model, series)[0]

    def read(inputs: PyTree, unknown: tuple[Model, Data, PyTree]) -> tuple[PyTree, PyTree, Array]:
        (model, row, state), key = unknown, jax.random.key(0)
        step = dataclasses.replace(row.step, inputs=inputs)
        moved = sample(model.transition(state, step), key) if model._has_transition else ()
        law = model.observation(state, step)
        if (gaussian := as_gaussian(law)) is None or isinstance(gaussian, DiagonalNormal):
            entries = entry_terms(law, row.y).ravel()
        else:
            entries = gaussian.loc.ravel() + gaussian.factor.sum(axis=1)
        return sample(model.initial(step), key), moved, entries

    found = sparsity(read, row.step.inputs, (model, row, example_state(model, row.step)))[0]
    *states, entries = jax.tree.map(
        lambda own: own.sources, found, is_leaf=lambda node: isinstance(node, Reach)
    )
    none = np.zeros((1, entries.shape[1]), bool)
    initial, transition = (
        np.logical_or.reduce(np.vstack([none, *(a.reshape(-1, none.size) for a in own)]))
        for own in map(jax.tree.leaves, states)
    )
    return _Uses(initial, transition, entries)
