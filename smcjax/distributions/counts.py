"""Count laws on the log scale.

The textbook log-probabilities subtract terms of size y log y. For counts near a million that
leaves no correct digit in float32. These are built on the deviance instead (Loader, 2000).
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray
from numpyro.distributions import constraints

from smcjax.runtime.random import count_draws, gamma_draws, streams
from smcjax.runtime.random.noise import Noise

Values = Float[Array, "..."]


def _log_poisson_at_own_rate(count: Values) -> Values:
    """log Poisson(count; rate=count), for a positive count."""
    large = count > 15
    big, small = jnp.where(large, count, 16), jnp.where(large, 1, count)
    square = 1 / big**2
    series = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / big
    stirling = -(math.log(2 * math.pi) + jnp.log(big)) / 2 - series
    return jnp.where(large, stirling, small * jnp.log(small) - small - gammaln(small + 1))


@jax.jit
def poisson_log_prob(count: Num[Array, "..."], log_rate: Values) -> Values:
    """The Poisson log mass, written through the deviance so that large counts keep their digits."""
    count, log_rate = jnp.asarray(count, float), jnp.asarray(log_rate, float)
    zero = count == 0
    positive = jnp.where(zero, 1, count)
    # The cap keeps an overflowing rate from giving inf - inf.
    excess = jnp.minimum(log_rate - jnp.log(positive), 1e3)
    growth = jnp.expm1(excess)
    deviance = positive * (growth - jnp.where(zero, 0, excess))
    return jnp.where(zero, -1 - growth, _log_poisson_at_own_rate(positive) - deviance)


@jax.jit
def binomial_log_prob(successes: Values, failures: Values, logit: Values) -> Values:
    """Two Poisson counts, conditioned on their sum."""
    empty = successes + failures == 0
    total = jnp.where(empty, 1, successes + failures)
    log_successes = jnp.log(total) + jax.nn.log_sigmoid(logit)
    joint = poisson_log_prob(successes, log_successes)
    joint += poisson_log_prob(failures, log_successes - logit)
    # Rounding must not lift a near-certain count above probability one.
    return jnp.where(empty, 0, jnp.minimum(joint - _log_poisson_at_own_rate(total), 0))


class LogPoisson(eqx.Module):
    """Poisson with mean exp(log_mean)."""

    log_mean: Values
    support: ClassVar = constraints.nonnegative_integer

    @property
    def mean(self) -> Values:
        return jnp.exp(self.log_mean)

    @property
    def variance(self) -> Values:
        return self.mean

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return count_draws.poisson(Noise.within(key), self.mean)

    def log_prob(self, value: Num[Array, "..."]) -> Values:
        return poisson_log_prob(value, self.log_mean)


class LogitBinomial(eqx.Module):
    """Binomial with success probability logistic(logit)."""

    trials: Values
    logit: Values
    support: ClassVar = constraints.nonnegative_integer

    @property
    def mean(self) -> Values:
        return self.trials * jax.nn.sigmoid(self.logit)

    @property
    def variance(self) -> Values:
        return self.mean * jax.nn.sigmoid(-self.logit)

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return count_draws.logit_binomial(Noise.within(key), self.trials, self.logit)

    def log_prob(self, value: Num[Array, "..."]) -> Values:
        successes = jnp.asarray(value, float)
        failures = jnp.asarray(self.trials, float) - successes
        log_prob = binomial_log_prob(successes, jnp.maximum(failures, 0), self.logit)
        return jnp.where(failures < 0, -jnp.inf, log_prob)


class LogNegativeBinomial(eqx.Module):
    """Negative binomial with mean m = exp(log_mean) and variance m + m² / concentration."""

    log_mean: Values
    concentration: Values
    support: ClassVar = constraints.nonnegative_integer

    @property
    def mean(self) -> Values:
        return jnp.exp(self.log_mean)

    @property
    def variance(self) -> Values:
        return self.mean + self.mean**2 / self.concentration

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        noise = Noise.within(key)
        sizes = jnp.broadcast_to(self.concentration, jnp.shape(self.log_mean))
        mixing = gamma_draws.gamma(noise.substream(streams.MIXING), sizes)
        return count_draws.poisson(noise, self.mean * mixing / sizes)

    def log_prob(self, value: Num[Array, "..."]) -> Values:
        count, size = jnp.asarray(value, float), self.concentration
        extinct = self.log_mean == -jnp.inf
        logit = jnp.where(extinct, 0, self.log_mean) - jnp.log(size)
        log_prob = binomial_log_prob(count, size, logit) - jnp.log1p(count / size)
        log_prob = jnp.where(count == 0, size * jax.nn.log_sigmoid(-logit), log_prob)
        return jnp.where(extinct, jnp.where(count == 0, 0, -jnp.inf), log_prob)
