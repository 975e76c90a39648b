"""A call of `fit`, as its strategies pass it on."""

from typing import NamedTuple

import optax

from smcjax.core.method import Key, Method
from smcjax.inference.arrays import Position, Positions
from smcjax.inference.curvature import (
    PooledEstimate,
    Repeats,
)
from smcjax.inference.driver import Driver
from smcjax.inference.mle.climb import Climb
from smcjax.inference.mle.result import Solution
from smcjax.inference.objective import Objective
from smcjax.inference.target import Target
from smcjax.verbs.problem import Problem

_NOISY_STEPS = 300


class Task(NamedTuple):
    """A call of `fit`, and what the strategies so far have learned.

    Attributes:
        standard_errors: True, False or "robust".
        smooth: the objective that is smooth for a fixed key, while there is a usable one.
        biased: whether autodiff was seen to disagree with differences.
        earlier: where to go on from, in place of the starts. If that climb is done, it was on an
            approximation, and its Hessian may hold.
    """

    driver: Driver
    problem: Problem
    target: Target
    key: Key
    starts: Positions
    optimiser: optax.GradientTransformation | None
    max_steps: int | None
    standard_errors: bool | str
    smooth: Objective | None = None
    biased: bool = False
    earlier: Climb | None = None

    def most_steps(self, *, noisy: bool) -> int:
        """A search that ends by itself may go on for longer in more parameters."""
        if self.max_steps is not None:
            return self.max_steps
        return _NOISY_STEPS + (0 if noisy else 20 * self.starts.shape[1])

    def using(self, method: Method) -> "Task":
        return self._replace(problem=self.problem.but(method=method))

    def after(self, found: Solution) -> "Task":
        """To go on from where an eager search has ended."""
        state = Climb.at(self.driver.own(found.position))._replace(n_steps=found.n_steps)
        return self._replace(starts=self.starts[:1], earlier=state)

    @property
    def measures_noise(self) -> bool:
        return self.driver.eager and self.problem.method.random

    def objective(self, method: Method, gradient: str = "autodiff") -> Objective:
        return Objective.of(self.target, method, self.key, self.starts[0], gradient)

    def measure(self, objective: Objective, at: Position, n_draws: int) -> PooledEstimate:
        repeats = Repeats.at(self.driver.own(at), n_draws if objective.method.random else 1)
        return self.driver.run(repeats, objective, "likelihood").pooled()
