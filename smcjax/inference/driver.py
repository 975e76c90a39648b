"""The loop that feeds a search with the objective's values."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.trees import Tree, take, without_derivative
from smcjax.inference.objective import Evaluation, Objective, Query, differences, integer, stencil
from smcjax.inference.target import Position
from smcjax.runtime.devices import count_workers, in_threads
from smcjax.runtime.programs import Bound, is_staged
from smcjax.runtime.progress import progress_bar

State = TypeVar("State")

# In seconds: evaluations that take less are not worth handing to threads.
_BRIEF = 1e-3


class Evaluator:
    """An objective for eager calls, from NumPy to NumPy. All differences share one program."""

    def __init__(self, objective: Objective) -> None:
        self.gradient, like = objective.gradient, np.zeros(objective.anchor.shape)
        if self.gradient != "autodiff":
            objective = dataclasses.replace(objective, gradient="none")
        self._program = Bound(_evaluate, Query(like, integer(0), like), objective)

    def __call__(self, query: Query, with_gradient: bool = True) -> Evaluation:
        self._program.wait()
        began = time.perf_counter()
        found = jax.tree.map(_on_host, self._program(query))
        if not with_gradient or self.gradient in ("autodiff", "none"):
            return found
        around = [query._replace(position=point) for point in stencil(query)[1:]]
        if time.perf_counter() - began < _BRIEF:
            others = [self._program(each) for each in around]
        else:
            others = in_threads(self._program, around, count_workers(jax.local_devices()[:1]))
        values = np.array([found.value, *(float(other.value) for other in others)])
        slope, bends = differences(values, query.gaps)
        return found._replace(gradient=slope, bends=bends if self.gradient == "fine" else None)


def _evaluate(query: Query, objective: Objective) -> Evaluation:
    return objective(query)


def _on_host(leaf: Any) -> Any:
    leaf = np.asarray(leaf)
    return (leaf.astype(float) if leaf.dtype.kind == "f" else leaf)[()]


class Driver(NamedTuple):
    """Runs loops: in Python if `eager`, ticking the progress `bar`, and otherwise traced."""

    eager: bool
    bar: Any

    def own(self, tree: Tree) -> Tree:
        """The arrays in the form that this driver's searches work with."""
        return jax.tree.map(_on_host if self.eager else jnp.asarray, tree)

    def loop(
        self, go_on: Callable[[State], Any], body: Callable[[State], State], state: State
    ) -> State:
        if not self.eager:
            return jax.lax.while_loop(go_on, body, self.own(state))
        while go_on(state):
            state = body(state)
        return state

    def run(self, search: Any, objective: Objective, stage: str) -> Any:
        """Advance a search until it is done."""
        evaluate = Evaluator(objective) if self.eager else None

        def advance(search: Any) -> Any:
            if evaluate is None:
                return search.tell(objective(search.ask()), objective)
            found = evaluate(self.own(search.ask()), search.needs_gradient)
            if not self.bar.disable:
                told = f"{stage}, log-likelihood {found.log_likelihood:.3f}"
                self.bar.set_postfix_str(told, refresh=False)
                self.bar.update()
            return search.tell(found, objective)

        return self.loop(lambda search: ~search.done, advance, search)

    def best(
        self, begin: Callable[[Position], Any], starts: Any, objective: Objective, stage: str
    ) -> Any:
        """Run a search from each start, and keep the one that ends highest."""

        def run(start: Position) -> Any:
            return self.run(begin(start), objective, stage)

        if self.eager or len(starts) == 1:
            ends = [run(start) for start in starts]
            return max(ends, key=lambda end: float(end.value)) if len(ends) > 1 else ends[0]
        ends = jax.vmap(run)(starts)
        return take(ends, jnp.argmax(ends.value))


@contextlib.contextmanager
def driving(verb: str, problem: Tree, progress: bool | None) -> Iterator[tuple[Driver, Tree]]:
    """The driver for a call, and its `problem` with any derivative refused."""
    if not (eager := not is_staged()):
        reason = (
            f"{verb} has no derivative. Differentiate log_likelihood at the fitted model instead."
        )
        problem = without_derivative(problem, reason)
    # A search meets infinities and NaN on purpose.
    with (
        progress_bar(verb, progress if eager else False, unit=" evaluations") as bar,
        np.errstate(all="ignore"),
    ):
        yield Driver(eager, bar), problem
