"""`log_likelihood`, `filter` and `smooth`."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray

from smcjax.core.method import SMOOTHERS, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.parameters import with_values
from smcjax.core.results import FilterResult, SmoothResult, StateSummary
from smcjax.core.trees import is_traced
from smcjax.data.options import check_choice, check_count
from smcjax.data.reading import Series
from smcjax.runtime.programs import program
from smcjax.verbs.averaging import posterior_draws, smooth_over
from smcjax.verbs.checks import (
    guarded,
    prepare,
    read_call,
    read_key,
    read_levels,
    read_request,
    report,
)
from smcjax.verbs.labels import labelled
from smcjax.verbs.lengths import for_reuse, trimmed
from smcjax.verbs.review import reviewed

_DEFAULT_LAG = 20


@program
def compute(
    verb: str, model: Model, series: Series, method: Method | None, key: Any, *request: Any
) -> Any:
    """Run one of a method's verbs on input that `read_call` has read. Never raises for a value."""
    data, method = prepare(model, series, method, key, verb)
    result = guarded(lambda model: getattr(method, verb)(model, data, key, *request), model, data)
    return result._by(method._label) if isinstance(result, StateSummary) else result


def log_likelihood(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
) -> Float[Array, ""]:
    """The log-likelihood of the data, with all its constants. No particle history is kept.

    Args:
        model: the model.
        y: one row per step, as an array, list, or pandas or polars object. NaN is missing.
            Or a `Panel` of many groups, which holds its own inputs and times.
        method: how to compute; by default the best method that is safe for the model.
        key: a JAX key, for methods that draw random numbers.
        inputs: a pytree of covariates with one row per step, seen as `step.inputs`.
        times: the increasing time of each row, seen as `step.time` and `step.dt`.

    Returns:
        A scalar: -inf if the data are impossible or a traced parameter is outside its constraint,
        and NaN after any other failure. `filter` gives the status that says why.
    """
    model, series = read_call(model, y, method, inputs, times)
    series = for_reuse("log_likelihood", model, series, method)
    estimate = compute("log_likelihood", model, series, method, key)
    if not is_traced(estimate.status):
        estimate = reviewed(estimate, model, series, method, "log_likelihood")
    report(estimate.status, model, series)
    return estimate.log_likelihood


def filter(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
    quantiles: Any = None,
    expectation: Callable[[Any], Any] | None = None,
    particles: bool = False,
) -> FilterResult:
    """The law of each state given the observations up to its step.

    The first arguments are those of `log_likelihood`.

    Args:
        quantiles: levels between 0 and 1.
        expectation: a function of one state, whose filtered mean is wanted.
        particles: keep every step's particles and weights.
    """
    model, series = read_call(model, y, method, inputs, times)
    request = read_request(quantiles, expectation, particles)
    series = series if particles else for_reuse("filter", model, series, method)
    result = compute("filter", model, series, method, key, request)
    result = reviewed(result, model, series, method, "filter")
    report(result.status, model, series)
    return labelled(trimmed(result, series), model, y)


def smooth(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
    quantiles: Any = None,
    n_paths: int | None = None,
    smoother: str = "backward",
    lag: int | None = None,
    posterior: Any = None,
) -> SmoothResult:
    """The law of each state given all the observations.

    The first arguments are those of `log_likelihood`.

    Args:
        quantiles: levels between 0 and 1.
        n_paths: how many whole paths to draw; by default 100 if there is a key.
        smoother: for particle methods, "backward" (backward sampling, O(N) a step), "marginal"
            (O(N²) a step), "genealogy" or "fixed_lag". The last two need no transition density.
            Without one, "backward" is "genealogy", with a caution if few ancestors are left.
        lag: for "fixed_lag", which it implies: how many later rows each state is given; by default
            20. Early steps keep their diversity, but miss what the rows after that would tell.
        posterior: a result of `sample_posterior`. The states are then averaged over 200 of its
            draws, so they include the parameters' uncertainty. `model` gives any fixed ones.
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
    if posterior is None:
        series = for_reuse("smooth", model, series, method)
        result = compute("smooth", model, series, method, key, request)
        result = reviewed(result, model, series, method, "smooth")
    else:
        key = read_key(key, "Averaging over a posterior")
        result = smooth_over(
            posterior_draws(posterior, model), _smooth_at, (model, series, method), key, request
        )
    report(result.status, model, series)
    return labelled(trimmed(result, series), model, y)


def _smooth_at(draw: tuple[Any, Any], shared: tuple[Any, ...]) -> SmoothResult:
    (values, key), (model, series, method, request) = draw, shared
    return compute("smooth", with_values(model, values), series, method, key, request)
