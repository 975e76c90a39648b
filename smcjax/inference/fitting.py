"""Maximum likelihood."""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from smcjax.core import linalg
from smcjax.core.method import Method, check_count
from smcjax.core.model import Model
from smcjax.core.parameters import Coordinates
from smcjax.core.reading import Series
from smcjax.inference.lbfgs import minimise
from smcjax.verbs.checks import check_values, guarded, prepare, read_call


class FitResult(eqx.Module):
    """The fitted model. `converged` means a strict maximum within 0.05 standard errors."""

    model: Model
    log_likelihood: Float[Array, ""]
    standard_errors: dict[str, PyTree]
    converged: Bool[Array, ""]


def fit(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
    fixed: Collection[str] = (),
    max_steps: int = 200,
) -> FitResult:
    """Maximise the likelihood over the model's parameters, starting from their values.

    The key is held fixed and resampling is switched off, so that the objective is smooth.

    Args:
        fixed: names of parameters to leave as they are.
        max_steps: the most L-BFGS steps to take.
    """
    model, series = read_call(model, y, method, inputs, times)
    check_count("max_steps", max_steps)
    check_values(model, series)
    return _fit(Coordinates(model, fixed), series, method, key, max_steps)


@eqx.filter_jit
def _fit(
    coordinates: Coordinates, series: Series, method: Method | None, key: Any, max_steps: int
) -> FitResult:
    data, method = prepare(coordinates.template, series, method, key, "fit")
    continuous = method.continuous_form()
    if continuous is None:
        raise ValueError(
            f"fit needs a likelihood that is smooth for a fixed key, and that of "
            f"{type(method).__name__} is not. Use Twisted, Laplace, Kalman or Grid."
        )

    @jax.jit
    def loss(position: Array) -> Array:
        model = coordinates.model(position)
        return -guarded(
            lambda m: continuous.log_likelihood(m, data, key), model, data
        ).log_likelihood

    best = minimise(loss, coordinates.start(), max_steps)

    size = len(best)
    gaps = jnp.finfo(best.dtype).eps ** 0.25 * jnp.maximum(jnp.abs(best), 1)
    around = best[None] + jnp.vstack([jnp.zeros((1, size)), jnp.diag(gaps), -jnp.diag(gaps)])
    values, slopes = jax.lax.map(jax.value_and_grad(loss), around)
    hessian = linalg.symmetrise((slopes[1 : size + 1] - slopes[size + 1 :]) / (2 * gaps[:, None]))
    root = linalg.cholesky(hessian)
    remaining = linalg.solve_lower(root, slopes[0])

    jacobian = jax.jacfwd(lambda position: ravel_pytree(coordinates.values(position))[0])(best)
    errors = jnp.linalg.norm(linalg.solve_lower(root, jacobian.T), axis=0)
    return FitResult(
        coordinates.model(best),
        -values[0],
        ravel_pytree(coordinates.values(best))[1](errors),
        jnp.isfinite(values[0]) & (jnp.linalg.norm(remaining) < 0.05),
    )
