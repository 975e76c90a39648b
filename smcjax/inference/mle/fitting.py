"""Maximum likelihood and maximum a posteriori estimates."""

import dataclasses
import warnings
from collections.abc import Collection
from typing import Literal

import equinox as eqx
import optax
from jaxtyping import PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.data.options import check_choice, check_count
from smcjax.data.types import Inputs, Observations, Times
from smcjax.inference.coordinates import model_at
from smcjax.inference.driver import driving
from smcjax.inference.evaluator import Evaluator
from smcjax.inference.mle.approximation import after_approximation, approximation
from smcjax.inference.mle.result import FitResult
from smcjax.inference.mle.strategies import maximise, smooth_form
from smcjax.inference.mle.task import Task
from smcjax.inference.objective import scatter
from smcjax.inference.target import Prior, read_target
from smcjax.panels.table import Panel
from smcjax.verbs.checks import read_key
from smcjax.verbs.labels import entry_names
from smcjax.verbs.pilots import Pilots

_MOST_MEASURED, _MOST_MEASURED_IN_NOISE = 500, 100
# In nats, of the log-likelihood at the end of a fit.
_HARMLESS = 0.1


def fit(
    model: Model,
    y: Observations | Panel,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs = None,
    times: Times = None,
    fixed: Collection[str] = (),
    prior: Prior | None = None,
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    n_starts: int = 1,
    standard_errors: bool | Literal["robust"] | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood over the model's parameters, starting from their values.

    A likelihood that is smooth for a fixed key is maximised by L-BFGS in the metric of its Hessian,
    so the units and origins of parameters and covariates do not matter. Any other is maximised by
    Adam with averaging. Newton steps on gradients averaged over fresh keys then finish the search.
    Where a bootstrap filter has no usable gradient, as for simulated counts, `iterated_filter`
    searches and a regression on the log-likelihood near its end finishes. A parameter that ends at
    a bound of its constraint or its prior is reported so, without a standard error.

    Args:
        model: the model, whose parameter values are the starting point.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: the method that does the computing, such as `Kalman()` or `Bootstrap(1024)`. The
            default is the best one that is safe for the model, and `explain` tells which that is.
        key: a JAX random key. It is needed if the method draws random numbers, or for several
            starts.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        fixed: the names of the parameters to leave as they are in `model`.
        prior: a dict of distributions by parameter name, or a function from the model to its log
            prior. The result is then the posterior mode of the constrained parameters.
        optimiser: an optax optimiser to use in place of the default search. It runs for `max_steps`
            steps, with fresh random numbers at each.
        max_steps: the most steps for the optimiser to take. By default 300, and for L-BFGS 20 more
            for each free number.
        n_starts: the number of points to search from, of which the best result is kept. The first
            is the model's own, and the others add standard normal noise on the unconstrained scale.
        standard_errors: whether to measure the curvature, on which the Newton steps and `converged`
            rest too. By default it is measured for up to 500 free numbers, or 100 if the
            likelihood is noisy; iterated filtering gives standard errors for at most 24. With
            "robust" they are sandwich errors, which hold even if the model is wrong. Those of a
            `Panel` allow for any dependence within a group.
        progress: whether to show a progress bar. By default a terminal or a notebook shows one.

    Returns:
        A `FitResult`, whose `model` holds the estimates. Outside `jit` and `vmap`, a fit that is
        found not to have converged also gives a `RuntimeWarning`.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [1.2, -1.4, 1.9, 2.8, -0.1, 3.9, 1.2, 4.6]
        >>> fitted = sj.fit(model, y, fixed=["state_variance"])
        >>> print(fitted.converged, f"{fitted.model.observation_variance:.1f}")
        True 2.8
    """
    if max_steps is not None:
        check_count("max_steps", max_steps)
    if isinstance(standard_errors, str):
        check_choice("standard_errors", standard_errors, ("robust",))
    check_count("n_starts", n_starts)
    if not isinstance(optimiser, optax.GradientTransformation | None):
        raise TypeError(f"`optimiser` must be one such as optax.adam(0.01), got {optimiser!r}.")
    if n_starts > 1:
        read_key(key, "A fit from several starts")
    target, problem, start = read_target("fit", model, y, method, key, inputs, times, fixed, prior)
    target, start = target.for_maximum(start)
    if standard_errors is None:
        inner = problem.method._inner
        smooth = inner.continuous_form() is not None or inner._runs_pilots
        standard_errors = len(start) <= (_MOST_MEASURED if smooth else _MOST_MEASURED_IN_NOISE)

    with driving("fit", (target, start), progress) as (driver, (target, start)):
        starts = driver.own(scatter(driver.own(start), n_starts, key))
        task = Task(driver, problem, target, key, starts, optimiser, max_steps, standard_errors)
        result = (
            _with_random_method(task) if driver.eager and problem.method.random else maximise(task)
        )
    result = dataclasses.replace(result, _entry_names=entry_names(result.model, y, inputs))
    if driver.eager:
        result = problem.but(model=result.model).reported(result)
        if (standard_errors and not result.converged) or result._went_wrong:
            warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result


def _with_random_method(task: Task) -> FitResult:
    """Start to compile all that is likely to run, each in a thread, and then search."""
    if (cheap := approximation(task)) is not None:
        Evaluator(cheap)
    pilots = Pilots.of(task.problem)
    likeliest = task.problem.method if pilots is None else pilots.twisted(0.0)
    if (likely := smooth_form(task, likeliest)) is not None:
        Evaluator(likely)
    task = task if cheap is None else after_approximation(task, cheap)
    return maximise(task) if pilots is None else _between_pilot_runs(task, pilots)


def _between_pilot_runs(task: Task, pilots: Pilots) -> FitResult:
    """Run the method's pilots at the start and at the end, and not at every step between."""
    first = pilots.method_for(
        pilots.run(model_at(task.target.coordinates, task.starts[0])), hopeful=True
    )
    result = maximise(task.using(first))
    finding = pilots.run(result.model)
    # Pilots that merely prefer a defensive mixture do not undo a fit that is precise.
    sound = result.log_likelihood_error < _HARMLESS and finding.shortfall < _HARMLESS
    if (last := pilots.method_for(finding)) == first or (sound and first == pilots.twisted(0.0)):
        return result
    # A twist that missed part of the posterior may have led the search astray.
    end = eqx.tree_at(lambda c: c.template, task.target.coordinates, result.model).start()
    options, objective = task.driver.own([end, task.starts[0]]), task.objective(last, "none")
    values = [task.measure(objective, option, 8).log_likelihood for option in options]
    start = options[int(not values[0] >= values[1])]
    return maximise(task.using(last)._replace(starts=start[None], earlier=None))
