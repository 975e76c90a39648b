"""Diagnose weight degeneracy and sample impoverishment.

No rule on weights alone can part good runs from bad: a step with five effective particles costs a
tenth of a nat in one model, and the track in another. So there are two levels. Collapse is a
caution. Milder degeneracy is not, but asks for a cross-check (see `check_filters`).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.analysis.structure import structure
from smcjax.core.model import Model, Step
from smcjax.core.notes import Note
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach, namespace, select, take
from smcjax.laws.draws import sample
from smcjax.laws.properties import exact_value, scale_and_shape
from smcjax.laws.rows import Data
from smcjax.laws.shapes import widened
from smcjax.validation.visited_laws import Unrelated, Visits

_FEWEST = 2.0
# A small population has few effective members by chance, and without harm.
_LEAST_SHARE = 0.02
# A run's variance is two or three times the sum of its steps', so here errors of 3 nats begin.
# The sum is about many steps together, so each one's part in it is capped.
_MOST_VARIANCE, _STEP_VARIANCE = 0.75, 0.1
_CROSS_CHECK_SHARE = 1 / 16


def check_weights(
    ess: Float[Array, " time"], n: int, renewed: Bool[Array, " time"] | bool = True
) -> Status:
    """The status that n weights imply. `renewed` marks the steps after which they start afresh."""
    ess = jnp.where(ess > 0, jax.lax.stop_gradient(ess), n)
    collapsed = ess < min(_FEWEST, 1 + _LEAST_SHARE * (n - 1)) - 1e-3
    worst = jnp.argmin(ess)
    noisy = (
        jnp.where(renewed, jnp.minimum(1 / ess - 1 / n, _STEP_VARIANCE), 0).sum() > _MOST_VARIANCE
    )
    status = Status.first(collapsed, Code.WEIGHTS_COLLAPSED)
    status = status.merge(Status.when(noisy, Code.WEIGHTS_COLLAPSED, worst, Note.ERRORS_ADD_UP))
    # Two steps that favour the same few particles act as one that is far worse than either.
    kept = jnp.where(renewed, ess / n, 1)
    left = ess * jnp.append(1, kept[:-1])
    return status.doubting(left.min() < max(_CROSS_CHECK_SHARE * n, min(n, 8)) - 1e-3, worst)


def for_states_alone(status: Status) -> Status:
    """The status of a run whose log-likelihood is not used."""
    return select(status._note == Note.ERRORS_ADD_UP, Status.when(False, status.code), status)


def check_population(model: Model, data: Data, visits: Visits) -> Status:
    """Check diversity, and ask for a cross-check where the transition may hide a mode.

    The weights show neither another basin of a nonlinear mean nor a jump under a heavy tail.
    """
    hidden = False
    if model._has_transition:
        moves, step = structure(model, data).transition, data[0].step
        law = model.transition(take(visits.states, (0, 0)), step)
        hidden = not moves.affine_mean if moves.gaussian else scale_and_shape(law) is not None
    return check_diversity(model, data, visits).doubting(hidden, data.step.index[0])


def check_diversity(model: Model, data: Data, visits: Visits) -> Status:
    """Sample impoverishment, which no weights show: half the particles share a lasting value.

    Equal values are harmless where the model itself forgets them, as it does a lag. So two paths
    take the same noise from different starts, and only entries where they still differ count.
    """
    model, data = detach((model, data))
    step = data[0].step
    state = take(visits.states, (0, 0))
    if (
        isinstance(visits, Unrelated)
        or visits.alive.shape[1] < 4
        or not _may_freeze(model, state, step)
    ):
        return Status.success()
    values = jax.vmap(jax.vmap(_real_entries))(visits.states)
    tied = (values[:, :2] == values[:, 2:]) & (visits.alive[:, :2] & visits.alive[:, 2:])[..., None]
    tied = tied.any(axis=1)

    def lasting() -> Bool[Array, " entry"]:
        keys = jax.random.split(jax.random.key(0), 2)
        starts = jax.vmap(lambda key: widened(model, step, sample(model.initial(step), key)))(keys)

        def advance(count: Array, pair: PyTree) -> PyTree:
            key = jax.random.fold_in(keys[0], count)
            now = take(data.step, (count + 1) % data.n_rows)
            moved = jax.vmap(lambda x: sample(model.transition(x, now), key))(pair)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, pair)

        n_steps = namespace(data.n_rows).maximum(data.n_rows - 1, tied.shape[1])
        ends = jax.lax.fori_loop(0, n_steps.astype(int), advance, starts)
        before, after = (jax.vmap(_real_entries)(pair) for pair in (starts, ends))
        # Whole numbers tie by chance, and by right where the data determine them.
        real = (after != jnp.round(after)).all(axis=0) | (jnp.abs(after) > 2**22).all(axis=0)
        return real & (jnp.abs(after[0] - after[1]) > 1e-3 * jnp.abs(before[0] - before[1]))

    frozen = jax.lax.cond(tied[-1].any(), lasting, lambda: tied[-1]) & tied[-1]
    status = Status.first(
        (tied & frozen[None]).any(axis=1), Code.WEIGHTS_COLLAPSED, data.step.index
    )
    return status.noting(~status.ok, Note.STATIC_STATE_DEGENERATE)


def _may_freeze(model: Model, state: PyTree, step: Step) -> bool:
    size = jax.eval_shape(_real_entries, state).size
    return size > 1 or (size == 1 and exact_value(model.transition(state, step)) is not None)


def _real_entries(state: PyTree) -> Float[Array, " entry"]:
    leaves = jax.tree.leaves(eqx.filter(state, eqx.is_inexact_array))
    return jnp.concatenate([jnp.zeros(0), *(leaf.ravel() for leaf in leaves)])
