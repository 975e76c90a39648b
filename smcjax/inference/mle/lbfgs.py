"""L-BFGS for a smooth objective, with a line search for the Wolfe conditions.

optax's line searches call the objective themselves, which would compile it again, and its steps
would be compiled too. The direction is in the matrix form of Byrd, Nocedal and Schnabel (1994).
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from smcjax.core.trees import namespace
from smcjax.inference.arrays import Count, Flag, Numeric, Position, Scalar, integer, magnitude
from smcjax.inference.hessian import Metric
from smcjax.inference.objective import Evaluation, Maximiser, Objective, Query
from smcjax.runtime.numerics.host import either, epsilon, matmul, solve_lower

_MEMORY = 20
# In nats: what the small jumps of a likelihood may hide.
_JUMP = 0.3
_PATIENT_TRIALS, _MAX_TRIALS = 8, 24


class _Memory(NamedTuple):
    """The last steps, oldest first, and the decrease of the gradient over each; 0 if unused."""

    steps: Float[Numeric, "memory size"]
    decreases: Float[Numeric, "memory size"]

    def joined(self, step: Position, decrease: Position) -> "_Memory":
        xp = namespace((self, step))
        return _Memory(xp.vstack([self.steps[1:], step]), xp.vstack([self.decreases[1:], decrease]))

    def direction(self, gradient: Position, whitened: bool) -> Position:
        xp, (steps, decreases) = namespace(gradient), self
        products, length = matmul(decreases, steps.T), xp.linalg.norm(gradient)
        own, squares = xp.diagonal(products), (decreases[-1] ** 2).sum()
        lower = xp.tril(products, -1) + xp.diag(xp.where(own == 0, 1, own))
        scale = xp.where(
            squares > 0, own[-1] / squares, 1 if whitened else xp.minimum(1, 1 / length)
        )
        shares = solve_lower(lower, matmul(steps, gradient), transpose=True)
        rest = scale * (gradient - matmul(shares, decreases))
        return rest + matmul(solve_lower(lower, own * shares - matmul(decreases, rest)), steps)


class Lbfgs(Maximiser):
    """The best point so far, and a line search from it between the lengths in `bracket`.

    `slope` is the directional derivative along `direction`. With a `metric`, that direction, the
    gradient and the memory are in the columns of its root.
    """

    gradient: Position
    slope: Scalar
    direction: Position
    memory: _Memory
    length: Scalar
    bracket: Float[Numeric, "2"]
    metric: Metric | None
    n_trials: Count
    n_stalls: Count

    @staticmethod
    def at(position: Position, max_steps: Count, metric: Metric | None) -> "Lbfgs":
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
            metric=metric,
            n_trials=integer(0),
            n_stalls=integer(0),
            n_steps=integer(-1),
            max_steps=max_steps,
        )

    @property
    def cut_short(self) -> Flag:
        return self.n_steps >= self.max_steps

    def ask(self) -> Query:
        trial = self.position + self._step(self.length * self.direction)
        if self.metric is None:
            return Query(trial, integer(0), 1e-3 * magnitude(trial))
        return self.metric.query(trial, integer(0))

    def _step(self, direction: Position) -> Position:
        return direction if self.metric is None else matmul(self.metric.root, direction)

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        xp, tolerance = namespace(found), 1e-6 if objective.method.random else 1e-9
        jumps = _JUMP * objective.method._inner._small_jumps
        # Near the maximum, rounding hides the gain; the slope then decides alone.
        rounding = 4 * epsilon() * xp.abs(found.value) + jumps
        gain, slope = found.value - self.value, matmul(found.gradient, self.direction)
        rose = found.finite & (gain >= 1e-4 * self.length * self.slope - rounding)
        flattened = xp.abs(slope) <= 0.9 * self.slope
        return either(
            rose & (flattened | (self.n_trials >= _PATIENT_TRIALS)),
            lambda: self._move(found, gain < tolerance + rounding, tolerance / 1000 + jumps),
            lambda: self._retry(gain, rose & (slope > 0), tolerance + jumps / 2),
        )

    def _move(self, found: Evaluation, stalled: Flag, negligible: float) -> Self:
        xp, position, gradient = namespace(found), self.ask().position, found.gradient
        decrease = xp.where(self.n_steps < 0, 0, self.gradient - gradient)
        kept = self.memory.joined(self.length * self.direction, decrease)
        whitened = self.metric is not None
        fresh, direction = _Memory(*map(xp.zeros_like, kept)), kept.direction(gradient, whitened)
        direction, memory = either(
            matmul(direction, gradient) > 0,
            lambda: (direction, kept),
            lambda: (fresh.direction(gradient, whitened), fresh),
        )
        n_stalls, slope = xp.where(stalled, self.n_stalls + 1, 0), matmul(direction, gradient)
        # Without a metric, a small slope may be that of a parameter in large units.
        arrived = (n_stalls >= 2) | ~(slope > whitened * negligible)
        return self.but(
            position=position,
            value=found.value,
            gradient=gradient,
            slope=slope,
            direction=direction,
            memory=memory,
            # A long step can land on a plateau, such as a variance of nearly zero.
            length=xp.minimum(1, (magnitude(position) / xp.abs(self._step(direction))).min()),
            bracket=xp.array([0, np.inf]),
            n_trials=integer(0),
            n_stalls=n_stalls,
            n_steps=self.n_steps + 1,
            done=arrived | (self.n_steps + 1 >= self.max_steps),
        )

    def _retry(self, gain: Scalar, too_short: Flag, negligible: float) -> Self:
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
