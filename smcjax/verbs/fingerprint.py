"""Detect changes to a model's code from its outputs, as a description cannot see into functions.

A file keeps a few states and observations that the model drew, and its densities there. Those need
no random numbers to compute again, so they stay the same from one release to the next.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from smcjax.core.model import Model, Step
from smcjax.core.trees import take
from smcjax.data.reading import Series
from smcjax.diffusion.dynamics import Continuous
from smcjax.laws.densities import log_density, observed_log_density
from smcjax.laws.draws import CANNOT_DRAW, draw_layout, sample
from smcjax.laws.properties import has_user_class, lacks_density
from smcjax.laws.sampling import NoiseDriven
from smcjax.laws.shapes import example_state
from smcjax.laws.wrappers import Sampler
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.storage.container import Stored
from smcjax.verbs.checks import match_any

_N_POINTS, _MOST_ROWS = 4, 4096
_SOURCES = ("initial", "transition", "observation")
# A parent, its child and an observation.
Points = tuple[PyTree, PyTree, Array]


class Fingerprint(NamedTuple):
    """Points for each of the three laws, and by law, summaries of its densities and own draws."""

    points: Points
    densities: Float[Array, "3 point"]
    draws: Float[Array, "3 point"]


@jitted
def steps_of(model: Model, series: Series) -> Step:
    """An evenly thinned set of the series' steps, at which to probe the model."""
    steps = match_any(model, series).step
    return take(steps, slice(None, None, -(-len(steps.index) // _MOST_ROWS)))


@jitted
def fingerprint(model: Model, steps: Step, points: Points | None = None) -> Fingerprint:
    """At the given points, or else at new ones."""
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _N_POINTS)
    first, last = take(steps, 0), take(steps, -1)

    def new_points(key: Array) -> Points:
        keys = jax.random.split(key, 3)
        parent = child = sample(model.initial(first), keys[0])
        if not _is_static(model):
            child = sample(model.transition(parent, last), keys[1])
        return parent, child, _some_value(model.observation(child, last), keys[2])

    def at_point(point: Points, key: Array) -> tuple[Array, Array]:
        parent, child, y = point

        def at_row(step: Step) -> Array:
            moves = not _is_static(model)
            return jnp.stack(
                [
                    _summary(model.transition(parent, step) if moves else None, child, key),
                    _summary(model.observation(child, step), y, key, observation=True),
                ]
            )

        # Uneven weights, so that moving an effect to another row shows.
        weights = jnp.linspace(0.5, 1.5, len(steps.index))[:, None, None]
        later = (weights * jax.vmap(at_row)(steps)).mean(axis=0)
        if isinstance(model, Continuous):
            later = later.at[0, 0].set(_squash(_coefficients(model, child)))
        return tuple(jnp.vstack([_summary(model.initial(first), parent, key)[None], later]).T)

    points = jax.vmap(new_points)(keys) if points is None else points
    return Fingerprint(points, *jax.vmap(at_point, out_axes=1)(points, keys))


def check_fingerprint(stored: Stored, model: Model, steps: Step | None) -> None:
    """Raise if the model's code has changed. Files of version 1 hold nothing to tell by."""
    if steps is None or "fingerprint/densities" not in stored.arrays:
        return
    state = eqx.filter_eval_shape(example_state, model, take(steps, 0))
    old = stored.restore({"fingerprint": Fingerprint((state, state, 0), 0, 0)})["fingerprint"]  # type: ignore[arg-type]
    new = fingerprint(model, steps, old.points)
    tolerance = 1e-9 if new.densities.dtype == np.float64 else 1e-4

    def differs(before: ArrayLike, now: ArrayLike) -> np.ndarray:
        return np.asarray(~np.isclose(before, now, tolerance, tolerance).all(axis=1))

    changed = differs(old.densities, new.densities)
    if stored.random_streams_match:
        changed |= differs(old.draws, new.draws)
    if changed.any():
        raise ValueError(
            f"{stored.path} was made for another model: the `{_SOURCES[changed.argmax()]}` of "
            f"{type(model).__name__} now gives other numbers, so its code or a function that it "
            "calls has changed. Restore that, or use another file."
        )


def _some_value(law: Sampler, key: Array) -> Array:
    try:
        return jnp.asarray(sample(law, key), float)
    except CANNOT_DRAW:
        return jnp.full(draw_layout(law).shape, 0.5)


def _is_static(model: Model) -> bool:
    return not model._has_transition or isinstance(model, Continuous)


def _coefficients(model: Any, state: Array) -> tuple[ArrayLike, ...]:
    intensity = model.intensity(state) if model._has_events else 0.0
    return model.drift(state), model.volatility(state), intensity


def _summary(
    law: Sampler | None, value: PyTree, key: Array, observation: bool = False
) -> Float[Array, "2"]:
    """Of the density at `value`, and of a draw if the sampler is the user's own."""
    if law is None:
        return jnp.zeros(2)
    if isinstance(law, NoiseDriven):
        return jnp.stack([_squash(law.from_noise(jnp.full(law.noise_size, 0.5))), 0])
    try:
        if observation:
            density = observed_log_density(law, value, jnp.ones(value.shape, bool))
        else:
            density = log_density(law, value)
    except Exception:  # A law without a density may refuse in any way.
        density = jnp.zeros(())
    own = has_user_class(law) or lacks_density(law)
    drawn = (_some_value if observation else sample)(law, key) if own else 0.0
    return jnp.stack([_squash(density), _squash(drawn)])


def _squash(tree: PyTree) -> Float[Array, ""]:
    """One finite number, in which no huge entry hides the others."""
    entries = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])
    return jnp.where(jnp.isfinite(entries), jnp.arcsinh(entries), -1).mean()
