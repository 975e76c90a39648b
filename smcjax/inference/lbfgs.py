"""L-BFGS for a smooth objective, with a line search for the Wolfe conditions.

optax's line searches call the objective themselves, which would compile it again, and its steps
would be compiled too. The direction is in the matrix form of Byrd, Nocedal and Schnabel (1994).
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.trees import namespace
from smcjax.inference.objective import (
    FIRST_GAP,
    Evaluation,
    Objective,
    Query,
    Search,
    integer,
    magnitude,
)
from smcjax.inference.target import Position
from smcjax.runtime.host import NO, either, epsilon, matmul, solve_lower

_MEMORY = 20
_PATIENT_TRIALS, _MAX_TRIALS = 8, 24
# In nats, for an exact and for a random likelihood: the second difference that fine gaps aim at.
# Such a gap is a small part of a standard error, whatever the parameter's units.
_EXACT_BEND, _RANDOM_BEND = 1e-5, 1e-4


class _Memory(NamedTuple):
    """The last steps, oldest first, and how far the gradient fell over each. Unused rows are 0."""

    steps: Float[Array, "memory size"]
    falls: Float[Array, "memory size"]

    def joined(self, step: Position, fall: Position) -> "_Memory":
        xp = namespace((self, step))
        return _Memory(xp.vstack([self.steps[1:], step]), xp.vstack([self.falls[1:], fall]))

    def direction(self, gradient: Position) -> Position:
        xp, (steps, falls) = namespace(gradient), self
        products, length = matmul(falls, steps.T), xp.linalg.norm(gradient)
        own, squares = xp.diagonal(products), (falls[-1] ** 2).sum()
        lower = xp.tril(products, -1) + xp.diag(xp.where(own == 0, 1, own))
        scale = xp.where(squares > 0, own[-1] / squares, xp.minimum(1, 1 / length))
        shares = solve_lower(lower, matmul(steps, gradient), transpose=True)
        rest = scale * (gradient - matmul(shares, falls))
        return rest + matmul(solve_lower(lower, own * shares - matmul(falls, rest)), steps)


class Lbfgs(Search):
    """The best point so far, and a line search from it between the lengths in `bracket`."""

    position: Position
    value: Float[Array, ""]
    gradient: Position
    slope: Float[Array, ""]
    direction: Position
    memory: _Memory
    length: Float[Array, ""]
    bracket: Float[Array, "2"]
    gaps: Position | None
    n_trials: Int[Array, ""]
    n_stalls: Int[Array, ""]
    n_steps: Int[Array, ""]
    max_steps: Int[Array, ""]
    done: Bool[Array, ""]

    @staticmethod
    def at(position: Position, max_steps: Int[Array, ""], fine: bool) -> "Lbfgs":
        xp = namespace(position)
        zero, blank = xp.zeros(()), xp.zeros((_MEMORY, len(position)))
        return Lbfgs(
            position=position,
            value=zero - np.inf,
            gradient=blank[0],
            slope=zero,
            direction=blank[0],
            memory=_Memory(blank, blank),
            length=zero,
            bracket=xp.zeros(2),
            gaps=FIRST_GAP * magnitude(position) if fine else None,
            n_trials=integer(0),
            n_stalls=integer(0),
            n_steps=integer(-1),
            max_steps=max_steps,
            done=NO,
        )

    @property
    def cut_short(self) -> Bool[Array, ""]:
        return self.n_steps >= self.max_steps

    def ask(self) -> Query:
        trial = self.position + self.length * self.direction
        return Query(trial, integer(0), 1e-3 * magnitude(trial) if self.gaps is None else self.gaps)

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        xp, random = namespace(found), objective.method.random
        tolerance = 1e-6 if random else 1e-9
        # Near the top, rounding hides the gain; the slope then decides alone.
        rounding = 4 * epsilon() * xp.abs(found.value)
        gain, slope = found.value - self.value, matmul(found.gradient, self.direction)
        rose = found.finite & (gain >= 1e-4 * self.length * self.slope - rounding)
        level = xp.abs(slope) <= 0.9 * self.slope
        return either(
            rose & (level | (self.n_trials >= _PATIENT_TRIALS)),
            lambda: self._move(found, gain < tolerance + rounding, random),
            lambda: self._retry(gain, rose & (slope > 0), tolerance),
        )

    def _move(self, found: Evaluation, stalled: Array, random: bool) -> Self:
        xp, position, gradient = namespace(found), self.ask().position, found.gradient
        fall = xp.where(self.n_steps < 0, 0, self.gradient - gradient)
        kept = self.memory.joined(position - self.position, fall)
        fresh, direction = _Memory(*map(xp.zeros_like, kept)), kept.direction(gradient)
        direction, memory = either(
            matmul(direction, gradient) > 0,
            lambda: (direction, kept),
            lambda: (fresh.direction(gradient), fresh),
        )
        n_stalls, slope = xp.where(stalled, self.n_stalls + 1, 0), matmul(direction, gradient)
        gaps, scale = self.gaps, magnitude(position)
        if gaps is not None and found.bends is not None:
            wanted = (_RANDOM_BEND if random else _EXACT_BEND) / xp.abs(found.bends)
            gaps = xp.minimum(gaps * xp.clip(xp.sqrt(wanted), 1e-3, 30), 0.02 * scale)
        return self.but(
            position=position,
            value=found.value,
            gradient=gradient,
            slope=slope,
            direction=direction,
            memory=memory,
            # A long leap can land on a plateau, such as a variance of nearly zero.
            length=xp.minimum(1, (scale / xp.abs(direction)).min()),
            bracket=xp.array([0, np.inf]),
            gaps=gaps,
            n_trials=integer(0),
            n_stalls=n_stalls,
            n_steps=self.n_steps + 1,
            done=(n_stalls >= 2) | ~(slope > 0) | (self.n_steps + 1 >= self.max_steps),
        )

    def _retry(self, gain: Array, too_short: Array, negligible: float) -> Self:
        xp = namespace(gain)
        low = xp.where(too_short, self.length, self.bracket[0])
        high = xp.where(too_short, self.bracket[1], self.length)
        expected = self.length * self.slope
        vertex = xp.nan_to_num(expected / (2 * (expected - gain)))
        share = xp.where(low == 0, xp.clip(vertex, 0.1, 0.7), 0.5)
        length = xp.where(high == np.inf, 4 * low, low + share * (high - low))
        hopeless = ~too_short & (length * self.slope < negligible)
        return self.but(
            length=length,
            bracket=xp.stack([low, high]),
            n_trials=self.n_trials + 1,
            done=hopeless | (self.n_trials >= _MAX_TRIALS),
        )
