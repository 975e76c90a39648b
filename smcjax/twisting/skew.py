"""Carry a scalar twist beyond the quadratic.

Under the Gaussian approximation the standardised state zₜ is an AR(1) with correlation ρₜ. What
the NAIS site misses of a log observation density is a series Σ cₖ Heₖ(zₜ) in Hermite polynomials
of degrees 3 and 4, and E[Heₖ(zₜ₊₁) | zₜ] = ρᵏ Heₖ(zₜ). So to first order the ideal log ψₜ adds
Σ κₖ Heₖ(zₜ) to the quadratic, with κₜ = cₜ + ρᵏₜ₊₁ κₜ₊₁. Each particle still makes a Gaussian move,
whose mean and variance take up that series' local slope and curvature.

For linear states `Skew` holds all this ready. For others, the moves differ in width from particle
to particle, and `Series` holds the κ alone.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.trees import append
from smcjax.gaussian.chain import Marginals, Posterior
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.nais import quadrature
from smcjax.gaussian.quadratic import Scalar
from smcjax.laws.rows import Data
from smcjax.runtime.numerics.kernels import stored

# A polynomial says nothing about the far tails, and a large correction is outside first order.
_REACH, _MAX_SHIFT, _MAX_STRETCH, _MAX_MEAN = 3.5, 1.0, 0.3, 4.0


class Skew(NamedTuple):
    """Each step's correction, as polynomials in the move's mean z = (x - mean) * inverse_sd.

    Attributes:
        shift: of the move's standard normal noise; coefficients from the highest power down.
        stretch: the log of the factor on that noise, likewise.
    """

    mean: Float[Array, "*time"]
    inverse_sd: Float[Array, "*time"]
    shift: Float[Array, "*time 4"]
    stretch: Float[Array, "*time 3"]

    def correction(self, predicted: Scalar, spread: Scalar) -> tuple[Scalar, Scalar]:
        """The shift and the stretch of a move with this mean and standard deviation."""
        z = stored(jnp.clip((predicted - self.mean) * self.inverse_sd, -_REACH, _REACH))
        shift = jnp.clip(_horner(self.shift, z), -_MAX_SHIFT, _MAX_SHIFT)
        return shift, jnp.clip(_horner(self.stretch, z), -_MAX_STRETCH, _MAX_STRETCH)

    def expectation(self, predicted: Scalar, spread: Scalar) -> float:
        """Under linear states the look-ahead does as well without the series."""
        return 0.0


class Series(NamedTuple):
    """cubic He₃(z) + quartic He₄(z), for z = (x - mean) * inverse_sd."""

    mean: Float[Array, "*time"]
    inverse_sd: Float[Array, "*time"]
    cubic: Float[Array, "*time"]
    quartic: Float[Array, "*time"]

    @staticmethod
    def through(values: Float[Array, " node"], mean: Scalar, variance: Scalar) -> "Series":
        """What the values at the quadrature nodes of N(mean, variance) add to a quadratic."""
        nodes, weights = quadrature(1)
        z, terms = nodes[:, 0], weights * (values - values[len(values) // 2])
        cubic, quartic = (terms * (z**3 - 3 * z)).sum(), (terms * (z**4 - 6 * z**2 + 3)).sum()
        return Series(mean, _sd_and_inverse(variance)[1], cubic / 6, quartic / 24)

    def polynomials(self, spread: Float[Array, "*time"]) -> tuple[list[Array], list[Array]]:
        """The mean slope and half the mean curvature of the series, over a move z + τ ε."""
        tau, (cubic, quartic) = self.inverse_sd * spread, self[2:]
        rest = 1 - tau**2
        slope = [4 * quartic, 3 * cubic, -12 * rest * quartic, -3 * rest * cubic]
        curvature = [6 * quartic, 3 * cubic, -6 * rest * quartic]
        return [tau * term for term in slope], [tau**2 * term for term in curvature]

    def correction(self, predicted: Scalar, spread: Scalar) -> tuple[Scalar, Scalar]:
        ready: Any = self.polynomials(spread)
        return Skew(self.mean, self.inverse_sd, *ready).correction(predicted, spread)

    def expectation(self, predicted: Scalar, spread: Scalar) -> Scalar:
        """The mean of the series over that move."""
        z = jnp.clip((predicted - self.mean) * self.inverse_sd, -_REACH, _REACH)
        rest = 1 - jnp.minimum((self.inverse_sd * spread) ** 2, 2)
        mean = self.cubic * z * (z**2 - 3 * rest)
        mean += self.quartic * ((z**2 - 3 * rest) ** 2 - 6 * rest**2)
        return jnp.clip(mean, -_MAX_MEAN, _MAX_MEAN)


def _horner(coefficients: Float[Array, " k"] | list[Scalar], z: Scalar) -> Scalar:
    return functools.reduce(lambda total, coefficient: total * z + coefficient, coefficients)


def _sd_and_inverse(variance: Float[Array, "*time"]) -> tuple[Array, Array]:
    random = variance > 0
    sd = jnp.sqrt(jnp.where(random, variance, 1))
    return jnp.where(random, sd, 0), jnp.where(random, 1 / sd, 0)


def fit_skew(
    log_joint: LogJoint, centre: Float[Array, "time 1"], posterior: Posterior, moments: Marginals
) -> Skew:
    """Fit the cubic and quartic terms of a scalar twist, as a shift and a stretch of each move."""
    mean, variance = (centre + moments.mean)[:, 0], moments.covariance[:, 0, 0]
    nodes, (sd, inverse_sd) = quadrature(1)[0], _sd_and_inverse(variance)

    def own_terms(row: Data, mean: Scalar, sd: Scalar) -> Array:
        values = jax.vmap(lambda node: log_joint.log_observation(mean + sd * node, row))(nodes)
        return jnp.stack(Series.through(values, mean, sd**2)[2:])

    def step_back(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        total = inputs[0] + inputs[1] * later
        return total, total

    links, feedback = posterior.links.rest, posterior.feedback.rest
    persistence = links.matrix[:, 0, 0] + links.factor[:, 0, 0] * feedback.gain[:, 0, 0]
    correlation = persistence * sd[:-1] * inverse_sd[1:]
    decay = jnp.stack([correlation**3, correlation**4], axis=1)
    own = jax.vmap(own_terms)(log_joint.data, mean, sd)
    _, earlier = jax.lax.scan(step_back, own[-1], (own[:-1], decay), reverse=True)

    spread = jnp.concatenate([part.tilt.projection.ravel() for part in posterior.feedback])
    shift, stretch = Series(mean, inverse_sd, *append(earlier, own[-1]).T).polynomials(spread)
    return Skew(mean, inverse_sd, jnp.stack(shift, 1), jnp.stack(stretch, 1))
