"""Results from Gaussian moments, in the user's own states."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from smcjax.analysis.reparameterisation import Reparameterised, shown
from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.laws.properties import has_fixed_part
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.compile.memory import check_memory, size_in_bytes
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.weighted import summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

Means = Float[Array, "time d"]
Covariances = Float[Array, "time d d"]
_N_DRAWS, _N_NODES = 1024, 32


def gaussian_fields(
    model: Model, data: Data, mean: Means, covariance: Covariances, request: FilterRequest
) -> dict[str, PyTree]:
    """The fields of a result. What has no formula comes from a fixed set of even draws."""
    reparameterised, fields = isinstance(model, Reparameterised) and model.moves_states, {}
    if request._whole_law and reparameterised:
        request = dataclasses.replace(request, particles=True)
    exact = not isinstance(model, Reparameterised) or model.entrywise
    if request.particles or request.expectation is not None or not exact:
        noise = Noise(jnp.zeros(2, jnp.uint32))
        fields = drawn_fields(model, data, mean, covariance, request, _N_DRAWS, noise)
    if exact:
        fields |= exact_fields(model, data, mean, covariance, request.levels)
    fields["levels"] = request.levels
    return fields if reparameterised else fields | {"covariance": covariance}


def exact_fields(
    model: Model, data: Data, mean: Means, covariance: Covariances, levels: tuple[float, ...]
) -> dict[str, PyTree]:
    """Moments and quantiles, if each of the user's entries is a function of one Gaussian entry."""
    shape = example_state(model, data[0].step).shape
    variance = jnp.diagonal(covariance, axis1=1, axis2=2).reshape(-1, *shape)
    mean = mean.reshape(-1, *shape)
    if not isinstance(model, Reparameterised):
        quantiles = {"quantiles": normal_quantiles(mean, variance, levels)} if levels else {}
        return {"mean": mean, "variance": variance} | quantiles

    def at(scores: Array) -> PyTree:
        return jax.vmap(jax.vmap(model.user_state))(_at_scores(mean, variance, scores))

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


def normal_quantiles(
    mean: Float[Array, "time *shape"],
    variance: Float[Array, "time *shape"],
    levels: tuple[float, ...],
) -> Float[Array, "time level *shape"]:
    """Those of each entry."""
    return _at_scores(mean, variance, ndtri(jnp.array(levels)))


def _at_scores(
    mean: Array, variance: Array, scores: Float[Array, " n"]
) -> Float[Array, "time n ..."]:
    sd = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return mean[:, None] + scores.reshape(1, -1, *[1] * (mean.ndim - 1)) * sd[:, None]


def drawn_fields(
    model: Model,
    data: Data,
    mean: Means,
    covariance: Covariances,
    request: FilterRequest,
    n: int,
    noise: Noise,
) -> dict[str, PyTree]:
    """The fields that n equally weighted draws from each row's Gaussian give."""
    shape = example_state(model, data[0].step).shape

    def at_row(inputs: tuple[Array, Array, Data]) -> dict[str, PyTree]:
        mean, covariance, row = inputs
        own = noise.child(row.step.index)
        normals = own.antithetic_normal((n, len(mean)))
        points = mean[None] + linalg.matmul(normals, linalg.semidefinite_cholesky(covariance).T)
        states, scores = shown(model, points.reshape(n, *shape), row, own)
        return summarise(jax.nn.softmax(jnp.zeros(n) + scores), states, request)

    return map_items(at_row, (mean, covariance, data[:]))


def as_paths(model: Model, data: Data, states: Float[Array, "time n d"], noise: Noise) -> PyTree:
    """The user's states, behind the axes (path, time)."""
    check_memory(size_in_bytes(states), f"{states.shape[1]:,} paths", "Lower `n_paths`.")
    states = states.reshape(*states.shape[:2], *example_state(model, data[0].step).shape)

    def at_row(points: Array, row: Data) -> PyTree:
        own = noise.substream(streams.SHOWN_STATES).child(row.step.index)
        return shown(model, points, row, own)[0]

    return jax.vmap(at_row, out_axes=1)(states, data[:])


def check_request(method: Method, model: Model, data: Data, request: FilterRequest) -> None:
    """Refuse to give particles, except for a model whose default was once a particle method."""
    step, wanted = data[0].step, request.particles or request.expectation is not None
    if not wanted or isinstance(model, Reparameterised):
        return
    laws = model.initial(step), model.transition(example_state(model, step), step)
    if not any(map(has_fixed_part, laws)):
        raise ValueError(
            f"{method._name} has no particles to store or to average over. Use its mean "
            "and covariance, or a particle method such as Bootstrap."
        )
