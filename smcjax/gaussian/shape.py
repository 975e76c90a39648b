"""Probe the observation densities for signs that one Gaussian cannot cover the posterior.

The probe walks away from the mode along random lines, doubling its distance out to a thousand
posterior standard deviations, and watches the slope of each log density. It can find a fault; it
cannot prove that there is none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.core.trees import detach
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.quadratic import Vector
from smcjax.laws.rows import Data
from smcjax.runtime.numerics import linalg
from smcjax.runtime.random.noise import Noise

# Further below its peak than this, a log density's shape is rounding and clamping.
_DEPTH = 12.0
# A valley shallower than this does not part two modes.
_RIPPLE = 0.5


class Shape(NamedTuple):
    """For each row, what a probe found wrong with the shape of the log observation density."""

    not_concave: Bool[Array, " time"]
    several_peaks: Bool[Array, " time"]


def probe(
    log_joint: LogJoint, centre: Float[Array, "time d"], covariance: Float[Array, "time d d"]
) -> Shape:
    """Look along lines through each centre for a lack of concavity and for further peaks."""
    log_joint, centre, covariance = detach((log_joint, centre, covariance))
    n_steps, d = centre.shape
    n_lines = 1 if d == 1 else max(2, 64 // n_steps)
    # A row's uniforms do not depend on how many rows follow it.
    lines = Noise(jnp.zeros(2, jnp.uint32)).uniform((n_steps, n_lines, d)) - 0.5
    outwards = 2.0 ** jnp.arange(-1, 11)
    distances = jnp.concatenate([-outwards[::-1], jnp.zeros(1), outwards])

    def along(line: Vector, row: Data, centre: Vector, covariance: Array) -> Shape:
        direction = jnp.sqrt(linalg.diagonal(covariance)) * line / jnp.linalg.norm(line)

        def at(distance: Array) -> tuple[Array, Array]:
            point = centre + distance * direction
            return jax.jvp(lambda x: log_joint.log_observation(x, row), (point,), (direction,))

        values, slopes = jax.vmap(at)(distances)
        usable = jnp.isfinite(values) & jnp.isfinite(slopes)
        near = values > values[len(outwards)] - _DEPTH
        left, right = slopes[:-1], slopes[1:]
        rising = usable[:-1] & usable[1:] & (right - left > 1e-3 * (jnp.abs(left) + 0.1))
        low = values < values[len(outwards)] - _RIPPLE
        valley = rising & (left < 0) & (right > 0) & (low[:-1] | low[1:])
        # Beyond a valley, a plateau is no peak. It is what a wide part of a mixture leaves.
        steep = ~(jnp.abs(slopes * distances) < _RIPPLE)
        lowest = jnp.where(steep, distances, jnp.inf).min()
        highest = jnp.where(steep, distances, -jnp.inf).max()
        beyond = jnp.where(distances[1:] <= 0, lowest <= distances[:-1], highest >= distances[1:])
        return Shape((valley | (rising & (near[:-1] | near[1:]))).any(), (valley & beyond).any())

    found = jax.vmap(jax.vmap(along, (0, None, None, None)))(
        lines, log_joint.data, centre, covariance
    )
    peaks = found.several_peaks.any(axis=1) & (not log_joint.model.unimodal)
    return Shape(found.not_concave.any(axis=1), peaks)
