"""Learning the proposals and the particle count during warm-up. Nothing adapts after it.

The random walk takes the covariance of past draws (Haario, Saksman and Tamminen, 2001). Here
those are the later draws so far, of all chains, so that the transient is forgotten.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smcjax.core.trees import all_finite, namespace, select
from smcjax.inference.arrays import Count, Position
from smcjax.inference.mcmc.kernel import BATCH, N_PROBES, Chain, Draw, Kernel, Stage, Tuning
from smcjax.inference.mcmc.mixture import StudentMixture, fit_mixture
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.host import matmul
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

MIN_PARTICLES, _MAX_PARTICLES = 16, 2**14
_WANTED_VARIANCE = 0.6
_N_POINTS = 2048
_PROBING_SHARE = 0.75


class History(NamedTuple):
    """The warm-up draws, and for each batch its counts and the variance that its probes saw."""

    positions: Float[Array, "batch draw size"]
    n_moves: Float[Array, " batch"]
    n_jumps_tried: Float[Array, " batch"]
    n_jumps: Float[Array, " batch"]
    variances: Float[Array, " batch"]


class Sampler(NamedTuple):
    """All that changes as the chains run."""

    chains: Chain
    tuning: Tuning
    history: History


@brief_program
def start_sampler(
    kernel: Kernel, position: Position, key: Array, n_chains: int, n_batches: int, spread: float
) -> Sampler:
    """The chains at their starts, with untuned proposals and an empty history."""
    noises = jax.vmap(Noise.from_key(key).child)(jnp.arange(n_chains))

    def start(noise: Noise) -> Chain:
        return kernel.start(
            _scattered(kernel, position, spread, noise) if spread else position, noise
        )

    chains = jax.vmap(start)(noises)
    root, zero = 0.1 * jnp.eye(len(position)), jnp.zeros(())
    positions = jnp.zeros((n_batches, BATCH * n_chains, len(position)))
    history = History(positions, *[jnp.zeros(n_batches)] * 4)
    return Sampler(chains, Tuning(root, StudentMixture.around(position, root), zero, zero), history)


def _scattered(kernel: Kernel, position: Position, spread: float, noise: Noise) -> Position:
    """A random start, drawn back towards `position` until the prior allows it."""
    shares, noise = jnp.append(0.7 ** jnp.arange(20), 0), noise.substream(streams.CHAIN_START)
    trials = position[None] + spread * shares[:, None] * noise.normal((1, len(position)))
    return trials[jnp.argmax(jnp.isfinite(jax.vmap(kernel.target.log_prior)(trials)))]


def _n_probing(n_batches: int) -> int:
    return math.ceil(_PROBING_SHARE * n_batches)


def stage_at(index: Count, n_batches: int) -> Stage:
    """The stage of batch `index`, after a warm-up of `n_batches`."""
    gain = 0.02 + 0.3 * (1 - index.astype(float) / n_batches) ** 2
    gain = namespace(index).where(index < n_batches, gain, 0)
    return Stage(index, gain, index < _n_probing(n_batches))


class WarmupBatch(NamedTuple):
    """The part of warm-up batch `index` that `adapt` reads, shaped (chain, draw, ...)."""

    position: Float[Array, "chain draw size"]
    accepted: Bool[Array, "chain draw"]
    jumped: Bool[Array, "chain draw"]
    change: Float[Array, "chain draw"]
    index: Count  # type: ignore[assignment]

    @staticmethod
    def of(draws: Draw, index: Count) -> "WarmupBatch":
        return WarmupBatch(draws.position, draws.accepted, draws.jumped, draws.change, index)

    @staticmethod
    def blank(sampler: Sampler) -> "WarmupBatch":
        n_chains, size = sampler.chains.point.position.shape
        flags, numbers = np.zeros((n_chains, BATCH), bool), np.zeros((n_chains, BATCH, size))
        return WarmupBatch(numbers, flags, flags, numbers[..., 0], np.int32(0))  # type: ignore[arg-type]


def adapt(given: tuple[Sampler, WarmupBatch], jumps: bool) -> Sampler:
    """Record a batch of warm-up draws, and refit the proposals to the history."""
    sampler, draws = given
    index = draws.index
    chains, tuning, history = sampler
    n_batches, n_draws, size = history.positions.shape
    # An estimate of zero is a sign of much noise.
    changes = jnp.nan_to_num(draws.change[:, N_PROBES - 1], nan=4, posinf=4, neginf=4)
    latest = History(
        draws.position.reshape(n_draws, size),
        draws.accepted.sum(dtype=float),
        draws.jumped.sum(dtype=float),
        (draws.accepted & draws.jumped).sum(dtype=float),
        jnp.mean(changes**2) / 2,
    )
    history = jax.tree.map(lambda old, new: old.at[index].set(new), history, latest)

    def total(values: Array, first: Array, last: Array) -> Array:
        batches = jnp.arange(n_batches)
        return jnp.where((first <= batches) & (batches <= last), values, 0).sum()

    # The first draws are far from typical, and for a while they would be many.
    first = jnp.minimum((index + 1) // 2, n_batches // 4)
    spread = (jnp.arange(_N_POINTS) + 0.5) / _N_POINTS * (index + 1 - first) * n_draws
    points = history.positions.reshape(-1, size)[first * n_draws + spread.astype(jnp.int32)]
    offsets = points - points.mean(axis=0)[None]
    n_moves = total(history.n_moves, first, index)
    trust = n_moves / (n_moves + 5 * size)
    own = matmul(offsets.T, offsets) / _N_POINTS
    covariance = trust * own + (1 - trust) * linalg.gram(tuning.root)
    learned = tuning._replace(root=linalg.cholesky(covariance))
    if jumps:
        tried = total(history.n_jumps_tried, index - 3, index)
        rate = total(history.n_jumps, index - 3, index) / (tried + 10)
        learned = learned._replace(
            mixture=fit_mixture(points, learned.root, n_moves / 3),
            jump_share=jnp.clip(4 * rate, 0.1, 0.95),
        )
    tuning = select(all_finite(learned), learned, tuning)

    last = jnp.minimum(index, _n_probing(n_batches) - 1)
    n_recent = jnp.minimum(last + 1, max(n_batches // 4, 1))
    variance = total(history.variances, last + 1 - n_recent, last) / n_recent
    chains = chains._replace(log_scale=jnp.full_like(chains.log_scale, chains.log_scale.mean()))
    return Sampler(chains, tuning._replace(variance=variance), history)


def retuned_count(n_particles: int, variance: float, n_done: int, n_batches: int) -> int:
    """The particle count to go on with, after `n_done` batches of warm-up.

    A variance near 1 is the best trade for a random walk, and somewhat less for an independence
    proposal (Pitt, Silva, Giordani and Kohn, 2012). Each change costs a compilation, so the count
    is a power of two, and is set twice: first only to get a stuck chain moving.
    """
    quarter = n_batches // 4
    if n_done == quarter and variance > 3:
        factor = min(variance / _WANTED_VARIANCE, 8)
    elif n_done == 2 * quarter and not _WANTED_VARIANCE / 3 < variance < 2 * _WANTED_VARIANCE:
        factor = min(max(variance / _WANTED_VARIANCE, 1 / 16), 32)
    else:
        return n_particles
    count = 2 ** round(math.log2(n_particles * factor))
    return min(max(count, min(MIN_PARTICLES, n_particles)), max(_MAX_PARTICLES, n_particles))
