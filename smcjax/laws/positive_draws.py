"""Draws of counts given that they are above 0, for hurdle laws.

Drawing again until a count is above 0 would take for ever at a tiny mean. Instead each draws when
the first event happens, given that it does, and adds the events after it.
"""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from smcjax.runtime.random import count_draws, gamma_draws, streams
from smcjax.runtime.random.noise import Noise

Shape = tuple[int, ...]


def _first_event(noise: Noise, hazard: ArrayLike, shape: Shape) -> Array:
    """A unit exponential draw, given that it is below `hazard`."""
    uniform = noise.substream(streams.FIRST_EVENT).uniform(shape)
    return -jnp.log1p(uniform * jnp.expm1(-jnp.asarray(hazard, float)))


def poisson(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """The first event of a Poisson process, and the rest."""
    return 1 + count_draws.poisson(noise, law.rate - _first_event(noise, law.rate, shape))


def negative_binomial(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """Given a first event at t, the gamma intensity has the shape a + 1 and the rate b + t."""
    size, rate = (jnp.broadcast_to(own, shape) * 1.0 for own in (law.concentration, law.rate))
    time = rate * jnp.expm1(_first_event(noise, size * jnp.log1p(1 / rate), shape) / size)
    intensity = gamma_draws.gamma(noise.substream(streams.MIXING), size + 1) / (rate + time)
    return 1 + count_draws.poisson(noise, jnp.where(rate == jnp.inf, 0, intensity * (1 - time)))


def binomial(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """The first success, and those among the later trials."""
    hazard = jnp.logaddexp(0, law.logits)
    failures = jnp.floor(_first_event(noise, law.total_count * hazard, shape) / hazard)
    later = jnp.maximum(law.total_count - 1 - failures, 0)
    return 1 + count_draws.logit_binomial(noise, later, law.logits)


def geometric(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """It has no memory."""
    return 1 + law.expand(shape).sample(noise.key())
