"""The strategies of `fit`, in the order in which it tries them.

Each returns a `Solution`, or passes the `Task` on with what it has learned. Only an eager fit
passes on because of a measurement: traced code would have to compile both ways.
"""

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.method import Method
from smcjax.core.results import Estimate
from smcjax.core.status import Code, what_ran
from smcjax.core.trees import is_traced
from smcjax.data.padding import length_class
from smcjax.distributions.compartments import Compartments
from smcjax.inference.arrays import integer
from smcjax.inference.coordinates import model_at
from smcjax.inference.curvature import (
    LIKELIHOOD_ERROR,
    PooledEstimate,
)
from smcjax.inference.if2.iterated import N_ITERATIONS, N_STARTS, can_iterate, iterate
from smcjax.inference.mle import gradient_check
from smcjax.inference.mle.approximation import has_approximation
from smcjax.inference.mle.result import FitResult, Solution, assemble
from smcjax.inference.mle.sandwich import robust_root
from smcjax.inference.mle.searches import optimise
from smcjax.inference.mle.task import Task
from smcjax.inference.objective import Objective
from smcjax.inference.response_surface import MOST_REFINED, refine
from smcjax.runtime.numerics.host import epsilon
from smcjax.verbs.cross_check import needs_cross_check

# A search in many parameters takes many more evaluations, so each must cost less.
_SEARCH_PARTICLES, _LEAN_PARTICLES, _MANY_PARAMETERS = 128, 32, 40
# Up to this many free numbers differences run as fast as autodiff, and up to this many observations
# their further runs take less time than autodiff takes to compile.
_FEW_PARAMETERS, _FEW_OBSERVATIONS = 4, 2048
# From the maximum of an approximation, few gradients are needed.
_FEW_AFTER_APPROXIMATION = 20
# Standard deviations of the log-likelihood beyond which a smooth form is of no use.
_SPREAD_AT_START, _SPREAD_AT_END = 3.0, 1.0
_MOST_DOUBLINGS, _ROUGH_ERROR = 4, 0.15


def maximise(task: Task) -> FitResult:
    """With the first form of the method that keeps its digits, at the start and at the end."""
    *cheaper, last = task.problem.attempts("fit") if task.driver.eager else [task.problem.method]
    for method in cheaper:
        own = task.using(method)
        if (smooth := smooth_form(own, method)) is None or not _keeps_digits(own, smooth):
            continue
        found = _solve(own)
        if _keeps_digits(task := task.after(found), smooth):
            return _finish(own, found)
    return _finish(task.using(last), _solve(task.using(last)))


def _keeps_digits(task: Task, smooth: Objective) -> bool:
    position = task.earlier.position if task.earlier else task.starts[0]
    return int(task.measure(smooth, position, 1).status.code) != Code.PRECISION_LOST


def _solve(task: Task) -> Solution:
    """Take the first strategy that gives a solution. The last one always does."""
    smooth = smooth_form(task, task.problem.method)
    task = task._replace(smooth=_precise_at_start(task, smooth))
    for strategy in (_iterated_filtering, _lbfgs_on_differences, _lbfgs_on_autodiff):
        if isinstance(outcome := strategy(task), Solution):
            return outcome
        task = outcome
    return _stochastic_gradient(task)


def _iterated_filtering(task: Task) -> Solution | Task:
    """For a bootstrap filter with no usable gradient: IF2, and then a response surface."""
    driver, method, starts = task.driver, task.problem.method, task.starts
    if task.optimiser is not None or not can_iterate(task.problem):
        return task
    # The score of every sub-step's counts is consistent, but too noisy to follow.
    counted = isinstance(task.problem.model, Compartments)
    if not counted and gradient_check.has_gradient(task.objective(method)):
        return task
    n_steps = min(task.most_steps(noisy=True), N_ITERATIONS)
    starts = starts[np.arange(max(len(starts), N_STARTS)) % len(starts)]
    objective = task.objective(method, "none")
    ends = iterate(driver, objective, starts, n_steps, devices=jax.local_devices())
    position, pooled, optimum, held = ends.best.means[-1], None, None, None
    if driver.eager and not np.isfinite(ends.pooled.log_likelihood):
        pooled = ends.pooled
    elif task.standard_errors and len(position) <= MOST_REFINED:
        if driver.eager and task.problem.reason:
            method = _with_enough_particles(method, float(ends.pooled.spread))
        # The perturbations of a whole pass come to about two standard errors.
        covariance, objective = ends.best.covariance / 4, task.objective(method, "none")
        optimum, held = refine(driver, objective, position, covariance, ends.pooled)
        position = optimum.position + jnp.where(optimum.settled, optimum.step, 0)
    solution = Solution(position, method, method, "iterated filtering", integer(n_steps))
    return solution._replace(pooled=pooled, optimum=optimum, held=held, traces=ends.traces)


def _lbfgs_on_differences(task: Task) -> Solution | Task:
    """For few parameters. It stands if the curvature shows that autodiff would be no better."""
    if (smooth := task.smooth) is None or smooth.gradient != "fine":
        return task
    if not gradient_check.is_biased(smooth, task.starts[0], smooth=True):
        found = optimise(task._replace(standard_errors=True), smooth, smooth=True)
        assert found.optimum is not None
        # What is too noisy, or was told to stop, would be the same with autodiff.
        excused = found.optimum.pooled.spread >= _SPREAD_AT_END or found.cut_short
        excused |= found.unbounded is not None and found.unbounded.any()
        if found.optimum.settled or excused:
            found = found if task.standard_errors else found._replace(optimum=None, held=None)
            return _if_precise(task, smooth, found)
        task = task.after(found)
    return task._replace(smooth=gradient_check.differentiated(task.objective(smooth.method)))


def _lbfgs_on_autodiff(task: Task) -> Solution | Task:
    """For any smooth form. An exact likelihood with the caller's optimiser comes here too."""
    if task.smooth is None:
        return task
    # Under jumps, only the wide probes of the curvature can check the gradient.
    jumps = task.smooth.method._inner._small_jumps
    objective = task.smooth if jumps else _checked(task, task.smooth, smooth=True)
    if task.measures_noise and objective is not task.smooth:
        # What jumps for a fixed key is no smooth form.
        return task._replace(biased=True)
    return _if_precise(task, objective, optimise(task, objective, smooth=True))


def _stochastic_gradient(task: Task) -> Solution:
    """For any method: averaged Adam, or the caller's optimiser, with fresh noise at each step."""
    objective = gradient_check.differentiated(task.objective(task.problem.method))
    if task.driver.eager:
        _check_start(task, task.measure(objective, task.starts[0], 4))
    if task.biased:
        objective = objective.with_gradient("differences")
    return optimise(task, _checked(task, objective, smooth=False), smooth=False)


def _finish(task: Task, found: Solution) -> FitResult:
    """Measure the likelihood unless it is known precisely, cross-check it, and report."""
    position, pooled, coordinates = found.position, found.pooled, task.target.coordinates
    # A method that is costly and precise is not compiled again for the second decimal.
    enough = _ROUGH_ERROR if found.searched._inner._small_jumps else LIKELIHOOD_ERROR
    if pooled is None or (task.measures_noise and not pooled.error <= enough):
        pooled = task.measure(task.objective(found.method, "none"), position, 32)
    if is_traced(pooled) or needs_cross_check(jax.device_get(pooled.status), "fit"):
        problem = task.problem.but(model=model_at(coordinates, position), method=found.method)
        checked = problem.cross_checked(Estimate(pooled.log_likelihood, pooled.status))
        pooled = pooled._replace(status=checked.status)
    if task.standard_errors == "robust" and found.optimum is not None and found.held is not None:
        objective = found.objective or task.objective(found.method, "differences")
        root = robust_root(objective.holding(found.held, position), position, found.optimum.root)
        found = found._replace(robust_root=root)
    found = found._replace(objective=None)
    algorithm = f"{what_ran(found.searched._label, pooled.status)} by {found.optimiser}"
    return assemble(coordinates, found, pooled, algorithm)


def smooth_form(task: Task, method: Method) -> Objective | None:
    """The objective that is smooth for a fixed key, with the gradient that is soonest had."""
    smooth = method.continuous_form() if task.optimiser is None or not method.random else None
    if jumps := method._inner._small_jumps and task.optimiser is None and task.driver.eager:
        smooth = method
    if smooth is None:
        return None
    size, y = task.starts.shape[1], task.target.series.y
    if task.problem.reason and not jumps:
        most = _SEARCH_PARTICLES
        if size > _MANY_PARAMETERS:
            smooth, most = smooth._around(smooth._inner._for_search()), _LEAN_PARTICLES
        smooth = smooth._with_particles(min(smooth._particle_count or 0, most))
    # Fine differences need only the likelihood, which compiles in a third of the time.
    short = length_class(len(y)) * (y.size // len(y)) <= _FEW_OBSERVATIONS
    few = size <= (gradient_check.MAX_DIFFERENCES_SIZE if short else _FEW_PARAMETERS)
    few |= size <= _FEW_AFTER_APPROXIMATION and has_approximation(task, method)
    if task.driver.eager and task.optimiser is None and few and not jumps and epsilon() < 1e-10:
        return task.objective(smooth, "fine")
    return gradient_check.differentiated(task.objective(smooth))


def _precise_at_start(task: Task, smooth: Objective | None) -> Objective | None:
    if smooth is not None and task.driver.eager:
        pooled = task.measure(smooth, task.starts[0], 4)
        if task.measures_noise and not pooled.spread < _SPREAD_AT_START:
            return None
        _check_start(task, pooled)
    return smooth


def _if_precise(task: Task, smooth: Objective, found: Solution) -> Solution | Task:
    """A maximum at which the smooth form is too noisy serves only as a better start."""
    if task.measures_noise:
        pooled = found.pooled or task.measure(smooth, found.position, 8)
        if not pooled.spread < _SPREAD_AT_END:
            return task._replace(starts=found.position[None], smooth=None, earlier=None)
    return found


def _check_start(task: Task, pooled: PooledEstimate) -> None:
    if len(task.starts) == 1 and not np.isfinite(pooled.log_likelihood):
        raise ValueError(
            f"The log-likelihood is {pooled.log_likelihood} at the model's own values, so fit "
            f"cannot start there. {task.problem.advised(pooled.status).message}"
        )


def _checked(task: Task, objective: Objective, *, smooth: bool) -> Objective:
    eager = task.driver.eager
    return gradient_check.unbiased(objective, task.starts[0], smooth) if eager else objective


def _with_enough_particles(method: Method, spread: float) -> Method:
    """The count is doubled until the log-likelihood's `spread` should be under 1."""
    doublings = np.ceil(2 * np.log2(max(spread, 1))) if np.isfinite(spread) else _MOST_DOUBLINGS
    count = (method._particle_count or 0) * 2 ** int(min(doublings, _MOST_DOUBLINGS))
    return method._with_particles(count)
