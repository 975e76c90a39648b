"""Twists that are a sum of Gaussian shapes and a constant (Guarniero, Johansen and Lee, 2017).

A Gaussian transition times such a ψ is a Gaussian mixture. The constant's part is the transition
itself, so that no weight can exceed ψ̃ / constant however light the fitted tails are.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import take
from smcjax.distributions.normal import Gaussian
from smcjax.gaussian.quadratic import Quadratic, Scalar, Tilt, Vector, tilt_or_keep, to_gaussian
from smcjax.laws.rows import Data
from smcjax.laws.sampling import normals_for
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import LogWeights, Move, Population
from smcjax.runtime.numerics.kernels import apart
from smcjax.runtime.numerics.weighted import log_weighted_mean
from smcjax.runtime.random.noise import Noise


def _scaled(log_terms: list[Scalar]) -> tuple[Scalar, list[Scalar]]:
    """The largest log, and the terms relative to it. This puts off the costly logarithm."""
    peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, log_terms))
    return peak, [jnp.exp(term - peak) for term in log_terms]


class _Part(NamedTuple):
    """A Gaussian law times one component of ψ, and the log of the product's integral."""

    tilt: Tilt
    slope: Vector
    log_mass: Scalar


class TwistMixture(NamedTuple):
    """ψ(x) = Σₖ exp(levelₖ + shapeₖ(x - centre)) + exp(log_constant)."""

    centre: Float[Array, "*time d"]
    levels: Float[Array, "*time k"]
    shapes: Quadratic
    log_constant: Float[Array, "*time"]

    @staticmethod
    def of_quadratic(centre: Vector, shape: Quadratic, n_components: int) -> "TwistMixture":
        shapes = jax.tree.map(lambda leaf: jnp.stack([leaf] * n_components), shape)
        return TwistMixture(centre, jnp.zeros(n_components), shapes, jnp.full((), -jnp.inf, float))

    @staticmethod
    def flat(d: int, n_components: int) -> "TwistMixture":
        zero = jnp.zeros(d)
        return TwistMixture.of_quadratic(zero, Quadratic(zero, jnp.zeros((d, d))), n_components)

    def parts(self, gaussian: Gaussian) -> list[_Part]:
        offset = gaussian.loc.ravel() - self.centre

        def part(level: Scalar, shape: Quadratic) -> _Part:
            tilt, slope = tilt_or_keep(gaussian.factor, shape.curvature), shape.gradient(offset)
            log_mass = level + shape.value(offset) + tilt.log_normaliser(slope)
            # The masses only choose among valid proposals, so they need no derivative.
            log_mass = jax.lax.stop_gradient(jnp.where(jnp.isfinite(log_mass), log_mass, 0))
            return _Part(tilt, slope, log_mass)

        return [part(*take((self.levels, self.shapes), k)) for k in range(len(self.levels))]

    def predict(self, model: Model, step: Step, parents: Population) -> tuple[LogWeights, Scalar]:
        """log ψ̃ of each parent, without the constant, and the log of its weighted mean."""

        def log_integral(parent: Array) -> Scalar:
            parts = self.parts(to_gaussian(model.transition(parent, step)))
            peak, masses = _scaled([part.log_mass for part in parts])
            return peak if len(masses) == 1 else peak + jnp.log(sum(masses))

        log_integrals = jax.vmap(log_integral)(parents.particles)
        log_mean = log_weighted_mean(parents.log_weights, log_integrals)
        return log_integrals, jnp.where(jnp.isfinite(log_mean), log_mean, 0)


class MixtureRow(NamedTuple):
    """One step's data, and the mixture that twists the move into it."""

    data: Data
    psi: TwistMixture


class MixtureProposal(StateProposal):
    """Gaussian transitions, twisted by the mixture of each row (Olsen, 2022, algorithm 6)."""

    antithetic: bool = eqx.field(static=True)

    def data_of(self, row: MixtureRow) -> Data:
        return row.data

    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: MixtureRow, noise: Noise
    ) -> Move:
        def move(parent: PyTree, normals: Array, uniform: Array) -> tuple[Array, Array]:
            gaussian = to_gaussian(prior(parent))
            parts = row.psi.parts(gaussian)
            peak, masses = _scaled([row.psi.log_constant] + [part.log_mass for part in parts])
            shock, total = normals, sum(masses)
            for (tilt, slope, _), below in zip(parts, itertools.accumulate(masses), strict=False):
                shock = jnp.where(uniform * total >= below, tilt.shock(slope, normals), shock)
            # Densities of the noise, in which ψ's large terms cancel by algebra.
            log_terms = [p.log_mass - peak - p.tilt.log_ratio(p.slope, shock) for p in parts]
            top, terms = _scaled([row.psi.log_constant - peak, *log_terms])
            return gaussian.from_noise(shock), apart(jnp.log, total / sum(terms)) - top

        normals = normals_for(prior, parents, n, noise, antithetic=self.antithetic)
        states, log_ratios = jax.vmap(move)(parents, normals, noise.uniform((n,)))
        return Move(states, log_ratios + self.log_observation(states, row))

    def look_ahead(self, population: Population, row: MixtureRow) -> LogWeights:
        # Twisted particles overstate the predictive mean of ψ, in many dimensions by far. Held
        # to the pilot's value, the constant would let one untwisted particle displace all others.
        log_integrals, log_mean = row.psi.predict(self.model, row.data.step, population)
        return jnp.logaddexp(log_integrals - log_mean, row.psi.log_constant)
