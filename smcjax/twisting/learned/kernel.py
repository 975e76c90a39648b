"""The kernel twist with nested sampling (Olsen, 2022, section 6.3 and algorithm 10).

The best twist is the smoothing density over the predictive density. A pilot bootstrap run gives a
kernel estimate of the first and a mixture of transitions for the second.

The twisted transition has no closed form. Each particle draws s candidates from the transition,
picks one in proportion to ψ, and takes the weight mean(ψ) / ψ(pick). With the same candidates in
both places the pick is properly weighted, and so the likelihood is unbiased for every s.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import detach, prepend, take
from smcjax.data.options import check_count, check_number, check_share
from smcjax.distributions.normal import LOG_2PI
from smcjax.gaussian.quadratic import Scalar, Vector
from smcjax.laws.densities import log_density
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw
from smcjax.laws.shapes import example_state
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import LogWeights, Move, Population
from smcjax.particle.method import Plan, check_history
from smcjax.particle.smoothers import History, marginal_weights
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.numerics.weighted import (
    effective_sample_size,
    log_sum,
    normalise,
    weighted_mean,
)
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.learned.method import Learned, PilotTwisted
from smcjax.twisting.window import Window

_TABLE_SIZE = 256
_TABLE_REACH = 6.0
_BLOCK_ENTRIES = 2**18


class DensityRatio(NamedTuple):
    """One step's ψ without its constant: Olsen's (6.6), with normalised Gaussian kernels."""

    points: Float[Array, "m d"]
    weights: Float[Array, " m"]
    bandwidth: Vector
    earlier: Population
    step: Step

    def at(self, model: Model, states: Array) -> Float[Array, " n"]:
        earlier_weights = normalise(self.earlier.log_weights)[0]

        def log_mean(weights: Array, terms: Array) -> Scalar:
            return log_sum(jnp.where(weights > 0, terms + jnp.log(weights), -jnp.inf))

        def at_one(x: Array) -> Scalar:
            white = (x.reshape(1, -1) - self.points) / self.bandwidth[None]
            kernels = -((white**2 + LOG_2PI) / 2 + jnp.log(self.bandwidth)[None]).sum(axis=1)
            reach = jax.vmap(lambda parent: log_density(model.transition(parent, self.step), x))
            predictive = log_mean(earlier_weights, reach(self.earlier.particles))
            ratio = jnp.exp(log_mean(self.weights, kernels) - predictive)
            # m pilot particles cannot show a ratio above m.
            return jnp.minimum(jnp.nan_to_num(ratio), len(self.points))

        return map_items(at_one, states, on_cpu=_BLOCK_ENTRIES // self.points.size)

    def tabulate(self, model: Model) -> "Table":
        mean = weighted_mean(self.weights, self.points)
        variance = weighted_mean(self.weights, (self.points - mean[None]) ** 2)
        reach = _TABLE_REACH * jnp.sqrt(variance + self.bandwidth**2)[0]
        lowest, spacing = mean[0] - reach, 2 * reach / (_TABLE_SIZE - 1)
        nodes = lowest + spacing * jnp.arange(_TABLE_SIZE)
        values = self.at(model, nodes.reshape(-1, *self.earlier.particles.shape[1:]))
        return Table(lowest, spacing, values)


class Table(NamedTuple):
    """A scalar state's ψ as a step function. Any positive ψ is valid, and this one costs O(1)."""

    lowest: Scalar
    spacing: Scalar
    values: Float[Array, " node"]

    def at(self, model: Model, states: Array) -> Float[Array, " n"]:
        position = jnp.round((states.ravel() - self.lowest) / self.spacing)
        return self.values[jnp.clip(jnp.nan_to_num(position), 0, _TABLE_SIZE - 1).astype(int)]


class KernelRow(NamedTuple):
    """One step's data and twist, and the noise of its look-ahead."""

    data: Data
    psi: DensityRatio | Table
    informative: Bool[Array, ""]
    noise: Noise


class NestedProposal(StateProposal):
    """Draws `n_inner` candidates from the transition, and picks one in proportion to ψ."""

    n_inner: int = eqx.field(static=True)
    constant: float = eqx.field(static=True)

    def data_of(self, row: KernelRow) -> Data:
        return row.data

    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: KernelRow, noise: Noise
    ) -> Move:
        candidates, scores, psi = self._candidates(prior, parents, n, row, noise)
        cumulative = jnp.cumsum(psi, axis=1)
        level = noise.substream(streams.CANDIDATE).uniform((n, 1)) * cumulative[:, -1:]
        picks = (cumulative[:, :-1] < level).sum(axis=1)
        states, score, picked = take((candidates, scores, psi), (jnp.arange(n), picks))
        log_ratios = jnp.log(psi.mean(axis=1) / picked) + score
        return Move(states, log_ratios + self.log_observation(states, row))

    def look_ahead(self, population: Population, row: KernelRow) -> LogWeights:
        # The loop divides the look-ahead out again, so candidates of its own bring no bias.
        def prior(x: Array) -> Law:
            return self.model.transition(x, row.data.step)

        n = len(population.log_weights)
        _, _, psi = self._candidates(prior, population.particles, n, row, row.noise)
        return jnp.log(psi.mean(axis=1))

    def _candidates(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: KernelRow, noise: Noise
    ) -> tuple[Array, Float[Array, "n s"], Float[Array, "n s"]]:
        """s draws for each parent, their score terms, and ψ at them."""
        s = self.n_inner
        parents = jax.tree.map(lambda leaf: jnp.repeat(leaf, s, axis=0), parents)
        states, scores = draw(prior, parents, n * s, noise)
        psi = row.psi.at(*detach((self.model, states))) + self.constant
        psi = jnp.where(row.informative, psi, 1)
        return states.reshape(n, s, *states.shape[1:]), scores.reshape(n, s), psi.reshape(n, s)


class KernelTwisted(PilotTwisted):
    """A particle filter that is twisted by a kernel estimate of the smoothing density.

    The twist ψ is that estimate over the predictive density, both from a pilot bootstrap run
    (Olsen, 2022, algorithm 10). The method needs a real state and a transition density, which need
    not be Gaussian. Its likelihood is unbiased. It does not run online.

    A step costs O(n s + m²) for a scalar state and O(n s m) for a vector, for n particles, s inner
    draws and m pilot particles.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        n_pilot: m, the number of particles in the pilot run.
        n_inner: s, the number of candidates that each particle picks from.
        bandwidth: the kernels' standard deviation, in the state's units. By default it follows
            Scott's rule at each step and in each component.
        defensive: the constant added to ψ, whose predictive mean is 1. It must be positive.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y, key = [1, 0, 3, 3], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.KernelTwisted(256, n_pilot=64), key=key)
        >>> print(f"{value:.0f}")
        -7
    """

    _: dataclasses.KW_ONLY
    n_pilot: int = eqx.field(static=True, default=256)
    n_inner: int = eqx.field(static=True, default=16)
    bandwidth: float | None = eqx.field(static=True, default=None)
    defensive: float = eqx.field(static=True, default=0.05)

    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("n_pilot", self.n_pilot, minimum=2)
        check_count("n_inner", self.n_inner)
        check_share("defensive", self.defensive)
        if not self.defensive:
            raise ValueError("`defensive` must be positive, since a kernel estimate can vanish.")
        if self.bandwidth is not None:
            check_number(
                "bandwidth", self.bandwidth, "positive and finite", lambda h: 0 < h < math.inf
            )

    def check_model(self, model: Model, data: Data) -> None:
        if not eqx.is_inexact_array(example_state(model, data[0].step)):
            raise self.refuse(model, "a state that is a real scalar or vector")
        check_history(model, data, self.n_pilot)

    def learn(self, window: Window, noise: Noise) -> Learned:
        model, data, parents = detach((window.model, window.data, window.parents(self.n_pilot)))
        loop = dataclasses.replace(self.loop, n_particles=int(self.n_pilot))
        pilot = loop.run(StateProposal(model), data, noise, History.record, resume=parents)
        clouds = pilot.records.population
        last_weights = normalise(clouds.log_weights[-1])[0]
        weights = marginal_weights(model, data, pilot.records, last_weights)
        points = clouds.particles.reshape(len(data), self.n_pilot, -1)
        earlier = prepend(parents, take(clouds, slice(None, -1)))
        bandwidths = jax.vmap(self._bandwidth)(points, weights)
        psi: DensityRatio | Table = DensityRatio(points, weights, bandwidths, earlier, data.step)
        if points.shape[2] == 1:
            psi = jax.lax.map(lambda ratio: ratio.tabulate(model), psi)
        noises = jax.vmap(noise.substream(streams.NESTED_DRAWS).child)(jnp.arange(len(data)))
        rows = KernelRow(window.data, psi, window.informative(), noises)
        proposal = NestedProposal(window.model, self.n_inner, self.defensive)
        return Learned(Plan(proposal, rows), {})

    def _bandwidth(self, points: Float[Array, "m d"], weights: Float[Array, " m"]) -> Vector:
        m, d = points.shape
        if self.bandwidth is not None:
            return jnp.full(d, self.bandwidth, float)
        variance = weighted_mean(weights, (points - weighted_mean(weights, points)[None]) ** 2)
        # If one point has all the weight, its kernel spans the gap to its neighbours.
        variance = jnp.maximum(variance, points.var(axis=0) * m ** (-2 / d))
        return jnp.sqrt(variance) * effective_sample_size(weights) ** (-1 / (d + 4))
