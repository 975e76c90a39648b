"""Results from Gaussian moments."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from smcjax.core.method import FilterRequest, Method
from smcjax.runtime.memory import check_memory, size_in_bytes


def gaussian_fields(
    mean: Float[Array, "time d"],
    covariance: Float[Array, "time d d"],
    shape: tuple[int, ...],
    levels: tuple[float, ...],
) -> dict[str, Any]:
    """The fields of a result, for states of the given shape."""
    variance = jnp.diagonal(covariance, axis1=1, axis2=2).reshape(-1, *shape)
    mean = mean.reshape(-1, *shape)
    fields = {"mean": mean, "variance": variance, "covariance": covariance, "levels": levels}
    if levels:
        scores = ndtri(jnp.array(levels)).reshape(1, -1, *[1] * len(shape))
        fields["quantiles"] = mean[:, None] + scores * jnp.sqrt(variance)[:, None]
    return fields


def as_paths(
    states: Float[Array, "time n d"], shape: tuple[int, ...]
) -> Float[Array, "n time ..."]:
    check_memory(size_in_bytes(states), f"{states.shape[1]:,} paths", "Lower `n_paths`.")
    return jnp.swapaxes(states, 0, 1).reshape(states.shape[1], len(states), *shape)


def check_request(method: Method, request: FilterRequest) -> None:
    if request.particles or request.expectation is not None:
        raise ValueError(
            f"{type(method).__name__} has no particles to store or to average over. Use its mean "
            "and covariance, or a particle method such as Bootstrap."
        )
