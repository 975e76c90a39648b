"""Gaussian envelopes of a short transition, from the bounds of φ alone.

The transition density is N(z - x; h) exp(A(z) - A(x)) E exp(-∫φ). Rejection sampling needs a bound
on A, which the model does not give. But u = exp(A) is a positive solution of Δu = 2φu, and with
L ≤ φ ≤ U that limits how fast u can grow over δ = z - x.

- In one dimension, Sturm's comparison gives u(z)/u(x) ≤ cosh kδ + (α/k) sinh kδ, for
  k² ≥ max(2U, α²). Times the Brownian density, that is a mixture of two Gaussians.
- In more, exp(Ls) u ≤ Pₛu ≤ exp(Us) u for the heat semigroup P, and comparing two heat kernels
  gives u(z)/u(x) ≤ exp(Ur - Ls) (r/s)^(d/2) exp(‖δ‖²/2(r - s)) for any r > s.

If φ is unbounded, the bounds are those on a box of nine standard deviations, and the step is short
enough that the drift covers at most two of them. The path leaves the box with a chance of about
1e-11, which is less than the random numbers resolve.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.diffusion.bridges.poisson import Point, Scalar, global_bounds
from smcjax.diffusion.dynamics import Dynamics
from smcjax.distributions.normal import LOG_2PI

REACH = 9.0


class Envelope(NamedTuple):
    """Σ mass N(δ; shift, scale² I) ≥ N(δ; 0, h I) exp(A(x + δ) - A(x) - lower h).

    Attributes:
        lower, upper: the bounds of φ that it rests on.
        step_ratio: at most 1 if the step is short enough; it grows at least in proportion to h.
    """

    log_mass: Float[Array, " k"]
    shift: Float[Array, "k d"]
    scale: Scalar
    lower: Scalar
    upper: Scalar
    step_ratio: Scalar

    def log_density(self, offset: Point) -> Scalar:
        return jax.nn.logsumexp(self.log_mass + log_normal(offset[None] - self.shift, self.scale))


def log_normal(offset: Float[Array, "*k d"], scale: Scalar) -> Float[Array, "*k"]:
    """The log density of independent N(0, scale²) components, summed over the last axis."""
    return -((offset / scale) ** 2 + LOG_2PI).sum(axis=-1) / 2 - offset.shape[-1] * jnp.log(scale)


def envelope_at(dynamics: Dynamics, x: Point, length: Scalar, towards: Point) -> Envelope:
    """The envelope for a step of `length` from x. Its box takes in the point `towards` as well."""
    size = dynamics.size
    earlier, later = (0, 1) if size == 1 else (size * (size + 1), (size + 1) ** 2)
    lower, upper, bounded = global_bounds(dynamics, size)
    if bounded is not True:
        reach = REACH * jnp.sqrt(later * length)
        local = dynamics.bounds(jnp.minimum(x, towards) - reach, jnp.maximum(x, towards) + reach)
        lower, upper = jnp.where(bounded, lower, local[0]), jnp.where(bounded, upper, local[1])

    drift = dynamics.drift(x)
    speed = jnp.sqrt(jnp.maximum(2 * upper, (drift**2).sum()))
    if size == 1:
        asymmetry = jnp.clip(drift / jnp.where(speed > 0, speed, 1), -1, 1)
        log_excess = (speed**2 / 2 - lower) * length
        log_mass = log_excess + jnp.log(jnp.concatenate([1 + asymmetry, 1 - asymmetry]) / 2)
        shift, variance = jnp.array([[1.0], [-1.0]]) * speed * length, length
    else:
        log_excess = (upper * later - lower * (earlier + 1)) * length
        log_mass = (log_excess + size * math.log1p(1 / size))[None]
        shift, variance = jnp.zeros((1, size)), length * (1 + 1 / size)
    travel = jnp.where(bounded, 0, speed**2 * later * length / 4)
    step_ratio = jnp.maximum(jnp.maximum(log_excess / 1.25, travel), 0)
    return Envelope(log_mass, shift, jnp.sqrt(variance), lower, upper, step_ratio)
