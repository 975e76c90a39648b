"""Refine a twist whose transitions are not linear Gaussian, by quadrature.

This is the recursion of EIS (Richard and Zhang, 2007) with nodes in place of draws. A backward pass
fits each log ψₜ to log p(yₜ | x) + log ψ̃ₜ₊₁(x) under the marginal of the state, where ψ̃ integrates
over the Gaussian approximation of the transition. A forward pass then finds the marginals of the
twisted chain, and the two alternate until those converge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.analysis.approximations import GaussianApproximation
from smcjax.core.model import Model, Step
from smcjax.core.trees import (
    all_finite,
    detach,
    detach_unless,
    differentiated_as,
    prepend,
    select,
    take,
)
from smcjax.gaussian.chain import Moments, lean_scan
from smcjax.gaussian.nais import Design, differentiate_fixed_point, towards
from smcjax.gaussian.quadratic import Quadratic, Vector
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.numerics.linalg import matmul
from smcjax.twisting.skew import Series
from smcjax.twisting.tilted import Tilted, needs_limited_rise, with_limited_rise

_DERIVATIVE_PASSES = 4
_SHORTEST_STEP = 0.2
# A squared distance in standard deviations, within which a twist is as good as its fixed point.
_CLOSE = 1e-3


class Refined(NamedTuple):
    """The refitted quadratics of a twist, and any terms beyond them."""

    psi: Quadratic
    skew: Series | None


class _Problem(NamedTuple):
    """`initial` is the first twist. Means are offsets from `centre`."""

    model: Model
    data: Data
    centre: Float[Array, "time d"]
    initial: Quadratic

    def passes(self, moments: Moments, skewed: bool) -> tuple[Refined, Moments]:
        """The twist that these marginals give, and the marginals that it gives."""
        twist = self._backward(moments, skewed)
        return twist, self._forward(twist)

    def _states(self, centre: Vector, offsets: Float[Array, "node d"]) -> Array:
        shape = example_state(self.model, self.data[0].step).shape
        return (centre[None] + offsets).reshape(-1, *shape)

    def _tilted(self, parents: Array, step: Step, centre: Vector, twist: Refined) -> Tilted:
        return Tilted.of(
            lambda x: self.model.transition(x, step), parents, len(parents), centre, *twist
        )

    def _backward(self, moments: Moments, skewed: bool) -> Refined:
        limits_rise = needs_limited_rise(self.model, self.data)

        def step(later: Refined, inputs: PyTree) -> tuple[Refined, Refined]:
            row, centre, initial, marginal, following = inputs
            design = Design.under(*marginal)

            def targets(offsets: Array) -> tuple[Array, Array]:
                states = self._states(centre, offsets)
                values = jax.vmap(lambda x: row.log_density(self.model, x))(states)
                values += self._tilted(states, following[0], following[1], later).log_mean()
                return values.sum(), values

            slopes, values = jax.grad(targets, has_aux=True)(design.offsets)
            psi, series = design.fit(initial, slopes)[0], None
            if skewed:
                series = Series.through(values, centre[0] + design.mean[0], marginal[1][0, 0])
            twist = Refined(with_limited_rise(psi, design.mean) if limits_rise else psi, series)
            return (row.unless_padding(twist, lambda: later),) * 2

        # After the last row the twist is flat, so any step serves there.
        after = jnp.minimum(jnp.arange(len(self.data)) + 1, len(self.data) - 1)
        following = take((self.data.step, self.centre), after)
        rows = (self.data, self.centre, self.initial, moments, following)
        flat = take(self.flat(skewed), 0)
        return lean_scan(step, flat, rows, reverse=True)[1]

    def flat(self, skewed: bool) -> Refined:
        series = Series(*[jnp.zeros(len(self.data))] * 4) if skewed else None
        return Refined(jax.tree.map(jnp.zeros_like, self.initial), series)

    def _forward(self, twist: Refined) -> Moments:
        def pooled(tilted: Tilted, weights: Array) -> Moments:
            def of_state(law: GaussianApproximation, mean: Array, covariance: Array) -> Moments:
                loc, factor = law.gaussian.loc.ravel(), law.gaussian.factor
                covariance = matmul(factor, matmul(covariance, factor.T))
                return loc - tilted.centre + matmul(factor, mean), covariance

            means, covariances = tilted.each_law(of_state, *tilted.moments())
            mean = matmul(weights, means)
            offsets = means - mean[None]
            covariances += offsets[:, :, None] * offsets[:, None]
            return mean, (weights[:, None, None] * covariances).sum(axis=0)

        def step(before: Moments, inputs: PyTree) -> tuple[Moments, Moments]:
            earlier_centre, row, *now = inputs
            design = Design.under(*before)
            tilted = self._tilted(self._states(earlier_centre, design.offsets), row.step, *now)
            found = row.unless_padding(pooled(tilted, design.weights), lambda: before)
            return found, found

        opening, centre = self.data[0].step, self.centre[0]
        start = Tilted.of(lambda _: self.model.initial(opening), None, 1, centre, *take(twist, 0))
        first = pooled(start, jnp.ones(1))
        rows = (self.centre[:-1], *take((self.data, self.centre, twist), slice(1, None)))
        return prepend(first, lean_scan(step, first, rows)[1])


def _distance(old: Moments, new: Moments) -> Float[Array, ""]:
    before, after = (jnp.diagonal(moments[1], axis1=1, axis2=2) for moments in (old, new))
    scale = jnp.where(before + after > 0, (before + after) / 2, jnp.inf)
    return ((new[0] - old[0]) ** 2 / scale + ((after - before) / scale) ** 2).max()


def refine_nonlinear(
    model: Model,
    data: Data,
    centre: Float[Array, "time d"],
    initial: Quadratic,
    moments: Moments,
    *,
    max_passes: int,
    skewed: bool,
) -> tuple[Refined, Bool[Array, ""]]:
    """The twist, from an initial one and its marginals, and whether the search converged."""
    tolerance = 1e-8 if centre.dtype == jnp.float64 else 1e-5
    problem = _Problem(model, data, *detach((centre, initial)))
    moments = data.unless_padding(moments, lambda: take(moments, data.step.index))
    fixed, moments = detach((problem, moments))

    def iterate(search: tuple) -> tuple:
        best, length, count = search
        trial = towards(best[0], best[1], length)
        twist, target = fixed.passes(trial, skewed)
        found = trial, target, twist, _distance(trial, target)
        finite = all_finite(found)
        shorter = jnp.where(finite, jnp.maximum(length / 2, _SHORTEST_STEP), length / 2)
        length = jnp.where(finite & (found[3] < best[3]), length, shorter)
        hopeless = ~finite & (count == 0)
        return select(finite, found, best), length, jnp.where(hopeless, max_passes, count + 1)

    unknown = moments, moments, fixed.flat(skewed), jnp.array(jnp.inf)
    (moments, _, twist, distance), length, _ = jax.lax.while_loop(
        lambda search: (search[0][3] > tolerance) & (search[2] < max_passes),
        iterate,
        (unknown, jnp.array(1.0), jnp.array(0)),
    )
    converged = distance < _CLOSE
    fixed_point = (moments, twist, length, converged)
    return differentiated_as(twist, _at_fixed_point, problem, *fixed_point), converged


def _at_fixed_point(
    problem: _Problem, moments: Moments, twist: Refined, length: Array, converged: Array
) -> Refined:
    live, skewed = detach_unless(converged, problem), twist.skew is not None
    _, moving = differentiate_fixed_point(
        lambda at: live.passes(at, skewed), moments, twist, length, _DERIVATIVE_PASSES
    )
    return detach_unless(converged, moving)
