"""The shapes and dtypes of a model's states and observations, found by tracing its laws."""

import contextlib
import functools
from collections.abc import Iterable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from smcjax.core.model import Model, Step
from smcjax.core.trees import Tree
from smcjax.distributions.joint import Route, at_route, by_route, nested
from smcjax.distributions.normal import Diffuse
from smcjax.laws.draws import draw_layout, sample
from smcjax.laws.properties import (
    all_parts,
    is_continuous,
    is_interval,
    lacks_density,
)


def example_state(model: Model, step: Step) -> PyTree:
    """Zeros in the shape of a state, for asking the model about its form."""
    layout = jax.eval_shape(
        lambda: sample(_check_law(model.initial(step), "initial"), jax.random.key(0))
    )
    return widened(model, step, jax.tree.map(jnp.zeros_like, layout))


def widened(model: Model, step: Step, states: PyTree) -> PyTree:
    """Initial states, as reals where the transition makes them so: Delta(7) draws an integer."""
    leaves = jax.tree.leaves(states)
    if all(map(eqx.is_inexact_array, leaves)) or not model._has_transition:
        return states

    def real_parts() -> dict[Route | None, PyTree]:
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


def _lasting_layout(model: Model, step: Step, state: PyTree) -> PyTree:
    """The state in the types that a simulator ends up giving it."""
    while True:
        moved = draw_layout(model.transition(state, step))
        if jax.tree.structure(moved) != jax.tree.structure(state):  # type: ignore[operator]
            return state
        types = jax.tree.map(lambda a, b: jnp.promote_types(a.dtype, b.dtype), state, moved)
        if jax.tree.all(jax.tree.map(lambda leaf, own: leaf.dtype == own, state, types)):
            return state
        state = jax.tree.map(lambda leaf, own: leaf.astype(own), state, types)


def _check_law(law: Tree, source: str) -> Tree:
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
        moves = model._has_transition
        return moves and lacks_density(model.transition(example_state(model, step), step))

    return eqx.filter_eval_shape(lacks)


def observation_layout(
    model: Model, step: Step, shapes: Iterable[tuple[int, ...]]
) -> jax.ShapeDtypeStruct:
    """The shape and dtype of an observation.

    The model may read the previous observation, whose shape is the very thing asked for. So try
    `shapes` in turn, until the model gives back the shape it was given.
    """

    def draw(shape: tuple[int, ...]) -> Array:
        trial = eqx.tree_at(lambda s: s.previous_observation, step, jnp.zeros(shape))
        law = _check_law(model.observation(example_state(model, trial), trial), "observation")
        if any(map(is_interval, all_parts(law))):
            raise TypeError(
                "IntervalCensoredDistribution draws one number but weighs two, so it cannot be an "
                "observation. Give a law of your own whose `sample` returns the two ends."
            )
        return jnp.zeros_like(draw_layout(law))

    layouts, errors = [], []
    for shape in shapes:
        try:
            layouts.append(jax.eval_shape(functools.partial(draw, shape)))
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
def _explaining_errors(inputs: PyTree) -> Iterator[None]:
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


def check_transition(model: Model, step: Step) -> None:
    """Raise unless a transition keeps the state's shape."""
    if not model._has_transition:
        return

    def move(x: PyTree) -> PyTree:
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
