"""Draws from a filtering law, whichever method found it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.core.results import FilterResult, Simulation
from smcjax.core.trees import map_floats, prepend, take
from smcjax.data.reading import Series
from smcjax.gaussian.kalman import ExtendedKalman
from smcjax.gaussian.laplace import Laplace
from smcjax.laws.rows import Data
from smcjax.panels import Panel
from smcjax.particle.resampling import categorical
from smcjax.runtime import linalg
from smcjax.runtime.noise import Noise
from smcjax.verbs.checks import prepare
from smcjax.verbs.filtering import compute
from smcjax.verbs.review import reviewed
from smcjax.verbs.simulation import emit


def refuse_panel(y: Any, verb: str) -> None:
    """Raise if a verb that serves one series was given a `Panel`."""
    if isinstance(y, Panel):
        raise TypeError(f"{verb} serves one series, not a Panel. Pass the rows of one group.")


def whole_law(method: Method | None) -> FilterRequest:
    """The request after which a result holds each step's law in full."""
    return FilterRequest((), None, not isinstance(method, ExtendedKalman | Laplace), True)


def filter_in_full(
    model: Model, series: Series, method: Method | None, key: PRNGKeyArray
) -> tuple[Data, FilterResult]:
    """The matched data, and a filter's result that holds enough to draw from each step's law."""
    data, method = prepare(model, series, method, key, "filter")
    result = compute("filter", model, series, method, key, whole_law(method))
    return data, reviewed(result, model, series, method, "filter")


def draw_filtered(result: FilterResult, row: Any, n: int, key: PRNGKeyArray) -> PyTree:
    """n independent states from the law at `row`."""
    noise = Noise.from_key(key)
    if result.log_weights is not None:
        weights = jax.nn.softmax(jax.lax.stop_gradient(result.log_weights[row]))
        return take(take(result.particles, row), categorical(weights, noise.uniform((n,))))
    if result.covariance is None:
        raise TypeError(
            "This method gives no particles to draw from. Use Bootstrap or method=None."
        )
    mean, factor = result.mean[row], linalg.semidefinite_cholesky(result.covariance[row])
    offsets = linalg.matmul(noise.normal((n, mean.size)), factor.T)
    return jnp.expand_dims(mean, 0) + offsets.reshape(n, *mean.shape)


def map_predictions(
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

    def at(row: Data, first: bool = False) -> PyTree:
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, 1), row.step.index), 3)

        def predict(x: Any, key: PRNGKeyArray) -> Simulation:
            law = model.initial(row.step) if first else model.transition(x, row.step)
            return emit(model, law, row.step, key)

        states = None if first else draw_filtered(past, row.step.index - 1, n, keys[0])
        found = summary(jax.vmap(predict)(states, jax.random.split(keys[1], n)), row, keys[2])
        if "diffuse_rows" not in past.details:
            return found
        # Nothing tells whether a missing row would have gone to determine the start.
        spent, unresolved = take(
            (past.details["diffuse_rows"], past.details["unresolved"]), row.step.index
        )
        blank = spent | (~row.observed.any() & unresolved.any())
        return map_floats(lambda leaf: jnp.where(blank, jnp.nan, leaf), found)

    first = at(data[0], first=True)
    return prepend(first, jax.lax.map(at, data[1:])) if len(data) > 1 else take(first, None)
