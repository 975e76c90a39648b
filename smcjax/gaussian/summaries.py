"""Results from Gaussian moments, in the user's own states."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.laws.forms import has_fixed_part
from smcjax.laws.restated import Restated, shown
from smcjax.laws.rows import Data, example_state
from smcjax.runtime import linalg
from smcjax.runtime.memory import check_memory, size_in_bytes
from smcjax.runtime.noise import Noise
from smcjax.runtime.weighted import summarise

Means = Float[Array, "time d"]
Covariances = Float[Array, "time d d"]
_N_DRAWS, _N_NODES = 1024, 32


def gaussian_fields(
    model: Model, data: Data, mean: Means, covariance: Covariances, request: FilterRequest
) -> dict[str, Any]:
    """The fields of a result. What has no formula comes from a fixed set of even draws."""
    restated, fields = isinstance(model, Restated) and model.moves_states, {}
    if request._whole_law and restated:
        request = dataclasses.replace(request, particles=True)
    exact = not isinstance(model, Restated) or model.entrywise
    if request.particles or request.expectation is not None or not exact:
        noise = Noise(jnp.zeros(2, jnp.uint32))
        fields = drawn_fields(model, data, mean, covariance, request, _N_DRAWS, noise)
    if exact:
        fields |= exact_fields(model, data, mean, covariance, request.levels)
    return fields | {"levels": request.levels} | ({} if restated else {"covariance": covariance})


def exact_fields(
    model: Model, data: Data, mean: Means, covariance: Covariances, levels: tuple[float, ...]
) -> dict[str, Any]:
    """Moments and quantiles, if each of the user's entries is a function of one Gaussian entry."""
    shape = example_state(model, data[0].step).shape
    variance = jnp.diagonal(covariance, axis1=1, axis2=2).reshape(-1, *shape)
    mean = mean.reshape(-1, *shape)
    sd = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))

    def at(scores: Any) -> Any:
        points = mean[:, None] + jnp.reshape(scores, (1, -1, *[1] * len(shape))) * sd[:, None]
        return (
            jax.vmap(jax.vmap(model.user_state))(points) if isinstance(model, Restated) else points
        )

    if not isinstance(model, Restated):
        quantiles = {"quantiles": at(ndtri(jnp.array(levels)))} if levels else {}
        return {"mean": mean, "variance": variance} | quantiles
    nodes, weights = np.polynomial.hermite_e.hermegauss(_N_NODES)
    shares = jnp.asarray(weights / weights.sum(), float)
    fields = jax.vmap(lambda x: summarise(shares, x, FilterRequest()))(
        at(jnp.asarray(nodes, float))
    )
    if levels:
        scores = ndtri(jnp.array(levels))

        def ordered(own: Array, mirrored: Array) -> Array:
            # A transform may reverse the order.
            upper = (scores > 0).reshape(1, -1, *[1] * (own.ndim - 2))
            return jnp.where(upper, jnp.maximum(own, mirrored), jnp.minimum(own, mirrored))

        fields["quantiles"] = jax.tree.map(ordered, at(scores), at(-scores))
    return fields


def drawn_fields(
    model: Model,
    data: Data,
    mean: Means,
    covariance: Covariances,
    request: FilterRequest,
    n: int,
    noise: Noise,
) -> dict[str, Any]:
    """The fields that n equally weighted draws from each row's Gaussian give."""
    shape = example_state(model, data[0].step).shape

    def at_row(inputs: tuple[Array, Array, Data]) -> dict[str, Any]:
        mean, covariance, row = inputs
        own = noise.child(row.step.index)
        normals = own.antithetic_normal((n, len(mean)))
        points = mean[None] + linalg.matmul(normals, linalg.semidefinite_cholesky(covariance).T)
        states, scores = shown(model, points.reshape(n, *shape), row, own)
        return summarise(jax.nn.softmax(jnp.zeros(n) + scores), states, request)

    return jax.lax.map(at_row, (mean, covariance, data[:]))


def as_paths(model: Model, data: Data, states: Float[Array, "time n d"], noise: Noise) -> Any:
    """The user's states, behind the axes (path, time)."""
    check_memory(size_in_bytes(states), f"{states.shape[1]:,} paths", "Lower `n_paths`.")
    states = states.reshape(*states.shape[:2], *example_state(model, data[0].step).shape)

    def at_row(points: Array, row: Data) -> Any:
        return shown(model, points, row, noise.substream(13).child(row.step.index))[0]

    return jax.vmap(at_row, out_axes=1)(states, data[:])


def check_request(method: Method, model: Model, data: Data, request: FilterRequest) -> None:
    """Where the default was once a particle method, programs may ask it for particles."""
    step = data[0].step
    if not (request.particles or request.expectation is not None) or isinstance(model, Restated):
        return
    laws = model.initial(step), model.transition(example_state(model, step), step)
    if not any(map(has_fixed_part, laws)):
        raise ValueError(
            f"{type(method).__name__} has no particles to store or to average over. Use its mean "
            "and covariance, or a particle method such as Bootstrap."
        )
