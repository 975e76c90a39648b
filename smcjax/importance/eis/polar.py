"""The EIS filter for bearings (DeJong et al., 2009, Algorithms 3 and 4).

The sampler is partly analytic, as in (55): piecewise log-linear in the bearing, and given the
bearing a Gaussian with the moments of the predictive density along that ray. The paper has one
Gaussian for all bearings, which after a wild observation cannot hold both of the tracks.
"""

import math
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from smcjax.analysis.structure import structure
from smcjax.core.method import FilterRequest
from smcjax.core.model import Model, Step
from smcjax.core.status import Code
from smcjax.core.trees import take
from smcjax.gaussian.kalman import ExtendedKalman
from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis.kernels import Integrand
from smcjax.importance.eis.method import RegressionFilter
from smcjax.importance.eis.piecewise import PiecewiseKernel, scattered
from smcjax.importance.eis.rays import Ray, log_positive_part, range_moments
from smcjax.importance.eis.regression import Fit, Values, r_squared
from smcjax.importance.eis.samplers import misses_mass
from smcjax.importance.mixture import in_blocks, standard_log_density
from smcjax.importance.sequential import Advance, StepResult, Weights
from smcjax.laws.moments import moments, nearest_turn
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.particle.resampling import categorical
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import log_sum
from smcjax.runtime.random.noise import Noise
from smcjax.runtime.storage.container import named_leaves

_INTERVALS = 100
_AROUND_SEEN, _AROUND_PREDICTED = 25, 64
_SCORE_LIMIT = 4.0
_PROBES = 64
# The next step ignores the weights, so they must be nearly even.
_LEAST_ESS = 0.7


class _Memory(NamedTuple):
    """The last sampler, as rays at nodes that stand for its law of the bearing."""

    rays: Ray
    log_shares: Values


class PolarEIS(RegressionFilter):
    """The EIS filter for a target that is seen by its bearing from the origin.

    It follows Algorithms 3 and 4 of DeJong, Dharmarajan, Liesenfeld and Richard (2009). The first
    two components of the state are the position. The states must be linear Gaussian, singular or
    not, and the observation an angle whose law depends on the bearing alone, as in
    `models.BearingsOnly`.

    The predictive density is the constant-weight one, so the likelihood is biased. The filter runs
    online, and does not smooth. The `details` of a result are as for `EIS`.

    Args:
        n_particles: the number of draws behind each step's likelihood and summaries.
        n_predictive: the number of bearings that the predictive density, the paper's (76), averages
            over; 64 by default.
        antithetic: draw in pairs of opposite sign. The paper does not.
        n_regression, max_iterations: these are unused, as the sampler is found in closed form.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model, bearings = sj.models.BearingsOnly(), [1.90, 2.06]
        >>> value = sj.log_likelihood(model, bearings, sj.PolarEIS(64), key=jax.random.key(0))
        >>> print(-5 < value < 10)
        True
    """

    _cross_checked: ClassVar[bool] = True

    def recursion(
        self, model: Model, data: Data, request: FilterRequest
    ) -> tuple[_Memory, Advance]:
        state = example_state(model, data[0].step)
        linear = structure(model, data).linear_states
        if not (linear and state.ndim == 1 and state.size >= 2 and data.y[0].size == 1):
            needs = "linear Gaussian states that start with a position, and one angle a step"
            raise self.refuse(model, needs)
        size, d = self.n_predictive or 64, state.size
        ray = Ray(jnp.zeros(()), jnp.ones(d - 1), jnp.eye(d - 1), jnp.zeros(()))
        rays = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), ray)
        return _Memory(rays, jnp.zeros(size)), partial(self._advance, model, request)

    def _upgraded(self, carry: dict[str, Array], version: int) -> dict[str, Array]:
        """Before version 4 all bearings shared one Gaussian."""
        if version >= 4:
            return carry
        cut = jax.vmap(Ray.of, (None, 0))
        for _ in range(carry["bearings"].ndim - 1):
            cut = jax.vmap(cut)
        rays = cut(Belief(carry["gaussian/mean"], carry["gaussian/factor"]), carry["bearings"])
        return named_leaves(_Memory(rays, carry["log_shares"]))

    def _advance(
        self, model: Model, request: FilterRequest, memory: _Memory, row: Data, noise: Noise
    ) -> tuple[_Memory, StepResult]:
        n, (size, m) = self.n_particles, memory.rays.mean.shape
        parts = jax.lax.cond(
            row.step.index == 0,
            lambda: _Components.first(model, row.step, size),
            lambda: _Components.after(model, row.step, memory),
        )
        gaussians = jax.vmap(_Components.gaussian)(parts)
        rays = jax.vmap(lambda bearing: Ray.of_mixture(gaussians, parts.log_shares, bearing))
        log_observed = jax.vmap(lambda x: row.log_density(model, x))

        # Angles are offsets from the observed one, where the digits are needed.
        ahead = matmul(jnp.exp(parts.log_shares), gaussians.mean)
        seen = jnp.where(row.observed.all(), row.y.reshape(()), _bearing(ahead))

        def log_bearing(rays: Ray) -> Values:
            heading = jnp.stack([jnp.cos(rays.bearing), jnp.sin(rays.bearing)], axis=1)
            states = jnp.hstack([heading, jnp.tile(ahead[2:], (len(heading), 1))])
            return rays.log_marginal + log_observed(states)

        sampler = _bearing_sampler(lambda at: log_bearing(rays(seen + at)), gaussians, seen)
        normals, shocks = self.normals(noise, [n, _PROBES], m + 1)
        scores = jnp.linspace(-_SCORE_LIMIT, _SCORE_LIMIT, size)
        offsets, log_sampler = sampler.quantiles(ndtr(jnp.concatenate([normals[:, 0], scores])))
        probes = _probes(gaussians, parts.log_shares, shocks)
        probed = nearest_turn(jax.vmap(_bearing)(probes) - seen, jnp.zeros(()))
        found = rays(seen + jnp.concatenate([offsets, probed]))
        drawn, kept, at_probes = (take(found, s) for s in np.s_[:n, n : n + size, n + size :])

        states, log_given = jax.vmap(Ray.draw)(drawn, normals[:, 1:])
        everywhere = jnp.vstack([states, probes])
        log_predictive = parts.log_density(everywhere)
        log_target = log_predictive + log_observed(everywhere)
        log_ratios = log_target[:n] - log_given - log_sampler[:n]
        weights = Weights.of(log_ratios)
        fit = Fit(sampler, r_squared(log_target[:n], log_ratios), *map(jnp.array, (True, False, 1)))
        code, details = self.diagnose(fit, weights, _LEAST_ESS)
        missed = misses_mass(
            jax.vmap(sampler.log_density)(probed) + jax.vmap(Ray.log_density)(at_probes, probes),
            log_target[n:] - weights.log_mean,
            log_predictive[n:],
        )
        code = jnp.where(missed, Code.SEVERAL_MODES, code)
        fields = weights.fields(states, request, details)

        log_shares = log_bearing(kept) - log_sampler[n:] - scores**2 / 2
        memory = _Memory(kept, Weights.of(log_shares).log_weights)
        return memory, StepResult(weights.increment(row), code, fields)


def _bearing(state: Float[Array, " d"]) -> Float[Array, ""]:
    return jnp.arctan2(state[1], state[0])


def _probes(gaussians: Belief, log_shares: Values, shocks: Float[Array, "n d"]) -> Array:
    """Draws from the predictive density."""
    levels = (jnp.arange(len(shocks)) + 0.5) / len(shocks)
    chosen = take(gaussians, categorical(jnp.exp(log_shares), levels))
    return jax.lax.stop_gradient(chosen.mean + jax.vmap(matmul)(chosen.factor, shocks))


def _bearing_sampler(log_bearing: Integrand, gaussians: Belief, seen: Array) -> PiecewiseKernel:
    """Start from nodes around the observed bearing, at all scales, and around predicted ones."""

    def near(gaussian: Belief, score: Array) -> Array:
        position, factor = gaussian.mean[:2], gaussian.factor[:2]
        across = matmul(jnp.stack([-position[1], position[0]]), factor)
        spread = jnp.sqrt(matmul(across, across)) / (matmul(position, position) + 1e-18)
        return _bearing(position) - seen + jnp.minimum(6 * spread, 3.0) * score

    picks = np.arange(_AROUND_PREDICTED) * len(gaussians.mean) // _AROUND_PREDICTED
    around = jax.vmap(near)(take(gaussians, picks), 2 * scattered(len(picks)) - 1)
    around = nearest_turn(around, jnp.zeros(()))
    outwards = jnp.geomspace(1e-6, 3.0, _AROUND_SEEN)
    nodes = jnp.concatenate([jnp.array([-math.pi, 0, math.pi]), -outwards, outwards, around])
    with jax.ensure_compile_time_eval():
        family = PiecewiseKernel(-math.pi, math.pi)
    return family.through(jnp.sort(nodes), log_bearing).refined(log_bearing, _INTERVALS)


class _Components(NamedTuple):
    """The predictive density (76), one part for each earlier bearing.

    Were the earlier range t Gaussian, a part would be N(mean, factor factorᵀ). Its true density
    has a further factor t⁺ / ψ(c), whose mean given the new state is known: with w the state's
    normals, t is Gaussian with mean `centre + gain @ w`. No step inverts the transition's
    covariance, so singular and non-singular transitions take the same path.
    """

    mean: Float[Array, "n d"]
    factor: Float[Array, "n d d"]
    gain: Float[Array, "n d"]
    centre: Values
    log_shares: Values

    @staticmethod
    def first(model: Model, step: Step, n: int) -> "_Components":
        mean, noise = moments(model.initial(step))
        # With no gain the range's factor is 1.
        one = mean, linalg.triangularise(noise)[0], jnp.zeros(len(mean)), 0.0, 0.0
        parts = _Components(
            *(jnp.broadcast_to(jnp.asarray(x, float), (n, *jnp.shape(x))) for x in one)
        )
        return parts._replace(log_shares=parts.log_shares - math.log(n))

    @staticmethod
    def after(model: Model, step: Step, memory: _Memory) -> "_Components":
        def part(ray: Ray, log_share: Array) -> _Components:
            last = ray.in_plane()
            state = ExtendedKalman().linearise(lambda x: moments(model.transition(x, step)), last)
            factor, basis = linalg.triangularise(jnp.hstack([state.slope, state.noise]))
            return _Components(state.mean, factor, basis[:, 0], ray.centre, log_share)

        return jax.vmap(part)(*memory)

    def gaussian(self) -> Belief:
        """For one part, the Gaussian with its mean and covariance."""
        shift, spread = range_moments(self.centre)
        slope = matmul(self.factor, self.gain)
        narrowed = jnp.eye(len(slope)) - (1 - spread**2) * jnp.outer(self.gain, self.gain)
        return Belief(self.mean + shift * slope, matmul(self.factor, linalg.cholesky(narrowed)))

    def log_density(self, states: Float[Array, "m d"]) -> Values:
        d = self.mean.shape[1]
        inverse = jax.vmap(lambda lower: linalg.solve_lower(lower, jnp.eye(d)), 0, -1)(self.factor)
        left = jnp.sqrt(jnp.maximum(1 - (self.gain**2).sum(axis=1), 1e-6))
        offsets = self.log_shares - jax.vmap(linalg.log_determinant)(self.factor)
        constant = standard_log_density(jnp.zeros(d))
        offsets += jnp.log(left) - log_positive_part(self.centre) + constant
        mean, gain = self.mean.T, self.gain.T

        def at(x: Array) -> Array:
            white = [sum(inverse[i, j] * (x[j] - mean[j]) for j in range(i + 1)) for i in range(d)]
            terms = offsets - sum(w**2 for w in white) / 2
            centres = self.centre + sum(g * w for g, w in zip(gain, white, strict=True))
            return log_sum(terms + log_positive_part(centres / left))

        return in_blocks(at, states, len(self.centre))
