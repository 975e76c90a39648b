"""The loop that feeds a search with the objective's values."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.trees import Tree, take, without_derivative
from smcjax.inference.evaluator import Evaluator, on_host
from smcjax.inference.objective import Objective
from smcjax.inference.target import Position
from smcjax.runtime.programs import is_staged
from smcjax.runtime.progress import progress_bar

State = TypeVar("State")


class Driver(NamedTuple):
    """Runs loops: in Python if `eager`, ticking the progress `bar`, and otherwise traced."""

    eager: bool
    bar: Any

    def own(self, tree: Tree) -> Tree:
        """The arrays in the form that this driver's searches work with."""
        return jax.tree.map(on_host if self.eager else jnp.asarray, tree)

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
    eager = not is_staged()
    if not eager:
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
