"""Draws from a filtering law, whichever method found it."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Int, PRNGKeyArray, PyTree

from smcjax.core.method import FilterRequest, Method, VerbRefused
from smcjax.core.results import FilterResult
from smcjax.core.trees import take
from smcjax.laws.rows import Data
from smcjax.panels.table import Panel
from smcjax.particle.resampling import categorical
from smcjax.runtime.numerics import linalg
from smcjax.runtime.random.noise import Noise
from smcjax.verbs.problem import Problem


def refuse_panel(y: object, verb: str) -> None:
    """Raise if a verb that serves one series was given a `Panel`."""
    if isinstance(y, Panel):
        raise TypeError(f"{verb} serves one series, not a Panel. Pass the rows of one group.")


def whole_law(method: Method | None) -> FilterRequest:
    """The request after which a result holds each step's law in full."""
    return FilterRequest((), None, method is None or not method._gaussian_laws, True)


def filter_in_full(problem: Problem, key: PRNGKeyArray) -> tuple[Data, FilterResult]:
    """The matched data, and a filter's result that holds enough to draw from each step's law."""
    return problem.data(key), problem.cross_checked(problem.run(key, whole_law(problem.method)))


def draw_filtered(
    result: FilterResult, row: Int[ArrayLike, ""], n: int, key: PRNGKeyArray
) -> PyTree:
    """n independent states from the law at `row`."""
    noise = Noise.from_key(key)
    if result.log_weights is not None:
        weights = jax.nn.softmax(jax.lax.stop_gradient(result.log_weights[row]))
        return take(take(result.particles, row), categorical(weights, noise.uniform((n,))))
    if result.covariance is None:
        raise VerbRefused("This method gives no particles to draw from.")
    mean, factor = result.mean[row], linalg.semidefinite_cholesky(result.covariance[row])
    offsets = linalg.matmul(noise.normal((n, mean.size)), factor.T)
    return jnp.expand_dims(mean, 0) + offsets.reshape(n, *mean.shape)
