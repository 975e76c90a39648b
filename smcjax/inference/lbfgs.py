"""L-BFGS for a smooth objective: optax's direction, with a line search for the Wolfe conditions.

optax's own line searches call the objective themselves, which would compile it again.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.trees import select
from smcjax.inference.objective import Evaluation, Objective, Query, Search, integer, magnitude
from smcjax.inference.target import Position

_DIRECTION = optax.scale_by_lbfgs(memory_size=20)
_PATIENT_TRIALS, _MAX_TRIALS = 8, 24


class Lbfgs(Search):
    """The best point so far, and a line search from it between the lengths in `bracket`."""

    position: Position
    value: Float[Array, ""]
    slope: Float[Array, ""]
    direction: Position
    memory: Any
    length: Float[Array, ""]
    bracket: Float[Array, "2"]
    n_trials: Int[Array, ""]
    n_stalls: Int[Array, ""]
    n_steps: Int[Array, ""]
    max_steps: Int[Array, ""]
    tolerance: Float[Array, ""]
    done: Bool[Array, ""]

    @staticmethod
    @eqx.filter_jit
    def at(position: Position, max_steps: Int[Array, ""], random: Bool[Array, ""]) -> "Lbfgs":
        zero = jnp.zeros(())
        return Lbfgs(
            position=position,
            value=zero - jnp.inf,
            slope=zero,
            direction=jnp.zeros_like(position),
            memory=_DIRECTION.init(position),
            length=zero,
            bracket=jnp.zeros(2),
            n_trials=integer(0),
            n_stalls=integer(0),
            n_steps=integer(-1),
            max_steps=max_steps,
            tolerance=zero + jnp.where(random, 1e-6, 1e-9),
            done=jnp.array(False),
        )

    @property
    def cut_short(self) -> Bool[Array, ""]:
        return self.n_steps >= self.max_steps

    def ask(self) -> Query:
        trial = self.position + self.length * self.direction
        return Query(trial, integer(0), 1e-3 * magnitude(trial))

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        # Near the top, rounding hides the gain; the slope then decides alone.
        rounding = 4 * jnp.finfo(self.value.dtype).eps * jnp.abs(found.value)
        negligible = self.tolerance + rounding
        gain, slope = found.value - self.value, found.gradient @ self.direction
        rose = found.finite & (gain >= 1e-4 * self.length * self.slope - rounding)
        level = jnp.abs(slope) <= 0.9 * self.slope
        accept = rose & (level | (self.n_trials >= _PATIENT_TRIALS))
        moved = self._move(found, gain < negligible)
        return select(accept, moved, self._retry(gain, rose & (slope > 0), self.tolerance))

    def _move(self, found: Evaluation, stalled: Array) -> Self:
        position, downhill = self.ask().position, -found.gradient
        kept = _DIRECTION.update(downhill, self.memory, position)
        fresh = _DIRECTION.update(downhill, _DIRECTION.init(position), position)
        reverse, memory = select(kept[0] @ downhill > 0, kept, fresh)
        n_stalls, slope = jnp.where(stalled, self.n_stalls + 1, 0), reverse @ downhill
        return dataclasses.replace(
            self,
            position=position,
            value=found.value,
            slope=slope,
            direction=-reverse,
            memory=memory,
            # A long leap can land on a plateau, such as a variance of nearly zero.
            length=jnp.minimum(1, (magnitude(position) / jnp.abs(reverse)).min()),
            bracket=jnp.array([0, jnp.inf]),
            n_trials=integer(0),
            n_stalls=n_stalls,
            n_steps=self.n_steps + 1,
            done=(n_stalls >= 2) | ~(slope > 0) | (self.n_steps + 1 >= self.max_steps),
        )

    def _retry(self, gain: Array, too_short: Array, negligible: Array) -> Self:
        low = jnp.where(too_short, self.length, self.bracket[0])
        high = jnp.where(too_short, self.bracket[1], self.length)
        expected = self.length * self.slope
        vertex = jnp.nan_to_num(expected / (2 * (expected - gain)))
        share = jnp.where(low == 0, jnp.clip(vertex, 0.1, 0.7), 0.5)
        length = jnp.where(high == jnp.inf, 4 * low, low + share * (high - low))
        hopeless = ~too_short & (length * self.slope < negligible)
        return dataclasses.replace(
            self,
            length=length,
            bracket=jnp.stack([low, high]),
            n_trials=self.n_trials + 1,
            done=hopeless | (self.n_trials >= _MAX_TRIALS),
        )
