"""Measure the Hessian of a smooth objective, in whatever units and origins its parameters have.

It comes from differences of gradients along the columns of a root of its inverse, where it is near
the identity. A column that turns out far too long or short is rescaled and probed again. So is a
direction that turns out weak, as between an intercept and the coefficient of a calendar year.
"""

from typing import NamedTuple, Self

import equinox as eqx
import numpy as np

from smcjax.core.trees import namespace
from smcjax.inference.arrays import (
    Count,
    Flag,
    Mask,
    Matrix,
    Position,
    Positions,
    Scalar,
    integer,
    magnitude,
)
from smcjax.inference.objective import Evaluation, Objective, Query, Search
from smcjax.runtime.numerics.host import NO, eigh, either, epsilon, inverse, matmul, put

_MOST_ROUNDS = 12
# In nats, for a likelihood that is exact, that is random, and that also jumps: the second
# difference that probes aim at.
_EXACT_DIFFERENCE, _RANDOM_DIFFERENCE, _WIDE_DIFFERENCE = 1e-5, 1e-3, 2.0
# The share by which the second differences of values may depart from those of gradients.
_MISFIT, _FINE_MISFIT, _WIDE_MISFIT = 0.2, 0.005, 0.5
# In nats: how far jumps may put a second difference of values off.
_JUMPS = 2.0
_JUMPY_REACH = 9.0
# The precision that a search gives each logarithm or logit beside its curvature.
_DAMPING = 0.25


def _reach() -> float:
    """How far a curvature may be from 1, either way, and still be measured well."""
    return epsilon() ** -0.19


class Metric(NamedTuple):
    """Directions of about a standard error each, and the share of them that differences take."""

    root: Matrix
    step_size: Scalar

    @staticmethod
    def guessed(position: Position) -> "Metric":
        xp = namespace(position)
        return Metric(xp.diag(0.1 * magnitude(position)), xp.zeros(()) + _EXACT_DIFFERENCE**0.5)

    def query(self, position: Position, stream: Count) -> Query:
        return Query(position, stream, self.step_size + 0 * position, self.root)


class Hessian(Search):
    """Evaluates the centre, and then both sides of each `pending` column, round after round.

    Attributes:
        bounded: which coordinates are on a logarithmic scale, where no probe goes further than 1.
        information: the negative Hessian in the columns of the root. It is diagonal at the end.
        probed: its rows as this round has measured them.
        by_values: its diagonal from the values alone. They agree where the objective is quadratic.
        column: the one being probed, or -1 for the centre.
        jumps: whether the objective has small jumps, which only wide probes see past.
    """

    position: Position
    metric: Metric
    bounded: Mask
    value: Scalar
    information: Matrix
    probed: Matrix
    by_values: Position
    pending: Mask
    quadratic: Flag
    column: Count
    below: Flag
    n_rounds: Count
    jumps: bool = eqx.field(static=True)

    @staticmethod
    def at(position: Position, guess: Metric, bounded: Mask, jumps: bool = False) -> "Hessian":
        xp, n = namespace(position), len(position)
        blank, zeros, zero = xp.zeros((n, n)), xp.zeros(n), integer(0)
        pending = xp.ones(n, bool)
        return Hessian(
            position,
            guess,
            bounded,
            zeros[0],
            blank,
            blank,
            zeros,
            pending,
            ~NO,
            zero - 1,
            NO,
            zero,
            jumps,
        )

    @property
    def needs_gradient(self) -> bool:  # type: ignore[override]
        return bool(self.column >= 0)

    @property
    def definite(self) -> Flag:
        """Whether the objective is seen to be a concave quadratic in every direction."""
        return self.quadratic & (self.information.diagonal() > 1 / _reach()).all()

    @property
    def _well_scaled(self) -> float:
        """A column whose curvature is further from 1 than this is probed again."""
        return _JUMPY_REACH if self.jumps else _reach()

    def whitened(self) -> Metric:
        """A root of the inverse of the Hessian's absolute value. Flat directions are short."""
        xp, root = namespace(self.position), self.metric.root
        sizes = xp.abs(self.information.diagonal())
        ordinary = xp.maximum(
            _collinearity(root) / 3, xp.abs(root / magnitude(self.position)[:, None]).max(axis=0)
        )
        lengths = xp.where(sizes > 1 / _reach(), sizes**0.5, xp.maximum(ordinary, 1))
        return self.metric._replace(root=root / lengths[None])

    def for_search(self) -> Metric:
        """Damped, since a logarithm's curvature vanishes on the way to its bound."""
        xp, metric = namespace(self.position), self.whitened()
        rows = xp.where(self.bounded[:, None], metric.root, 0)
        values, vectors = eigh(_DAMPING * matmul(rows.T, rows))
        return metric._replace(
            root=matmul(metric.root, vectors / xp.sqrt(1 + xp.abs(values))[None])
        )

    def ask(self) -> Query:
        xp, (root, size) = namespace(self.position), self.metric
        sign = xp.where(self.column < 0, 0, xp.where(self.below, -1, 1))
        return self.metric.query(self.position + sign * size * root[:, self.column], integer(0))

    def batch(self) -> Positions | None:
        if self.column != np.argmax(self.pending) or self.below:
            return None
        offsets = (self.metric.step_size * self.metric.root).T[self.pending]
        return self.position + np.vstack([offsets, -offsets])

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        misfit = _FINE_MISFIT if objective.gradient == "fine" else _MISFIT
        return either(
            self.column < 0,
            lambda: self._centred(found.value, objective.method.random),
            lambda: self._probed(found, _WIDE_MISFIT if self.jumps else misfit),
        )

    def _centred(self, value: Scalar, random: bool) -> Self:
        xp, finite = namespace(value), namespace(value).isfinite(value)
        rounding = 10 * _reach() * epsilon() * xp.where(finite, xp.abs(value), 0)
        aim = _RANDOM_DIFFERENCE if random else _EXACT_DIFFERENCE
        size = xp.sqrt(xp.maximum(_WIDE_DIFFERENCE if self.jumps else aim, rounding))
        new = self.but(metric=Metric(self.metric.root, size))
        root = new.metric.root * xp.minimum(new._room(new.metric.root), 1)[None]
        return new.but(metric=Metric(root, size), value=value, column=integer(0), done=~finite)

    def _probed(self, found: Evaluation, tolerance: float) -> Self:
        xp, size, at = namespace(found), self.metric.step_size, self.column
        row = xp.where(
            self.below, self.probed[at] + found.gradient / (2 * size), -found.gradient / (2 * size)
        )
        drop = xp.where(self.below, self.by_values[at], 0) + (self.value - found.value) / size**2
        later = self.pending & (xp.arange(len(row)) >= at + self.below)
        new = self.but(
            probed=put(self.probed, at, row),
            by_values=put(self.by_values, at, drop),
            column=integer(xp.argmax(later)),
            below=~self.below,
        )
        return either(later.any(), lambda: new, lambda: new._after_round(tolerance))

    def _after_round(self, tolerance: float) -> Self:
        xp, rows, columns = namespace(self.position), self.pending[:, None], self.pending[None]
        fresh = xp.where(rows, self.probed, self.probed.T) + xp.where(
            columns, self.probed.T, self.probed
        )
        information = xp.where(rows | columns, fresh / 2, self.information)
        own, root = information.diagonal(), self.metric.root
        sizes = xp.maximum(xp.abs(own), xp.abs(self.by_values))
        sizes = xp.where(xp.isfinite(sizes), sizes, 1e8)
        rounding = 4 * epsilon() * xp.abs(self.value) + _JUMPS * self.jumps
        rounding /= self.metric.step_size**2
        misfit = xp.maximum(xp.abs(own - self.by_values) - rounding, 0) / xp.maximum(
            sizes, 1 / _reach()
        )
        misfit = xp.where(xp.isfinite(misfit), misfit, 1)
        factors = xp.clip(sizes**-0.5, 1e-4, xp.minimum(self._room(root), 1e3))
        doubtful = (xp.maximum(sizes, 1 / sizes) > self._well_scaled) | (misfit > tolerance)
        again = doubtful & (xp.maximum(factors, 1 / factors) > 2)
        factors = xp.where(again, factors, 1)
        new = self.but(information=information, n_rounds=self.n_rounds + 1)
        return either(
            again.any() & (new.n_rounds < _MOST_ROUNDS),
            lambda: new._next_round(root, information, self.by_values, factors, again),
            lambda: new._rotated(sizes, misfit.max(), tolerance),
        )

    def _rotated(self, sizes: Position, misfit: Scalar, tolerance: float) -> Self:
        xp = namespace(sizes)
        scales, finite = xp.sqrt(xp.maximum(sizes, 1 / _reach())), xp.isfinite(self.information)
        scaled = xp.where(finite, self.information / xp.outer(scales, scales), xp.eye(len(sizes)))
        values, vectors = eigh(scaled)
        root = matmul(self.metric.root / scales[None], vectors)
        factors = xp.minimum(xp.maximum(xp.abs(values), 1e-8) ** -0.5, self._room(root))
        # The errors of the entries are relative to 1, and so far larger in a small eigenvalue.
        least = xp.maximum(1 / self._well_scaled, misfit / tolerance)
        weak = (xp.abs(values) < least) & (factors > 2)
        last = self.n_rounds >= _MOST_ROUNDS
        quadratic = self.quadratic & finite.all() & (misfit <= tolerance) & ~(last & weak.any())
        new = self._next_round(root, xp.diag(values), values, factors, weak)
        return new.but(quadratic=quadratic, done=last | ~weak.any())

    def _next_round(
        self,
        root: Matrix,
        information: Matrix,
        by_values: Position,
        factors: Position,
        pending: Mask,
    ) -> Self:
        xp = namespace(root)
        return self.but(
            metric=self.metric._replace(root=root * factors[None]),
            information=information * xp.outer(factors, factors),
            by_values=by_values * factors**2,
            pending=pending,
            column=integer(xp.argmax(pending)),
        )

    def _room(self, root: Matrix) -> Position:
        """By how much each column may be stretched. What is still flat at that length is flat."""
        xp = namespace(root)
        on_logarithms = xp.where(self.bounded[:, None], xp.abs(root), 0).max(axis=0)
        used = xp.maximum(
            self.metric.step_size * on_logarithms, epsilon() ** 0.6 * _collinearity(root)
        )
        return 1 / used


def _collinearity(root: Matrix) -> Position:
    """Each column's length, in the standard errors that parameters have if all others are known."""
    xp = namespace(root)
    unit = root / xp.abs(root).max(axis=1, keepdims=True)
    lengths = xp.linalg.norm(unit * xp.linalg.norm(inverse(unit), axis=0)[:, None], axis=0)
    return xp.where(xp.isfinite(lengths), lengths, 1)
