"""The predictive densities of the EIS filter (DeJong et al., 2009, sections 4.3.2 and 4.3.3).

With the affine map x = mean + factor @ u, each is N(u; 0, I) times a correction. For a linear
Gaussian transition the first term is the constant-weight predictive (50) itself. The factor may
have any rank, so a singular transition then needs no Jacobian and no inverse.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax.core.model import Model, Step
from smcjax.core.trees import all_finite, select
from smcjax.gaussian.kalman import ExtendedKalman
from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis.kernels import GaussianKernel, Integrand, gaussian_regression
from smcjax.importance.eis.regression import Points, Scalar, Values
from smcjax.importance.mixture import (
    PredictiveMixture,
    in_blocks,
    replace_dead,
    standard_log_density,
)
from smcjax.laws.densities import log_density
from smcjax.laws.moments import Moments, moments
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import log_sum
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

_GRID_LIMIT = 7.0
_INNER_REGRESSIONS = 3
_INNER_DRAWS = 32
_NEWTON_STEPS = 6


class Memory(NamedTuple):
    """The last sampler, and some nodes in its normals with two sets of log weights: those that
    stand for the sampler, and those that stand for the filtering density.

    Attributes:
        unevenness: the sum over all steps so far of the weights' squared coefficient of variation.
    """

    sampler: Belief
    nodes: Points
    log_shares: Values
    log_weights: Values
    unevenness: Scalar


class AffineMap(NamedTuple):
    """x = mean + factor @ u, where u = basis @ (the last sampler's normals, the shocks)."""

    mean: Float[Array, " d"]
    factor: Float[Array, "d d"]
    log_volume: Scalar
    basis: Float[Array, "d m"]

    @property
    def gain(self) -> Float[Array, "d d"]:
        return self.basis[:, : len(self.mean)]

    @property
    def residual_covariance(self) -> Float[Array, "d d"]:
        """That of the last sampler's normals given u, kept definite."""
        return (1 + 1e-6) * jnp.eye(len(self.mean)) - linalg.gram(self.gain.T)

    def correction(self, log_densities: Values, u: Points) -> Values:
        """From a log density of x."""
        return log_densities + self.log_volume - jax.vmap(standard_log_density)(u)


def from_normals(law: Belief | AffineMap, normals: Points) -> Points:
    """mean + factor @ u for each row u. Columns past the state's own are ignored."""
    return law.mean[None] + matmul(normals[:, : len(law.mean)], law.factor.T)


def interpolation_nodes(normals: Points) -> tuple[Points, Values]:
    """Nodes for N(0, I) that reach into its tails, and their log shares."""
    n, d = normals.shape
    if d == 1:
        nodes = jnp.linspace(-_GRID_LIMIT, _GRID_LIMIT, n)[:, None]
        return nodes, jax.nn.log_softmax(-(nodes[:, 0] ** 2) / 2)
    return math.sqrt(1 + 1 / d) * normals, jax.nn.log_softmax(-(normals**2).sum(axis=1) / (2 * d))


class Predictive(eqx.Module):
    """How one model's predictive density is found.

    Attributes:
        kind: "mixture", "constant", "inner" or "joint".
        order: the state's components, those that the sampler is fitted in first.
        gaussian_sampler: whether the last step's sampler was Gaussian.
    """

    model: Model
    shape: tuple[int, ...] = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    singular: bool = eqx.field(static=True)
    gaussian_sampler: bool = eqx.field(static=True)

    @property
    def by_mixture(self) -> bool:
        closed_form = self.linear and self.gaussian_sampler
        return self.kind == "mixture" or (self.kind == "constant" and not closed_form)

    @property
    def interpolates(self) -> bool:
        return self.kind in ("inner", "joint")

    @property
    def loses_weights(self) -> bool:
        """Whether the interpolation is too rough to bring the last step's weights along."""
        rough = len(self.order) > 1 or (self.kind == "inner" and not self.linear)
        return self.interpolates and rough

    @property
    def width(self) -> int:
        """The number of coordinates: u, and for joint EIS as many again for the last state."""
        return len(self.order) * (2 if self.kind == "joint" else 1)

    def at(
        self, memory: Memory, step: Step, noise: Noise
    ) -> tuple[AffineMap, Callable[[Points], Values]]:
        """The map from u to the state, and the log of the correction."""
        d, first = len(self.order), PredictiveMixture.first(self.model, step)

        def later_map() -> AffineMap:
            if self.by_mixture:
                mean, factor = self._mixture(memory, step).moments(noise)
                return self._affine(mean, jnp.hstack([jnp.zeros((d, d)), factor]))
            state = ExtendedKalman().linearise(lambda x: self._moments(x, step), memory.sampler)
            return self._affine(state.mean, jnp.hstack([state.slope, state.noise]))

        def first_map() -> AffineMap:
            if first.gaussian:
                mean, factor = moments(self.model.initial(step))
            else:
                mean, factor = first.moments(noise)
            return self._affine(mean, factor)._replace(basis=jnp.zeros(layout.basis.shape))

        layout, is_first = jax.eval_shape(later_map), step.index == 0
        affine = jax.lax.cond(is_first, first_map, later_map)

        def first_correction(u: Points) -> Values:
            if first.gaussian:
                return jnp.zeros(len(u))
            return affine.correction(first.log_density(self.states(affine, u)), u[:, :d])

        def later_correction(u: Points) -> Values:
            if self.by_mixture:
                mixture = self._mixture(memory, step)
                return affine.correction(mixture.log_density(self.states(affine, u)), u)
            if self.kind == "constant":
                return jnp.zeros(len(u))
            if self.kind == "joint":
                return self._joint(memory, step, affine, u)
            weight = _interpolated_weight(memory, affine.gain, u)
            return weight if self.linear else weight + self._inner(memory, step, affine, noise, u)

        return affine, lambda u: jax.lax.cond(is_first, first_correction, later_correction, u)

    def states(self, law: Belief | AffineMap, normals: Points) -> Float[Array, "n *shape"]:
        return from_normals(law, normals).reshape(len(normals), *self.shape)

    def _moments(self, x: Array, step: Step) -> Moments:
        return moments(self.model.transition(x.reshape(self.shape), step))

    def _affine(self, mean: Array, wide: Array) -> AffineMap:
        lower, basis = linalg.triangularise(wide[np.array(self.order)])
        log_volume = linalg.log_determinant(linalg.fill_null_pivots(lower)[0])
        return AffineMap(mean, lower[np.argsort(self.order)], log_volume, basis)

    def _mixture(self, memory: Memory, step: Step) -> PredictiveMixture:
        parents = replace_dead(self.states(memory.sampler, memory.nodes), memory.log_weights)
        return PredictiveMixture.after(self.model, step, parents, memory.log_weights)

    def _joint(self, memory: Memory, step: Step, affine: AffineMap, both: Points) -> Values:
        """The correction for the integrand of (13), in the state and the last one together.

        The last state enters by its residual given u, so for a linear model N(0, I) is exact.
        """
        d = len(self.order)
        u, residual = both[:, :d], both[:, d:]
        rest = linalg.cholesky(affine.residual_covariance)
        z = matmul(u, affine.gain) + matmul(residual, rest.T)

        @jax.vmap
        def moves(parent: Array, x: Array) -> Scalar:
            # NaN, not zero, for a transition that only its values show to be singular.
            move = PredictiveMixture.after(self.model, step, parent[None], jnp.zeros(1))
            return move.log_density(x[None])[0]

        last = jax.vmap(standard_log_density)(z) + _interpolated_weight(memory, jnp.eye(d), z)
        log_joint = last + moves(self.states(memory.sampler, z), self.states(affine, u))
        return affine.correction(log_joint + linalg.log_determinant(rest), both)

    def _inner(
        self, memory: Memory, step: Step, affine: AffineMap, noise: Noise, u: Points
    ) -> Values:
        """The correction for (50) or (53), by one EIS integral for each point."""
        d, m = affine.basis.shape
        size = m - d if self.singular else d
        n_regression = 3 * (size + 1) * (size + 2)
        regression = gaussian_regression(
            noise.substream(streams.REGRESSION).antithetic_normal((n_regression, size))
        )
        normals = noise.substream(streams.INNER_DRAWS).antithetic_normal((_INNER_DRAWS, size))
        build = self._along_fibre if self.singular else self._over_last_state

        def integrate(u: Array) -> Scalar:
            integrand, start = build(memory.sampler, step, affine, u)

            def refit(kernel: GaussianKernel, _: None) -> tuple[GaussianKernel, None]:
                direction = regression(integrand, kernel).direction
                direction = jnp.where(all_finite(direction), direction, 0)
                # Under this bound the precision stays definite.
                squares = (direction[size:] ** 2).sum()
                trial = kernel.moved(direction / (1 + 16 * squares**2) ** 0.25)
                return select(all_finite(trial), trial, kernel), None

            kernel, _ = jax.lax.scan(refit, start, length=_INNER_REGRESSIONS)
            return log_sum(kernel.log_weights(integrand, normals)) - math.log(_INNER_DRAWS)

        cost = d * d * (_INNER_DRAWS + n_regression)
        return in_blocks(integrate, u, cost) - jax.vmap(standard_log_density)(u)

    def _over_last_state(
        self, sampler: Belief, step: Step, affine: AffineMap, u: Array
    ) -> tuple[Integrand, GaussianKernel]:
        x = self.states(affine, u[None])[0]

        def integrand(z: Array) -> Scalar:
            parent = (sampler.mean + matmul(sampler.factor, z)).reshape(self.shape)
            log_move = log_density(self.model.transition(parent, step), x)
            return standard_log_density(z) + log_move + affine.log_volume

        return jax.vmap(integrand), GaussianKernel(
            matmul(affine.gain.T, u), affine.residual_covariance
        )

    def _along_fibre(
        self, sampler: Belief, step: Step, affine: AffineMap, u: Array
    ) -> tuple[Integrand, GaussianKernel]:
        """Of the d + r normals behind a state, integrate over r directions w and solve for the
        other d, as in (52). Newton's method gives ψ, and autodiff the Jacobian (54)."""
        d, m = affine.basis.shape
        generic = Noise(jnp.zeros(2, jnp.uint32)).normal((m - d, m))
        free = linalg.triangularise(jnp.vstack([affine.basis, generic]))[1][d:]
        order = np.array(self.order)

        def mismatch(solved: Array, w: Array) -> Array:
            normals = matmul(solved, affine.basis) + matmul(w, free)
            mean, factor = self._moments(sampler.mean + matmul(sampler.factor, normals[:d]), step)
            gap = mean + matmul(factor, normals[d:]) - affine.mean
            return linalg.solve_lower(affine.factor[order], gap[order]) - u

        def integrand(w: Array) -> Scalar:
            def newton(solved: Array, _: None) -> tuple[Array, tuple[Scalar, Scalar]]:
                error = mismatch(solved, w)
                lower, basis = linalg.triangularise(jax.jacfwd(mismatch)(solved, w))
                change = matmul(basis.T, linalg.solve_lower(lower, error))
                return solved - change, (linalg.log_determinant(lower), matmul(error, error))

            solved, (log_jacobians, errors) = jax.lax.scan(newton, u, length=_NEWTON_STEPS)
            value = standard_log_density(w) + standard_log_density(solved) - log_jacobians[-1]
            return jnp.where(errors[-1] < 1e-4, value, -jnp.inf)

        return jax.vmap(integrand), GaussianKernel(jnp.zeros(m - d))


def _interpolated_weight(memory: Memory, gain: Float[Array, "d d"], u: Points) -> Values:
    """log E[ω(xₜ₋₁) | xₜ], the factor that (50) leaves out.

    It is the mean of the nodes' weights, each counted by the density of a move from there to u.
    Equal weights give exactly 0. A move too narrow to bridge the nodes, a singular one above all,
    is blurred in a way that leaves the sampler's own predictive as it is.
    """
    n, d = memory.nodes.shape
    width = min(0.6 * (2 * _GRID_LIMIT / n) ** 2, 0.5) if d == 1 else n ** (-2 / (3 * d))
    explained = linalg.gram(gain)
    log_spread = 2 * linalg.log_determinant(linalg.cholesky(jnp.eye(d) - 0.9999 * explained))
    ample = jnp.exp(jnp.minimum(2 * (log_spread - d * math.log(width)), 5))
    kept = 1 - width * jnp.exp(-ample)
    inverse = linalg.solve_lower(linalg.cholesky(jnp.eye(d) - kept * explained), jnp.eye(d))
    centres = jnp.sqrt(kept) * matmul(matmul(inverse, gain), memory.nodes.T)
    offsets = memory.log_shares - (centres**2).sum(axis=0) / 2
    log_ratios = memory.log_weights - memory.log_shares

    def at(white: Array) -> Scalar:
        terms = offsets + matmul(white, centres)
        terms -= jax.lax.stop_gradient(terms.max())
        return log_sum(terms + log_ratios) - jnp.log(jnp.exp(terms).sum())

    return in_blocks(at, matmul(u, inverse.T), n)
