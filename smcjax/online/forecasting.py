"""`forecast`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model, Step
from smcjax.core.notes import Note
from smcjax.core.pandas_types import DataFrame
from smcjax.core.parameters import make_feasible
from smcjax.core.results import FilterResult, Names, Simulation, StateSummary
from smcjax.core.status import Code, Status
from smcjax.core.trees import map_floats, prepend, take, without_derivative
from smcjax.data.options import check_count
from smcjax.data.reading import Series, read_index, read_inputs, read_times
from smcjax.data.tables import Columns, series_names
from smcjax.data.types import Inputs, Levels, Observations, Times
from smcjax.laws.draws import sample
from smcjax.laws.rows import padding_in
from smcjax.laws.scores import has_differentiable_draws
from smcjax.laws.shapes import example_state
from smcjax.online.censoring import check_uncensored
from smcjax.online.clock import Clock, Span
from smcjax.online.exact_forecast import exact_fields
from smcjax.online.future import Past, dated_future
from smcjax.online.laws import draw_filtered, filter_in_full, refuse_panel, whole_law
from smcjax.online.state import OnlineState, start
from smcjax.online.updating import advance, has_begun
from smcjax.runtime.compile.memory import check_memory, size_in_bytes
from smcjax.runtime.compile.programs import program
from smcjax.runtime.numerics.weighted import summarise
from smcjax.runtime.random.count_draws import has_overflowed, is_undefined
from smcjax.validation.data_values import out_of_order
from smcjax.verbs.averaging import (
    Posterior,
    count,
    over_draws,
    overall_status,
    pooled,
    posterior_draws,
)
from smcjax.verbs.checks import read_call, read_key, read_levels
from smcjax.verbs.labels import named, own_inputs
from smcjax.verbs.problem import Problem, resolve
from smcjax.verbs.simulation import after, carry_on, draws_counts, emit

_NO_GRADIENT = (
    "A forecast has a gradient only with a Gaussian filter, such as Kalman, and laws whose draws "
    "can be differentiated. Use jax.lax.stop_gradient on the model."
)


class Forecast(StateSummary):
    """The laws of future states and observations, along an axis of `horizon` steps.

    `forecast` returns it. The summaries are exact if a Gaussian filter ran on a linear Gaussian
    model, and are otherwise computed from the drawn paths.

    Attributes:
        log_likelihood: the log-likelihood of the data before the forecast, a scalar.
        status: the `Status` that tells how the filter and the forecast ended.
        states: equally weighted paths of the state, (draw, horizon, ...).
        observations: the observations along those paths, (draw, horizon, ...).
        mean: the mean of the state, (horizon, ...).
        variance: the variance of each entry of the state, shaped like `mean`.
        levels: the quantile levels that were asked for, as a tuple.
        quantiles: the quantiles of the state, (horizon, level, ...), or None if there are no
            levels.
        observation_mean: the mean of the observation, (horizon, ...).
        observation_variance: the variance of each entry of the observation, (horizon, ...).
        observation_quantiles: the quantiles of the observation, (horizon, level, ...), or None.
        covariance: always None. Compute a covariance from `states`.
        probabilities: always None. Compute probabilities from `states`.
        details: an empty dict.
    """

    _: dataclasses.KW_ONLY
    states: PyTree
    observations: Array
    observation_mean: Float[Array, "horizon ..."]
    observation_variance: Float[Array, "horizon ..."]
    observation_quantiles: Array | None

    def to_pandas(self) -> DataFrame:
        """Return the summaries of the states and the observations as one data frame."""
        observed = dataclasses.replace(
            self,
            mean=self.observation_mean,
            variance=self.observation_variance,
            quantiles=self.observation_quantiles,
            _names=Names(),
        )
        frames = [StateSummary.to_pandas(observed)]
        if self.observation_mean.shape[1:] == (len(self.series_names),):
            # Programs may read these columns by their numbers, so both kinds are there.
            by_name = dataclasses.replace(observed, _names=Names(self.series_names))
            frames.append(StateSummary.to_pandas(by_name))
        return StateSummary.to_pandas(self).join([f.add_prefix("observation_") for f in frames])


class Future(eqx.Module):
    """What a forecast is asked for. Its steps count from zero."""

    steps: Step
    span: Span
    n_draws: int = eqx.field(static=True)
    levels: tuple[float, ...] = eqx.field(static=True)


def forecast(
    model: Model | OnlineState,
    y: Observations | None = None,
    method: Method | None = None,
    *,
    horizon: int,
    key: PRNGKeyArray,
    inputs: Inputs = None,
    times: Times = None,
    future_inputs: Inputs = None,
    future_times: Times = None,
    n_draws: int = 4096,
    quantiles: Levels = (0.05, 0.5, 0.95),
    posterior: Posterior | None = None,
) -> Forecast:
    """Draw the states and observations of the steps after the data.

    Call it on data as `forecast(model, y, ...)`, or on an online state as `forecast(state, ...)`. A
    state has its data and method already, so then leave out `y`, `method`, `inputs` and `times`.

    Args:
        model: the model, or an `OnlineState` from `start` or `update`.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value.
        method: the method that filters the data. The default is that of `filter`.
        horizon: how many steps ahead to go.
        key: a JAX random key. It is always needed, since the paths are drawn.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        future_inputs: covariates with one row for each step ahead, if the data had any. A frame's
            columns are matched by name, and its rows by date.
        future_times: the time of each step ahead, if the data had `times`.
        n_draws: how many paths to draw. The summaries are of these paths, except for a linear
            Gaussian model without a `posterior`, where they are exact.
        quantiles: the levels of the quantiles to compute, each strictly between 0 and 1.
        posterior: a result of `sample_posterior`. The paths then come from up to 200 of its draws,
            so they include the parameters' uncertainty. It needs the data, and not a state.

    Returns:
        A `Forecast` with the paths and their summaries. Its `index` continues that of the data,
        where that is regular.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> ahead = sj.forecast(model, y, horizon=2, key=jax.random.key(0), n_draws=100)
        >>> ahead.observations.shape, ahead.observation_quantiles.shape
        ((100, 2), (2, 3))
    """
    check_count("horizon", horizon)
    check_count("n_draws", n_draws)
    read_key(key, "forecast")
    source = model
    if isinstance(source, OnlineState):
        if any(given is not None for given in (y, method, inputs, times)):
            raise TypeError("A state has its data and method already. Call `update` with new rows.")
        if posterior is not None:
            raise TypeError(
                "A state holds one value of the parameters. Pass the model and the data."
            )
        model, clock, columns = source.model, source.clock, source._columns
        past, names = Past.of_state(source), columns.y
    else:
        if y is None:
            raise TypeError("forecast needs data, forecast(model, y, ...), or an online state.")
        refuse_panel(y, "forecast")
        model, series = read_call(model, y, method, inputs, times)
        columns = Columns().learned(None, inputs := own_inputs(model, inputs))
        past, names = Past.of_index(read_index(y)), series_names(y)
        if (inputs is None) != (own_inputs(model, future_inputs, "future_inputs") is None):
            raise ValueError(f"Give `inputs` and {horizon} rows of `future_inputs`, or neither.")
        clock = Clock.after(len(series.y), Span.of(times))
    future_inputs = own_inputs(model, future_inputs, "future_inputs")
    future_inputs = columns.matched_inputs(future_inputs, "future_inputs")
    index, future_inputs = dated_future(past, future_inputs, future_times, horizon)
    future = _read_future(model, horizon, future_inputs, future_times, n_draws, quantiles)
    clock.check(future.span, model.allows_tied_times, "future_times")
    if isinstance(source, OnlineState):
        if source.carry is None:
            row = take(future.steps.inputs, 0)
            source = start(model, source.method, key=source.key, inputs=row)
        result, problem = _from_state(source, future, key, has_begun(source))
    elif posterior is None:
        problem = resolve(model, series, method, "forecast")
        result = _from_data(problem, key, clock, future)
    else:
        draws = posterior_draws(posterior, model, n_draws)
        problem = resolve(model, series, method, "forecast")
        each = dataclasses.replace(future, n_draws=-(-n_draws // count(draws)), levels=())
        result = _mixed(over_draws(_from_data, draws, key, problem, clock, each), future)
    return named(problem.reported(result), model, index, names)


def _read_future(
    model: Model, horizon: int, inputs: Inputs, times: Times, n_draws: int, quantiles: Levels
) -> Future:
    try:
        timing = read_times(times, horizon, allow_ties=model.allows_tied_times)
        steps = Step(jnp.arange(horizon), *timing, read_inputs(inputs, horizon), jnp.zeros(horizon))
    except ValueError as error:
        message = str(error).replace("`inputs", "`future_inputs").replace("`times", "`future_times")
        raise ValueError(message) from None
    return Future(steps, Span.of(times), int(n_draws), read_levels(quantiles))


@program
def _from_data(problem: Problem, key: PRNGKeyArray, clock: Clock, future: Future) -> Forecast:
    data, past = filter_in_full(problem, key)
    last = data.n_rows - 1
    past = past._by_step(lambda leaf, _: leaf[last][None]) if padding_in(data) is not None else past
    return _extend(problem.model, past, data.y_with_gaps[last], clock, future, key, moved=False)


@program
def _mixed(forecasts: Forecast, future: Future) -> Forecast:
    drawn = pooled(Simulation(forecasts.states, forecasts.observations), future.n_draws)
    status = overall_status(forecasts.status)
    return _summarised(
        drawn, future, status.settle(forecasts.log_likelihood.mean()), status, forecasts._method
    )


@program
def _from_state(
    state: OnlineState, future: Future, key: PRNGKeyArray, begun: bool | None
) -> tuple[Forecast, Problem]:
    """Only the method can read what it carries. So it takes the first step, over a missing row."""
    steps, last = take(future.steps, slice(1)), state.previous_observation
    if last is None:
        raise ValueError("The model cannot be traced. Does it need `future_inputs`?")
    series = Series(jnp.full((1, *last.shape), jnp.nan), steps.inputs, steps.time, steps.dt)
    problem = resolve(state.model, series, state.method, "update")
    _, first = advance(state, series, future.span, whole_law(state.method), begun)
    first = dataclasses.replace(first, log_likelihood=state.log_likelihood)
    return _extend(state.model, first, last, state.clock, future, key, moved=True), problem


def _extend(
    model: Model,
    past: FilterResult,
    last: Array,
    clock: Clock,
    future: Future,
    key: PRNGKeyArray,
    moved: bool,
) -> Forecast:
    """Draw paths from the last law in `past`, which is that of the first new step if `moved`."""
    steps, n = clock.advance(future.steps, future.span)[0], future.n_draws
    model, step = make_feasible(model)[0], after(last, take(steps, 0))
    n_bytes = n * len(steps.index) * size_in_bytes((example_state(model, step), last))
    check_memory(n_bytes, f"{n:,} paths", "Lower `n_draws` or `horizon`.")
    if past.particles is not None or not _is_differentiable(model, step):
        model, past = without_derivative((model, past), _NO_GRADIENT)
    origin_key, path_key = jax.random.split(jax.random.fold_in(key, 1))

    def path(x: PyTree, key: Array) -> Simulation:
        keys = jax.random.split(key, len(steps.index))
        if moved:
            first = Simulation(x, sample(model.observation(x, step), keys[0]))
        else:
            first = emit(model, model.transition(x, step), step, keys[0])
        return carry_on(model, first, steps, keys)

    drawn = jax.vmap(path)(draw_filtered(past, -1, n, origin_key), jax.random.split(path_key, n))
    status = past.status
    for problem, code in _faults(model, drawn, last, steps, clock.accepts(future.span)):
        own = Status.when(problem.any(), code, steps.index[jnp.argmax(problem)])
        status = status.merge(own)
    status = status.merge(check_uncensored(model, step))
    cut = jax.vmap(has_overflowed, 1)(drawn)
    overflow = Status.first(cut, Code.INVALID_LAW, steps.index)
    status = status.merge(overflow.noting(cut.any(), Note.COUNT_OVERFLOW))
    if "unresolved" in past.details:
        status = status.merge(Status.when(past.details["unresolved"][-1].any(), Code.STILL_DIFFUSE))
    exact = exact_fields(model, past, last, steps, future.levels, moved)
    return _summarised(drawn, future, past.log_likelihood, status, past._method, **exact)


def _summarised(
    drawn: Simulation,
    future: Future,
    log_likelihood: Array,
    status: Status,
    method: str,
    **exact: Array,
) -> Forecast:
    n = future.n_draws

    def summary(points: PyTree) -> dict[str, PyTree]:
        request = FilterRequest(future.levels)
        fields = jax.vmap(lambda at: summarise(jnp.full(n, 1 / n), at, request), 1)(points)
        return {"quantiles": None} | fields

    fields = summary(drawn.states)
    fields |= {"states": drawn.states, "observations": drawn.observations}
    fields |= {f"observation_{name}": value for name, value in summary(drawn.observations).items()}
    fields = map_floats(lambda leaf: jnp.where(status.failed, jnp.nan, leaf), fields | exact)
    return Forecast(log_likelihood, status, levels=future.levels, _method=method, **fields)


def _faults(
    model: Model, drawn: Simulation, last: Array, steps: Step, same_clock: Array
) -> list[tuple[Array, Code]]:
    """Which of the future steps have each fault."""
    counted = draws_counts(model, after(last, take(steps, 0)))

    def undefined(state: PyTree, previous: Array, step: Step) -> Array:
        # A count that is drawn at a rate of NaN looks like any other, so look at the law.
        leaves = jax.tree.leaves((state, model.observation(state, after(previous, step))))
        return jnp.array(
            [is_undefined(leaf, counted).any() for leaf in filter(eqx.is_array, leaves)]
        ).any()

    def along(path: Simulation) -> Array:
        previous = prepend(last, path.observations[:-1].astype(float))
        return jax.vmap(undefined)(path.states, previous, steps)

    return [
        (out_of_order(model, steps) | ~same_clock, Code.INVALID_DATA),
        (jax.vmap(along)(drawn).any(axis=0), Code.NOT_A_NUMBER),
    ]


def _is_differentiable(model: Model, step: Step) -> bool:
    state = example_state(model, step)
    laws = model.transition(state, step), model.observation(state, step)
    return all(map(has_differentiable_draws, laws))
