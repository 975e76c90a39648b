"""`predictions` and `pit`: the law of each observation given the earlier ones."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.method import Key, Method, OneStep
from smcjax.core.model import Model
from smcjax.core.notes import Note
from smcjax.core.pandas_types import DataFrame
from smcjax.core.parameters import make_feasible
from smcjax.core.results import ByStep, Estimate, FilterResult, Simulation
from smcjax.core.status import Code, Status
from smcjax.core.trees import map_floats, prepend, take, without_derivative
from smcjax.data.options import check_count
from smcjax.data.reading import read_index
from smcjax.data.tables import series_names
from smcjax.data.types import Inputs, Observations, Times
from smcjax.laws.moments import moments
from smcjax.laws.rows import Data
from smcjax.laws.wrappers import Sampler
from smcjax.online.censoring import Limits
from smcjax.online.laws import draw_filtered, filter_in_full, refuse_panel
from smcjax.particle.collapse import for_states_alone
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.compile.programs import jitted, program
from smcjax.runtime.numerics.weighted import effective_sample_size, normalise
from smcjax.verbs.checks import read_call, read_call_with_gaps, read_key
from smcjax.verbs.labels import declared
from smcjax.verbs.padding import real_rows, trimmed
from smcjax.verbs.problem import Problem, resolve
from smcjax.verbs.simulation import emit

_FEWEST = 3.0


class Predictions(ByStep):
    """The prediction of each observation from the earlier rows, as `predictions` returns it.

    Predictions that a diffuse start or a missing covariate leaves undefined are NaN.

    Attributes:
        log_likelihood: the log-likelihood of the data, a scalar.
        status: the `Status` that tells how the run ended.
        mean: the mean of each observation given the earlier rows, (time, ...).
        variance: the variance of each entry of that observation, shaped like `mean`.
        log_density: the log density of each row under its prediction, (time,). It is NaN if the row
            is missing.
        residuals: (y - mean) / √variance, shaped like `mean`. Under the right model they are
            uncorrelated, with a mean of 0 and a variance of 1.
        series_names: the names of the data's columns, or an empty tuple if they had none.
        method: the filter that ran, in words.
    """

    mean: Float[Array, "time ..."]
    variance: Float[Array, "time ..."]
    log_density: Float[Array, " time"]
    residuals: Float[Array, "time ..."]
    method: str = eqx.field(static=True, default="")
    series_names: tuple[str, ...] = eqx.field(static=True, default=())

    def to_pandas(self) -> DataFrame:
        """Return the means, variances, residuals and log densities as a data frame."""
        import pandas as pd

        columns = {}
        for label in ("mean", "variance", "residuals"):
            table = np.asarray(getattr(self, label)).reshape(len(self.mean), -1)
            names = self.series_names or range(table.shape[1])
            for name, column in zip(names, table.T, strict=True):
                columns[f"{label}[{name}]" if table.shape[1] > 1 else label] = column
        return pd.DataFrame(columns | {"log_density": np.asarray(self.log_density)}, self.index)


def predictions(
    model: Model,
    y: Observations,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs = None,
    times: Times = None,
    n_draws: int = 4096,
) -> Predictions:
    """Compute each observation's one-step prediction, log density and standardised residual.

    A Kalman filter gives them by formula, and needs no key. With any other method they come from
    states that are drawn from the previous row's filtering law and moved on.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value.
        method: the method that filters the data. The default is that of `filter`.
        key: a JAX random key. It is needed unless the predictions come by formula.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        n_draws: how many states to draw for each row, where there is no formula.

    Returns:
        A `Predictions`, whose residuals `smcjax.plot.diagnostics` draws.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> found = sj.predictions(model, y)
        >>> [f"{residual:.2f}" for residual in found.residuals]
        ['0.21', '-0.16', '0.50', '0.44']
    """
    refuse_panel(y, "predictions")
    model, (series, unknown) = read_call_with_gaps(model, y, method, inputs, times)
    check_count("n_draws", n_draws)
    problem = resolve(model, series, method, "predictions")
    result = problem.reported(_predict(problem, key, int(n_draws)))
    names = declared(model, "observation") or series_names(y)
    result = dataclasses.replace(trimmed(result, problem.series), series_names=names)
    if unknown is not None:
        unknown = unknown.reshape(result.mean.shape)
        mean, variance = (
            jnp.where(unknown, jnp.nan, own) for own in (result.mean, result.variance)
        )
        result = dataclasses.replace(result, mean=mean, variance=variance)
    return result.with_index(read_index(y))


@program
def _predict(problem: Problem, key: Key, n: int) -> Predictions:
    data, method = problem.data(key), problem.method

    def compute(feasible: Model) -> Predictions:
        estimate, mean, variance, log_density = method._one_step_predictions(
            feasible, data, key
        ) or _by_drawing(problem.but(model=feasible), read_key(key, "predictions"), n)
        counted = jax.vmap(lambda row: row.counted(feasible))(data[:])
        residuals = jnp.where(counted, (data.y - mean) / jnp.sqrt(variance), jnp.nan)
        log_density = jnp.where(counted.reshape(len(data), -1).any(axis=1), log_density, jnp.nan)
        fields = (
            jnp.where(estimate.status.failed, jnp.nan, leaf)
            for leaf in (mean, variance, log_density, residuals)
        )
        return Predictions(estimate.log_likelihood, estimate.status, *fields, method=method._label)  # type: ignore[misc, arg-type]

    return problem.guarded(compute, data)


def _by_drawing(problem: Problem, key: PRNGKeyArray, n: int) -> OneStep:
    model = without_derivative(
        problem.model, "Only a Kalman filter's `predictions` have a gradient."
    )
    data, past = filter_in_full(problem.but(model=model), key)

    def summary(predicted: Simulation, row: Data, _: PRNGKeyArray) -> tuple[Array, ...]:
        def one(drawn: Simulation) -> tuple[Array, ...]:
            law = model.observation(drawn.states, row.step)
            return *_moments_or_draw(law, drawn.observations), row.log_density(model, drawn.states)

        means, variances, fits = jax.vmap(one)(predicted)
        weights, log_total = normalise(fits)
        variance = variances.mean(axis=0) + means.var(axis=0)
        return means.mean(axis=0), variance, log_total - jnp.log(n), effective_sample_size(weights)

    mean, variance, log_density, ess = _map_predictions(summary, model, data, past, n, key)
    few = Status.first(data.without_padding(ess < min(_FEWEST, n / 2)), Code.WEIGHTS_COLLAPSED)
    status = for_states_alone(past.status).merge(few.noting(~few.ok, Note.FEW_PREDICTIVE_DRAWS))
    if (limits := Limits.of(model, data)) is not None:
        status = status.merge(limits.status)
    return OneStep(Estimate(past.log_likelihood, status), mean, variance, log_density)


def _moments_or_draw(law: Sampler, drawn: Array) -> tuple[Array, Array]:
    try:
        mean, factor = moments(law)
    except (AttributeError, NotImplementedError):
        return drawn.astype(float), jnp.zeros(drawn.shape)
    return mean.reshape(drawn.shape), (factor**2).sum(axis=1).reshape(drawn.shape)


def pit(
    model: Model,
    y: Observations,
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    inputs: Inputs = None,
    times: Times = None,
    n_draws: int = 255,
) -> Float[Array, "time ..."]:
    """Compute each observation's probability integral transform under its one-step prediction.

    Each value is the randomised rank of the observation among `n_draws` predicted ones. If the
    model and the filter are right, a component's values are independent and uniform on (0, 1), for
    counts too. `smcjax.plot.pit` draws their histogram.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value.
        method: the method that filters the data. The default is that of `filter`.
        key: a JAX random key. It is always needed, since the predicted observations are drawn.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        n_draws: how many predicted observations to draw for each row.

    Returns:
        An array of values between 0 and 1, shaped (time, ...). They are NaN where the observation
        is missing or a diffuse start has no prediction for it, and everywhere if the filter fails.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> values = sj.pit(model, [0.3, -0.1, 0.8, 9.0], key=jax.random.key(0))
        >>> (values > 0.99).tolist()  # The last row is far above its prediction.
        [False, False, False, True]
    """
    refuse_panel(y, "pit")
    model, series = read_call(model, y, method, inputs, times)
    check_count("n_draws", n_draws)
    problem = resolve(model, series, method, "pit")
    values, estimate = _ranks(problem, read_key(key, "pit"), int(n_draws))
    problem.reported(estimate)
    return real_rows(values, problem.series)


@jitted
def _ranks(problem: Problem, key: PRNGKeyArray, n: int) -> tuple[Array, Estimate]:
    model = without_derivative(problem.model, "`pit` counts draws, so it has no gradient.")
    data, past = filter_in_full(problem.but(model=model), key)
    model = make_feasible(model)[0]

    def rank(predicted: Simulation, row: Data, key: PRNGKeyArray) -> Array:
        drawn = predicted.observations
        below, tied = (drawn < row.y[None]).sum(axis=0), (drawn == row.y[None]).sum(axis=0)
        value = (below + jax.random.uniform(key, row.y.shape) * (tied + 1)) / (n + 1)
        return jnp.where(row.counted(model) & ~jnp.isnan(drawn).any(axis=0), value, jnp.nan)

    values = _map_predictions(rank, model, data, past, n, key)
    estimate = Estimate(past.log_likelihood, for_states_alone(past.status))
    return jnp.where(past.status.failed, jnp.nan, values), estimate


def _map_predictions(
    summary: Callable[[Simulation, Data, PRNGKeyArray], PyTree],
    model: Model,
    data: Data,
    past: FilterResult,
    n: int,
    key: PRNGKeyArray,
) -> PyTree:
    """For each row, a summary of n draws of its state and observation given the earlier rows.

    The summary's reals are NaN at a row that a diffuse start leaves without a prediction.
    """
    limits = Limits.of(model, data)

    def at(row: Data, first: bool = False) -> PyTree:
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, 1), row.step.index), 3)

        def predict(x: PyTree, key: PRNGKeyArray) -> Simulation:
            law = model.initial(row.step) if first else model.transition(x, row.step)
            return emit(model, law, row.step, key)

        states = None if first else draw_filtered(past, row.step.index - 1, n, keys[0])
        drawn = jax.vmap(predict)(states, jax.random.split(keys[1], n))
        if limits is not None:
            drawn = Simulation(drawn.states, limits.clip(drawn.observations, model, row))
        found = summary(drawn, row, keys[2])
        if "diffuse_rows" not in past.details:
            return found
        # Nothing tells whether a missing row would have gone to determine the start.
        spent, unresolved = take(
            (past.details["diffuse_rows"], past.details["unresolved"]), row.step.index
        )
        blank = spent | (~row.observed.any() & unresolved.any())
        return map_floats(lambda leaf: jnp.where(blank, jnp.nan, leaf), found)

    first = at(data[0], first=True)
    return prepend(first, map_items(at, data[1:])) if len(data) > 1 else take(first, None)
