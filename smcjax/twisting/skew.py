"""Carry a scalar twist beyond the quadratic.

Under the Gaussian approximation the standardised state zₜ is an AR(1) with correlation ρₜ. What
the NAIS site misses of a log observation density is a series Σ cₖ Heₖ(zₜ) in Hermite polynomials
of degrees 3 and 4, and E[Heₖ(zₜ₊₁) | zₜ] = ρᵏ Heₖ(zₜ). So to first order the ideal log ψₜ adds
Σ κₖ Heₖ(zₜ) to the quadratic, with κₜ = cₜ + ρᵏₜ₊₁ κₜ₊₁. Each particle still makes a Gaussian move,
whose mean and variance take up that series' local slope and curvature.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.trees import append
from smcjax.gaussian.chain import Marginals, Posterior
from smcjax.gaussian.mode import Landscape
from smcjax.gaussian.nais import quadrature
from smcjax.laws.rows import Data
from smcjax.runtime.kernels import stored

# A polynomial says nothing about the far tails, and a large correction is outside first order.
_REACH, _MAX_SHIFT, _MAX_STRETCH = 3.5, 1.0, 0.3

Scalar = Float[Array, ""]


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

    def bend(self, predicted: Scalar, normal: Scalar) -> tuple[Scalar, Scalar]:
        """A move's corrected noise, and the log of the standard density over its own there."""
        z = stored(jnp.clip((predicted - self.mean) * self.inverse_sd, -_REACH, _REACH))
        shift = jnp.clip(_horner(self.shift, z), -_MAX_SHIFT, _MAX_SHIFT)
        stretch = jnp.clip(_horner(self.stretch, z), -_MAX_STRETCH, _MAX_STRETCH)
        bent = shift + jnp.exp(stretch) * normal
        return stored((bent, (normal - bent) * (normal + bent) / 2 + stretch))


def _horner(coefficients: Float[Array, " k"], z: Scalar) -> Scalar:
    return functools.reduce(lambda total, coefficient: total * z + coefficient, coefficients)


def fit_skew(
    landscape: Landscape, centre: Float[Array, "time 1"], posterior: Posterior, moments: Marginals
) -> Skew:
    nodes, weights = quadrature(1)
    z = nodes[:, 0]
    projection = weights[None] * jnp.stack([(z**3 - 3 * z) / 6, (z**4 - 6 * z**2 + 3) / 24])

    mean, variance = (centre + moments.mean)[:, 0], moments.covariance[:, 0, 0]
    random = variance > 0
    sd = jnp.sqrt(jnp.where(random, variance, 1))
    sd, inverse_sd = jnp.where(random, sd, 0), jnp.where(random, 1 / sd, 0)

    def own_terms(row: Data, mean: Scalar, sd: Scalar) -> Array:
        values = jax.vmap(lambda node: landscape.log_observation(mean + sd * node, row))(nodes)
        return (projection * (values - values[len(nodes) // 2])[None]).sum(axis=1)

    def step_back(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        total = inputs[0] + inputs[1] * later
        return total, total

    links, feedback = posterior.links.rest, posterior.feedback.rest
    persistence = links.matrix[:, 0, 0] + links.factor[:, 0, 0] * feedback.gain[:, 0, 0]
    correlation = persistence * sd[:-1] * inverse_sd[1:]
    decay = jnp.stack([correlation**3, correlation**4], axis=1)
    own = jax.vmap(own_terms)(landscape.data, mean, sd)
    _, earlier = jax.lax.scan(step_back, own[-1], (own[:-1], decay), reverse=True)

    cubic, quartic = append(earlier, own[-1]).T

    # The mean slope and half the mean curvature of the series, over the move z + τ ε.
    tau = inverse_sd * jnp.concatenate(
        [part.tilt.projection.ravel() for part in posterior.feedback]
    )
    rest = 1 - tau**2
    slope = [4 * quartic, 3 * cubic, -12 * rest * quartic, -3 * rest * cubic]
    curvature = [6 * quartic, 3 * cubic, -6 * rest * quartic]
    shift, stretch = tau[:, None] * jnp.stack(slope, 1), tau[:, None] ** 2 * jnp.stack(curvature, 1)
    return Skew(mean, inverse_sd, shift, stretch)
