"""A series matched to a model: what methods scan over."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import Tree, detach_unless, prepend, take
from smcjax.data.padding import PaddedSeries
from smcjax.data.reading import Series
from smcjax.laws.count_densities import safely
from smcjax.laws.densities import observed_log_density
from smcjax.laws.draws import draw_layout, sample
from smcjax.laws.forms import all_parts, is_continuous, is_foreign, is_interval, lacks_density
from smcjax.laws.joint import at_route, by_route, nested
from smcjax.laws.normal import Diffuse
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.degree import Degree, degree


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
    def n_rows(self) -> Any:
        """How many rows there are, without any padding."""
        return len(self)

    def unless_padding(self, own: Tree, idle: Callable[[], Tree]) -> Tree:
        """`own`, with `idle()` in the rows that are padding. Both have this object's time axis."""
        return own

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Self:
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

        def at(x: Any) -> Array:
            return unwrap(model.observation(x, self.step)).counted(self.observed)

        masked = unwrap(model.observation(state, self.step)).mask is not None
        return at(state) if masked and degree(at, state) == Degree.CONSTANT else self.observed

    def log_density(self, model: Model, x: Any) -> Float[Array, ""]:
        """log p(y | x) for one row and one state; 0 if the row is missing."""

        def build() -> Law:
            law = model.observation(x, self.step)
            if not is_foreign(law):
                return law
            # The placeholder in a missing row may lie where this density's derivative is NaN.
            own, state = detach_unless(self.observed.any(), (model, x))
            return own.observation(state, self.step)

        return safely(lambda law: observed_log_density(law, self.y, self.observed), build)


class PaddedData(Data):
    """Rows that are not `real` are missing, and repeat the last real step, even its index.

    So the model is asked about no other step. A method that allows padding must let nothing from
    such a row reach a result or a status.
    """

    real: Bool[Array, "..."]

    @property
    def n_rows(self) -> Any:
        return self.real.sum()

    def unless_padding(self, own: Tree, idle: Callable[[], Tree]) -> Tree:
        return jax.tree.map(lambda a, b: jnp.where(_along(self.real, a), a, b), own, idle())


def _along(rows: Array, table: Any) -> Array:
    return rows.reshape(rows.shape + (1,) * (jnp.ndim(table) - rows.ndim))


def padding_in(rows: Any) -> PaddedData | None:
    """The padded data in a pytree, if it has any."""
    nodes = jax.tree.leaves(rows, is_leaf=lambda node: isinstance(node, PaddedData))
    return next((node for node in nodes if isinstance(node, PaddedData)), None)


def example_state(model: Model, step: Step) -> Any:
    """Zeros in the shape of a state, for asking the model about its form."""
    layout = jax.eval_shape(
        lambda: sample(_check_law(model.initial(step), "initial"), jax.random.key(0))
    )
    return widened(model, step, jax.tree.map(jnp.zeros_like, layout))


def widened(model: Model, step: Step, states: Any) -> Any:
    """Initial states, as reals where the transition makes them so: Delta(7) draws an integer."""
    leaves = jax.tree.leaves(states)
    if all(map(eqx.is_inexact_array, leaves)) or type(model).transition is Model.transition:
        return states

    def real_parts() -> dict[Any, Any]:
        state = jax.tree.map(jnp.asarray, sample(model.initial(step), jax.random.key(0)))
        with _explaining_errors(step.inputs):
            law = model.transition(state, step)
            if hasattr(law, "sample") and lacks_density(law):
                return {None: _lasting_layout(model, step, state)}
        return {route: is_continuous(part) for route, part in by_route(law).items()}

    real = eqx.filter_eval_shape(real_parts)
    if None in real:
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), states, real[None])
    if not any(real.values()) or (() not in real and not isinstance(states, dict)):
        return states
    parts = {route: at_route(states, route) for route in real}
    return nested({r: jnp.asarray(part, float) if real[r] else part for r, part in parts.items()})


def _lasting_layout(model: Model, step: Step, state: Any) -> Any:
    """The state in the types that a simulator ends up giving it."""
    while True:
        moved = draw_layout(model.transition(state, step))
        if jax.tree.structure(moved) != jax.tree.structure(state):  # type: ignore[operator]
            return state
        wider = jax.tree.map(
            lambda a, b: a.astype(jnp.promote_types(a.dtype, b.dtype)), state, moved
        )
        if all(
            a.dtype == b.dtype for a, b in zip(*map(jax.tree.leaves, (state, wider)), strict=True)
        ):
            return state
        state = wider


def _check_law(law: Any, source: str) -> Law:
    if not callable(getattr(law, "sample", None)):
        raise TypeError(
            f"The model's `{source}` must return a distribution, or a smcjax.Simulator around a "
            f"function that draws; got {type(law).__name__}."
        )
    if source != "initial" and any(isinstance(part, Diffuse) for part in all_parts(law)):
        raise TypeError(f"Diffuse is an initial law. The model's `{source}` needs a proper one.")
    if source == "observation" and not hasattr(law, "log_prob"):
        raise TypeError(
            "The model's `observation` must return a distribution with `log_prob`, since it weighs "
            "the particles. Only `initial` and `transition` may be simulators."
        )
    return law


def is_simulated(model: Model, step: Step, *, initial: bool = True) -> bool:
    """Whether the transition has no density, or the `initial` law has none."""

    def lacks() -> bool:
        if initial and lacks_density(model.initial(step)):
            return True
        moves = type(model).transition is not Model.transition
        return moves and lacks_density(model.transition(example_state(model, step), step))

    return eqx.filter_eval_shape(lacks)


def observation_layout(model: Model, step: Step, shapes: Iterable[tuple[int, ...]]) -> Any:
    """The shape and dtype of an observation.

    The model may read the previous observation, whose shape is the very thing asked for. So try
    `shapes` in turn, until the model gives back the shape it was given.
    """

    def draw(shape: tuple[int, ...]) -> Any:
        trial = eqx.tree_at(lambda s: s.previous_observation, step, jnp.zeros(shape))
        law = _check_law(model.observation(example_state(model, trial), trial), "observation")
        if is_interval(law):
            raise TypeError(
                "IntervalCensoredDistribution draws one number but weighs two, so it cannot be an "
                "observation. Give a law of your own whose `sample` returns the two ends."
            )
        return jnp.zeros_like(draw_layout(law))

    layouts, errors = [], []
    for shape in shapes:
        try:
            layouts.append(jax.eval_shape(lambda shape=shape: draw(shape)))  # type: ignore[misc]
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            errors.append(error)
            continue
        if layouts[-1].shape == shape:
            return layouts[-1]
    if not layouts:
        with _explaining_errors(step.inputs):
            raise errors[0]
    return layouts[0]


@contextlib.contextmanager
def _explaining_errors(inputs: Any) -> Iterator[None]:
    """Name the likely cause when a model trips over a traced value, or over absent `inputs`."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "JAX runs a model's methods on placeholders for the numbers. Use jax.numpy for NumPy "
            "and math, jnp.where for `if`, and jax.random or smcjax.random for np.random."
        )
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if inputs is not None or "None" not in str(error):
            raise
        raise TypeError(
            "The model seems to read step.inputs, but this call has no `inputs`. Pass the "
            f"covariates to every verb, as inputs=..., with one row per step. ({error})"
        ) from error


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


def check_transition(model: Model, step: Step) -> None:
    """Raise unless a transition keeps the state's shape."""
    if type(model).transition is Model.transition:
        return

    def move(x: Any) -> Any:
        return sample(_check_law(model.transition(x, step), "transition"), jax.random.key(0))

    state = example_state(model, step)
    with _explaining_errors(step.inputs):
        moved = jax.eval_shape(move, state)
    before, after = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (state, moved))
    if before != after:
        raise ValueError(
            f"{type(model).__name__}.initial gives a state of shape {before}, but its transition "
            f"gives {after}. Make the two agree."
        )
