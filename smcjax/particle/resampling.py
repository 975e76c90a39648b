"""Resampling schemes. Each maps weights and uniforms to sorted ancestor indices.

The weights need not sum to one. Each scheme gives particle i a mean of N wᵢ offspring, and none
if its weight is zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from smcjax.runtime.random.noise import Noise

Weights = Float[Array, " n"]
Indices = Int[Array, " n"]
# Up to this many, comparing all pairs is cheap, and a loop without a scatter can be one kernel.
_FEW = 32


def _cumulative(weights: Weights) -> tuple[Float[Array, " n"], Array]:
    """Cumulative weights from 0 to exactly 1, flat where a weight is zero; the last live index.

    A parallel float sum is neither monotone nor flat over zeros, so the sum is taken in integers.
    They resolve the total more finely than floats of their width.
    """
    units = 2.0 ** (jnp.iinfo(jnp.result_type(int)).bits - 2)
    total = jnp.cumsum(jnp.round(weights / weights.sum() * units).astype(int))
    return total.astype(weights.dtype) / total[-1].astype(weights.dtype), total >= total[-1]


def _from_boundaries(boundaries: Indices, complete: Array) -> Indices:
    """Ancestors, given how many offspring the particles up to each one have."""
    n = len(boundaries)
    boundaries = jnp.where(complete, n, boundaries)
    if n <= _FEW:
        return (boundaries[:, None] <= jnp.arange(n)[None]).sum(axis=0, dtype=jnp.int32)
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[boundaries].add(1, mode="drop"), dtype=jnp.int32)


def _split(cumulative: Float[Array, " n"]) -> tuple[Indices, Float[Array, " n"]]:
    # Comparing fractions keeps the uniform's digits, which `n * c - u` would round away.
    scaled = cumulative * len(cumulative)
    whole = jnp.floor(scaled)
    return whole.astype(jnp.int32), scaled - whole


@jax.jit
def systematic(weights: Weights, uniform: Float[Array, ""]) -> Indices:
    """Ancestors at evenly spaced levels, all shifted by one uniform."""
    cumulative, complete = _cumulative(weights)
    whole, fraction = _split(cumulative)
    return _from_boundaries(whole + (uniform < fraction).astype(jnp.int32), complete)


def stratified(weights: Weights, uniforms: Float[Array, " n"]) -> Indices:
    """Ancestors at one independent level in each of n equal strata."""
    cumulative, complete = _cumulative(weights)
    whole, fraction = _split(cumulative)
    inside = uniforms.at[whole].get(mode="clip") < fraction
    return _from_boundaries(whole + inside.astype(jnp.int32), complete)


@jax.jit
def categorical(weights: Weights, uniforms: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """One independent index for each uniform, in the uniforms' order."""
    cumulative, complete = _cumulative(weights)
    found = jnp.searchsorted(jnp.where(complete, jnp.inf, cumulative), uniforms, side="right")
    return jnp.minimum(found, len(weights) - 1).astype(jnp.int32)


def _from_counts(counts: Indices) -> Indices:
    boundaries = jnp.cumsum(counts, dtype=jnp.int32)
    return _from_boundaries(boundaries, boundaries >= boundaries[-1])


def multinomial(weights: Weights, uniforms: Float[Array, " n"]) -> Indices:
    """Ancestors drawn independently by weight, and returned in order."""
    counts = jnp.zeros(len(weights), jnp.int32)
    return _from_counts(counts.at[categorical(weights, uniforms)].add(1))


def residual(weights: Weights, uniforms: Float[Array, " n"]) -> Indices:
    """Ancestors that get the whole part of their due, with the rest drawn independently."""
    n = len(weights)
    weights = weights / weights.max()
    whole, fraction = _split(weights / weights.sum())
    extra = categorical(jnp.where(fraction.max() > 0, fraction, weights), uniforms)
    return _from_counts(whole.at[extra].add((jnp.arange(n) < n - whole.sum()).astype(jnp.int32)))


SCHEMES: dict[str, Callable[[Weights, Array], Indices]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}


def resample(scheme: str, weights: Weights, noise: Noise) -> Indices:
    """Draw ancestors by the named scheme. No derivative passes through the weights."""
    uniforms = noise.uniform(() if scheme == "systematic" else weights.shape)
    return SCHEMES[scheme](jax.lax.stop_gradient(weights), uniforms)
