"""Smoothing from a stored run of the particle loop.

- Genealogy follows each last particle's ancestors. It needs no transition density, but the
  ancestors of early steps are few.
- The fixed-lag smoother follows them for a few steps only (Kitagawa and Sato, 2001). It keeps
  their diversity, and ignores the data after that.
- Backward sampling starts from that ancestor and takes Metropolis steps that leave the backward
  kernel invariant (Bunch and Godsill, 2013). A step of the series costs O(N).
- The marginal smoother sums the backward kernel exactly, in O(N²) time and O(N) memory.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from smcjax.core.method import FilterRequest, SmoothRequest
from smcjax.core.model import Model, Step
from smcjax.core.notes import Note
from smcjax.core.status import Code, Status
from smcjax.core.trees import append, differentiated_as, select, take
from smcjax.laws.densities import log_density
from smcjax.laws.properties import on_atom
from smcjax.laws.rows import Data
from smcjax.laws.shapes import is_simulated
from smcjax.particle.loop import Population, Selection
from smcjax.particle.resampling import categorical
from smcjax.runtime.compile.planner import Planner, map_items
from smcjax.runtime.numerics.weighted import effective_sample_size, normalise, summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_density

_METROPOLIS_STEPS = 3
_BLOCK_ENTRIES = 2**18
_FEWEST_ANCESTORS = 5


class History(NamedTuple):
    """Each step's population, and the links from it to the step before."""

    population: Population
    ancestors: Int[Array, "time n"]
    look_ahead: Float[Array, "time n"]

    @staticmethod
    def record(population: Population, selection: Selection) -> "History":
        return History(population, selection.ancestors, selection.look_ahead)

    def pairs(self) -> tuple[Population, "History"]:
        """Each step but the last, with the step after it."""
        return take(self.population, slice(None, -1)), take(self, slice(1, None))


def smooth_history(
    model: Model, data: Data, history: History, noise: Noise, request: SmoothRequest
) -> tuple[dict[str, PyTree], Status]:
    """The fields of a `SmoothResult`, and whether the transition's density could be used."""
    particles = history.population.particles
    last_weights, _ = normalise(history.population.log_weights[data.n_rows - 1])
    n = len(last_weights)
    simulated = is_simulated(model, data[0].step, initial=False)
    if simulated and request.smoother == "marginal":
        raise ValueError(
            'smoother="marginal" needs the density of the transition, which can only be simulated. '
            'Use "fixed_lag" or "genealogy".'
        )
    moves = request.smoother in ("backward", "marginal") and not simulated
    status = Status.success()
    if moves:
        status = check_density(model, data, jax.vmap(Visits.among)(*history.population))

    def lines_from(last: Int[Array, " m"], noise: Noise) -> Int[Array, "time m"]:
        return _trace_back(model, data, history, last, noise, moves, status.ok)

    wanted, steps = FilterRequest(request.levels), jnp.arange(len(data))
    if request.smoother == "fixed_lag":
        ends = jnp.minimum(steps + min(request.lag, len(data)), data.n_rows - 1)
        fields = seen_from(history, steps, ends, request.lag, wanted)
    else:
        if request.smoother == "marginal":
            points = particles
            weights = marginal_weights(model, data, history, last_weights, status.ok)
        else:
            lines = lines_from(jnp.arange(n, dtype=jnp.int32), noise.substream(streams.ALL_LINES))
            points = jax.vmap(take)(particles, lines)
            weights = jnp.broadcast_to(last_weights, (len(data), n))
            if simulated and request.smoother == "backward":
                status = _check_path_degeneracy(lines[0], last_weights)
        fields = _summaries(weights, points, wanted)
        if moves and request.smoother == "backward":
            # A derivative would miss the Metropolis moves. The marginal smoother makes no choices.
            moments = {name: fields[name] for name in ("mean", "variance")}
            given = model, data, history, last_weights, status.ok
            fields |= differentiated_as(moments, _marginal_moments, *given)
    if request.n_paths:
        last = categorical(last_weights, noise.uniform((request.n_paths,)))
        paths = jax.vmap(take)(particles, lines_from(last, noise.substream(streams.DRAWN_LINES)))
        fields["paths"] = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), paths)
    return fields, status


def _summaries(
    weights: Float[Array, "time n"], points: PyTree, request: FilterRequest
) -> dict[str, PyTree]:
    return map_items(lambda step: summarise(step[0], step[1], request), (weights, points))


def _marginal_moments(
    model: Model, data: Data, history: History, last: Float[Array, " n"], valid: Bool[Array, ""]
) -> dict[str, PyTree]:
    weights = marginal_weights(model, data, history, last, valid)
    return _summaries(weights, history.population.particles, FilterRequest())


def seen_from(
    history: History,
    steps: Int[Array, " k"],
    ends: Int[Array, " k"],
    lag: int,
    request: FilterRequest,
) -> dict[str, PyTree]:
    """Summaries of each of `steps`, given the data up to its end, at most `lag` steps later."""
    n_steps, n = history.ancestors.shape

    def summary(places: tuple[Array, Array]) -> dict[str, PyTree]:
        step, end = places

        def step_back(count: Array, line: Array) -> Array:
            return jnp.where(end - count > step, history.ancestors[end - count][line], line)

        line = jax.lax.fori_loop(0, min(lag, n_steps), step_back, jnp.arange(n, dtype=jnp.int32))
        points = take(take(history.population.particles, step), line)
        return summarise(normalise(history.population.log_weights[end])[0], points, request)

    return map_items(summary, (steps, ends))


def _check_path_degeneracy(ancestors: Int[Array, " n"], weights: Float[Array, " n"]) -> Status:
    size = effective_sample_size(jnp.zeros_like(weights).at[ancestors].add(weights))
    few = size < min(_FEWEST_ANCESTORS, len(weights) / 16)
    return Status.when(few, Code.WEIGHTS_COLLAPSED, 0, Note.FEW_ANCESTORS)


def _may_move(
    model: Model, parent: PyTree, state: PyTree, step: Step, valid_density: Bool[ArrayLike, ""]
) -> Bool[Array, ""]:
    """A state at a point mass can have no other parent than its own."""
    return ~on_atom(model.transition(parent, step), state) & valid_density


def backward_parents(
    reach: Callable[[Array], Float[Array, " m"]],
    parents: Int[Array, " m"],
    free: Bool[Array, " m"],
    before: Population,
    after: History,
    noise: Noise,
    n_steps: int = _METROPOLIS_STEPS,
) -> Int[Array, " m"]:
    """Move the `free` parents. `reach(candidates)` is the log density of each one's child."""

    # Proposals follow the first-stage weights, so the look-ahead leaves the ratio.
    def log_ratio(candidates: Array) -> Array:
        return reach(candidates) - after.look_ahead[candidates]

    def metropolis(
        current: tuple[Array, Array], proposal: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        candidates, uniforms = proposal
        proposed = log_ratio(candidates)
        accept = free & (uniforms < jnp.exp(proposed - current[1]))
        return select(accept, (candidates, proposed), current), None

    uniforms = noise.uniform((2, n_steps, len(parents)))
    candidates = categorical(normalise(before.log_weights + after.look_ahead)[0], uniforms[0])
    return jax.lax.scan(metropolis, (parents, log_ratio(parents)), (candidates, uniforms[1]))[0][0]


def _trace_back(
    model: Model,
    data: Data,
    history: History,
    last: Int[Array, " m"],
    noise: Noise,
    moves: bool,
    valid_density: Bool[ArrayLike, ""],
) -> Int[Array, "time m"]:
    def step_back(children: Array, inputs: tuple[Population, History, Data]) -> tuple[Array, Array]:
        before, after, row = inputs
        parents, step = after.ancestors[children], row.step
        if not moves:
            return parents, parents
        states = take(after.population.particles, children)
        free = jax.vmap(lambda x, new: _may_move(model, x, new, step, valid_density))(
            take(before.particles, parents), states
        )

        def reach(candidates: Array) -> Array:
            log_transition = jax.vmap(lambda x, new: log_density(model.transition(x, step), new))
            return log_transition(take(before.particles, candidates), states)

        free = row.without_padding(free)
        parents = backward_parents(reach, parents, free, before, after, noise.child(step.index))
        return parents, parents

    _, earlier = jax.lax.scan(step_back, last, (*history.pairs(), data[1:]), reverse=True)
    return append(earlier, last)


def marginal_weights(
    model: Model,
    data: Data,
    history: History,
    last: Float[Array, " n"],
    valid_density: Bool[ArrayLike, ""] = True,
) -> Float[Array, "time n"]:
    """Each row's smoothing weights, from the backward kernel summed over all pairs of particles."""
    n = len(last)

    def step_back(later: Array, inputs: tuple[Population, History, Data]) -> tuple[Array, Array]:
        before, after, row = inputs
        step = row.step

        def share(child: Array) -> Array:
            state = take(after.population.particles, child)
            reach = jax.vmap(lambda x: log_density(model.transition(x, step), state))
            dead = before.log_weights == -jnp.inf
            joint = jnp.where(dead, -jnp.inf, before.log_weights + reach(before.particles))
            kernel, log_total = normalise(joint)
            # A transition without noise has no density to compare; the ancestor is then certain.
            own = (jnp.arange(n) == after.ancestors[child]).astype(float)
            parent = take(before.particles, after.ancestors[child])
            free = jnp.isfinite(log_total) & _may_move(model, parent, state, step, valid_density)
            kernel = jnp.where(free, kernel, own)
            return jnp.where(child < n, later[child] * kernel, 0)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add_block(total: Array, children: Array) -> tuple[Array, None]:
            return total + jax.vmap(share)(children).sum(axis=0), None

        block = Planner.of().batch_size(share, jnp.arange(n), on_cpu=_BLOCK_ENTRIES // n)
        blocks = jnp.arange(-(-n // block) * block).reshape(-1, block)
        weights, _ = jax.lax.scan(add_block, jnp.zeros(n), blocks)
        weights = row.unless_padding(weights, lambda: later)
        return weights, weights

    _, earlier = jax.lax.scan(step_back, last, (*history.pairs(), data[1:]), reverse=True)
    return append(earlier, last)
