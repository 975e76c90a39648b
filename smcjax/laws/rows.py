"""A series matched to a model: what methods scan over."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import Tree, detach_unless, prepend, take
from smcjax.data.padding import PaddedSeries
from smcjax.data.reading import Series
from smcjax.laws.densities import observed_log_density, with_finite_gradient
from smcjax.laws.properties import (
    has_user_class,
)
from smcjax.laws.shapes import check_transition, example_state, observation_layout
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.jaxpr.degree import Degree, degree


class Data(eqx.Module):
    """Observations with their steps, along a leading time axis. One row is a `Data` too.

    Attributes:
        y: the observations, with finite placeholders where they are missing.
        observed: which entries of `y` are real.
        step: what the model is told.
    """

    y: Float[Array, "..."]
    observed: Bool[Array, "..."]
    step: Step

    @classmethod
    def of(cls, series: Series) -> "Data":
        y = series.y
        observed = ~jnp.isnan(y)
        first_seen = jnp.take_along_axis(y, jnp.argmax(observed, axis=0)[None], axis=0)
        placeholder = jax.lax.stop_gradient(jnp.nan_to_num(first_seen, nan=1.0))
        previous = prepend(jnp.zeros_like(y[0]), y[:-1])
        step = Step(jnp.arange(len(y)), series.times, series.dt, series.inputs, previous)
        data = Data(jnp.where(observed, y, placeholder), observed, step)
        if not isinstance(series, PaddedSeries):
            return data
        data, real = data[jnp.minimum(step.index, series.n_rows - 1)], step.index < series.n_rows
        return PaddedData(data.y, data.observed & _along(real, y), data.step, real)

    @property
    def n_rows(self) -> int | Int[Array, ""]:
        """How many rows there are, without any padding."""
        return len(self)

    def unless_padding(self, own: Tree, idle: Callable[[], Tree]) -> Tree:
        """`own`, with `idle()` in the rows that are padding. Both have this object's time axis."""
        return own

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: object) -> Self:
        return take(self, rows)

    @property
    def y_with_gaps(self) -> Float[Array, "..."]:
        """The observations as they were given, with NaN where they are missing."""
        return jnp.where(self.observed, self.y, jnp.nan)

    def without_padding(self, own: Tree) -> Tree:
        """`own`, with zeros in the rows that are padding."""
        return self.unless_padding(own, lambda: jax.tree.map(jnp.zeros_like, own))

    def counted(self, model: Model) -> Bool[Array, "..."]:
        """For one row, the observed entries that no mask leaves out, whatever the state."""
        state = example_state(model, self.step)

        def at(x: PyTree) -> Array:
            return unwrap(model.observation(x, self.step)).counted(self.observed)

        masked = unwrap(model.observation(state, self.step)).mask is not None
        return at(state) if masked and degree(at, state) == Degree.CONSTANT else self.observed

    def log_density(self, model: Model, x: PyTree) -> Float[Array, ""]:
        """log p(y | x) for one row and one state; 0 if the row is missing."""

        def build() -> Law:
            law = model.observation(x, self.step)
            if not has_user_class(law):
                return law
            # The placeholder in a missing row may lie where this density's derivative is NaN.
            own, state = detach_unless(self.observed.any(), (model, x))
            return own.observation(state, self.step)

        return with_finite_gradient(
            lambda law: observed_log_density(law, self.y, self.observed), build
        )


class PaddedData(Data):
    """Rows that are not `real` are missing, and repeat the last real step, even its index.

    So the model is asked about no other step. A method that allows padding must let nothing from
    such a row reach a result or a status.
    """

    real: Bool[Array, "..."]

    @property
    def n_rows(self) -> int | Int[Array, ""]:
        return self.real.sum()

    def unless_padding(self, own: Tree, idle: Callable[[], Tree]) -> Tree:
        return jax.tree.map(lambda a, b: jnp.where(_along(self.real, a), a, b), own, idle())


def _along(rows: Array, table: ArrayLike) -> Array:
    return rows.reshape(rows.shape + (1,) * (jnp.ndim(table) - rows.ndim))


def padding_in(rows: PyTree) -> PaddedData | None:
    """The padded data in a pytree, if it has any."""
    nodes = jax.tree.leaves(rows, is_leaf=lambda node: isinstance(node, PaddedData))
    return next((node for node in nodes if isinstance(node, PaddedData)), None)


def match(model: Model, series: Series) -> Data:
    """Give the series the shape of the model's observations."""
    if hasattr(series, "layout"):
        raise TypeError("This function serves one series, not a Panel. Pass the rows of one group.")
    given = series.y.shape
    shapes = [(), (1,)] if series.y[0].size == 1 else [given[1:]]
    expected = observation_layout(model, Data.of(series)[0].step, shapes).shape
    if expected not in shapes:
        transposed = given[:-1] == expected or (expected == () and given[:-1] == (1,))
        cure = "It looks transposed: pass y.T." if transposed else "Give one row per step."
        raise ValueError(
            f"`y` has shape {given}, so row 0 has shape {given[1:]}, but the observations of "
            f"{type(model).__name__} have shape {expected}. {cure}"
        )
    data = Data.of(eqx.tree_at(lambda s: s.y, series, series.y.reshape(given[0], *expected)))
    check_transition(model, data[0].step)
    return data
