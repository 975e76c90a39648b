"""Draws from a filtering law, whichever method found it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.core.results import FilterResult
from smcjax.core.trees import take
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


def refuse_panel(y: Any, verb: str) -> None:
    if isinstance(y, Panel):
        raise TypeError(f"{verb} serves one series, not a Panel. Pass the rows of one group.")


def whole_law(method: Method | None) -> FilterRequest:
    """The request after which a result holds each step's law in full."""
    return FilterRequest((), None, not isinstance(method, ExtendedKalman | Laplace), True)


def filter_in_full(
    model: Model, series: Series, method: Method | None, key: PRNGKeyArray
) -> tuple[Data, FilterResult]:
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
