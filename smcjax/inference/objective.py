"""The function that `fit` climbs, and the loop that feeds a search with its values.

A search is a state machine: it asks for a point and is told the value and gradient there. So the
likelihood, whose compilation is the main cost of most fits, appears once in each loop. Called
eagerly, the loops run in Python and all share one compiled gradient; under `jit` and `vmap` they
are `while_loop`s.
"""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from tqdm import tqdm

from smcjax.core.method import Method
from smcjax.core.status import Status
from smcjax.core.trees import Tree, is_traced, select, without_derivative
from smcjax.inference.target import Position, Target

State = TypeVar("State")


class Query(NamedTuple):
    """A point, which of the key's streams to use, and the gaps for any finite differences."""

    position: Position
    stream: Int[Array, ""]
    gaps: Position


class Evaluation(NamedTuple):
    """The log-likelihood plus the log prior, its gradient, and the log-likelihood alone."""

    value: Float[Array, ""]
    gradient: Position
    log_likelihood: Float[Array, ""]
    status: Status

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class Objective(eqx.Module):
    """A target under one method.

    Attributes:
        gradient: "autodiff", "differences" for a method that has no derivative, or "none".
        anchor: where not NaN, a coordinate is held at this value. The objective is then a unit
            parabola in it, so that searches and surveys need no special case.
    """

    target: Target
    method: Method
    key: Any
    anchor: Position
    gradient: str = eqx.field(static=True, default="autodiff")

    def value(self, position: Position, stream: Int[Array, ""]) -> tuple[Array, Any]:
        key = jax.random.fold_in(self.key, stream) if self.method.random else None
        pinned = jnp.where(jnp.isnan(self.anchor), position, self.anchor)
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
            offsets = jnp.vstack([jnp.zeros_like(gaps), jnp.diag(gaps), -jnp.diag(gaps)])
            found = jax.lax.map(lambda offset: self.value(position + offset, stream), offsets)
            value, estimate = jax.tree.map(lambda leaf: leaf[0], found)
            above, below = found[0][1:].reshape(2, -1)
            slope = (above - below) / (2 * gaps)
        return Evaluation(value, slope, estimate.log_likelihood, estimate.status)


class Search(eqx.Module):
    """A maximiser or a measurement, advanced one evaluation at a time until its `done`."""

    calls_objective: ClassVar[bool] = False

    @abc.abstractmethod
    def ask(self) -> Query: ...

    @abc.abstractmethod
    def tell(self, found: Evaluation, objective: Objective) -> Self:
        """Take in the answer. `objective` may be None unless the search `calls_objective`."""


class Driver(NamedTuple):
    """Runs loops: in Python if `eager`, ticking the progress `bar`, and otherwise traced."""

    eager: bool
    bar: Any

    def loop(
        self, go_on: Callable[[State], Any], body: Callable[[State], State], state: State
    ) -> State:
        if not self.eager:
            return jax.lax.while_loop(go_on, body, state)
        while go_on(state):
            state = body(state)
        return state

    def run(self, search: Any, objective: Objective, stage: str) -> Any:
        """Advance a search, or a batch of them under `vmap`, until all are done."""
        batched = search.done.ndim > 0

        def advance(search: Any) -> Any:
            if batched:
                search, found = _advance_all(search, objective)
            else:
                found = objective(_ask(search))
                # Without the objective, one compiled step serves every model of this size.
                search = _tell(search, found, objective if search.calls_objective else None)
            if self.eager and not self.bar.disable:
                best = max(found.log_likelihood.ravel().tolist())
                self.bar.set_postfix_str(f"{stage}, log-likelihood {best:.3f}", refresh=False)
                self.bar.update()
            return search

        return self.loop(lambda search: ~search.done.all(), advance, search)


@contextlib.contextmanager
def driving(
    verb: str, problem: Tree, rest: Any, progress: bool | None
) -> Iterator[tuple[Driver, Tree]]:
    """The driver for a call, and its `problem` with any derivative refused."""
    eager = not is_traced((problem, rest))
    if not eager:
        reason = (
            f"{verb} has no derivative. Differentiate log_likelihood at the fitted model instead."
        )
        problem = without_derivative(problem, reason)
    hidden = True if not eager else None if progress is None else not progress
    with tqdm(desc=verb, unit=" evaluations", disable=hidden) as bar:
        yield Driver(eager, bar), problem


def scatter(
    start: Position, n_starts: int, key: Any, spread: float = 1.0
) -> Float[Array, "start size"]:
    """`start`, and random points around it."""
    if n_starts == 1:
        return start[None]
    offsets = jax.random.normal(jax.random.fold_in(key, 2**31 - 1), (n_starts, len(start)))
    return start[None] + spread * offsets.at[0].set(0)


@eqx.filter_jit
def _ask(search: Search) -> Query:
    return search.ask()


@eqx.filter_jit
def _tell(search: Search, found: Evaluation, objective: Any) -> Search:
    return search.tell(found, objective)


@eqx.filter_jit
def _advance_all(searches: Search, objective: Objective) -> tuple[Search, Evaluation]:
    def advance(search: Any) -> tuple[Search, Evaluation]:
        found = objective(search.ask())
        return select(search.done, search, search.tell(found, objective)), found

    return jax.vmap(advance)(searches)


def magnitude(position: Position) -> Position:
    """A first guess at each coordinate's scale."""
    return jnp.maximum(jnp.abs(position), 1)


def integer(value: Any) -> Int[Array, ""]:
    """A counter whose type never changes, so that it causes no second compilation."""
    return jnp.asarray(value, jnp.int32)
