"""Making a guessed look-ahead safe."""

import math

import jax.numpy as jnp

from smcjax.particle.loop import LogWeights
from smcjax.runtime.weighted import log_weighted_mean


def defend(guess: LogWeights, log_weights: LogWeights, share: float = 0.2) -> LogWeights:
    """Mix a guessed look-ahead with a constant.

    A guess of zero for a particle that can reach the observation would bias the likelihood, and
    one that is far too small would give its offspring a huge weight.
    """
    guess = jnp.where(jnp.isfinite(guess), guess, -jnp.inf)
    log_mean = log_weighted_mean(log_weights, guess)
    relative = jnp.where(jnp.isfinite(log_mean), guess - log_mean, 0)
    return jnp.logaddexp(relative + math.log1p(-share), math.log(share))
