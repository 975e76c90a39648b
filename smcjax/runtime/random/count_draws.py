"""Draws of counts without rejection, so that no particle waits for another under `vmap`.

A count with a small mean is found among the tail sums of its probabilities, and any other from a
normal draw and a polynomial. Both are within 1e-6 of the law in total variation. The work is done
in float32, which is vectorised, and a large count is an offset from the whole part of its mean.
"""

import itertools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from smcjax.core.trees import select
from smcjax.runtime.jaxpr.assertions import smcjax_assert
from smcjax.runtime.numerics.kernels import unfused
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise, box_muller
from smcjax.runtime.random.quantile_series import LEAST_MEAN, count_excess

Values = Float[Array, "..."]
Counts = Int[Array, "..."]
Uniforms = Complex[Array, "..."]

# A count whose mean is under `LEAST_MEAN` reaches the square of this once in 30 million draws.
_BLOCK = 7
# A float32 normal times a large sd skips some values and repeats others. Taking this share of the
# sd from a second normal smooths that out.
_DITHER = 0.03
# An integer cannot be NaN. This stands for it, and stays far below 0 after ordinary sums.
INVALID = -1_000_000_007


def poisson(noise: Noise, mean: ArrayLike) -> Counts:
    """One Poisson count for each entry of `mean`."""
    mean = jnp.asarray(mean, float)
    return poisson_from(noise.polar(mean.shape), mean)


def binomial(
    noise: Noise, trials: ArrayLike, chance: ArrayLike, rest: ArrayLike | None = None
) -> Counts:
    """`rest` is 1 - `chance`, for a caller that knows it better than the subtraction would."""
    chance = jnp.asarray(chance, float)
    rest = 1 - chance if rest is None else rest
    trials, chance, rest = jnp.broadcast_arrays(whole(trials), chance, rest)
    return binomial_from(noise.polar(chance.shape), trials, chance, rest)


def logit_binomial(noise: Noise, trials: ArrayLike, logit: ArrayLike) -> Counts:
    """Binomial counts from a logit, which keeps a chance near 1 accurate."""
    logit = jnp.asarray(logit, float)
    return binomial(noise, trials, jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit))


def multinomial(noise: Noise, total: ArrayLike, weights: Float[Array, "*batch k"]) -> Counts:
    """Each category takes a binomial share of what the earlier ones left."""
    weights = jnp.moveaxis(jax.lax.stop_gradient(weights).astype(float), -1, 0)
    left = jnp.broadcast_to(whole(total), weights.shape[1:])
    if len(weights) == 1:
        return left[..., None]
    later = jnp.cumsum(weights[:0:-1], axis=0)[::-1]

    def take_share(left: Counts, category: tuple[Array, ...]) -> tuple[Counts, Counts]:
        uniforms, own, others = category
        both = jnp.where(own + others > 0, own + others, 1)
        count = binomial_from(uniforms, left, own / both, others / both)
        return left - count, count

    left, counts = jax.lax.scan(take_share, left, (noise.polar(later.shape), weights[:-1], later))
    return jnp.moveaxis(jnp.concatenate([counts, left[None]]), 0, -1)


def euler_multinomial(
    noise: Noise, size: ArrayLike, rates: Float[Array, "*batch k"], dt: ArrayLike
) -> Counts:
    """How many of `size` leave by each exit. Infinite rates share everyone equally."""
    hazard = jnp.where(jnp.equal(dt, 0), 0, rates.sum(axis=-1) * dt)
    staying = jnp.exp(-hazard)
    # float64 has digits to spare, and `expm1` is slow.
    chance = 1 - staying if staying.dtype == jnp.float64 else -jnp.expm1(-hazard)
    leaving = binomial(noise, size, chance, staying)
    instant = rates == jnp.inf
    weights = jnp.where(instant.any(axis=-1, keepdims=True), instant, rates)
    weights = jnp.broadcast_to(weights, (*leaving.shape, rates.shape[-1]))
    return multinomial(noise.substream(streams.DESTINATIONS), leaving, weights)


def invalid_unless(valid: ArrayLike, counts: Counts) -> Counts:
    """The counts where `valid` holds, and elsewhere the integer that stands for NaN."""
    return jnp.where(smcjax_assert(valid), counts, INVALID)


def is_undefined(values: Array, counted: bool) -> Array:
    """Whether a value is NaN or, if it may have been `counted` here, was made from `INVALID`."""
    return values < INVALID / 2 if counted and values.dtype.kind == "i" else jnp.isnan(values)


def has_overflowed(values: PyTree) -> Bool[Array, ""]:
    """Whether any count is the largest integer, at which a draw stops."""
    counts = [leaf for leaf in jax.tree.leaves(values) if leaf.dtype == jnp.result_type(int)]
    return jnp.array([(own == jnp.iinfo(own.dtype).max).any() for own in counts], bool).any()


def whole(counts: ArrayLike) -> Counts:
    """Counts as integers. One that is held as a float may have been rounded to just below."""
    counts = jnp.asarray(counts)
    return (jnp.round(counts) if counts.dtype.kind == "f" else counts).astype(int)


@jax.jit
def poisson_from(uniforms: Uniforms, mean: Values) -> Counts:
    """The count that a pair of `Noise.polar` stands for. It stops at the largest integer."""
    mean = jnp.maximum(jax.lax.stop_gradient(mean), 0)
    base, most = jnp.floor(mean), jnp.iinfo(jnp.result_type(int)).max
    count = _count(uniforms, mean, 0.0, base, mean - base)
    return jnp.where(mean + 8 * jnp.sqrt(mean) >= float(most), most, count)


@jax.jit
def binomial_from(uniforms: Uniforms, trials: Counts, chance: Values, rest: Values) -> Counts:
    """It counts the rarer outcome, whose chance keeps its digits."""
    rare = jnp.maximum(jax.lax.stop_gradient(jnp.minimum(chance, rest)), 0)
    mean = trials.astype(float) * rare
    base = jnp.floor(mean)
    count = jnp.minimum(_count(uniforms, mean, rare, base, _beyond(base, trials, rare)), trials)
    return jnp.where(chance > rest, trials - count, count)


def _beyond(base: Values, trials: Counts, chance: Values) -> Values:
    """trials × chance - base. In float32 it is summed from products that need no rounding."""
    if chance.dtype != jnp.float32:
        return trials * chance - base
    head = jax.lax.reduce_precision(chance, exponent_bits=8, mantissa_bits=11)
    high, middle, low = ((trials & bits).astype(float) for bits in (-(2**20), 2**20 - 256, 255))
    tail = chance - head
    return ((high * head - base + middle * head) + high * tail) + (middle * tail + low * chance)


def _count(
    uniforms: Uniforms, mean: Values, chance: ArrayLike, base: Values, beyond: Values
) -> Counts:
    mean = mean.astype(jnp.float32)
    chance, beyond = jnp.asarray(chance, jnp.float32), beyond.astype(jnp.float32)
    offset = unfused(_offset, uniforms, box_muller(uniforms), mean, chance, beyond)
    return jnp.maximum(jnp.where(mean < LEAST_MEAN, 0, base).astype(int) + offset.astype(int), 0)


def _offset(
    uniforms: Uniforms, normals: Uniforms, mean: Values, chance: Values, beyond: Values
) -> Values:
    small = _by_tail_sums(jnp.abs(uniforms.real), mean, chance)
    return jnp.where(mean < LEAST_MEAN, small, _by_polynomial(normals, mean, chance, beyond))


def _by_tail_sums(uniform: Values, mean: Values, chance: Values) -> Values:
    """Find the block of counts, and then the count. A processor works on the blocks side by side.

    Without their common factor the probabilities need no exponential, and none of its rounding.
    """
    first, odds = mean / (1 - chance), chance / (1 - chance)

    def ratios_from(start: Values | int) -> list[Any]:
        """The probabilities of a block and of the count after it, over that of its first."""
        steps = [(first - odds * (start + k)) * (1 / (start + k + 1)) for k in range(_BLOCK)]
        return [1, *itertools.accumulate(steps, operator.mul)]

    blocks = [ratios_from(_BLOCK * place) for place in range(_BLOCK)]
    heads: list[Any] = [1, *itertools.accumulate((b[-1] for b in blocks[:-1]), operator.mul)]
    tails = _tails([head * sum(block[:-1]) for head, block in zip(heads, blocks, strict=True)])
    level, start, head, later = uniform * tails[0], jnp.zeros_like(mean), heads[0], tails[1]
    for place in range(1, _BLOCK):
        found: Any = (_BLOCK * place, heads[place], tails[place + 1])
        start, head, later = select(level < tails[place], found, (start, head, later))
    return sum(
        (level - later < head * tail for tail in _tails(ratios_from(start)[1:-1])[:-1]), start
    )


def _tails(terms: list[Any]) -> list[Any]:
    """The sum from each term on, and then 0. The smallest come first, so none is lost."""
    return [*reversed([*itertools.accumulate(reversed(terms))]), 0]


def _by_polynomial(normals: Uniforms, mean: Values, chance: Values, beyond: Values) -> Values:
    sd = jnp.sqrt(mean * (1 - chance))
    main, dither = math.sqrt(1 - _DITHER**2) * normals.real, _DITHER * normals.imag
    return jnp.floor(sd * main + (sd * dither + beyond + count_excess(main + dither, sd, chance)))
