"""Backward sampling when the transition density can only be estimated.

In each gap a path keeps the end of its first piece, and looks for another ancestor of that point by
Metropolis steps. They are pseudo-marginal: the path's own ancestor keeps the estimate that weighed
it in the filter, and each candidate gets a new one (Dau and Chopin, 2023).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.status import Code, Status
from smcjax.core.trees import append, prepend, take
from smcjax.diffusion.pieces import Crossing
from smcjax.diffusion.poisson import Bridges, GeneralisedPoisson
from smcjax.laws.rows import Data
from smcjax.particle.loop import Population
from smcjax.particle.resampling import categorical
from smcjax.particle.smoothers import History
from smcjax.runtime.noise import Noise
from smcjax.runtime.weighted import normalise

_METROPOLIS_STEPS = 3


def sample_backwards(
    crossing: Crossing, estimator: GeneralisedPoisson, data: Data, history: History, noise: Noise
) -> tuple[History, Status]:
    """One path for each last particle, as a history in which no particle is ever resampled."""
    n = history.ancestors.shape[1]

    def step_back(children: Array, inputs: tuple[Population, History, Data]) -> tuple[Array, Any]:
        before, after, row = inputs
        dynamics, weights = crossing.dynamics(row), normalise(before.log_weights)[0]
        starts = jax.vmap(dynamics.to_unit)(before.particles.state)
        entry = take(after.population.particles.entry, children)

        def bridges_from(parents: Array) -> Bridges:
            return Bridges(starts[parents], entry.end, entry.length)

        def log_brownian(bridges: Bridges) -> Array:
            return -(bridges.standard_end**2).sum(axis=1) / 2

        def metropolis(current: Any, noise: Noise) -> tuple[Any, Array]:
            choice, verdict = noise.uniform((2, n))
            candidates = categorical(weights, choice)
            bridges = bridges_from(candidates)
            tally = dynamics.log_ratio(estimator, bridges, noise.substream(6))
            proposed = tally.log_size + log_brownian(bridges)
            accept = (entry.length > 0) & (verdict < jnp.exp(proposed - current[1]))
            moved = (
                jnp.where(accept, candidates, current[0]),
                jnp.where(accept, proposed, current[1]),
            )
            return moved, tally.code.max()

        parents = after.ancestors[children]
        own = parents, entry.log_ratio + log_brownian(bridges_from(parents))
        noises = jax.vmap(noise.child(row.step.index).child)(jnp.arange(_METROPOLIS_STEPS))
        (parents, _), codes = jax.lax.scan(metropolis, own, noises)
        return parents, (parents, codes.max())

    everyone = jnp.arange(n, dtype=jnp.int32)
    _, (earlier, codes) = jax.lax.scan(
        step_back, everyone, (*history.pairs(), data[1:]), reverse=True
    )
    paths = jax.vmap(take)(history.population.particles.state, append(earlier, everyone))
    weights = jnp.broadcast_to(history.population.log_weights[-1], (len(data), n))
    ancestors = jnp.broadcast_to(everyone, weights.shape)
    codes = prepend(jnp.int32(Code.OK), codes)
    where = jnp.argmax(codes != Code.OK)
    status = Status.when(codes[where] != Code.OK, codes[where], where)
    return History(Population(paths, weights), ancestors, history.look_ahead), status
