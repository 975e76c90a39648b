"""`pit`: a check of the one-step predictions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.parameters import make_feasible
from smcjax.core.results import Simulation
from smcjax.core.status import Status
from smcjax.core.trees import without_derivative
from smcjax.data.options import check_count
from smcjax.data.reading import Series
from smcjax.laws.rows import Data
from smcjax.online.laws import filter_in_full, map_predictions, refuse_panel
from smcjax.particle.collapse import for_states_alone
from smcjax.verbs.checks import read_call, read_key, report


def pit(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    times: Any = None,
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
    values, status = _ranks(model, series, method, read_key(key, "pit"), int(n_draws))
    report(status, model, series)
    return values


@eqx.filter_jit
def _ranks(
    model: Model, series: Series, method: Method | None, key: PRNGKeyArray, n: int
) -> tuple[Array, Status]:
    model = without_derivative(model, "`pit` counts draws, so it has no gradient.")
    data, past = filter_in_full(model, series, method, key)
    model = make_feasible(model)[0]

    def rank(predicted: Simulation, row: Data, key: PRNGKeyArray) -> Array:
        drawn = predicted.observations
        below, tied = (drawn < row.y[None]).sum(axis=0), (drawn == row.y[None]).sum(axis=0)
        value = (below + jax.random.uniform(key, row.y.shape) * (tied + 1)) / (n + 1)
        return jnp.where(row.counted(model) & ~jnp.isnan(drawn).any(axis=0), value, jnp.nan)

    values = map_predictions(rank, model, data, past, n, key)
    return jnp.where(past.status.failed, jnp.nan, values), for_states_alone(past.status)
