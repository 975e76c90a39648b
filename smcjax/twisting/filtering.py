"""The filtering laws of a twisted method, whose own particles have seen the future.

They come from a second run that sees one row at a time. But a part of the state that has no noise,
such as a fixed seasonal, is never renewed, and that run soon has one value of it left. The twist's
own Gaussian approximation then gives the laws.
"""

import jax.numpy as jnp
from jaxtyping import PyTree

from smcjax.analysis.reparameterisation import Reparameterised
from smcjax.core.method import FilterRequest
from smcjax.core.results import Estimate, FilterResult
from smcjax.core.status import Status
from smcjax.gaussian.diffuse import filtered_offsets, mark_diffuse
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.summaries import drawn_fields, exact_fields
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.twist import Twist

# The least share of that second run's particles that ignore a site which is not exact.
UNTWISTED_SHARE = 0.2


def gaussian_filter(
    exact: LogJoint, twist: Twist, n: int, noise: Noise, request: FilterRequest
) -> dict[str, PyTree]:
    """The fields of a `FilterResult`, with n even draws for the particles of each row."""
    model, data, log_joint = exact.model, exact.data, exact.with_gaussian_states()
    links = log_joint.expand(log_joint.through(twist.centre)).links
    offsets, covariances, unknown = filtered_offsets(log_joint.start(), links, twist.sites)
    moments = twist.centre + offsets, covariances
    fields = drawn_fields(model, data, *moments, request, n, noise)
    if not isinstance(model, Reparameterised) or model.entrywise:
        fields |= exact_fields(model, data, *moments, ())
    fields = mark_diffuse(fields, unknown, model, data, request)
    return fields | {"ess": jnp.full(len(data), n, float), "resampled": jnp.zeros(len(data), bool)}


def combined_result(
    twisted: Estimate, of_laws: Status, fields: dict[str, PyTree], **details: PyTree
) -> FilterResult:
    """The log-likelihood of a twisted run, with filtering laws from elsewhere."""
    status = twisted.status.merge(of_laws)
    fields = fields | {"details": fields.get("details", {}) | details}
    return FilterResult(status.settle(twisted.log_likelihood), status, **fields)
