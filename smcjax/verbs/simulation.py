"""`simulate`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from smcjax.core.data import check_transition, observation_layout
from smcjax.core.method import check_count
from smcjax.core.model import Model, Step
from smcjax.core.parameters import check_parameters, make_feasible
from smcjax.core.reading import read_inputs, read_times
from smcjax.core.results import Simulation
from smcjax.core.trees import is_traced, map_floats, prepend, take
from smcjax.verbs.checks import read_key, read_model

# Shapes to try for a model that reads the previous observation before it has made one.
_OBSERVATION_SHAPES = [(), *((size,) for size in range(1, 65))]


def simulate(
    model: Model, n_steps: int, *, key: PRNGKeyArray, inputs: Any = None, times: Any = None
) -> Simulation:
    """Draw states and observations for `n_steps` steps. `inputs` and `times` have a row each."""
    model = read_model(model)
    check_count("n_steps", n_steps)
    if not is_traced(model):
        with jax.ensure_compile_time_eval():
            check_parameters(model)
    times, dt = read_times(times, n_steps, allow_ties=model.allows_tied_times)
    steps = Step(jnp.arange(n_steps), times, dt, read_inputs(inputs, n_steps), jnp.zeros(n_steps))
    return _simulate(model, steps, read_key(key, "simulate"))


@eqx.filter_jit
def _simulate(model: Model, steps: Step, key: PRNGKeyArray) -> Simulation:
    model, valid = make_feasible(model)

    def after(observation: Array, step: Step) -> Step:
        return eqx.tree_at(lambda s: s.previous_observation, step, observation.astype(float))

    def emit(law: Any, step: Step, key: Array) -> Simulation:
        state_key, observation_key = jax.random.split(key)
        state = jax.tree.map(jnp.asarray, law.sample(state_key))
        return Simulation(state, model.observation(state, step).sample(observation_key))

    def advance(previous: Simulation, inputs: tuple[Step, Array]) -> tuple[Simulation, Simulation]:
        step = after(previous.observations, inputs[0])
        drawn = emit(model.transition(previous.states, step), step, inputs[1])
        drawn = jax.tree.map(lambda new, old: new.astype(old.dtype), drawn, previous)
        return drawn, drawn

    keys, step = jax.random.split(key, len(steps.index)), take(steps, 0)
    step = after(jnp.zeros(observation_layout(model, step, _OBSERVATION_SHAPES).shape), step)
    check_transition(model, step)
    first = emit(model.initial(step), step, keys[0])
    _, rest = jax.lax.scan(advance, first, take((steps, keys), slice(1, None)))
    return map_floats(lambda leaf: jnp.where(valid, leaf, jnp.nan), prepend(first, rest))
