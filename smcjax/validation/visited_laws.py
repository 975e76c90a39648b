"""Check a model's laws at states that a run has visited."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.analysis.reparameterisation import Reparameterised
from smcjax.core.model import Model, Step
from smcjax.core.notes import argument_note
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach, take
from smcjax.laws.densities import log_density
from smcjax.laws.draws import sample
from smcjax.laws.properties import has_point_masses, needs_density_check
from smcjax.laws.rows import Data
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.validation.arguments import argument_faults

_N_SAMPLED = 4
_N_TRIALS = 1024


class Visits(NamedTuple):
    """A few states for each row, and which of them the run kept."""

    states: PyTree
    alive: Bool[Array, "*time k"]

    @staticmethod
    def among(points: PyTree, log_weights: Float[Array, " n"]) -> "Visits":
        """One row's entry, from its weighted points."""
        few = slice(None, None, -(-len(log_weights) // _N_SAMPLED))
        return detach(Visits(take(points, few), log_weights[few] != -jnp.inf))

    @staticmethod
    def along(path: Float[Array, "time ..."]) -> "Visits":
        return Visits(detach(path)[:, None], jnp.ones((len(path), 1), bool))


class Unrelated(Visits):
    """Those of a run that never resamples, so that no state is a copy of another."""


def _as_written(model: Model, visits: Visits) -> tuple[Model, Visits]:
    if not isinstance(model, Reparameterised):
        return model, visits
    choices = jnp.arange(visits.alive.size).reshape(visits.alive.shape) % model.n_choices
    states = jax.vmap(jax.vmap(model.user_state))(visits.states, choices)
    return model.model, detach(visits._replace(states=states))


def check_arguments(model: Model, data: Data, visits: Visits) -> Status:
    """`INVALID_LAW` at the first row where a law has an argument outside its constraint."""
    model, visits = _as_written(model, visits)
    model, data = detach((model, data))
    index = data.step.index

    def emission(x: PyTree, row: Data) -> dict[str, Array]:
        seen = unwrap(model.observation(x, row.step)).counted(row.observed).any()
        faults = argument_faults(lambda: model.observation(x, row.step))
        return {words: found & seen for words, found in faults.items()}

    def move(x: PyTree, row: Data) -> dict[str, Array]:
        moves = model._has_transition
        return argument_faults(lambda: model.transition(x, row.step)) if moves else {}

    def by_row(
        check: Callable[[PyTree, Data], dict[str, Array]], at: Visits, rows: Data
    ) -> dict[str, Array]:
        found = jax.vmap(jax.vmap(check, (0, None)))(at.states, rows)
        # XLA would work out a constant answer itself, which under `vmap` can take it a minute.
        found = jax.lax.optimization_barrier(found)
        return {
            words: rows.without_padding((each & at.alive).any(axis=1))
            for words, each in found.items()
        }

    initial = jax.lax.optimization_barrier(argument_faults(lambda: model.initial(data[0].step)))
    faults = {("initial", words): found & (index == 0) for words, found in initial.items()}
    # The first row of a later piece has no parents at hand, so its own states stand in.
    parents = take(visits, jnp.maximum(jnp.arange(len(data)) - 1, 0))
    for words, found in by_row(move, parents, data).items():
        faults["transition", words] = found & (index > 0)
    for words, found in by_row(emission, visits, data).items():
        faults["observation", words] = found
    if not faults:
        return Status.success()
    notes = jnp.array([argument_note(*fault) for fault in faults], jnp.int32)
    table = jnp.stack(list(faults.values()), axis=1)
    status = Status.first(table.any(axis=1), Code.INVALID_LAW, index)
    named = jnp.where(table & (index == status.step)[:, None], notes[None], 0).max()
    return status.noting(True, named)


def check_density(model: Model, data: Data, visits: Visits) -> Status:
    """`DENSITY_MISMATCH` if the transition's `log_prob` is seen not to describe its draws.

    A coin picks one of two parents, which then has a child. A right density gives the true odds
    of the coin, so its error cannot be foretold from the child. Where it can, as by which parent's
    other child lies nearer, the density has left something out. Library laws are not tested.
    """
    model, data = detach((model, data))
    state, step = take(visits.states, (0, 0)), data[-1].step
    if len(data) == 1 or not needs_density_check(law := model.transition(state, step)):
        return Status.success()
    if degree(lambda value: log_density(law, value), state) == Degree.CONSTANT:
        return Status.when(True, Code.DENSITY_MISMATCH, data.step.index[1])

    def trial(key: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key, 7)
        row = jax.random.randint(keys[0], (), 1, data.n_rows)
        # Parents from neighbouring rows differ even where each row has one state.
        rows = jnp.stack([row - 1, row - jax.random.randint(keys[1], (), 0, 2)])
        places = rows, jax.random.randint(keys[2], (2,), 0, visits.alive.shape[1])
        parents, step = take(visits.states, places), take(data.step, row)
        coin = jax.random.bernoulli(keys[3]).astype(int)
        families = take(parents, jnp.stack([0, 1, coin]))
        children = jax.vmap(lambda x, key: sample(model.transition(x, step), key))(
            families, keys[4:]
        )
        errors, variances = _forecast_errors(model, step, parents, children, coin)
        usable = visits.alive[places].all() & jnp.isfinite(errors)
        return jnp.where(usable, errors, 0), jnp.where(usable, variances, 0)

    errors, variances = jax.vmap(trial)(jax.random.split(jax.random.key(0), _N_TRIALS))
    # By Bernstein's inequality a right density fails under once in ten million.
    wrong = jnp.abs(errors.sum(axis=0)) > 6 * jnp.sqrt(variances.sum(axis=0)) + 12
    return Status.when(wrong.any(), Code.DENSITY_MISMATCH, data.step.index[1])


def _forecast_errors(
    model: Model, step: Step, parents: PyTree, children: PyTree, coin: Array
) -> tuple[Float[Array, " clue"], Float[Array, " clue"]]:
    """The error of the odds times each clue, and its variance under a right density."""
    child = take(children, 2)
    odds = jax.vmap(lambda x: log_density(model.transition(x, step), child))(parents)
    chance = jax.nn.sigmoid(odds[1] - odds[0])
    flat = jnp.hstack([leaf.reshape(3, -1).astype(float) for leaf in jax.tree.leaves(children)])
    nearer = jnp.sign(jnp.abs(flat[2] - flat[0]) - jnp.abs(flat[2] - flat[1]))
    clues = jnp.append(nearer, jnp.sign(chance - 0.5))
    return (coin - chance) * clues, chance * (1 - chance) * clues**2


def check_laws(model: Model, data: Data, visits: Visits) -> Status:
    """Both checks, for a method whose weights hold the densities of the states."""
    model, visits = _as_written(model, visits)
    state, step = take(visits.states, (0, 0)), data[-1].step
    if any(map(has_point_masses, (model.initial(step), model.transition(state, step)))):
        raise ValueError(
            f"This method needs densities of the states, and a law of {type(model).__name__} puts "
            "a point mass on a real number, as a Delta in a mixture or a hurdle does. Use "
            "Bootstrap or method=None."
        )
    return check_arguments(model, data, visits).merge(check_density(model, data, visits))
