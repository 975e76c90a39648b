"""Choose from pilot runs how far to trust a twist.

A twist that follows one mode has even weights and a small variance, and is simply too low. All the
pilots are unbiased, so one kind that ends well above another shows what the other has missed. The
choice is the kind with the least squared error. The pilots' noise is fixed: the choice depends on
the model and the data alone, and the run that follows stays unbiased.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from smcjax.core.notes import Note
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach
from smcjax.data.padding import length_class
from smcjax.particle.loop import Loop
from smcjax.runtime.numerics.pooling import pool
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.defensive import DefensiveProposal
from smcjax.twisting.proposal import TwistedRow

# The shares of untwisted particles to choose from.
SHARES = (0.0, 0.25, 0.9)
NOTES = (Note.NONE, Note.DEFENSIVE_QUARTER, Note.DEFENSIVE_NINE_TENTHS)
# A few runs understate a variance that comes from rare large weights, as those of a twist do.
_VARIANCE_FACTORS = (4.0, 2.0, 1.0)
_RUNS, _MAX_ROUNDS = 8, 4
# In steps of one particle: what a round should take, and what all the rounds may.
_WORK, _MOST_WORK = 2**20, 2_500_000
_FEWEST, _MOST = 64, 256
# In standard errors: a difference that asks for another round, and one that counts.
_SUSPICIOUS, _CERTAIN = 1.0, 3.0


class Finding(NamedTuple):
    """An index into `SHARES`, and the nats by which the twist alone was seen to fall short."""

    choice: Int[Array, ""]
    shortfall: Float[Array, ""]


def choose_share(proposal: DefensiveProposal, rows: TwistedRow, loop: Loop, fit: Status) -> Finding:
    """No pilot runs, and the twist is trusted, if its `fit` is OK and asks for no cross-check."""
    needed, several_peaks = fit.in_doubt | ~fit.ok, fit.code == Code.SEVERAL_MODES
    proposal, rows = detach((proposal, rows))
    n_steps = len(SHARES) * _RUNS * max(2 * length_class(len(rows.centre)) // 3, 1)
    size = min(max(2 ** math.floor(math.log2(_WORK / n_steps)), _FEWEST), _MOST)
    pilot = dataclasses.replace(loop, n_particles=size)
    most_rounds = min(max(_MOST_WORK // (size * n_steps), 1), _MAX_ROUNDS)
    seed = Noise(jnp.array([3, 5], jnp.uint32))

    def run(share: Array, number: Array) -> Array:
        own = dataclasses.replace(proposal, share=share)
        return pilot.run(own, rows, seed.child(number)).estimate.log_likelihood

    def judge(values: Float[Array, "kind run"], n_rounds: Array) -> tuple[Finding, Array]:
        count = jnp.maximum(n_rounds, 1) * _RUNS
        done = (jnp.arange(values.shape[1]) < count)[None]
        pooled, errors = jax.vmap(pool, (0, None))(values, count)
        # Entry (i, j) is how far kind j ends above kind i.
        differences = pooled[None] - pooled[:, None]
        scores = differences / (jnp.hypot(errors[None], errors[:, None]) + 1e-3)
        variance = (
            jnp.var(values, axis=1, ddof=1, where=done) * pilot.n_particles / loop.n_particles
        )
        missed = jnp.where(scores > _CERTAIN, differences, 0).max(axis=1)
        loss = jnp.array(_VARIANCE_FACTORS) * variance + missed**2
        loss = jnp.where(jnp.isnan(loss), jnp.inf, loss)
        loss = loss.at[0].add(jnp.where(several_peaks, jnp.inf, 0))
        # The safest wins a tie.
        best = len(SHARES) - 1 - jnp.argmin(loss[::-1])
        shortfall = jnp.where(several_peaks | ~jnp.isfinite(pooled[0]), jnp.inf, missed[0])
        unsure = ((scores[best] > _SUSPICIOUS) & (scores[best] <= _CERTAIN)).any()
        return Finding(best.astype(jnp.int32), shortfall), unsure

    def another_round(search: tuple) -> tuple[Array, Array, Finding, Array]:
        values, n_rounds, _, _ = search
        numbers = n_rounds * _RUNS + jnp.arange(_RUNS)
        # The kinds share their noise, which makes a comparison of them more precise.
        found = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(jnp.array(SHARES), numbers)
        values = values.at[:, numbers].set(jnp.where(found < jnp.inf, found, -jnp.inf))
        finding, unsure = judge(values, n_rounds + 1)
        return values, n_rounds + 1, finding, unsure & (n_rounds + 1 < most_rounds)

    nothing = jnp.full((len(SHARES), _RUNS * most_rounds), -jnp.inf, float)
    start = (nothing, jnp.int32(0), Finding(jnp.int32(0), jnp.zeros(())), needed)
    return jax.lax.while_loop(lambda search: search[3], another_round, start)[2]
