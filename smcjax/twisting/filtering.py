"""The filtering laws of a twisted method, whose own particles have seen the future.

They come from a second run that sees one row at a time. But that run soon has few values left of a
fixed or slow part of the state, and many states thin it out. The twist's own Gaussian approximation
then gives the laws.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.analysis.reparameterisation import Reparameterised
from smcjax.core.method import FilterRequest
from smcjax.core.notes import Note
from smcjax.core.results import Estimate, FilterResult
from smcjax.core.status import Status, is_collapse
from smcjax.gaussian.diffuse import filtered_offsets, mark_diffuse
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.summaries import drawn_fields, exact_fields
from smcjax.laws.rows import Data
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
    return fields | {
        "ess": jnp.full(len(data), jnp.nan, float),
        "resampled": jnp.zeros(len(data), bool),
    }


def disagreement(one: dict[str, PyTree], other: dict[str, PyTree], data: Data) -> Float[Array, ""]:
    """The root mean square gap between two filters' means, in their standard deviations."""

    def table(tree: PyTree) -> Float[Array, "time entry"]:
        return jnp.hstack([leaf.reshape(len(data), -1) for leaf in jax.tree.leaves(tree)])

    means, variances = ([table(own[name]) for own in (one, other)] for name in ("mean", "variance"))
    # An entry that is known exactly differs by rounding alone.
    floor = (1e3 * jnp.finfo(means[0].dtype).eps * means[0]) ** 2
    squares = (means[0] - means[1]) ** 2 / (sum(variances) / 2 + floor)
    total = data.without_padding(jnp.nan_to_num(squares).mean(axis=1)).sum()
    return jax.lax.stop_gradient(jnp.sqrt(total / data.n_rows))


def combined_result(
    twisted: Estimate, of_laws: Status, fields: dict[str, PyTree], **details: PyTree
) -> FilterResult:
    """The log-likelihood of a twisted run, with filtering laws from elsewhere."""
    status = twisted.status.merge(of_laws)
    one_alone = is_collapse(status.code) & (twisted.status.ok | of_laws.ok) & (status._note == 0)
    status = status.noting(one_alone, jnp.where(of_laws.ok, Note.LIKELIHOOD_ONLY, Note.STATES_ONLY))
    fields = fields | {"details": fields.get("details", {}) | details}
    return FilterResult(status.settle(twisted.log_likelihood), status, **fields)
