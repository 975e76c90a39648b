"""`simulate`, and the steps that forecasts share with it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from smcjax.core.model import Model, Step
from smcjax.core.parameters import check_parameters, make_feasible
from smcjax.core.results import Simulation
from smcjax.core.status import StatusWarning, warn_caller
from smcjax.core.trees import is_traced, map_floats, prepend, take
from smcjax.data.options import check_count
from smcjax.data.reading import aligned_inputs, read_inputs, read_times
from smcjax.data.types import Inputs, Times
from smcjax.laws.draws import sample
from smcjax.laws.shapes import check_transition, example_state, observation_layout, widened
from smcjax.laws.wrappers import Sampler
from smcjax.runtime.compile.programs import program
from smcjax.runtime.jaxpr.assertions import has_assertions
from smcjax.runtime.random.count_draws import has_overflowed, is_undefined
from smcjax.validation.samplers import check_samplers
from smcjax.verbs.checks import read_key, read_model
from smcjax.verbs.labels import own_inputs

# Shapes to try for a model that reads the previous observation before it has made one.
_OBSERVATION_SHAPES = [(), *((size,) for size in range(1, 65))]


def simulate(
    model: Model, n_steps: int, *, key: PRNGKeyArray, inputs: Inputs = None, times: Times = None
) -> Simulation:
    """Draw one series of states and observations from a model.

    For many series, apply `jax.vmap` over the key.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        n_steps: the number of steps to draw, a Python integer.
        key: a JAX random key.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.

    Returns:
        A `Simulation`, whose `states` and `observations` have a leading axis of `n_steps`.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> drawn = sj.simulate(model, 5, key=jax.random.key(0))
        >>> drawn.states.shape, drawn.observations.shape
        ((5,), (5,))
    """
    model = read_model(model)._for_data(None)
    inputs = aligned_inputs(own_inputs(model, inputs), None)
    check_count("n_steps", n_steps)
    check_parameters(model)
    times, dt = read_times(times, n_steps, allow_ties=model.allows_tied_times)
    steps = Step(jnp.arange(n_steps), times, dt, read_inputs(inputs, n_steps), jnp.zeros(n_steps))
    path, undefined, cut = _simulate(model, steps, read_key(key, "simulate"))
    if not is_traced(path) and np.asarray(undefined).any():
        warn_caller(
            f"The state drawn at step {np.asarray(undefined).argmax()} is NaN, or a count near "
            "-1e9 that stands for NaN. Look for a negative scale or rate, an overflow, or a "
            "diffusion whose `phi_bounds` do not hold.",
            StatusWarning,
        )
    elif not is_traced(path) and np.asarray(cut).any():
        warn_caller(
            f"A count drawn at step {np.asarray(cut).argmax()} passed the largest integer, and was "
            "cut to it. Look for an explosive log mean.",
            StatusWarning,
        )
    return path


def after(observation: Array, step: Step) -> Step:
    """The step, as it is when `observation` came before it."""
    return eqx.tree_at(lambda s: s.previous_observation, step, observation.astype(float))


def emit(model: Model, law: Sampler, step: Step, key: PRNGKeyArray) -> Simulation:
    """Draw a state from `law`, and its observation."""
    state_key, observation_key = jax.random.split(key)
    state = jax.tree.map(jnp.asarray, sample(law, state_key))
    state = widened(model, step, state)
    return Simulation(state, sample(model.observation(state, step), observation_key))


def carry_on(model: Model, first: Simulation, steps: Step, keys: Array) -> Simulation:
    """A path that starts with `first` at the first of `steps`. There is a key for each step."""

    def advance(previous: Simulation, inputs: tuple[Step, Array]) -> tuple[Simulation, Simulation]:
        step = after(previous.observations, inputs[0])
        drawn = emit(model, model.transition(previous.states, step), step, inputs[1])
        drawn = jax.tree.map(lambda new, old: new.astype(old.dtype), drawn, previous)
        return drawn, drawn

    return prepend(first, jax.lax.scan(advance, first, take((steps, keys), slice(1, None)))[1])


def observation_shape(model: Model, step: Step) -> tuple[int, ...]:
    """The shape of an observation, where there are no data to tell it."""
    return observation_layout(model, step, _OBSERVATION_SHAPES).shape


@program
def _simulate(model: Model, steps: Step, key: PRNGKeyArray) -> tuple[Simulation, Array, Array]:
    model, valid = make_feasible(model)
    keys, step = jax.random.split(key, len(steps.index)), take(steps, 0)
    step = after(jnp.zeros(observation_shape(model, step)), step)
    check_transition(model, step)
    check_samplers(model, step)
    path = carry_on(model, emit(model, model.initial(step), step, keys[0]), steps, keys)
    path = map_floats(lambda leaf: jnp.where(valid, leaf, jnp.nan), path)
    counted = draws_counts(model, step)
    rows = [
        is_undefined(leaf, counted).reshape(len(keys), -1) for leaf in jax.tree.leaves(path.states)
    ]
    return path, jnp.hstack(rows).any(axis=1), jax.vmap(has_overflowed)(path)


def draws_counts(model: Model, step: Step) -> bool:
    """Whether smcjax's samplers of counts make part of the state. Any other integer is as it is."""
    state, key = example_state(model, step), jax.random.key(0)
    if all(leaf.dtype.kind != "i" for leaf in jax.tree.leaves(state)):
        return False
    return has_assertions(
        lambda: (sample(model.initial(step), key), sample(model.transition(state, step), key))
    )
