"""The loop that feeds a search with the objective's values."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from smcjax.core.trees import Tree, take, without_derivative
from smcjax.inference.arrays import Flag, Position, Positions, Scalar
from smcjax.inference.evaluator import Evaluator, on_host
from smcjax.inference.objective import Objective, Search
from smcjax.runtime.compile.blas import one_blas_thread
from smcjax.runtime.compile.programs import is_staged
from smcjax.runtime.compile.progress import progress_bar

State = TypeVar("State")
Running = TypeVar("Running", bound=Search)


class Valued(Protocol):
    """The end of a search."""

    @property
    def value(self) -> Scalar: ...


Best = TypeVar("Best", bound=Valued)


class Driver(NamedTuple):
    """Runs loops: in Python if `eager`, ticking the progress `bar`, and otherwise traced."""

    eager: bool
    bar: tqdm
    hints: dict[str, PyTree]

    def evaluator(self, objective: Objective) -> Evaluator:
        return Evaluator(objective, self.hints)

    def own(self, tree: Tree) -> Tree:
        """The arrays in the form that this driver's searches work with."""
        return jax.tree.map(on_host if self.eager else jnp.asarray, tree)

    def loop(
        self, go_on: Callable[[State], Flag], body: Callable[[State], State], state: State
    ) -> State:
        if not self.eager:
            return jax.lax.while_loop(go_on, body, self.own(state))
        while go_on(state):
            state = body(state)
        return state

    def run(self, search: Running, objective: Objective, stage: str) -> Running:
        """Advance a search until it is done."""
        evaluate = self.evaluator(objective) if self.eager else None
        self.bar.set_postfix_str(stage)

        def advance(search: Running) -> Running:
            if evaluate is None:
                return search.tell(objective(search.ask()), objective)
            evaluate.look_ahead(search)
            found = evaluate(self.own(search.ask()), search.needs_gradient)
            if not self.bar.disable:
                told = f"{stage}, log-likelihood {found.log_likelihood:.3f}"
                self.bar.set_postfix_str(told, refresh=False)
                self.bar.update()
            return search.tell(found, objective)

        return self.loop(lambda search: ~search.done, advance, search)

    def best(self, run: Callable[[Position], Best], starts: Positions) -> Best:
        """Run a search from each start, and keep the one that ends highest."""
        if self.eager or len(starts) == 1:
            ends = [run(start) for start in starts]
            return max(ends, key=lambda end: float(end.value)) if len(ends) > 1 else ends[0]
        stacked = jax.vmap(run)(starts)
        return take(stacked, jnp.argmax(stacked.value))


@contextlib.contextmanager
def driving(verb: str, given: Tree, progress: bool | None) -> Iterator[tuple[Driver, Tree]]:
    """The driver for a call, and what it was `given` with any derivative refused."""
    eager = not is_staged()
    if not eager:
        cure = "Differentiate log_likelihood at the fitted model instead."
        given = without_derivative(given, f"{verb} has no derivative. {cure}")
    # A search meets infinities and NaN on purpose.
    with (
        progress_bar(verb, progress if eager else False, unit=" evaluations") as bar,
        np.errstate(all="ignore"),
        one_blas_thread(),
    ):
        yield Driver(eager, bar, {}), given
