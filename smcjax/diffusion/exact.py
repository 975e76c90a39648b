"""The exact algorithm (Beskos and Roberts, 2005): rejection sampling of a diffusion's path.

A step proposes its end point from an `Envelope`, and accepts it after looking at the Brownian
bridge to there at a Poisson number of points. Long gaps are crossed in steps that each particle
sizes for itself. By the Markov property that adds no error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.status import Code
from smcjax.core.trees import take
from smcjax.diffusion.dynamics import Dynamics
from smcjax.diffusion.envelope import Envelope, envelope, log_normal
from smcjax.diffusion.lanes import drain
from smcjax.diffusion.poisson import Bridges, Codes, GeneralisedPoisson, Points, Values, code_when
from smcjax.runtime.noise import Noise

DEFAULT_CAP = 100_000
NO_DERIVATIVE = (
    "An exact draw of a diffusion comes from rejection sampling and has no derivative. "
    "For the gradient of a likelihood use RandomWeight."
)


class _Journey(NamedTuple):
    here: Points
    left: Values
    stride: Values
    turns: Int[Array, " n"]
    code: Codes


def pick_shift(log_mass: Float[Array, "n k"], noise: Noise) -> Int[Array, " n"]:
    """One of each envelope's one or two components."""
    share = jax.nn.softmax(log_mass, axis=1)[:, 0]
    return (noise.uniform(share.shape) >= share).astype(jnp.int32)


def accept(
    dynamics: Dynamics,
    bridges: Bridges,
    cover: Envelope,
    wanted: Bool[Array, " n"],
    noise: Noise,
    cap: int,
) -> tuple[Bool[Array, " n"], Codes]:
    """Accept each end point with chance (transition density) / (envelope)."""
    offset = bridges.end - bridges.start
    change = jax.vmap(dynamics.potential_change)(bridges.start, bridges.end)
    known = change + jax.vmap(log_normal)(offset, bridges.scale[:, 0])
    known -= jax.vmap(Envelope.log_density)(cover, offset)
    excess = known - cover.lower * bridges.duration
    # The envelope touches its target, so the rounding of A and of x itself must be allowed for.
    eps = jnp.finfo(known.dtype).eps
    magnitude = jnp.abs(bridges.end).sum(axis=1) * (1 + jnp.sqrt(2 * jnp.abs(cover.upper)))
    violated = excess > eps**0.5 + 64 * eps * magnitude

    needed = jnp.log(noise.substream(4).uniform(known.shape)) - known
    hopeful = wanted & (needed < -cover.lower * bridges.duration)
    bridges = bridges._replace(duration=jnp.where(hopeful, bridges.duration, 0))
    tally = GeneralisedPoisson("gpe1", cap=cap).given_bounds(
        dynamics, bridges, cover.lower, cover.upper, noise, give_up=needed
    )
    code = jnp.maximum(tally.code, code_when(violated, Code.BOUND_VIOLATED))
    code = jnp.maximum(code, code_when(jnp.isnan(known + tally.log_size), Code.NOT_A_NUMBER))
    return hopeful & (tally.log_size > needed), jnp.where(wanted, code, 0)


def propagate(
    dynamics: Dynamics, start: Points, duration: Float[Array, ""], noise: Noise, cap: int
) -> tuple[Points, Codes]:
    """Draw where each particle is after `duration`, in at most `cap` attempts each."""

    def attempt(_: None, journey: _Journey, noise: Noise) -> _Journey:
        here, left, stride, turns = journey[:4]
        length = jnp.minimum(stride, left)
        cover = jax.vmap(lambda x, h: envelope(dynamics, x, h, x))(here, length)
        fits = (cover.strain <= 1) & (length > 0)
        shift = jax.vmap(take)(cover.shift, pick_shift(cover.log_mass, noise))
        end = here + shift + cover.scale[:, None] * noise.normal(here.shape)
        moved, code = accept(
            dynamics, Bridges(here, end, length), cover, fits, noise.substream(5), cap
        )

        # The stride depends on the past alone, so choosing it biases nothing.
        stride = length * jnp.clip(jnp.nan_to_num(0.8 / cover.strain) ** 0.5, 0.25, 2)
        stride = jnp.where(fits & ~moved, length, stride)
        left = jnp.where(moved, left - length, left)
        # Bounds may overflow on a large box, so they are blamed only if no step is short enough.
        stuck = (turns + 1 >= cap) | (~fits & (stride * cap * 16 < left))
        blame = jnp.where(
            jnp.isnan(cover.lower + cover.upper), Code.BOUND_VIOLATED, Code.CAP_REACHED
        )
        code = jnp.where((code == Code.OK) & stuck & (left > 0), blame.astype(jnp.int32), code)
        return _Journey(jnp.where(moved[:, None], end, here), left, stride, turns + 1, code)

    left = jnp.full(len(start), duration, start.dtype)
    lost = code_when(jnp.isnan(start).any(axis=1) | ~(left >= 0), Code.NOT_A_NUMBER)
    first = _Journey(start, left, left, jnp.zeros_like(lost), lost)
    last = drain(attempt, lambda j: (j.left > 0) & (j.code == Code.OK), None, first, noise)
    return last.here, last.code
