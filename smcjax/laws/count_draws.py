"""Draws of counts that stay right at any size, in either precision.

JAX's rejection samplers subtract terms of size n log n, in float32 for the Poisson, and at a mean
of 1e8 their variance is off by half. From a variance of `_WIDE` on, a count is instead a normal
draw put through the Cornish-Fisher expansion of its quantiles, as an offset from a whole number.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

Values = Float[Array, "..."]
Counts = Int[Array, "..."]

# Here the expansion is within 1e-6 of the law in total variation, and its error falls as σ⁻³.
_WIDE, _MANY = 1000.0, 1e5


def quantile_offset(normal: Values, variance: Values, chance: ArrayLike) -> Values:
    """A binomial quantile less the mean, before it is rounded down. A Poisson's `chance` is 0."""
    sd, lean, cube = jnp.sqrt(variance), 1 - 2 * jnp.asarray(chance), normal**3
    tails = (1 - 6 * chance * (1 - chance)) * (cube - 3 * normal) / 24
    second = tails - lean**2 * (2 * cube - 5 * normal) / 36 - normal / 24
    return sd * normal + lean * (normal**2 - 1) / 6 + second / sd + 0.5


def _wide(key: PRNGKeyArray, mean: Values, variance: Values, chance: ArrayLike) -> Counts:
    normal = jax.random.normal(jax.random.fold_in(key, 1), mean.shape)
    offset = quantile_offset(normal, jnp.maximum(variance, _WIDE), chance)
    whole, most = jnp.floor(mean), jnp.iinfo(jnp.result_type(int)).max
    count = whole.astype(int) + jnp.floor(mean - whole + offset).astype(int)
    return jnp.where(mean + 8 * jnp.sqrt(variance) < float(most), count, most)


@jax.jit
def poisson(key: PRNGKeyArray, mean: ArrayLike) -> Counts:
    mean = jax.lax.stop_gradient(jnp.asarray(mean, float))
    wide = mean > _WIDE
    narrow = jax.random.poisson(key, jnp.where(wide, 1, mean))
    return jnp.where(wide, _wide(key, mean, mean, 0.0), narrow)


@jax.jit
def binomial(key: PRNGKeyArray, trials: ArrayLike, chance: ArrayLike) -> Counts:
    chance = jnp.clip(jax.lax.stop_gradient(jnp.asarray(chance, float)), 0, 1)
    trials, chance = jnp.broadcast_arrays(jnp.asarray(trials).astype(int), chance)
    rare, size = jnp.minimum(chance, 1 - chance), trials.astype(float)
    variance = size * rare * (1 - rare)
    wide = variance > _WIDE
    # With so many trials JAX's sampler loses its digits in float32.
    sparse = ~wide & (size > _MANY) & (size.dtype == jnp.float32)
    narrow = jax.random.binomial(key, jnp.where(wide | sparse, 0, size), rare).astype(int)
    if size.dtype == jnp.float32:
        narrow += _sparse(jax.random.fold_in(key, 2), jnp.where(sparse, size, 0), rare)
    count = jnp.where(wide, _wide(key, size * rare, variance, rare), narrow)
    return jnp.where(chance > 0.5, trials - count, count)


def logit_binomial(key: PRNGKeyArray, trials: ArrayLike, logit: ArrayLike) -> Counts:
    """It counts the rarer outcome, whose chance does not round to 0."""
    count = binomial(key, trials, jax.nn.sigmoid(-jnp.abs(logit)))
    return jnp.where(jnp.greater(logit, 0), jnp.asarray(trials).astype(int) - count, count)


def _sparse(key: PRNGKeyArray, trials: Values, chance: Values) -> Counts:
    """Throw a Poisson number of darts at the trials, and count those that are hit.

    The darts that fall on a trial already hit are so few that they are taken as Poisson too.
    """
    darts_key, repeats_key = jax.random.split(key)
    darts, size = poisson(darts_key, -trials * jnp.log1p(-chance)), jnp.maximum(trials, 1)
    pairs = darts * (darts - 1.0) / (2 * size)
    return darts - jax.random.poisson(repeats_key, pairs * (1 - (darts - 2) / (3 * size)))


@jax.jit
def multinomial(key: PRNGKeyArray, total: ArrayLike, chances: Float[Array, "*batch k"]) -> Counts:
    """Each category takes a binomial share of what the earlier ones left."""
    chances = jnp.moveaxis(jax.lax.stop_gradient(chances), -1, 0)
    remaining = jnp.cumsum(chances[::-1], axis=0)[::-1]

    def take_share(left: Counts, category: tuple[Array, Array]) -> tuple[Counts, Counts]:
        count = binomial(category[0], left, category[1])
        return left - count, count

    shares = chances / jnp.where(remaining > 0, remaining, 1)
    total = jnp.broadcast_to(jnp.asarray(total).astype(int), chances.shape[1:])
    counts = jax.lax.scan(take_share, total, (jax.random.split(key, len(shares)), shares))[1]
    return jnp.moveaxis(counts, 0, -1)
