"""Random numbers in bulk.

A key per particle is the main cost of a naive JAX filter. Here one call fills a whole array from
a counter. The generator is Threefry-2x32 with 20 rounds (Salmon et al., 2011), as in `jax.random`.
It is spelled out because JAX's CPU version is a loop, which cannot fuse and takes three times as
long on one step's particles.

The noise of a step depends on the key and the step's index alone, so a series gets the same draws
however it is cut into pieces.

A `block_key` holds many seeds, and step t draws from seed t mod `N_BLOCKS` alone. Replacing a few
of them changes a little of a run's noise, which is what correlated pseudo-marginal moves need.
"""

import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray, UInt32

from smcjax.runtime.numerics.kernels import unfused

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# The second counter word keeps the uses of one seed apart.
_CHILD, _NORMAL, _UNIFORM, _KEY = range(4)
# No substream has this number, and JAX's own counters under a key lie far below it.
_WITHIN = 16**4
_SPLIT, _FOLD, _BITS = range(2**31, 2**31 + 3)
N_BLOCKS = 64
# Up to this many uniforms are not worth a kernel of their own.
_FEW = 8

Words = UInt32[Array, "..."]


@jax.jit
def threefry(seed: UInt32[Array, "2"], first: Words, second: Words) -> tuple[Words, Words]:
    """Encrypt the counter (first, second) under `seed`."""
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ jnp.uint32(0x1BD11BDA))
    first, second = first + schedule[0], second + schedule[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first = first + schedule[(group + 1) % 3]
        second = second + schedule[(group + 2) % 3] + (group + 1)
    return first, second


def _derive_blocks(seeds: UInt32[Array, "block 2"], index: Words, use: int) -> Words:
    # Rotating spreads the keys of a split, such as a panel's subjects, over the blocks.
    words = threefry(seeds.T, index, jnp.uint32(use))
    return jnp.roll(jnp.stack(words, axis=1), -(index % N_BLOCKS).astype(jnp.int32), axis=0)


def _split_blocks(seeds: Words, shape: tuple[int, ...]) -> Words:
    derived = jax.vmap(lambda index: _derive_blocks(seeds, index, _SPLIT))(_counters(shape).ravel())
    return derived.reshape(*shape, N_BLOCKS, 2)


def _block_bits(seeds: Words, width: int, shape: tuple[int, ...]) -> Array:
    words = _derive_blocks(seeds, jnp.uint32(0), _BITS)[0]
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.random.bits(key, shape, jnp.dtype(f"uint{width}"))


_BLOCKS = define_prng_impl(
    key_shape=(N_BLOCKS, 2),
    seed=lambda seed: jax.random.bits(jax.random.key(seed), (N_BLOCKS, 2), jnp.uint32),
    split=_split_blocks,
    random_bits=_block_bits,
    fold_in=lambda seeds, index: _derive_blocks(seeds, jnp.uint32(index), _FOLD),
    name="smcjax_blocks",
    tag="blocks",
)


def block_key(seeds: UInt32[Array, "block 2"]) -> PRNGKeyArray:
    """A JAX key made of `N_BLOCKS` independent seeds. Any method can use it as it would another."""
    return jax.random.wrap_key_data(seeds, impl=_BLOCKS)


def _quick_words(seed: Words, shape: tuple[int, ...], use: int) -> UInt32[Array, "*shape 2"]:
    def encrypt(counters: Words) -> Complex[Array, "..."]:
        # A kernel has one output, and a complex number holds both words.
        words = threefry(seed, counters, jnp.uint32(use))
        return lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in words))

    def pair(both: Complex[Array, "..."]) -> Words:
        return jnp.stack(
            [lax.bitcast_convert_type(part, jnp.uint32) for part in (both.real, both.imag)], -1
        )

    # Under `vmap` only the last axis is vectorised, so a short one is written out or looped over.
    if 0 < (size := math.prod(shape)) <= _FEW // 2:
        words = jnp.stack([pair(unfused(encrypt, jnp.uint32(k))) for k in range(size)])
    elif size <= 4 * _FEW:
        words = pair(lax.map(encrypt, _counters((size,))))
    else:
        words = pair(unfused(encrypt, _counters((size,))))
    return words.reshape(*shape, 2)


def _quick_bits(seed: Words, width: int, shape: tuple[int, ...]) -> Array:
    words = _quick_words(seed, shape, _BITS).astype(f"uint{width}")
    return (words[..., 0] << 32) | words[..., 1] if width == 64 else words[..., 0]


_QUICK = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.bits(jax.random.key(seed), (2,), jnp.uint32),
    split=lambda seed, shape: _quick_words(seed, shape, _SPLIT),
    random_bits=_quick_bits,
    fold_in=lambda seed, index: jnp.stack(threefry(seed, jnp.uint32(index), jnp.uint32(_FOLD))),
    name="smcjax_quick",
    tag="quick",
)


def quick_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key that `jax.random` splits and draws from with this module's Threefry."""
    return jax.random.wrap_key_data(_two_words(key), impl=_QUICK)


def _two_words(key: PRNGKeyArray) -> UInt32[Array, "2"]:
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


class Noise(eqx.Module):
    """A source of random arrays. Like a key, it gives the same numbers when asked twice.

    `normal`, `uniform`, `key` and the children are independent of one another.
    """

    seed: UInt32[Array, "*block 2"]
    stream: int = eqx.field(static=True, default=0)

    @classmethod
    def from_key(cls, key: PRNGKeyArray | None) -> Self:
        if key is None:
            raise TypeError("Drawing random numbers needs a key: key=jax.random.key(0).")
        words = jax.random.key_data(key)
        return cls(words if words.ndim == 2 else jax.random.bits(key, (2,), jnp.uint32))

    @classmethod
    def within(cls, key: PRNGKeyArray) -> "Noise":
        """The noise of one draw. It takes the key's words as they are, which costs nothing."""
        return cls(_two_words(key), _WITHIN)

    @property
    def blocked(self) -> bool:
        """Whether this source comes from a `block_key`. Its children do not."""
        return self.seed.ndim == 2

    def child(self, index: ArrayLike) -> "Noise":
        """An independent source for each (possibly traced) index."""
        index = jnp.asarray(index).astype(jnp.uint32)
        source = Noise(self.seed[index % N_BLOCKS], self.stream) if self.blocked else self
        return Noise(jnp.stack(source._words(index, _CHILD)))

    def shifted(self, index: ArrayLike) -> "Noise":
        """As `child`, at no cost. But shifts add up, so the result must not be shifted again."""
        shift = (jnp.asarray(index).astype(jnp.uint32) + 1) * np.array([0, 1], np.uint32)
        return Noise(self.seed + shift, self.stream)

    def substream(self, number: int) -> "Noise":
        """An independent source for each number from 1 to 15, at no cost at run time."""
        if not 0 < number < 16:
            raise ValueError(f"A substream's number must be from 1 to 15, got {number}.")
        return Noise(self.seed, 16 * self.stream + number)

    def key(self) -> PRNGKeyArray:
        words = jnp.stack(self._words(jnp.uint32(0), _KEY))
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def uniform(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Uniform draws strictly between 0 and 1."""
        words = _uniform_words(self, shape)
        dtype = jnp.result_type(float)
        bits = min(jnp.finfo(dtype).nmant, 32)
        return ((words >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits

    def normal(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Standard normal draws of float32 precision, with tails out to 6.6."""
        size = math.prod(shape)
        pairs = box_muller(self.polar(((size + 1) // 2,)))
        return jnp.concatenate([pairs.real, pairs.imag])[:size].reshape(shape).astype(float)

    def polar(self, shape: tuple[int, ...] = ()) -> Complex[Array, "..."]:
        """The pairs of float32 uniforms that `box_muller` takes. `normal` uses the same ones."""
        return _polar_pairs(self, shape)

    def exponential(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Standard exponential draws of float32 precision. `uniform` uses the same bits."""
        return unfused(_exponential, _uniform_words(self, shape)).astype(float)

    def antithetic_normal(self, shape: tuple[int, ...]) -> Float[Array, "n ..."]:
        """Normal draws in which row i + ⌈n/2⌉ is the negative of row i."""
        half = self.normal(((shape[0] + 1) // 2, *shape[1:]))
        return jnp.concatenate([half, -half])[: shape[0]]

    def _words(self, counters: Words, use: int) -> tuple[Words, Words]:
        seed = self.seed[0] if self.blocked else self.seed
        return threefry(seed, counters, jnp.uint32(4 * self.stream + use))


def _counters(shape: tuple[int, ...]) -> Words:
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


@functools.partial(jax.jit, static_argnums=1)
def _uniform_words(noise: Noise, shape: tuple[int, ...]) -> Words:
    def encrypt(noise: Noise) -> Words:
        return noise._words(_counters(shape), _UNIFORM)[0]

    return unfused(encrypt, noise) if math.prod(shape) > _FEW else encrypt(noise)


@functools.partial(jax.jit, static_argnums=1)
def _polar_pairs(noise: Noise, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    return unfused(lambda noise: _polar(*noise._words(_counters(shape), _NORMAL)), noise)


@jax.jit
def box_muller(uniforms: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Two standard normals from each pair of uniforms, both held as complex numbers."""
    # As two short 32-bit kernels, normals are ten times as fast as fused into float64 code.
    return unfused(_box_muller, uniforms)


def _exponential(words: Words) -> Float[Array, "..."]:
    """One bit picks a half of the law, so that both of its ends keep their digits."""
    near = ((words >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-32
    return -jnp.where(words & 1, jnp.log(near), jnp.log1p(-near))


def _polar(first: Words, second: Words) -> Complex[Array, "..."]:
    """Uniforms on (-1, 1) and (-π/2, π/2), as one complex number since a kernel has one output."""
    level = ((first >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    angle = lax.bitcast_convert_type(second, jnp.int32).astype(jnp.float32) * (math.pi * 2.0**-32)
    return lax.complex(jnp.where(first & 1, level, -level), angle)


def _box_muller(uniforms: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Two normals from each of `_polar`'s pairs. The level's sign picks the half plane."""
    level, angle = uniforms.real, uniforms.imag
    # XLA does not vectorise sin on CPU; on [-π/2, π/2] the series are exact to rounding.
    sine = cosine = jnp.zeros_like(angle)
    for k in range(6, -1, -1):
        sine = sine * (angle * angle) + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * (angle * angle) + (-1) ** k / math.factorial(2 * k)
    radius = jnp.sqrt(-2 * jnp.log(jnp.abs(level)))
    return lax.complex(radius * angle * sine, jnp.where(level > 0, radius, -radius) * cosine)
