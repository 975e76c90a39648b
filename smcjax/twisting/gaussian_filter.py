"""Filtering laws from the twist's own Gaussian approximation, for where particles cannot give them.

A part of the state that has no noise, such as a fixed seasonal, is never renewed. A filter that
sees one row at a time soon has one value of it left, while a twisted run hardly resamples.
"""

from typing import Any

import jax.numpy as jnp

from smcjax.core.method import FilterRequest
from smcjax.core.model import Model
from smcjax.core.status import note
from smcjax.gaussian.diffuse import filtered_offsets, marked
from smcjax.gaussian.mode import Landscape
from smcjax.gaussian.summaries import drawn_fields, exact_fields
from smcjax.laws.restated import Restated, with_gaussian_laws
from smcjax.laws.rows import Data
from smcjax.runtime.noise import Noise
from smcjax.twisting.twist import Twist

APPROXIMATE = note(
    "A part of the state has no noise or starts diffuse, so the filtering laws are the twist's "
    "Gaussian approximation. The log-likelihood is not affected."
)


def gaussian_filter(
    model: Model, data: Data, twist: Twist, n: int, noise: Noise, request: FilterRequest
) -> dict[str, Any]:
    """The fields of a `FilterResult`, with n even draws for the particles of each row."""
    landscape = Landscape(with_gaussian_laws(model), data)
    links = landscape.expand(landscape.through(twist.centre)).links
    offsets, covariances, unknown = filtered_offsets(landscape.start(), links, twist.sites)
    moments = twist.centre + offsets, covariances
    fields = drawn_fields(model, data, *moments, request, n, noise)
    if not isinstance(model, Restated) or model.entrywise:
        fields |= exact_fields(model, data, *moments, ())
    fields = marked(fields, unknown, model, data, request)
    return fields | {"ess": jnp.full(len(data), n, float), "resampled": jnp.zeros(len(data), bool)}
