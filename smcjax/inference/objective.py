"""The function that `fit` maximises, and what a search is.

A search is a state machine: it asks for a point and is told the value and gradient there. So the
likelihood, whose compilation is the main cost of most fits, appears once in each loop. Called
eagerly, the searches run in NumPy and share one compiled objective; under `jit` and `vmap` they
are `while_loop`s.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smcjax.core.method import Key, Method
from smcjax.core.results import Estimate
from smcjax.core.status import Status
from smcjax.core.trees import namespace, take
from smcjax.inference.arrays import Count, Flag, Mask, Matrix, Numeric, Position, Positions, Scalar
from smcjax.inference.target import Target
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.compile.programs import brief_program, jitted
from smcjax.runtime.numerics.host import NO, matmul
from smcjax.runtime.random import streams


class Query(NamedTuple):
    """A point, which of the key's streams to use, and the step sizes of any finite differences.

    Attributes:
        basis: if given, the gradient is wanted along its columns, and the steps are shares of them.
    """

    position: Position
    stream: Count
    step_sizes: Position
    basis: Matrix | None = None

    def in_basis(self, gradient: Position) -> Position:
        return gradient if self.basis is None else matmul(gradient, self.basis)


class Evaluation(NamedTuple):
    """The log-likelihood plus the log prior, its gradient, and the log-likelihood alone."""

    value: Scalar
    gradient: Position
    log_likelihood: Scalar
    status: Status
    hint: PyTree = None

    @property
    def finite(self) -> Flag:
        xp = namespace(self.value)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all()


class Objective(eqx.Module):
    """A target under one method.

    Attributes:
        gradient: "autodiff"; "differences" for a method that has no derivative; "fine" for
            differences over steps so small that they stand in for autodiff; or "none".
        anchor: where not NaN, a coordinate is held at this value. The objective is then a unit
            parabola in it, so that searches and Hessians need no special case.
    """

    target: Target
    method: Method
    key: Any
    anchor: Position
    gradient: str = eqx.field(static=True)

    @classmethod
    def of(cls, target: Target, method: Method, key: Key, like: Position, gradient: str) -> Self:
        """With no coordinate held."""
        free: Any = np.full(like.shape, np.nan)
        return cls(target, method, key, free, gradient)

    def with_gradient(self, gradient: str) -> Self:
        return dataclasses.replace(self, gradient=gradient)

    def holding(self, held: Mask, position: Position) -> Self:
        anchor = namespace((held, position)).where(held, position, np.nan)
        return dataclasses.replace(self, anchor=anchor)

    def value(self, position: Position, stream: Count) -> tuple[Array, Estimate]:
        key = jax.random.fold_in(self.key, stream) if self.method.random else None
        held = pinned(position, self.anchor)
        estimate = self.target.estimate(held, self.method, key)
        log_prior = self.target.log_prior(held) - ((position - held) ** 2).sum() / 2
        return estimate.log_likelihood + log_prior, estimate

    @jitted
    def __call__(self, query: Query) -> Evaluation:
        position, stream, step_sizes, _ = query
        if self.gradient == "autodiff":
            with_gradient = jax.value_and_grad(self.value, has_aux=True)
            (value, estimate), gradient = with_gradient(position, stream)
            gradient = query.in_basis(gradient)
        elif self.gradient == "none":
            (value, estimate), gradient = self.value(position, stream), jnp.zeros_like(position)
        else:
            values, estimates = map_items(lambda at: self.value(at, stream), stencil(query))
            value, estimate = take((values, estimates), 0)
            gradient = differences(values, step_sizes)
        hint = getattr(estimate, "hint", None)
        return Evaluation(value, gradient, estimate.log_likelihood, estimate.status, hint)


def pinned(position: Position, anchor: Position) -> Position:
    """The position, with the coordinates of `anchor` where those are not NaN."""
    return jnp.where(jnp.isnan(anchor), position, anchor)


def stencil(query: Query) -> Positions:
    """The position, then one step above it in each direction, then one below."""
    xp = namespace(query)
    basis = xp.eye(len(query.position)) if query.basis is None else query.basis
    offsets = query.step_sizes[:, None] * basis.T
    return query.position[None] + xp.vstack([xp.zeros_like(query.step_sizes), offsets, -offsets])


def differences(values: Float[Numeric, " point"], step_sizes: Position) -> Position:
    """The gradient, from the values on a `stencil`."""
    above, below = values[1:].reshape(2, -1)
    return (above - below) / (2 * step_sizes)


class Search(eqx.Module):
    """A maximiser or a measurement, advanced one evaluation at a time until its `done`."""

    done: Flag = eqx.field(default=NO, kw_only=True)
    needs_gradient: ClassVar[bool] = True

    @abc.abstractmethod
    def ask(self) -> Query: ...

    @abc.abstractmethod
    def tell(self, found: Evaluation, objective: Objective) -> Self:
        """Take in the evaluation that was asked for."""

    def batch(self) -> Positions | None:
        """In an eager search, at the first of several points that it will ask for: all of them."""
        return None

    @property
    def repeats(self) -> bool:
        """Whether, unless it is done, it will next ask for the same point with the next stream."""
        return False

    def but(self, **changes: object) -> Self:
        """As `dataclasses.replace`, without equinox's checks, which cost more than a step."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        return new


class Maximiser(Search):
    """A search for the maximum. `position` and `value` are its answer so far."""

    position: Position
    value: Scalar
    n_steps: Count
    max_steps: Count


def scatter(start: Position, n_starts: int, key: Any, spread: float = 1.0) -> Positions:
    """`start`, and random points around it."""
    return start[None] if n_starts == 1 else _scattered(start, n_starts, key, spread)


@brief_program
def _scattered(start: Position, n_starts: int, key: Any, spread: float) -> Positions:
    offsets = jax.random.normal(jax.random.fold_in(key, streams.STARTS), (n_starts, len(start)))
    return start[None] + spread * offsets.at[0].set(0)
