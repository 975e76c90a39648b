"""The layered Brownian bridge (Beskos, Papaspiliopoulos and Roberts, 2008).

Everything here is standardised: each component runs from 0 at time 0 to `end` at time 1. Box j
reaches j widths beyond the two end points, and the layer is the first box that holds the whole
path. Given its layer, the path stays in that box and leaves the one before.

Points are drawn in time order, by rejection. While the path has yet to leave the inner box, the
proposal is a bridge made to touch one of its two walls, which the reflection principle gives.
So a rare layer costs about as much as a common one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from smcjax.runtime.random.noise import Noise

Components = Float[Array, "n d"]
Times = Float[Array, "n 1"]


class Layers(NamedTuple):
    """The layer of each component of each bridge, from 1, and its box."""

    number: Int[Array, "n d"]
    lower: Components
    upper: Components


def touch_probability(level: Array, start: Array, end: Array, duration: Array | float) -> Array:
    """The chance that a Brownian bridge reaches `level`."""
    return jnp.exp(-2 * jnp.maximum((level - start) * (level - end), 0) / duration)


def exit_probability(
    lower: Array, upper: Array, start: Array, end: Array, duration: Array | float, width: float
) -> Array:
    """The chance that a Brownian bridge leaves (lower, upper), by the method of images.

    With duration ≤ 1 and walls at least 2 `width` apart, the terms after the k-th sum to less
    than 2 exp(-8 k² width²). The series stops when that is below float64's rounding.
    """
    span, total = upper - lower, jnp.zeros(())
    for k in range(math.ceil(2.2 / width)):
        near, far = k * span, (k + 1) * span
        total += touch_probability(upper + near, start, end, duration)
        total += touch_probability(lower - near, start, end, duration)
        total -= jnp.exp(-2 * far * (far + start - end) / duration)
        total -= jnp.exp(-2 * far * (far - start + end) / duration)
    inside = (jnp.minimum(start, end) > lower) & (jnp.maximum(start, end) < upper)
    return jnp.where(inside, jnp.clip(total, 0, 1), 1)


def draw_layers(end: Components, width: float, noise: Noise) -> Layers:
    """Draw the first box that holds each component of a standardised bridge to `end`."""
    low, high, start = jnp.minimum(end, 0), jnp.maximum(end, 0), jnp.zeros(())
    uniforms, index = noise.uniform(end.shape), jnp.ones(end.shape, jnp.int32)
    # Later boxes are left with a chance below the smallest uniform, 2⁻³³.
    for box in range(1, math.ceil(3.5 / width)):
        reach = box * width
        index += uniforms < exit_probability(low - reach, high + reach, start, end, 1.0, reach)
    return Layers(index, low - index * width, high + index * width)


def next_point(
    here: Components, end: Components, gap: Times, rest: Times, noise: Noise
) -> Components:
    """A plain bridge after `gap`, which leaves `rest` to go."""
    share = gap / (gap + rest)
    return here + share * (end - here) + jnp.sqrt(share * rest) * noise.normal(here.shape)


def try_next_point(
    here: Components,
    end: Components,
    gap: Times,
    rest: Times,
    layers: Layers,
    must_leave: Bool[Array, "n d"],
    width: float,
    noise: Noise,
) -> tuple[Components, Bool[Array, "n d"], Bool[Array, " n"]]:
    """One attempt at the bridge after `gap`, given its layers.

    Returns the point, whether the inner box is still to be left after it, and whether the
    attempt is accepted.
    """
    tiny = jnp.finfo(here.dtype).tiny
    gap, rest = jnp.maximum(gap, tiny), jnp.maximum(rest, tiny)
    floor, ceiling = layers.lower + width, layers.upper - width
    side, touch, uniform = noise.uniform((3, *here.shape))

    up, down = (touch_probability(wall, here, end, gap + rest) for wall in (ceiling, floor))
    wall = jnp.where(side * (up + down) < up, ceiling, floor)
    point = next_point(here, jnp.where(must_leave, 2 * wall - end, end), gap, rest, noise)
    reflected = must_leave & (touch < touch_probability(wall, here, point, gap))
    point = jnp.where(reflected, 2 * wall - point, point)

    def either(first: Array, second: Array) -> Array:
        return first + second - first * second

    def exits(lower: Array, upper: Array) -> tuple[Array, Array]:
        return (
            exit_probability(lower, upper, here, point, gap, width),
            exit_probability(lower, upper, point, end, rest, width),
        )

    outer, inner = exits(layers.lower, layers.upper), exits(floor, ceiling)
    # The proposal's density, and then the target's, as multiples of the plain bridge's.
    proposal = sum(
        either(touch_probability(wall, here, point, gap), touch_probability(wall, point, end, rest))
        for wall in (ceiling, floor)
    )
    level = uniform * jnp.where(must_leave, proposal, 1)
    target = jnp.where(must_leave, either(*inner), 1) - either(*outer)
    leaves_later = (1 - inner[0]) * (inner[1] - outer[1])
    return point, must_leave & (level < leaves_later), (level < target).all(axis=1)
