"""`log_likelihood`, `filter` and `smooth`."""

from collections.abc import Callable

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.method import SMOOTHERS, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import FilterResult, SmoothResult
from smcjax.core.trees import is_traced
from smcjax.data.options import check_choice, check_count
from smcjax.data.types import Inputs, Levels, Observations, Times
from smcjax.panels.table import Panel
from smcjax.verbs.averaging import Posterior, posterior_draws, smooth_over
from smcjax.verbs.checks import read_call, read_key, read_levels, read_request
from smcjax.verbs.labels import labelled
from smcjax.verbs.padding import trimmed
from smcjax.verbs.problem import resolve

_DEFAULT_LAG = 20


def log_likelihood(
    model: Model,
    y: Observations | Panel,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs = None,
    times: Times = None,
) -> Float[Array, ""]:
    """Compute the log-likelihood of the data, with all its constants.

    A method that draws random numbers gives an estimate, and no particle history is kept. The
    function composes with `jit`, `vmap` and `grad`.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: the method that does the computing, such as `Kalman()` or `Bootstrap(1024)`. The
            default is the best one that is safe for the model, and `explain` tells which that is.
        key: a JAX random key. It is needed only if the method draws random numbers.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.

    Returns:
        A scalar. It is -inf if the data are impossible or a traced parameter is outside its
        constraint, and NaN after any other failure. `filter` gives the status that says why.

    Raises:
        ValueError: outside `jit` and `vmap`, if a parameter is outside its constraint or the data
            hold a value that the model cannot take.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> exact = sj.log_likelihood(model, y)  # The default for this model is the Kalman filter.
        >>> print(f"{exact:.2f}")
        -5.69
        >>> estimate = sj.log_likelihood(model, y, sj.Bootstrap(256), key=jax.random.key(0))
        >>> print(abs(estimate - exact) < 1)
        True
    """
    problem = resolve(*read_call(model, y, method, inputs, times), method, "log_likelihood")
    estimate = problem.run(key)
    # Traced, the status is dropped, so nothing would come of a cross-check.
    return (estimate if is_traced(estimate.status) else problem.finish(estimate)).log_likelihood


def filter(
    model: Model,
    y: Observations | Panel,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs = None,
    times: Times = None,
    quantiles: Levels = None,
    expectation: Callable[[PyTree], PyTree] | None = None,
    particles: bool = False,
) -> FilterResult:
    """Compute the law of each state given the observations up to its step.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: the method that does the computing, such as `Kalman()` or `Bootstrap(1024)`. The
            default is the best one that is safe for the model, and `explain` tells which that is.
        key: a JAX random key. It is needed only if the method draws random numbers.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        quantiles: the levels of the quantiles to compute, each strictly between 0 and 1, such as
            `(0.05, 0.95)`.
        expectation: a function of one state, whose filtered mean is computed at each step. Choose a
            particle method for it, such as `Bootstrap`.
        particles: whether to keep every step's particles and weights. Choose a particle method for
            this too.

    Returns:
        A `FilterResult` with the mean and variance of each state, the log-likelihood, the status,
        and whatever else was asked for.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> result = sj.filter(model, y, quantiles=(0.05, 0.95))
        >>> print(result.method, result.status.name, f"{result.mean[-1]:.2f}")
        Kalman OK 0.93
        >>> result.quantiles.shape
        (4, 2)
    """
    model, series = read_call(model, y, method, inputs, times)
    request = read_request(quantiles, expectation, particles)
    problem = resolve(model, series, method, "filter")
    return labelled(trimmed(problem.finish(problem.run(key, request)), problem.series), model, y)


def smooth(
    model: Model,
    y: Observations | Panel,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs = None,
    times: Times = None,
    quantiles: Levels = None,
    n_paths: int | None = None,
    smoother: str = "backward",
    lag: int | None = None,
    posterior: Posterior | None = None,
) -> SmoothResult:
    """Compute the law of each state given all the observations.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: the method that does the computing, such as `Kalman()` or `Bootstrap(1024)`. The
            default is the best one that is safe for the model, and `explain` tells which that is.
        key: a JAX random key. It is needed if the method draws random numbers, to draw paths, and
            with a `posterior`.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        quantiles: the levels of the quantiles to compute, each strictly between 0 and 1, such as
            `(0.05, 0.95)`.
        n_paths: how many whole paths to draw. The default is 100 if there is a key, and otherwise
            none.
        smoother: the algorithm of a particle method. For N particles, "backward" (backward
            sampling) costs O(N) a step and "marginal" O(N²). "genealogy" and "fixed_lag" need no
            transition density. Without one, "backward" is "genealogy", with a caution if few
            ancestors are left.
        lag: how many later rows each state is given by the "fixed_lag" smoother, which a `lag`
            implies; by default 20. Early steps keep their diversity, but miss what the rows after
            that would tell.
        posterior: a result of `sample_posterior`. The states are then averaged over up to 200 of
            its draws, so they include the parameters' uncertainty. `model` gives any fixed
            parameters.

    Returns:
        A `SmoothResult` with the mean and variance of each state, any quantiles and paths, the
        log-likelihood and the status.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> [f"{mean:.2f}" for mean in sj.smooth(model, y).mean]
        ['0.18', '0.25', '0.66', '0.93']
    """
    model, series = read_call(model, y, method, inputs, times)
    if n_paths is None:
        n_paths = 0 if key is None else 100
    check_count("n_paths", n_paths, minimum=0)
    check_choice("smoother", smoother, SMOOTHERS)
    if n_paths:
        read_key(key, "Sampling paths")
    if lag is not None and smoother not in ("backward", "fixed_lag"):
        raise ValueError(f'`lag` belongs to smoother="fixed_lag", not to {smoother!r}.')
    smoother, lag = (smoother, _DEFAULT_LAG) if lag is None else ("fixed_lag", lag)
    check_count("lag", lag, minimum=0)
    request = SmoothRequest(read_levels(quantiles), int(n_paths), smoother, int(lag))
    problem = resolve(model, series, method, "smooth")
    if posterior is None:
        result = problem.finish(problem.run(key, request))
    else:
        key = read_key(key, "Averaging over a posterior")
        draws = posterior_draws(posterior, model)
        result = problem.reported(smooth_over(draws, problem, key, request))
    return labelled(trimmed(result, problem.series), model, y)
