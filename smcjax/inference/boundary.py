"""Find the parameters whose best value is at a bound of their constraint.

On the unconstrained scale a bound lies at infinity, and a search only stalls on the way there. Its
curvature then gives a standard error that means nothing. A coordinate is at its bound if going much
nearer changes nothing, while going back inside lowers the objective without first raising it.
A real number can be at its bound too, as a logit is when its chance is 0.
"""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from smcjax.core.trees import namespace
from smcjax.inference.arrays import Count, Mask, Numeric, Position, Positions, integer, magnitude
from smcjax.inference.coordinates import bounded_sides
from smcjax.inference.driver import Driver
from smcjax.inference.objective import Evaluation, Objective, Query, Search
from smcjax.runtime.numerics.host import either, epsilon, put
from smcjax.runtime.random import streams

_OUTWARDS, _INWARDS, _MOST_INWARDS = 6.0, 3.0, 12
# In nats: a change that does not count, and one that is clear.
_NEGLIGIBLE, _CLEAR = 0.005, 0.5
_N_NOISY_DRAWS = 8


class BoundarySearch(Search):
    """Tries each bounded side of each coordinate in turn. `held` is the answer.

    Attributes:
        side: twice the coordinate, plus 1 for its upper side; -1 while `base` is measured.
        n_inwards: 0 for the point towards the bound, and then the count of steps away from it.
        real: the coordinates without a constraint, which move in proportion to their size.
        best: the position, or a better one further inside that a search had stalled short of.
    """

    position: Position
    bounded: Bool[Numeric, " side"]
    base: Float[Numeric, " draw"]
    values: Float[Numeric, " draw"]
    side: Count
    n_inwards: Count
    draw: Count
    held: Mask
    real: Mask
    best: Position

    needs_gradient: ClassVar[bool] = False

    @classmethod
    def at(cls, sides: Bool[Numeric, "size 2"], position: Position, smooth: bool) -> Self:
        xp, real = namespace(position), ~sides.any(axis=1) & smooth
        sides = sides | (real[:, None] & xp.stack([position < 0, position > 0], axis=1))
        blank = xp.zeros(1 if smooth else _N_NOISY_DRAWS)
        counts, held = (integer(-1), integer(0), integer(0)), xp.zeros(len(position), bool)
        return cls(
            position, sides.ravel(), blank, blank, *counts, held, real, position, done=~sides.any()
        )

    def ask(self) -> Query:
        xp, size = namespace(self.position), abs(self.position)
        coordinate, upper = xp.divmod(self.side, 2)
        outwards = xp.where(self.real, size / 2, _OUTWARDS)
        stride = xp.maximum(xp.where(self.real, 0, _INWARDS), size / 8)
        offset = xp.where(self.n_inwards == 0, outwards, -stride * self.n_inwards) * (2 * upper - 1)
        moved = self.position + xp.where(xp.arange(len(offset)) == coordinate, offset, 0)
        return Query(moved, streams.BOUNDARY + self.draw, 1e-3 * magnitude(moved))

    def batch(self) -> Positions | None:
        if self.side >= 0 or len(self.base) > 1:
            return None
        sides = [-1, *np.flatnonzero(self.bounded)]
        return np.stack([self.but(side=side).ask().position for side in sides])  # type: ignore[return-value]

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        values = put(self.values, self.draw, found.value)
        drawn = self.but(values=values, draw=self.draw + 1)
        return either(drawn.draw < len(values), lambda: drawn, drawn._judged)

    def _judged(self) -> Self:
        xp, changes, n = namespace(self.values), self.values - self.base, len(self.base)
        gain, noise = changes.mean(), 2 * changes.std() / max(n - 1, 1) ** 0.5
        slack = _NEGLIGIBLE + noise + 8 * epsilon() * xp.abs(self.base).max()
        # A noisy search stops short of the bound, so there some gain is left on the way out.
        flat = (-slack < gain) & (gain < slack + _CLEAR * (n > 1)) & (noise < 2 * _CLEAR)
        fell, rose = ~(gain > -_CLEAR - slack), gain > slack + _CLEAR * (n > 1)
        inside = ~fell & ~rose & (self.n_inwards < _MOST_INWARDS)
        go_on = (self.side >= 0) & xp.where(self.n_inwards == 0, flat, inside)
        later = self.bounded & (xp.arange(len(self.bounded)) > self.side)
        found = (xp.arange(len(self.held)) == self.side // 2) & (self.n_inwards > 0) & fell
        return self.but(
            base=xp.where(self.side < 0, self.values, self.base),
            side=xp.where(go_on, self.side, integer(xp.argmax(later))),
            n_inwards=xp.where(go_on, self.n_inwards + 1, 0),
            draw=integer(0),
            held=self.held | found,
            best=xp.where((self.n_inwards > 0) & rose, self.ask().position, self.best),
            done=~go_on & ~later.any(),
        )


def search_bounds(
    driver: Driver, objective: Objective, position: Position, *, smooth: bool
) -> BoundarySearch:
    """Probe each coordinate, to tell which have their best value at a bound."""
    if not driver.eager:
        # Here the objective is compiled again anyway, so leave its gradient out.
        objective = objective.with_gradient("none")
    bounded, position = driver.own((bounded_sides(objective.target.coordinates), position))
    search = BoundarySearch.at(bounded, position, smooth)
    return driver.run(search, objective, "bounds")
