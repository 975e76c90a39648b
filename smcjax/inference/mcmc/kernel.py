"""One pseudo-marginal Metropolis-Hastings step (Andrieu and Roberts, 2009).

The chain lives on the parameters and the noise behind their likelihood estimate. If the estimate
is unbiased, the parameters' marginal is the exact posterior. Every sampler ends in this same
test; they differ in how they propose.

- Hamiltonian proposals follow a surrogate's gradient. Leapfrog steps are reversible and keep
  volume under any force, so a poor surrogate costs acceptance and never exactness.
- Screening (Christen and Fox, 2005) splits the ratio in two, and estimates the likelihood only
  for proposals that pass the surrogate's part.
- Correlated moves redraw each block of the noise with a small probability (Tran, Kohn, Quiroz
  and Villani, 2016), so that the errors of the two estimates in the ratio partly cancel.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from smcjax.core.method import Method
from smcjax.core.results import Estimate
from smcjax.core.status import Code, Status
from smcjax.core.trees import select
from smcjax.inference.arrays import Count, Flag, Position, Scalar
from smcjax.inference.mcmc.mixture import N_EXTRA, StudentMixture
from smcjax.inference.target import Target
from smcjax.runtime.numerics.host import matmul
from smcjax.runtime.numerics.kernels import stored
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import N_BLOCKS, Noise, block_key

BATCH = 25
N_PROBES = 2
_MAX_LEAPS = 32
# A bounded screen cannot trap the chain where the surrogate's tails are too light.
_MAX_SCREEN = 5.0
# What the log prior changes by beyond this is judged first. Any odd function keeps the chain exact.
_PRIOR_MARGIN = 15.0


class Point(NamedTuple):
    """A state of the chain. `log_prior` includes the Jacobian, and `surrogate` includes that."""

    position: Position
    log_prior: Scalar
    surrogate: Scalar
    force: Position
    log_likelihood: Scalar
    seeds: UInt32[Array, "block 2"]


class Chain(NamedTuple):
    """One chain's current point, the log of its step scale, and the seed of its noise."""

    point: Point
    log_scale: Scalar
    seed: UInt32[Array, "2"]


class Tuning(NamedTuple):
    """What warm-up learns, for all chains.

    Attributes:
        root: the Cholesky factor of the posterior covariance.
        jump_share: the chance of a proposal from `mixture`.
        variance: that of the log-likelihood estimate, as far as it does not cancel in a ratio.
    """

    root: Float[Array, "size size"]
    mixture: StudentMixture
    jump_share: Scalar
    variance: Scalar


class Stage(NamedTuple):
    """Which batch this is, how fast the step size adapts, and whether it opens with probes.

    A probe estimates the likelihood again where the chain stands, and keeps the new estimate.
    That starts a chain, frees it from a lucky estimate, and measures the noise.
    """

    batch: Count
    gain: Scalar
    probing: Flag


class Draw(NamedTuple):
    """The chain after a step. `change` and `status` are those of the proposal."""

    position: Position
    log_likelihood: Scalar
    accepted: Bool[Array, ""]
    jumped: Bool[Array, ""]
    failed: Bool[Array, ""]
    multimodal: Bool[Array, ""]
    change: Scalar
    status: Status
    seeds: UInt32[Array, "block 2"] | None


class Kernel(eqx.Module):
    """The target, the method and the options that together define a chain's step."""

    target: Target
    method: Method
    surrogate: Method | None
    sampler: str = eqx.field(static=True)
    screen: bool = eqx.field(static=True)
    correlation: float = eqx.field(static=True)
    keep_seeds: bool = eqx.field(static=True)

    def start(self, position: Position, noise: Noise) -> Chain:
        unknown = jnp.zeros(()) - jnp.inf
        seeds = self._fresh_seeds(noise.substream(streams.LIKELIHOOD_SEEDS))
        point = Point(position, unknown, unknown, jnp.zeros_like(position), unknown, seeds)
        return Chain(point, jnp.zeros(()), noise.seed)

    def key(self, seeds: UInt32[Array, "block 2"]) -> PRNGKeyArray:
        return block_key(seeds) if self.correlation else Noise(seeds[0]).key()

    def step(
        self, chain: Chain, tuning: Tuning, noise: Noise, gain: Scalar, probe: Array
    ) -> tuple[Chain, Draw]:
        old = chain.point
        # Each request for noise is a long piece of code to compile, so the step makes few.
        uniforms = stored(noise.uniform((4,)))
        normals = noise.normal((len(old.position) + N_EXTRA,))
        thresholds = jnp.log(uniforms[:2])
        propose = self._leapfrog if self.sampler == "hamiltonian" else self._walk_or_jump
        new, log_hastings, jumped = propose(chain, tuning, uniforms[2:], normals, probe)

        if self.screen:
            usable = jnp.isfinite(new.surrogate) & jnp.isfinite(old.surrogate) & ~probe
            first = jnp.where(usable, new.surrogate - old.surrogate + log_hastings, 0)
            first = jnp.clip(first, -_MAX_SCREEN, _MAX_SCREEN)
        else:
            # The likelihood of an absurd value can take minutes, as for a stiff diffusion.
            rise = new.log_prior - old.log_prior
            usable = jnp.isfinite(rise) & jnp.isfinite(old.log_likelihood) & ~probe
            first = jnp.where(usable, rise - jnp.clip(rise, -_PRIOR_MARGIN, _PRIOR_MARGIN), 0)
        seeds = stored(self._fresh_seeds(noise.substream(streams.LIKELIHOOD_SEEDS)))
        if self.correlation:
            kept = noise.substream(streams.KEPT_BLOCKS).uniform((N_BLOCKS, 1)) < self.correlation
            seeds = jnp.where(kept, old.seeds, seeds)
        found = jax.lax.cond(
            jnp.isfinite(new.log_prior) & (thresholds[0] < first),
            lambda: self.target.estimate(new.position, self.method, self.key(seeds)),
            lambda: Estimate(jnp.zeros(()) - jnp.inf, Status.success()),
        )
        estimate = found.log_likelihood
        new = new._replace(log_likelihood=estimate, seeds=seeds)

        change = estimate - old.log_likelihood
        second = change + (new.log_prior - old.log_prior) + log_hastings - first
        lost = ~jnp.isfinite(old.log_likelihood)
        accepted = jnp.isfinite(estimate) & (probe | lost | (thresholds[1] < second))
        point = select(accepted | (probe & lost), new, old)

        surprise = accepted.astype(float) - self._wanted_acceptance(tuning.variance)
        log_scale = chain.log_scale + jnp.where(probe | jumped | lost, 0, gain * surprise)
        draw = Draw(
            point.position,
            point.log_likelihood,
            accepted & ~probe,
            jumped,
            jnp.isnan(estimate),
            accepted & (found.status.code == Code.SEVERAL_MODES),
            change,
            found.status,
            point.seeds if self.keep_seeds else None,
        )
        return Chain(point, log_scale, chain.seed), draw

    def _fresh_seeds(self, noise: Noise) -> UInt32[Array, "block 2"]:
        return jax.vmap(noise.child)(jnp.arange(N_BLOCKS if self.correlation else 1)).seed

    def _wanted_acceptance(self, variance: Scalar) -> Scalar:
        # Noise caps the acceptance rate however short the step, so aim below that cap.
        cap = jnp.maximum(jax.scipy.special.erfc(jnp.sqrt(variance) / 2), 0.1)
        return cap * (0.75 if self.sampler == "hamiltonian" else 0.25)

    def _log_prior(self, position: Position) -> Scalar:
        return self.target.log_prior(position) + self.target.coordinates.log_jacobian(position)

    def _surrogate(self, position: Position) -> tuple[Scalar, Scalar]:
        """The surrogate log posterior, a fixed function of the position, and its prior part."""
        log_prior = self._log_prior(position)
        if self.surrogate is None:
            return log_prior, log_prior
        estimate = self.target.estimate(position, self.surrogate, jax.random.key(0))
        return estimate.log_likelihood + log_prior, log_prior

    def _walk_or_jump(
        self, chain: Chain, tuning: Tuning, uniforms: Array, normals: Array, probe: Array
    ) -> tuple[Point, Scalar, Array]:
        old, size = chain.point, len(chain.point.position)
        length = jnp.where(probe, 0, jnp.exp(chain.log_scale) * 2.38 / size**0.5)
        position = old.position + length * matmul(tuning.root, normals[:size])
        log_hastings, jumped = jnp.zeros(()), jnp.array(False)
        if self.sampler == "mixture":
            jumped = (uniforms[0] < tuning.jump_share) & ~probe
            position = jnp.where(jumped, tuning.mixture.sample(uniforms[1], normals), position)
            back, forth = tuning.mixture.log_density(jnp.stack([old.position, position]))
            log_hastings = jnp.where(jumped, back - forth, 0)
        surrogate, log_prior = self._surrogate(position)
        new = old._replace(position=position, log_prior=log_prior, surrogate=surrogate)
        return new, log_hastings, jumped

    def _leapfrog(
        self, chain: Chain, tuning: Tuning, uniforms: Array, normals: Array, probe: Array
    ) -> tuple[Point, Scalar, Array]:
        # Around a quarter of a Gaussian's period, at random so that no orbit closes.
        duration = 0.8 + 1.6 * uniforms[0]
        longest = jnp.exp(chain.log_scale)
        n_leaps = jnp.where(probe, 1, jnp.clip(jnp.ceil(duration / longest), 1, _MAX_LEAPS))
        length = jnp.where(probe, 0, jnp.minimum(duration / n_leaps, longest))

        def leap(_: Int[Array, ""], state: tuple[Point, Position]) -> tuple[Point, Position]:
            point, momentum = state
            momentum += length / 2 * matmul(point.force, tuning.root)
            position = point.position + length * matmul(tuning.root, momentum)
            (value, log_prior), force = jax.value_and_grad(self._surrogate, has_aux=True)(position)
            force = jnp.where(jnp.isfinite(force), force, 0)
            point = Point(position, log_prior, value, force, point.log_likelihood, point.seeds)
            return point, momentum + length / 2 * matmul(force, tuning.root)

        first = normals[:-N_EXTRA]
        new, last = jax.lax.fori_loop(0, n_leaps.astype(int), leap, (chain.point, first))
        return new, (matmul(first, first) - matmul(last, last)) / 2, jnp.array(False)


def run_batch(chain: Chain, shared: tuple[Kernel, Tuning, Stage]) -> tuple[Chain, Draw]:
    """`BATCH` steps of one chain. A step's noise depends only on the chain's seed and its count."""
    kernel, tuning, stage = shared

    def step(chain: Chain, count: Array) -> tuple[Chain, Draw]:
        noise = stored(Noise(chain.seed).child(BATCH * stage.batch + count))
        return kernel.step(chain, tuning, noise, stage.gain, stage.probing & (count < N_PROBES))

    return jax.lax.scan(step, chain, jnp.arange(BATCH, dtype=jnp.int32))
