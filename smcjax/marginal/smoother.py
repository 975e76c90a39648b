"""Backward simulation for the marginalised filter (Fong, Godsill, Doucet and West, 2002).

Each path draws x given the x after it. Where the filter resampled, Metropolis steps let a path
change its parent, which restores the diversity of u that the resampling took.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from smcjax.analysis.conditional import DrawnPart, Split
from smcjax.analysis.reparameterisation import shown
from smcjax.core.method import FilterRequest, SmoothRequest
from smcjax.core.trees import append, detach, differentiated_as, take
from smcjax.gaussian.linear import univariate
from smcjax.gaussian.linear.univariate import Fit, State
from smcjax.laws.densities import log_density
from smcjax.laws.rows import Data
from smcjax.marginal import kalman
from smcjax.marginal.kalman import Particle
from smcjax.marginal.mixing import total_log_chance
from smcjax.particle.loop import Population
from smcjax.particle.resampling import categorical
from smcjax.particle.smoothers import History, backward_parents
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.numerics.weighted import effective_sample_size, normalise, summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

_METROPOLIS_STEPS = 8


class Paths(NamedTuple):
    """The states of n paths at each row, and the particle whose u each has there."""

    states: Float[Array, "time n ..."]
    lines: Int[Array, "time n"]


def _given_child(
    split: Split, parent: Particle, mixing: tuple, x: Array, row: Data
) -> tuple[State, Fit]:
    """The child's x is an observation of the parent's."""
    mean = parent.linear.mean
    matrix, law = kalman.dynamics(split, parent.drawn, mean, mixing, row.step)
    scalars = univariate.independent(law, mean, matrix, x, jnp.ones(len(x), bool))
    return univariate.update(parent.linear, scalars)


def _log_reach(
    split: Split, parent: Particle, u: Array | None, mixing: tuple, x: Array, row: Data
) -> Float[Array, ""]:
    """NaN on a subspace, since densities on different ones cannot be compared."""
    fit = _given_child(split, parent, mixing, x, row)[1]
    moves = split.transition(parent.drawn, parent.linear.mean, row.step)
    total = fit.log_density + total_log_chance(moves, mixing)
    if u is not None:
        total += log_density(DrawnPart(split).transition(parent.drawn, row.step), u)  # type: ignore[arg-type]
    return jnp.where(fit.singular, jnp.nan, total)


def _trace_back(
    split: Split,
    data: Data,
    history: History,
    may_move: Bool[Array, " time"] | None,
    last: Int[Array, " n"],
    noise: Noise,
) -> Paths:
    """A path back from each of the `last` particles. Paths `may_move` where the run resampled."""

    def draw(states: State, noise: Noise) -> Float[Array, "n d"]:
        return jax.vmap(State.from_noise)(states, noise.normal((len(last), states.noise_size)))

    def step_back(
        later: tuple[Array, Array], inputs: tuple[Population, History, Array | None, Data]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (children, x), (before, after, resampled, row) = later, inputs
        u, _, mixing = take(after.population.particles, children)
        own = noise.child(row.step.index)

        def reach(candidates: Array) -> Array:
            each = jax.vmap(lambda *child: _log_reach(split, *child, row))  # type: ignore[call-arg]
            return each(take(before.particles, candidates), u, mixing, x)

        def moved(parents: Array) -> Array:
            free = jnp.ones(len(parents), bool)
            return backward_parents(reach, parents, free, before, after, own, _METROPOLIS_STEPS)

        parents = after.ancestors[children]
        if resampled is not None:
            parents = jax.lax.cond(resampled, moved, lambda same: same, parents)
        given = jax.vmap(lambda *child: _given_child(split, *child, row)[0])  # type: ignore[call-arg]
        found = parents, draw(given(take(before.particles, parents), mixing, x), own)
        return (row.unless_padding(found, lambda: later),) * 2

    particles = history.population.particles
    end = last, draw(take(particles.linear, (-1, last)), noise.child(0))
    rows = *history.pairs(), take(may_move, slice(1, None)), data[1:]
    lines, x = append(jax.lax.scan(step_back, end, rows, reverse=True)[1], end)
    return Paths(jax.vmap(jax.vmap(split.joined))(jax.vmap(take)(particles.drawn, lines), x), lines)


def smoothed_fields(
    split: Split,
    data: Data,
    history: History,
    may_move: Bool[Array, " time"],
    noise: Noise,
    request: SmoothRequest,
) -> tuple[dict[str, PyTree], Float[Array, " time"]]:
    """The fields of a `SmoothResult`, and the effective number of values of u at each row."""
    given = split, data, history
    fields, n_paths = _summaries(*detach(given), may_move, noise, request)
    # A derivative would miss the Metropolis moves, so it is that of paths which make none.
    moments = {name: fields[name] for name in ("mean", "variance")}
    return fields | differentiated_as(moments, _along_genealogy, *given, noise), n_paths


def _along_genealogy(split: Split, data: Data, history: History, noise: Noise) -> dict[str, PyTree]:
    return _summaries(split, data, history, None, noise, SmoothRequest())[0]


def _summaries(
    split: Split,
    data: Data,
    history: History,
    may_move: Bool[Array, " time"] | None,
    noise: Noise,
    request: SmoothRequest,
) -> tuple[dict[str, PyTree], Float[Array, " time"]]:
    weights = normalise(history.population.log_weights[-1])[0]
    # The wanted paths are traced together with those behind the moments.
    ends = categorical(weights, noise.substream(streams.PATH_ENDS).uniform((request.n_paths,)))
    last = jnp.append(jnp.arange(n := len(weights)), ends).astype(jnp.int32)
    paths = _trace_back(split, data, history, may_move, last, noise.substream(streams.SMOOTHER))

    def at(inputs: tuple[Array, Array, Data]) -> tuple[dict[str, PyTree], PyTree, Array]:
        points, lines, row = inputs
        own = noise.substream(streams.SHOWN_STATES).child(row.step.index)
        states, scores = shown(split.model, points, row, own)
        shares = weights * jnp.exp(jnp.broadcast_to(scores, len(lines))[:n])
        wanted = FilterRequest(request.levels)
        fields = summarise(shares / shares.sum(), take(states, slice(n)), wanted)
        distinct = effective_sample_size(jnp.zeros(n).at[lines[:n]].add(weights))
        return fields, take(states, slice(n, None)), distinct

    fields, drawn, distinct = map_items(at, (*paths, data[:]))
    if request.n_paths:
        fields["paths"] = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), drawn)
    return fields, distinct
