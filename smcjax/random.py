"""Draws for simulators. Write them for one particle: they are fast under `vmap`.

None uses rejection. Each is within 1e-6 of its law in total variation, for counts from 0 to 1e9
and in either precision. Arguments broadcast, and counts come back as integers.

A concrete argument that is invalid raises. A traced one gives a count near -1e9, since an integer
cannot be NaN, and a filter then ends with the status `NOT_A_NUMBER`, even if the simulator
discards that draw. Where nobody is left to draw from, a chance or rate may be anything, even 0/0.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from smcjax.core.trees import is_traced
from smcjax.runtime.random import count_draws, gamma_draws
from smcjax.runtime.random.noise import Noise
from smcjax.verbs.checks import read_key

__all__ = ["binomial", "euler_multinomial", "gamma", "poisson"]


def binomial(key: PRNGKeyArray, n: ArrayLike, p: ArrayLike) -> Int[Array, "..."]:
    """Draw the number of successes in `n` trials of chance `p`.

    Args:
        key: a JAX random key.
        n: the number of trials. A float is rounded to the nearest integer.
        p: the chance of success in each trial, from 0 to 1.

    Returns:
        An integer array with the broadcast shape of `n` and `p`.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> recovered = sj.random.binomial(jax.random.key(0), 100, 0.3)
        >>> print(0 <= recovered <= 100)
        True
    """
    n, p = jnp.asarray(n), jnp.asarray(p, float)
    # A chance such as 1 - a - b may round to just outside.
    slack = 16 * jnp.finfo(p.dtype).eps
    inside = (p >= -slack) & (p <= 1 + slack)
    empty, always, inside = jnp.broadcast_arrays(n == 0, True, inside)
    valid = _check(n=_is_count(n), p=(jnp.where(empty, always, inside), "from 0 to 1"))
    return count_draws.invalid_unless(valid, count_draws.binomial(_noise(key), n, p))


def poisson(key: PRNGKeyArray, mean: ArrayLike) -> Int[Array, "..."]:
    """Draw a Poisson count.

    Args:
        key: a JAX random key.
        mean: the mean of the count, at least 0.

    Returns:
        An integer array shaped like `mean`. A count that would overflow stops at the largest
        integer.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> births = sj.random.poisson(jax.random.key(0), [0.5, 20.0])
        >>> births.shape
        (2,)
    """
    mean = jnp.asarray(mean, float)
    valid = _check(mean=(mean >= 0, "at least 0"))
    return count_draws.invalid_unless(valid, count_draws.poisson(_noise(key), mean))


def gamma(key: PRNGKeyArray, shape: ArrayLike) -> Float[Array, "..."]:
    """Draw from a gamma law of scale 1.

    For a fixed key the draw is smooth in `shape`, and has its derivative.

    Args:
        key: a JAX random key.
        shape: the law's shape parameter, which is its mean. A value of 0 gives 0, and a traced
            negative value gives NaN.

    Returns:
        An array of floats, with a draw for each entry of `shape`.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> dt, sd = 0.1, 0.2
        >>> noisy_dt = sd**2 * sj.random.gamma(jax.random.key(0), dt / sd**2)
        >>> print(noisy_dt > 0)
        True
    """
    shape = jnp.asarray(shape, float)
    _check(shape=(shape >= 0, "at least 0"))
    return gamma_draws.gamma(_noise(key), shape)


def euler_multinomial(
    key: PRNGKeyArray, n: ArrayLike, rates: Float[ArrayLike, "*batch exit"], dt: ArrayLike
) -> Int[Array, "*batch exit"]:
    """Draw how many of `n` individuals leave by each of several competing exits in a time `dt`.

    Each leaves with chance 1 - exp(-dt Σ rates), by an exit chosen in proportion to its rate.

    Args:
        key: a JAX random key.
        n: the number of individuals. A float is rounded to the nearest integer.
        rates: the rate of each exit, along the last axis. Infinite rates share everyone equally.
        dt: the length of time, at least 0.

    Returns:
        An integer array with the count for each exit along its last axis.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> recovered, died = sj.random.euler_multinomial(jax.random.key(0), 100, [0.5, 0.01], 0.1)
        >>> print(recovered + died <= 100)
        True
    """
    n, rates, dt = jnp.asarray(n), jnp.asarray(rates, float), jnp.asarray(dt, float)
    if rates.ndim == 0 or rates.shape[-1] == 0:
        raise ValueError("`rates` needs one entry for each exit, such as [rate] for a single one.")
    usable = (rates >= 0).all(axis=-1)
    with jax.numpy_rank_promotion("allow"):
        valid = _check(
            n=_is_count(n), rates=(usable | (n == 0), "at least 0"), dt=(dt >= 0, "at least 0")
        )
        counts = count_draws.euler_multinomial(_noise(key), n, rates, dt)
        return count_draws.invalid_unless(valid[..., None], counts)


def _noise(key: PRNGKeyArray) -> Noise:
    return Noise.within(read_key(key, "smcjax.random"))


def _is_count(n: Array) -> tuple[Array, str]:
    most = jnp.iinfo(jnp.result_type(int)).max
    fits = n < float(most) if n.dtype.kind == "f" else True
    return (n > -0.5) & fits, f"a count from 0 to {most:.1e}"


def _check(**conditions: tuple[Array, str]) -> Array:
    """Where all the conditions hold. One that is concrete and fails raises."""
    for name, (holds, requirement) in conditions.items():
        if not is_traced(holds) and not holds.all():
            raise ValueError(f"`{name}` must be {requirement}, and not NaN.")
    return functools.reduce(
        jnp.logical_and, jnp.broadcast_arrays(*(holds for holds, _ in conditions.values()))
    )
