"""From an objective to a solution: the search, the bounds, the curvature and the last step."""

import optax

from smcjax.core.trees import namespace
from smcjax.inference.arrays import Position, integer
from smcjax.inference.boundary import search_bounds
from smcjax.inference.curvature import (
    Optimum,
    PooledEstimate,
    find_optimum,
)
from smcjax.inference.mle import gradient_check
from smcjax.inference.mle.climb import Climb, climb, continued, measured
from smcjax.inference.mle.lbfgs import Lbfgs
from smcjax.inference.mle.rescaling import rescaled
from smcjax.inference.mle.result import Solution
from smcjax.inference.mle.stochastic_gradient import Averaging, default_optimiser
from smcjax.inference.mle.task import Task
from smcjax.inference.objective import Objective
from smcjax.inference.target import Target
from smcjax.runtime.compile.programs import brief_program

# A Hessian costs two gradients for each parameter. With more than these it only pays for itself in
# standard errors.
_MOST_PRECONDITIONED = 100


def _is_preconditioned(task: Task) -> bool:
    return bool(task.standard_errors) or task.starts.shape[1] <= _MOST_PRECONDITIONED


def maximum_of(task: Task, objective: Objective) -> Climb:
    """Maximise a smooth objective from each start, and keep the highest."""
    driver, max_steps = task.driver, integer(task.most_steps(noisy=False))

    def search_from(start: Position) -> Climb:
        if driver.eager and task.earlier is None:
            start = rescaled(driver, objective, start)
        state = task.earlier or Climb.at(start)
        if not _is_preconditioned(task):
            budget = max_steps - state.n_steps
            end = driver.run(Lbfgs.at(state.position, budget, None), objective, "L-BFGS")
            state = state._replace(position=end.position, value=end.value, cut_short=end.cut_short)
            return state._replace(n_steps=state.n_steps + end.n_steps)
        if task.earlier and task.earlier.done:
            state = continued(driver, objective, state, max_steps)
        return climb(driver, objective, state, max_steps, bounds=bool(task.standard_errors))

    return driver.best(search_from, task.starts)


def _averaged(
    task: Task, objective: Objective, optimiser: optax.GradientTransformation, name: str
) -> Climb:
    """The same by an optimiser that takes all its steps."""
    max_steps = integer(task.most_steps(noisy=True))

    def search_from(start: Position) -> Averaging:
        return task.driver.run(Averaging.at(start, max_steps, optimiser), objective, name)

    end = task.driver.best(search_from, task.starts)
    return Climb.at(task.driver.own(end.position))._replace(n_steps=end.n_steps)


def optimise(task: Task, objective: Objective, *, smooth: bool) -> Solution:
    """Search from each start. Then find the bounds and the curvature, and take Newton steps."""
    driver, optimiser, method = task.driver, task.optimiser, objective.method
    name, noisy = "L-BFGS" if optimiser is None else "your optimiser", driver.eager and not smooth
    if optimiser is None and not smooth:
        optimiser = default_optimiser(task.starts.shape[1], task.most_steps(noisy=True))
        name = "averaged Adam"
        objective = gradient_check.less_noisy(objective, task.starts[0]) if noisy else objective
    end = (
        maximum_of(task, objective)
        if optimiser is None
        else _averaged(task, objective, optimiser, name)
    )
    found = Solution(end.position, task.problem.method, method, name, end.n_steps, end.cut_short)
    found = found._replace(unbounded=end.unbounded)
    if not task.standard_errors:
        return found
    if not smooth:
        objective = gradient_check.less_noisy(objective, end.position) if noisy else objective
        held = search_bounds(driver, objective, end.position, smooth=not method.random).held
        end = end._replace(held=held)
    elif optimiser is not None:
        end = measured(driver, objective, end)
    known = (end.whitened, end.definite) if smooth else None
    holding = objective.holding(end.held, end.position)
    optimum = find_optimum(driver, holding, end.position, ~end.cut_short, known)
    position, pooled = _last_step(task.target, optimum) if method.random else optimum[:2]
    found = found._replace(position=position, pooled=pooled, optimum=optimum, held=end.held)
    return found._replace(objective=objective)


def _last_step(target: Target, optimum: Optimum) -> tuple[Position, PooledEstimate]:
    """Take the last Newton step. It is short enough for the quadratic to give the new value."""
    xp, worth_taking = namespace(optimum.position), optimum.settled & optimum.precise
    position = optimum.position + xp.where(worth_taking, optimum.step, 0)
    gain = xp.where(worth_taking, (optimum.distance**2 - optimum.noise**2) / 2, 0)
    if callable(target.prior) or target.prior or target.marginal:
        new, old = (xp.asarray(_log_prior(target, at)) for at in (position, optimum.position))
        gain = gain - (new - old)
    return position, optimum.pooled._replace(log_likelihood=optimum.pooled.log_likelihood + gain)


_log_prior = brief_program(Target.log_prior)
