"""Climb on a cheap approximation first, so that few steps are left for the accurate likelihood."""

import numpy as np

from smcjax.core.method import Method
from smcjax.core.trees import take
from smcjax.inference.mle import gradient_check
from smcjax.inference.mle.searches import maximum_of
from smcjax.inference.mle.task import Task
from smcjax.inference.objective import Objective
from smcjax.panels.data import PanelData
from smcjax.runtime.compile.programs import traced_once
from smcjax.verbs.problem import Problem


def has_approximation(task: Task, method: Method) -> bool:
    """Whether the search is to start on one. In few parameters it would cost more than it saves."""
    many = task.starts.shape[1] > gradient_check.MAX_DIFFERENCES_SIZE
    cheap = method._inner._approximation()
    if cheap is None or not (many and task.driver.eager and task.optimiser is None):
        return False
    problem = task.problem.but(method=method._around(cheap))
    return traced_once(_is_served, problem, like=problem)


def _is_served(problem: Problem) -> bool:
    data, model = problem.data(None), problem.model
    group = (
        data.group(model, take(data.layout.blocks[0], 0)) if isinstance(data, PanelData) else data
    )
    return problem.method._inner._serves(model, group)


def approximation(task: Task) -> Objective | None:
    """The cheap objective on which the search is to start, if there is one."""
    method = task.problem.method
    if not has_approximation(task, method):
        return None
    objective = task.objective(method._around(method._inner._approximation()))  # type: ignore[arg-type]
    return objective if gradient_check.has_gradient(objective) else None


def after_approximation(task: Task, objective: Objective) -> Task:
    """The task, to go on from that objective's maximum."""
    found = maximum_of(task, objective)
    # The approximation may have failed from the start, or have led where only it is high.
    if not np.isfinite(found.value) or found.unbounded.any():
        return task
    return task._replace(starts=found.position[None], earlier=found)
