"""Detect a log posterior that rises for ever along a diffuse direction, as on counts of only 0.

Its slope and curvature vanish together there, so Newton's decrement becomes small although the
steps do not. The integral over the flat prior is infinite.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from smcjax.core.notes import argument_note
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach
from smcjax.distributions.normal import Diffuse
from smcjax.gaussian.chain import Posterior
from smcjax.gaussian.mode import LogJoint, Path
from smcjax.gaussian.quadratic import Quadratic

# In an exponential tail a step leaves 1/e of a site, in a Cauchy tail under 1/2, and at a mode all.
_SHARE_LEFT = 2 / 3


def check_bounded(
    log_joint: LogJoint,
    mode: Path,
    sites: Quadratic,
    posterior: Posterior,
    converged: Bool[Array, ""],
) -> Status:
    """`NO_MODE` at the first row whose site would fade under one more Newton step."""
    if not isinstance(log_joint.start(), Diffuse) or log_joint.form.observation.linear_gaussian:
        return Status.success()
    log_joint, mode, sites, posterior = detach((log_joint, mode, sites, posterior))
    further = log_joint.step_towards(mode, posterior).states
    fading = converged
    for old, new in zip(sites, jax.vmap(log_joint.site)(further, log_joint.data), strict=True):
        before, after = (jnp.abs(part).reshape(len(part), -1).sum(axis=1) for part in (old, new))
        fading &= after < _SHARE_LEFT * before
    moves = jnp.abs(further - mode.states).max(axis=0)
    # A season's lags move as far as the season itself, which comes first.
    note = _notes(log_joint, len(moves))[jnp.argmax(moves > 0.9 * moves.max())]
    return Status.first(fading, Code.NO_MODE).noting(fading.any(), note)


def _notes(log_joint: LogJoint, size: int) -> Array:
    names = getattr(log_joint.model._as_written(), "state_names", None) or ()
    labels = [f"`{name}`" for name in names] if len(names) == size else ["the state"] * size
    faults = (
        f"{label} is diffuse and the data do not bound it, so the likelihood is infinite. Look for "
        "a series, a season or a covariate's rows with only zeros or only successes. Give a proper "
        "start, as Structural(initial_sd=...)"
        for label in labels
    )
    return jnp.array([argument_note("initial", fault) for fault in faults], jnp.int32)
