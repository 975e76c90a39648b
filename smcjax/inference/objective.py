"""The function that `fit` climbs, and what a search is.

A search is a state machine: it asks for a point and is told the value and gradient there. So the
likelihood, whose compilation is the main cost of most fits, appears once in each loop. Called
eagerly, the searches run in NumPy and share one compiled objective; under `jit` and `vmap` they
are `while_loop`s.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.method import Method
from smcjax.core.status import Status
from smcjax.core.trees import namespace, take
from smcjax.inference.target import Position, Target
from smcjax.runtime.programs import brief_program

# Of a fine gradient, as a share of a coordinate's magnitude, until its curvature is known.
FIRST_GAP = 1e-5


class Query(NamedTuple):
    """A point, which of the key's streams to use, and the gaps for any finite differences."""

    position: Position
    stream: Int[Array, ""]
    gaps: Position


class Evaluation(NamedTuple):
    """The log-likelihood plus the log prior, its gradient, and the log-likelihood alone.

    Attributes:
        bends: the second differences that come with a "fine" gradient.
    """

    value: Float[Array, ""]
    gradient: Position
    log_likelihood: Float[Array, ""]
    status: Status
    bends: Position | None = None

    @property
    def finite(self) -> Bool[Array, ""]:
        xp = namespace(self.value)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all()


class Objective(eqx.Module):
    """A target under one method.

    Attributes:
        gradient: "autodiff"; "differences" for a method that has no derivative; "fine" for
            differences over gaps so small that they stand in for autodiff; or "none".
        anchor: where not NaN, a coordinate is held at this value. The objective is then a unit
            parabola in it, so that searches and surveys need no special case.
    """

    target: Target
    method: Method
    key: Any
    anchor: Position
    gradient: str = eqx.field(static=True, default="autodiff")

    def pinned(self, position: Position) -> Position:
        return jnp.where(jnp.isnan(self.anchor), position, self.anchor)

    def value(self, position: Position, stream: Int[Array, ""]) -> tuple[Array, Any]:
        key = jax.random.fold_in(self.key, stream) if self.method.random else None
        pinned = self.pinned(position)
        estimate = self.target.estimate(pinned, self.method, key)
        log_prior = self.target.log_prior(pinned) - ((position - pinned) ** 2).sum() / 2
        return estimate.log_likelihood + log_prior, estimate

    @eqx.filter_jit
    def __call__(self, query: Query) -> Evaluation:
        position, stream, gaps = query
        if self.gradient == "autodiff":
            (value, estimate), slope = jax.value_and_grad(self.value, has_aux=True)(
                position, stream
            )
        elif self.gradient == "none":
            (value, estimate), slope = self.value(position, stream), jnp.zeros_like(position)
        else:
            values, estimates = jax.lax.map(lambda at: self.value(at, stream), stencil(query))
            value, estimate, slope = values[0], take(estimates, 0), differences(values, gaps)[0]
        return Evaluation(value, slope, estimate.log_likelihood, estimate.status)


def stencil(query: Query) -> Float[Array, "point size"]:
    """The position, then one gap above it in each coordinate, then one below."""
    xp = namespace(query)
    offsets = xp.diag(query.gaps)
    return query.position[None] + xp.vstack([xp.zeros_like(query.gaps), offsets, -offsets])


def differences(values: Float[Array, " point"], gaps: Position) -> tuple[Position, Position]:
    """The gradient and the second differences, from the values on a `stencil`."""
    above, below = values[1:].reshape(2, -1) - values[0]
    return (above - below) / (2 * gaps), above + below


class Search(eqx.Module):
    """A maximiser or a measurement, advanced one evaluation at a time until its `done`."""

    needs_gradient: ClassVar[bool] = True

    @abc.abstractmethod
    def ask(self) -> Query: ...

    @abc.abstractmethod
    def tell(self, found: Evaluation, objective: Objective) -> Self:
        """Take in the answer."""

    def but(self, **changes: Any) -> Self:
        """As `dataclasses.replace`, without equinox's checks, which cost more than a step."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        return new


def scatter(
    start: Position, n_starts: int, key: Any, spread: float = 1.0
) -> Float[Array, "start size"]:
    """`start`, and random points around it."""
    if n_starts == 1:
        return start[None]
    return _scattered(start, n_starts, key, spread)


@brief_program
def _scattered(start: Position, n_starts: int, key: Any, spread: float) -> Array:
    offsets = jax.random.normal(jax.random.fold_in(key, 2**31 - 1), (n_starts, len(start)))
    return start[None] + spread * offsets.at[0].set(0)


def magnitude(position: Position) -> Position:
    """A first guess at each coordinate's scale."""
    return namespace(position).maximum(abs(position), 1)


def integer(value: Any) -> Int[Array, ""]:
    """A counter whose type never changes, so that it causes no second compilation."""
    return namespace(value).asarray(value, np.int32)
