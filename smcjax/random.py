"""Draws for simulators. Write them for one particle: they are fast under `vmap`.

None uses rejection. Each is within 1e-6 of its law in total variation, for counts from 0 to 1e9
and in either precision. Arguments broadcast, and counts come back as integers.

A concrete argument that is invalid raises. A traced one gives a count near -1e9, since an integer
cannot be NaN, and a filter then ends with the status `NOT_A_NUMBER`, even if the simulator
discards that draw. Where nobody is left to draw
from, a chance or rate may be anything, such as 0/0.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from smcjax.core.trees import is_traced
from smcjax.laws import count_draws, gamma_draws
from smcjax.runtime.noise import Noise
from smcjax.verbs.checks import read_key

__all__ = ["binomial", "euler_multinomial", "gamma", "poisson"]


def binomial(key: PRNGKeyArray, n: ArrayLike, p: ArrayLike) -> Int[Array, "..."]:
    """The number of successes in `n` trials of chance `p`.

    Args:
        key: a JAX key.
        n: the number of trials. A float is rounded to the nearest integer.
        p: from 0 to 1.

    Example:
        `recovered = smcjax.random.binomial(key, infected, 1 - jnp.exp(-rate * dt))`
    """
    n, p = jnp.asarray(n), jnp.asarray(p, float)
    # A chance such as 1 - a - b may round to just outside.
    slack = 16 * jnp.finfo(p.dtype).eps
    inside = (p >= -slack) & (p <= 1 + slack)
    valid = _check(
        n=_is_count(n), p=(jnp.where(*jnp.broadcast_arrays(n == 0, True, inside)), "from 0 to 1")
    )
    return count_draws.invalid_unless(valid, count_draws.binomial(_noise(key), n, p))


def poisson(key: PRNGKeyArray, mean: ArrayLike) -> Int[Array, "..."]:
    """A Poisson count.

    Args:
        key: a JAX key.
        mean: at least 0. A count that would overflow stops at the largest integer.

    Example:
        `births = smcjax.random.poisson(key, rate * dt)`
    """
    mean = jnp.asarray(mean, float)
    valid = _check(mean=(mean >= 0, "at least 0"))
    return count_draws.invalid_unless(valid, count_draws.poisson(_noise(key), mean))


def gamma(key: PRNGKeyArray, shape: ArrayLike) -> Float[Array, "..."]:
    """A gamma draw of scale 1. For a fixed key it is smooth in `shape`, and has its derivative.

    Args:
        key: a JAX key.
        shape: the law's shape parameter, which is its mean. 0 gives 0; a traced negative one, NaN.

    Example:
        `noisy_dt = sd**2 * smcjax.random.gamma(key, dt / sd**2)`
    """
    shape = jnp.asarray(shape, float)
    _check(shape=(shape >= 0, "at least 0"))
    return gamma_draws.gamma(_noise(key), shape)


def euler_multinomial(
    key: PRNGKeyArray, n: ArrayLike, rates: Float[ArrayLike, "*batch exit"], dt: ArrayLike
) -> Int[Array, "*batch exit"]:
    """How many of `n` individuals leave by each of several competing exits in a time `dt`.

    Each leaves with chance 1 - exp(-dt Σ rates), by an exit chosen in proportion to its rate.

    Args:
        key: a JAX key.
        n: how many there are. A float is rounded to the nearest integer.
        rates: one for each exit, along the last axis. Infinite rates share everyone equally.
        dt: at least 0.

    Example:
        `recovered, died = smcjax.random.euler_multinomial(key, infected, [0.5, 0.01], 0.1)`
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


def _check(**conditions: tuple[Any, str]) -> Array:
    """Where all the conditions hold. One that is concrete and fails raises."""
    for name, (holds, demand) in conditions.items():
        if not is_traced(holds) and not holds.all():
            raise ValueError(f"`{name}` must be {demand}, and not NaN.")
    return functools.reduce(
        jnp.logical_and, jnp.broadcast_arrays(*(holds for holds, _ in conditions.values()))
    )
