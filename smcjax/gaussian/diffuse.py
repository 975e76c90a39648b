"""What a diffuse start asks of the Gaussian chain and of results."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.analysis.reparameterisation import Reparameterised
from smcjax.core.method import FilterRequest
from smcjax.core.model import Model
from smcjax.core.notes import Note
from smcjax.core.status import Code, Status
from smcjax.core.trees import prepend
from smcjax.distributions.normal import Diffuse, Gaussian
from smcjax.gaussian import square_root
from smcjax.gaussian.chain import Link, Posterior, Staged, forward_moments, scan_forward
from smcjax.gaussian.diffuse_information import DiffuseInformation, Resolved
from smcjax.gaussian.quadratic import Quadratic
from smcjax.gaussian.square_root import Belief, Linearised
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

# The wide Gaussian is flat to 1e-6 if the posterior is this many times narrower.
_NARROWER = 1e3


class Unknown(NamedTuple):
    """What a filter could not yet know.

    Attributes:
        entries: those of each row's state that are still diffuse.
        rows: those whose observation went to determine the start, and so had no prediction.
    """

    entries: Bool[Array, "time d"]
    rows: Bool[Array, " time"]


def filtered_moments(
    beliefs: Belief, before: DiffuseInformation | None, rows: DiffuseInformation | None
) -> tuple[Float[Array, "time d"], Float[Array, "time d d"], Unknown | None]:
    """Each row's mean and the finite part of its covariance. The information is None if proper."""
    unknown, d = None, beliefs.mean.shape[1]
    if before is not None and rows is not None:
        starts = jax.vmap(DiffuseInformation.resolved)(before.running(rows))
        left = jax.vmap(lambda start: start.n_free)(starts)
        entries = jax.vmap(Resolved.undetermined)(starts, beliefs.factor[:, :, d:])
        unknown = Unknown(entries, left < prepend(before.resolved().n_free, left[:-1]))
        beliefs = jax.vmap(square_root.given)(beliefs, starts)
    return beliefs.mean, jax.vmap(linalg.gram)(beliefs.factor), unknown


def mark_diffuse(
    fields: dict[str, PyTree],
    unknown: Unknown | None,
    model: Model,
    data: Data,
    request: FilterRequest,
) -> dict[str, PyTree]:
    """The fields of a result, with an infinite variance for what is still diffuse."""
    if unknown is None:
        return fields
    fields = fields | {"details": {"unresolved": unknown.entries, "diffuse_rows": unknown.rows}}
    # The finite part is the right law of whatever the data have determined, so draws come from it.
    if request._whole_law:
        return fields

    def blank_rows(leaf: Array) -> Array:
        return jnp.where(
            unknown.entries.any(axis=1).reshape(-1, *[1] * (leaf.ndim - 1)), jnp.nan, leaf
        )

    drawn = ["expectation", "particles"]
    if isinstance(model, Reparameterised) and model.moves_states:
        drawn += ["mean", "variance", "quantiles"]
    else:
        entries = unknown.entries.reshape(-1, *example_state(model, data[0].step).shape)
        fields["variance"] = jnp.where(entries, jnp.inf, fields["variance"])
        if request.levels:
            ends = np.where(np.array(request.levels) < 0.5, -np.inf, np.inf)
            ends = ends.reshape(1, -1, *[1] * (entries.ndim - 1))
            fields["quantiles"] = jnp.where(entries[:, None], ends, fields["quantiles"])
    if "covariance" in fields:
        fields["covariance"] = jnp.where(
            jax.vmap(jnp.diag)(unknown.entries), jnp.inf, fields["covariance"]
        )
    return fields | {
        name: jax.tree.map(blank_rows, fields[name]) for name in drawn if name in fields
    }


def filtered_offsets(
    start: Gaussian, links: Staged[Link], sites: Quadratic
) -> tuple[Float[Array, "time d"], Float[Array, "time d d"], Unknown | None]:
    """The moments of each offset given the sites up to its step, which need not be concave.

    A filter works with variances, and would lose all its digits to the wide Gaussian. So under a
    diffuse `start` each site goes through the exact filter, as an observation with unit noise.
    """
    if not isinstance(start, Diffuse):
        curvature = jax.vmap(linalg.clip_to_semidefinite)(sites.curvature)
        return *forward_moments(links, Quadratic(sites.slope, curvature)), None

    def step(
        belief: Belief | None, link: Link, site: Quadratic
    ) -> tuple[Belief, tuple[Belief, DiffuseInformation]]:
        if belief is None:
            state = square_root.opening(start)._replace(mean=link.offset)
        else:
            mean = link.offset + matmul(link.matrix, belief.mean)
            state = Linearised(mean, matmul(link.matrix, belief.factor), link.factor)
        belief = square_root.predict(state)[0]
        root, values, counted = site.as_observations(linalg.diagonal(site.curvature))
        row = Data(values, counted, None)  # type: ignore[arg-type]
        seen = Linearised(
            matmul(belief.mean, root), matmul(root.T, belief.factor), jnp.eye(len(root))
        )
        belief, _, (_, information) = square_root.update(belief, seen, row)
        return belief, (belief, information)

    beliefs, information = scan_forward(step, None, links, Staged.split(sites)).join()
    return filtered_moments(beliefs, DiffuseInformation.none(sum(start.flat)), information)


def judge_start(start: Gaussian, posterior: Posterior, converged: Bool[Array, ""]) -> Status:
    """A failure unless the posterior is far narrower than the wide Gaussian, in every direction."""
    if not isinstance(start, Diffuse):
        return Status.success()
    first, flat = posterior.feedback.first, np.flatnonzero(start.flat)
    pivots = linalg.diagonal(first.tilt.root)[flat]
    sizes = jnp.abs(first.tilt.root[flat]).max(axis=1)
    # Where covariates are collinear, a pivot is what rounding has left.
    firm = pivots > jnp.maximum(_NARROWER, 8 * jnp.finfo(sizes.dtype).eps ** 0.5 * sizes)
    determined = converged & firm.all() & (jnp.abs(first.shift[flat]) < 1 / _NARROWER).all()
    return Status.when(~determined, Code.NO_MODE, note=Note.START_UNDETERMINED)
