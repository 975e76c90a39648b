"""The exact algorithm (Beskos and Roberts, 2005): rejection sampling of a diffusion's path.

A step proposes its end point from an `Envelope`, and accepts it after looking at the Brownian
bridge to there at a Poisson number of points. Long gaps are crossed in steps that each particle
sizes for itself. By the Markov property that adds no error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from smcjax.core.status import Code
from smcjax.core.trees import take
from smcjax.diffusion.bridges.envelope import Envelope, envelope_at, log_normal
from smcjax.diffusion.bridges.loops import Jobs, batched_while
from smcjax.diffusion.bridges.poisson import (
    Bridges,
    Codes,
    GeneralisedPoisson,
    Points,
    Values,
    code_when,
)
from smcjax.diffusion.dynamics import Dynamics
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

DEFAULT_CAP = 100_000
NO_DERIVATIVE = (
    "An exact draw of a diffusion comes from rejection sampling and has no derivative. "
    "For the gradient of a likelihood use RandomWeight."
)


class _Progress(NamedTuple):
    here: Points
    left: Values
    step_size: Values
    attempts: Int[Array, " n"]
    code: Codes


class Trial(NamedTuple):
    """The last proposal of each rejection sampler, and how many it has made."""

    value: PyTree
    accepted: Bool[Array, " n"]
    attempts: Int[Array, " n"]
    code: Codes


def until_accepted(
    attempt: Callable[[Jobs, Array, Noise], tuple[PyTree, Array, Codes]],
    jobs: Jobs,
    value: PyTree,
    done: Bool[Array, " n"],
    noise: Noise,
    cap: int,
) -> Trial:
    """Repeat `attempt(jobs, wanted, noise) -> (value, accepted, code)` for each job not `done`."""

    def step(jobs: Jobs, trial: Trial, noise: Noise) -> Trial:
        value, accepted, code = attempt(jobs, ~trial.accepted, noise)
        capped = code_when(~accepted & (trial.attempts + 1 >= cap), Code.CAP_REACHED)
        return Trial(value, accepted, trial.attempts + 1, jnp.maximum(code, capped))

    zeros = jnp.zeros(len(done), jnp.int32)
    first = Trial(value, done, zeros, zeros)
    return batched_while(step, lambda t: ~t.accepted & (t.code == Code.OK), jobs, first, noise)


def pick_shift(log_mass: Float[Array, "n k"], noise: Noise) -> Int[Array, " n"]:
    """One of each envelope's one or two components."""
    share = jax.nn.softmax(log_mass, axis=1)[:, 0]
    return (noise.uniform(share.shape) >= share).astype(jnp.int32)


def accept(
    dynamics: Dynamics,
    bridges: Bridges,
    envelope: Envelope,
    wanted: Bool[Array, " n"],
    noise: Noise,
    cap: int,
) -> tuple[Bool[Array, " n"], Codes]:
    """Accept each end point with chance (transition density) / (envelope)."""
    noise = noise.substream(streams.EXACT_BRIDGES)
    offset = bridges.end - bridges.start
    change = jax.vmap(dynamics.potential_change)(bridges.start, bridges.end)
    known = change + jax.vmap(log_normal)(offset, bridges.scale[:, 0])
    known -= jax.vmap(Envelope.log_density)(envelope, offset)
    excess = known - envelope.lower * bridges.duration
    # The envelope touches its target, so the rounding of A and of x itself must be allowed for.
    eps = jnp.finfo(known.dtype).eps
    magnitude = jnp.abs(bridges.end).sum(axis=1) * (1 + jnp.sqrt(2 * jnp.abs(envelope.upper)))
    violated = excess > eps**0.5 + 64 * eps * magnitude

    threshold = jnp.log(noise.substream(streams.ACCEPTANCE).uniform(known.shape)) - known
    viable = wanted & (threshold < -envelope.lower * bridges.duration)
    bridges = bridges._replace(duration=jnp.where(viable, bridges.duration, 0))
    estimate = GeneralisedPoisson("gpe1", cap=cap).given_bounds(
        dynamics, bridges, envelope.lower, envelope.upper, noise, stop_below=threshold
    )
    code = jnp.maximum(estimate.code, code_when(violated, Code.BOUND_VIOLATED))
    code = jnp.maximum(code, code_when(jnp.isnan(known + estimate.log_abs), Code.NOT_A_NUMBER))
    return viable & (estimate.log_abs > threshold), jnp.where(wanted, code, 0)


def propagate(
    dynamics: Dynamics, start: Points, duration: Float[Array, ""], noise: Noise, cap: int
) -> tuple[Points, Codes]:
    """Draw where each particle is after `duration`, in at most `cap` attempts each."""

    def attempt(_: None, progress: _Progress, noise: Noise) -> _Progress:
        here, left, step_size, attempts = progress[:4]
        length = jnp.minimum(step_size, left)
        envelope = jax.vmap(lambda x, h: envelope_at(dynamics, x, h, x))(here, length)
        fits = (envelope.step_ratio <= 1) & (length > 0)
        shift = jax.vmap(take)(envelope.shift, pick_shift(envelope.log_mass, noise))
        end = here + shift + envelope.scale[:, None] * noise.normal(here.shape)
        moved, code = accept(dynamics, Bridges(here, end, length), envelope, fits, noise, cap)

        # The step size depends on the past alone, so choosing it biases nothing.
        step_size = length * jnp.clip(jnp.nan_to_num(0.8 / envelope.step_ratio) ** 0.5, 0.25, 2)
        step_size = jnp.where(fits & ~moved, length, step_size)
        left = jnp.where(moved, left - length, left)
        # Bounds may overflow on a large box, so they are blamed only if no step is short enough.
        stuck = (attempts + 1 >= cap) | (~fits & (step_size * cap * 16 < left))
        cause = jnp.where(
            jnp.isnan(envelope.lower + envelope.upper), Code.BOUND_VIOLATED, Code.CAP_REACHED
        )
        code = jnp.where((code == Code.OK) & stuck & (left > 0), cause.astype(jnp.int32), code)
        return _Progress(jnp.where(moved[:, None], end, here), left, step_size, attempts + 1, code)

    left = jnp.full(len(start), duration, start.dtype)
    lost = code_when(jnp.isnan(start).any(axis=1) | ~(left >= 0), Code.NOT_A_NUMBER)
    first = _Progress(start, left, left, jnp.zeros_like(lost), lost)
    last = batched_while(attempt, lambda j: (j.left > 0) & (j.code == Code.OK), None, first, noise)
    return last.here, last.code
