"""Backward sampling when the transition density can only be estimated.

In each gap a path keeps the end of its first substep, and looks for another ancestor of that point
by Metropolis steps. They are pseudo-marginal: the path's own ancestor keeps the estimate that
weighed it in the filter, and each candidate gets a new one (Dau and Chopin, 2023).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.status import Code, Status
from smcjax.core.trees import append, prepend, select, take
from smcjax.diffusion.bridges.poisson import Bridges, GeneralisedPoisson
from smcjax.diffusion.filters.substeps import SubstepModel
from smcjax.laws.rows import Data
from smcjax.particle.loop import Population
from smcjax.particle.resampling import categorical
from smcjax.particle.smoothers import History
from smcjax.runtime.numerics.weighted import normalise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

_METROPOLIS_STEPS = 3


def sample_backwards(
    model: SubstepModel, estimator: GeneralisedPoisson, data: Data, history: History, noise: Noise
) -> tuple[History, Status]:
    """One path for each last particle, as a history in which no particle is ever resampled."""
    n = history.ancestors.shape[1]

    def step_back(children: Array, inputs: tuple[Population, History, Data]) -> tuple[Array, tuple]:
        before, after, row = inputs
        dynamics, weights = model.dynamics(row), normalise(before.log_weights)[0]
        starts = jax.vmap(dynamics.to_unit)(before.particles.state)
        first = take(after.population.particles.first, children)

        def bridges_from(parents: Array) -> Bridges:
            return Bridges(starts[parents], first.end, first.length)

        def log_brownian(bridges: Bridges) -> Array:
            return -(bridges.standard_end**2).sum(axis=1) / 2

        def metropolis(current: tuple[Array, Array], noise: Noise) -> tuple[tuple, Array]:
            choice, uniform = noise.uniform((2, n))
            candidates = categorical(weights, choice)
            bridges = bridges_from(candidates)
            for_weights = noise.substream(streams.BRIDGE_WEIGHTS)
            estimate = dynamics.log_ratio(estimator, bridges, for_weights)
            proposed = estimate.log_abs + log_brownian(bridges)
            accept = (first.length > 0) & (uniform < jnp.exp(proposed - current[1]))
            return select(accept, (candidates, proposed), current), estimate.code.max()

        parents = after.ancestors[children]
        own = parents, first.log_ratio + log_brownian(bridges_from(parents))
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
