"""Filtering laws from the twist's own Gaussian approximation, for where particles cannot give them.

A part of the state that has no noise, such as a fixed seasonal, is never renewed. A filter that
sees one row at a time soon has one value of it left, while a twisted run hardly resamples.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.method import FilterRequest
from smcjax.core.model import Model
from smcjax.core.status import note
from smcjax.gaussian.chain import forward_moments
from smcjax.gaussian.mode import Landscape
from smcjax.gaussian.quadratic import Quadratic
from smcjax.laws.rows import Data
from smcjax.runtime import linalg
from smcjax.runtime.noise import Noise
from smcjax.runtime.weighted import summarise
from smcjax.twisting.twist import Twist

APPROXIMATE = note(
    "A part of the state has no noise, so the filtering laws are the twist's Gaussian "
    "approximation. The log-likelihood is not affected."
)


def gaussian_filter(
    model: Model, data: Data, twist: Twist, n: int, noise: Noise, request: FilterRequest
) -> dict[str, Any]:
    """The fields of a `FilterResult`, with n even draws for the particles of each row."""
    landscape = Landscape(model, data)
    links = landscape.expand(landscape.through(twist.centre)).links
    curvature = jax.vmap(linalg.clip_to_semidefinite)(twist.sites.curvature)
    offsets, covariances = forward_moments(links, Quadratic(twist.sites.slope, curvature))

    def at_row(row: tuple[Array, Array, Array]) -> dict[str, Any]:
        mean, covariance, index = row
        normals, shape = noise.child(index).antithetic_normal((n, len(mean))), landscape.state_shape
        points = mean[None] + linalg.matmul(normals, linalg.semidefinite_cholesky(covariance).T)
        fields = summarise(jnp.full(n, 1 / n, float), points.reshape(n, *shape), request)
        exact = {"mean": mean, "variance": linalg.diagonal(covariance)}
        fields |= {name: value.reshape(shape) for name, value in exact.items()}
        return fields | {"ess": jnp.array(n, float), "resampled": jnp.array(False)}

    return jax.lax.map(at_row, (twist.centre + offsets, covariances, data.step.index))
