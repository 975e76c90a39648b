"""`predictions`: the law of each observation given the earlier ones."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.results import Estimate, RowLabels, Simulation
from smcjax.core.status import Code, Status, note
from smcjax.core.trees import without_derivative
from smcjax.data.options import check_count
from smcjax.data.reading import Series, read_index
from smcjax.data.tables import series_names
from smcjax.gaussian.kalman import ExtendedKalman, Kalman
from smcjax.laws.moments import moments
from smcjax.laws.rows import Data
from smcjax.laws.structure import structure
from smcjax.online.laws import filter_in_full, map_predictions, refuse_panel
from smcjax.particle.collapse import for_states_alone
from smcjax.runtime.programs import program
from smcjax.runtime.weighted import effective_sample_size, normalise
from smcjax.verbs.checks import guarded, prepare, read_call, read_key, report
from smcjax.verbs.labels import declared

_FEWEST = 3.0
_FEW_DRAWS = note(
    "Here it is the draws behind that row's `log_density` that are few. Raise `n_draws`."
)


class Predictions(Estimate):
    """The prediction of each observation from the earlier rows, as `predictions` returns it.

    Predictions that a diffuse start leaves undefined are NaN.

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
    labels: RowLabels | None = eqx.field(static=True, default=None)

    @property
    def index(self) -> Any:
        """The pandas index of the data, or None."""
        return None if self.labels is None else self.labels.index

    def to_pandas(self) -> Any:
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
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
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
    model, series = read_call(model, y, method, inputs, times)
    check_count("n_draws", n_draws)
    result = _predict(model, series, method, key, int(n_draws))
    report(result.status, model, series)
    index, names = read_index(y), declared(model, "observation") or series_names(y)
    labels = None if index is None else RowLabels(index)
    return dataclasses.replace(result, series_names=names, labels=labels)


@program
def _predict(model: Model, series: Series, method: Method | None, key: Any, n: int) -> Predictions:
    data, method = prepare(model, series, method, key, "filter")
    transformed = isinstance(method, Kalman) and not structure(model, data).linear_gaussian

    def compute(feasible: Model) -> Predictions:
        if isinstance(method, ExtendedKalman) and not transformed:
            estimate, (mean, variance, log_density) = method._one_step(feasible, data)
        else:
            found = _by_drawing(feasible, series, method, read_key(key, "predictions"), n)
            estimate, (mean, variance, log_density) = found
        counted = jax.vmap(lambda row: row.counted(feasible))(data[:])
        residuals = jnp.where(counted, (data.y - mean) / jnp.sqrt(variance), jnp.nan)
        log_density = jnp.where(counted.reshape(len(data), -1).any(axis=1), log_density, jnp.nan)
        fields = (
            jnp.where(estimate.status.failed, jnp.nan, leaf)
            for leaf in (mean, variance, log_density, residuals)
        )
        return Predictions(estimate.log_likelihood, estimate.status, *fields, method=method._label)  # type: ignore[misc, arg-type]

    return guarded(compute, model, data)


def _by_drawing(
    model: Model, series: Series, method: Method, key: PRNGKeyArray, n: int
) -> tuple[Estimate, tuple[Array, ...]]:
    model = without_derivative(model, "Only a Kalman filter's `predictions` have a gradient.")
    data, past = filter_in_full(model, series, method, key)

    def summary(predicted: Simulation, row: Data, _: PRNGKeyArray) -> tuple[Array, ...]:
        def one(drawn: Simulation) -> tuple[Array, ...]:
            law = model.observation(drawn.states, row.step)
            return *_moments_or_draw(law, drawn.observations), row.log_density(model, drawn.states)

        means, variances, fits = jax.vmap(one)(predicted)
        weights, log_total = normalise(fits)
        variance = variances.mean(axis=0) + means.var(axis=0)
        return means.mean(axis=0), variance, log_total - jnp.log(n), effective_sample_size(weights)

    *fields, ess = map_predictions(summary, model, data, past, n, key)
    few = Status.first(ess < min(_FEWEST, n / 2), Code.WEIGHTS_COLLAPSED)
    status = for_states_alone(past.status).merge(few.noting(~few.ok, _FEW_DRAWS))
    return Estimate(past.log_likelihood, status), tuple(fields)


def _moments_or_draw(law: Any, drawn: Array) -> tuple[Array, Array]:
    try:
        mean, factor = moments(law)
    except (AttributeError, NotImplementedError):
        return drawn.astype(float), jnp.zeros(drawn.shape)
    return mean.reshape(drawn.shape), (factor**2).sum(axis=1).reshape(drawn.shape)
