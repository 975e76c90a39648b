"""Find the parameters whose best value is at a bound of their constraint.

On the unconstrained scale a bound lies at infinity, and a search only stalls on the way there. Its
curvature then gives a standard error that means nothing. A coordinate is at its bound if going much
nearer changes nothing, while going back inside lowers the objective without first raising it.
"""

import dataclasses
from typing import ClassVar, Self

from jaxtyping import Array, Bool, Float, Int

from smcjax.core.trees import namespace
from smcjax.inference.coordinates import bounded_sides
from smcjax.inference.driver import Driver
from smcjax.inference.objective import (
    Evaluation,
    Objective,
    Query,
    Search,
    integer,
    magnitude,
)
from smcjax.inference.target import Position
from smcjax.runtime.host import either, epsilon, put

_OUTWARDS, _INWARDS, _N_RUNGS = 6.0, 3.0, 12
# In nats: a change that does not count, and one that is clear.
_LEVEL, _CLEAR = 0.005, 0.5
_N_NOISY_DRAWS = 8
_FIRST_STREAM = 2**27


class Edges(Search):
    """Tries each bounded side of each coordinate in turn. `held` is the answer.

    Attributes:
        side: twice the coordinate, plus 1 for its upper side; -1 while `base` is measured.
        rung: 0 for the point towards the bound, and then the count of steps away from it.
    """

    position: Position
    bounded: Bool[Array, " side"]
    base: Float[Array, " draw"]
    values: Float[Array, " draw"]
    side: Int[Array, ""]
    rung: Int[Array, ""]
    draw: Int[Array, ""]
    held: Bool[Array, " size"]
    done: Bool[Array, ""]

    needs_gradient: ClassVar[bool] = False

    @staticmethod
    def at(bounded: Bool[Array, " side"], position: Position, smooth: bool) -> "Edges":
        xp = namespace(position)
        blank = xp.zeros(1 if smooth else _N_NOISY_DRAWS)
        counts, none = map(integer, (-1, 0, 0)), xp.zeros(len(position), bool)
        return Edges(position, bounded, blank, blank, *counts, none, ~bounded.any())  # type: ignore[call-arg]

    def ask(self) -> Query:
        xp = namespace(self.position)
        coordinate, upper = xp.divmod(self.side, 2)
        stride = xp.maximum(_INWARDS, xp.abs(self.position) / 8)
        offset = xp.where(self.rung == 0, _OUTWARDS, -stride * self.rung) * (2 * upper - 1)
        moved = self.position + xp.where(xp.arange(len(offset)) == coordinate, offset, 0)
        return Query(moved, _FIRST_STREAM + self.draw, 1e-3 * magnitude(moved))

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        values = put(self.values, self.draw, found.value)
        drawn = self.but(values=values, draw=self.draw + 1)
        return either(drawn.draw < len(values), lambda: drawn, drawn._judged)

    def _judged(self) -> Self:
        xp, changes, n = namespace(self.values), self.values - self.base, len(self.base)
        gain, noise = changes.mean(), 2 * changes.std() / max(n - 1, 1) ** 0.5
        slack = _LEVEL + noise + 8 * epsilon() * xp.abs(self.base).max()
        # A noisy search stops short of the bound, so there some gain is left on the way out.
        level = (-slack < gain) & (gain < slack + _CLEAR * (n > 1)) & (noise < 2 * _CLEAR)
        fell, rose = ~(gain > -_CLEAR - slack), gain > slack + _CLEAR * (n > 1)
        inside = ~fell & ~rose & (self.rung < _N_RUNGS)
        go_on = (self.side >= 0) & xp.where(self.rung == 0, level, inside)
        later = self.bounded & (xp.arange(len(self.bounded)) > self.side)
        found = (xp.arange(len(self.held)) == self.side // 2) & (self.rung > 0) & fell
        return self.but(
            base=xp.where(self.side < 0, self.values, self.base),
            side=xp.where(go_on, self.side, integer(xp.argmax(later))),
            rung=xp.where(go_on, self.rung + 1, 0),
            draw=integer(0),
            held=self.held | found,
            done=~go_on & ~later.any(),
        )


def at_bounds(
    driver: Driver, objective: Objective, position: Position, smooth: bool
) -> Bool[Array, " size"]:
    """Probe each bounded coordinate, and tell which have their best value at a bound."""
    if not driver.eager:
        # Here the objective is compiled again anyway, so leave its gradient out.
        objective = dataclasses.replace(objective, gradient="none")
    bounded, position = driver.own((bounded_sides(objective.target.coordinates), position))
    return driver.run(Edges.at(bounded.ravel(), position, smooth), objective, "bounds").held
