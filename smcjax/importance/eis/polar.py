"""The EIS filter for bearings (DeJong et al., 2009, Algorithms 3 and 4).

The sampler is partly analytic, as in (55): piecewise log-linear in the bearing, and given the
bearing the conditional law of a Gaussian fitted to the predictive density.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from smcjax.core.method import FilterRequest
from smcjax.core.model import Model, Step
from smcjax.gaussian.kalman import ExtendedKalman
from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis.kernels import GaussianKernel, Integrand, gaussian_regression
from smcjax.importance.eis.method import RegressionFilter
from smcjax.importance.eis.piecewise import PiecewiseKernel
from smcjax.importance.eis.rays import Ray, log_positive_part, positive_part
from smcjax.importance.eis.regression import Values, fixed_point
from smcjax.importance.mixture import in_blocks, standard_log_density
from smcjax.importance.sequential import Advance, Stage, Weighed
from smcjax.laws.moments import moments
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import structure
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise
from smcjax.runtime.weighted import normalise

_INTERVALS = 100
_REGRIDS = 2
_REACH = 4.0


class _Memory(NamedTuple):
    """The last sampler: its Gaussian, and nodes that stand for its law of the bearing."""

    gaussian: Belief
    bearings: Values
    log_shares: Values


class PolarEIS(RegressionFilter):
    """The EIS filter for a target that is seen by its bearing from the origin.

    The first two components of the state are the position. The states must be linear Gaussian,
    singular or not, and the observation an angle whose law depends on the bearing alone. The
    predictive density is the constant-weight one, so the likelihood is biased.

    Args:
        n_particles: the draws behind each step's likelihood and summaries.
        n_predictive: the bearings that the predictive density (76) averages over; 64 by default.

    The other options, and `details`, are those of `EIS`.
    """

    def recursion(self, model: Model, data: Data, request: FilterRequest) -> tuple[Any, Advance]:
        state = example_state(model, data[0].step)
        linear = structure(model, data).linear_states
        if not (linear and state.ndim == 1 and state.size >= 2 and data.y[0].size == 1):
            needs = "linear Gaussian states that start with a position, and one angle a step"
            raise self.refuse(model, needs, "EIS or Bootstrap")
        size, d = self.n_predictive or 64, state.size
        blank = _Memory(Belief(jnp.ones(d), jnp.eye(d)), jnp.zeros(size), jnp.zeros(size))
        return blank, lambda *arguments: self._advance(model, request, *arguments)

    def _advance(
        self, model: Model, request: FilterRequest, memory: _Memory, row: Data, noise: Noise
    ) -> tuple[_Memory, Stage]:
        n, d = self.n_particles, len(memory.gaussian.mean)
        parts = jax.lax.cond(
            row.step.index == 0,
            lambda: _Parts.first(model, row.step, memory),
            lambda: _Parts.after(model, row.step, memory),
        )
        start = parts.gaussian()
        normals, crn = self.normals(noise, [n, start.regression_size(self.n_regression)], d)
        fit = fixed_point(gaussian_regression(crn)(parts.log_density), start, self.max_iterations)
        gaussian = Belief(fit.kernel.mean, fit.kernel.factor)
        rays = jax.vmap(lambda bearing: Ray.of(gaussian, bearing))
        log_fit = jax.vmap(lambda x: row.log_density(model, x))

        # Angles are offsets from the observed one, where the digits are needed.
        ahead = jnp.arctan2(gaussian.mean[1], gaussian.mean[0])
        seen = jnp.where(row.observed.all(), row.y.reshape(()), ahead)

        def log_bearing(offsets: Values) -> Values:
            ray = rays(seen + offsets)
            return ray.log_marginal + log_fit(ray.origin + ray.direction)

        sampler = _bearing_sampler(log_bearing, gaussian, ahead - seen)
        scores = jnp.linspace(-_REACH, _REACH, len(memory.bearings))
        offsets, log_sampler = sampler.quantiles(ndtr(jnp.concatenate([normals[:, 0], scores])))

        states, log_given = jax.vmap(Ray.draw)(rays(seen + offsets[:n]), normals[:, 1:])
        log_target = parts.log_density(states) + log_fit(states)
        weighed = Weighed.of(log_target - log_given - log_sampler[:n])
        code, details = self.diagnose(fit, weighed, 0.5)
        fields = weighed.fields(states, request) | {"details": details}

        log_shares = log_bearing(offsets[n:]) - log_sampler[n:] - scores**2 / 2
        memory = _Memory(gaussian, seen + offsets[n:], jnp.log(normalise(log_shares)[0] + 1e-30))
        return memory, Stage(weighed.increment(row), code, fields)


def _bearing_sampler(log_bearing: Integrand, gaussian: Belief, ahead: Array) -> PiecewiseKernel:
    """Start from nodes around the observed bearing, at all scales, and around the predicted one."""
    half = _INTERVALS // 4
    outwards = jnp.geomspace(1e-6, 3.0, half)
    position, factor = gaussian.mean[:2], gaussian.factor[:2]
    across = matmul(jnp.stack([-position[1], position[0]]), factor)
    spread = jnp.sqrt(matmul(across, across)) / (matmul(position, position) + 1e-18)
    around = ahead + jnp.minimum(6 * spread, 3.0) * jnp.linspace(-1, 1, 2 * half)
    around = (around + math.pi) % (2 * math.pi) - math.pi
    nodes = jnp.concatenate([jnp.array([-math.pi, 0, math.pi]), -outwards, outwards, around])
    with jax.ensure_compile_time_eval():
        family = PiecewiseKernel(-math.pi, math.pi, _INTERVALS)
    start = family.through(jnp.sort(nodes), log_bearing)
    return jax.lax.scan(lambda k, _: (k.regrid(log_bearing), None), start, length=_REGRIDS)[0]


class _Parts(NamedTuple):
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
    def first(model: Model, step: Step, like: _Memory) -> "_Parts":
        mean, noise = moments(model.initial(step))
        # With no gain the range's factor is 1.
        one = mean, linalg.triangularise(noise)[0], jnp.zeros(len(mean)), 0.0, 0.0
        n = len(like.bearings)
        parts = _Parts(*(jnp.broadcast_to(jnp.asarray(x, float), (n, *jnp.shape(x))) for x in one))
        return parts._replace(log_shares=parts.log_shares - math.log(n))

    @staticmethod
    def after(model: Model, step: Step, memory: _Memory) -> "_Parts":
        def part(bearing: Array, log_share: Array) -> _Parts:
            ray = Ray.of(memory.gaussian, bearing)
            last = Belief(
                ray.origin + ray.centre * ray.direction,
                jnp.hstack([ray.direction[:, None], ray.rest]),
            )
            state = ExtendedKalman().linearise(lambda x: moments(model.transition(x, step)), last)
            factor, basis = linalg.triangularise(jnp.hstack([state.slope, state.noise]))
            return _Parts(state.mean, factor, basis[:, 0], ray.centre, log_share)

        return jax.vmap(part)(memory.bearings, memory.log_shares)

    def gaussian(self) -> GaussianKernel:
        """Near enough to start from. Squared shares keep far, faint parts from widening it."""
        shares = jax.nn.softmax(2 * self.log_shares)
        mean = matmul(shares, self.mean)
        wide = jnp.concatenate([(self.mean - mean[None])[:, :, None], self.factor], axis=2)
        wide = jnp.moveaxis(jnp.sqrt(shares + 1e-30)[:, None, None] * wide, 1, 0)
        return GaussianKernel.from_factor(
            mean, linalg.triangularise(wide.reshape(len(mean), -1))[0]
        )

    def log_density(self, states: Float[Array, "m d"]) -> Values:
        return in_blocks(self._at(), states, len(self.centre))

    def _at(self) -> Callable[[Array], Array]:
        d = self.mean.shape[1]
        inverse = jax.vmap(lambda lower: linalg.solve_lower(lower, jnp.eye(d)), 0, -1)(self.factor)
        left = jnp.sqrt(jnp.maximum(1 - (self.gain**2).sum(axis=1), 1e-6))
        offsets = self.log_shares - jax.vmap(linalg.log_determinant)(self.factor)
        offsets += (
            jnp.log(left) - log_positive_part(self.centre) + standard_log_density(jnp.zeros(d))
        )
        mean, gain = self.mean.T, self.gain.T

        def at(x: Array) -> Array:
            white = [sum(inverse[i, j] * (x[j] - mean[j]) for j in range(i + 1)) for i in range(d)]
            terms = offsets - sum(w**2 for w in white) / 2
            tilt = positive_part(
                (self.centre + sum(g * w for g, w in zip(gain, white, strict=True))) / left
            )
            peak = jax.lax.stop_gradient(terms.max())
            return peak + jnp.log((jnp.exp(terms - peak) * tilt).sum() + 1e-30)

        return at
