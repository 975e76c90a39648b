"""Carry a scalar twist beyond the quadratic.

Under the Gaussian approximation the standardised state zₜ is an AR(1) with correlation ρₜ. What
the NAIS site misses of a log observation density is a series Σ cₖ Heₖ(zₜ) in Hermite polynomials
from degree 3, and E[Heₖ(zₜ₊₁) | zₜ] = ρᵏ Heₖ(zₜ). So to first order the ideal log ψₜ adds
Σ κₖ Heₖ(zₜ) to the quadratic, with κₜ = cₜ + ρᵏₜ₊₁ κₜ₊₁. Each particle still makes a Gaussian move,
whose mean and variance take up that series' local slope and curvature.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.data import Data
from smcjax.core.trees import append
from smcjax.gaussian.chain import Marginals, Posterior
from smcjax.gaussian.mode import Landscape
from smcjax.gaussian.nais import quadrature

_DEGREES = (3, 4, 5)
# A polynomial says nothing about the far tails, and a large correction is outside first order.
_REACH, _MAX_SHIFT, _MAX_STRETCH = 3.5, 1.0, 0.3

Scalar = Float[Array, ""]


class Skew(NamedTuple):
    """The series for each step, in z = (x - mean) * inverse_sd.

    Attributes:
        innovation: the standard deviation of z given the previous state, √(1 - ρ²).
    """

    mean: Float[Array, "*time"]
    inverse_sd: Float[Array, "*time"]
    innovation: Float[Array, "*time"]
    coefficients: Float[Array, "*time degree"]

    def _expected(self, predicted: Scalar, derivative: int) -> Scalar:
        """The mean of a derivative of the series, over a move whose mean is `predicted`."""
        z = jnp.clip((predicted - self.mean) * self.inverse_sd, -_REACH, _REACH)
        hermite = _hermite(z, 1 - self.innovation**2)
        terms = [
            math.perm(degree, derivative) * self.coefficients[k] * hermite[degree - derivative]
            for k, degree in enumerate(_DEGREES)
        ]
        return sum(terms[1:], terms[0])

    def look_ahead(self, predicted: Scalar) -> Scalar:
        return jnp.clip(self._expected(predicted, 0), -2, 2)

    def bend(self, predicted: Scalar, sign: Scalar, normal: Scalar) -> tuple[Scalar, Scalar]:
        """A move's corrected noise, and the log of the standard density over its own there."""
        shift = jnp.clip(self.innovation * self._expected(predicted, 1), -_MAX_SHIFT, _MAX_SHIFT)
        stretch = self.innovation**2 * self._expected(predicted, 2) / 2
        stretch = jnp.clip(stretch, -_MAX_STRETCH, _MAX_STRETCH)
        bent = sign * shift + jnp.exp(stretch) * normal
        return bent, (normal - bent) * (normal + bent) / 2 + stretch


def _hermite(z: Array, variance: Array | float) -> list[Array]:
    """E Heₖ(z + √(1 - variance) ε) for each degree k."""
    values = [jnp.ones_like(z), z]
    for k in range(1, _DEGREES[-1]):
        values.append(z * values[k] - k * variance * values[k - 1])
    return values


def fit_skew(
    landscape: Landscape, centre: Float[Array, "time 1"], posterior: Posterior, moments: Marginals
) -> Skew:
    nodes, weights = quadrature(1)
    hermite = _hermite(nodes[:, 0], 1.0)
    projection = jnp.stack([weights * hermite[k] / math.factorial(k) for k in _DEGREES])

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
    decay = jnp.stack([correlation**k for k in _DEGREES], axis=1)
    own = jax.vmap(own_terms)(landscape.data, mean, sd)
    _, earlier = jax.lax.scan(step_back, own[-1], (own[:-1], decay), reverse=True)

    spread = jnp.concatenate([stage.tilt.projection.ravel() for stage in posterior.feedback])
    return Skew(mean, inverse_sd, jnp.abs(spread) * inverse_sd, append(earlier, own[-1]))
