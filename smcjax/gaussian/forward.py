"""Gaussian sites from one forward pass, each of which has seen no later observation.

An iterated extended Kalman filter for any observation density: linearise the transition, climb to
the mode of the Gaussian prediction times the density, and expand the density there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.model import Model, Step
from smcjax.core.trees import all_finite, detach, select, zero_unless
from smcjax.gaussian.quadratic import Quadratic, Scalar, Vector, expand, tilt
from smcjax.laws.normal import as_gaussian
from smcjax.laws.rows import Data
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul

_MAX_TRIALS = 100
_TOLERANCE = 1e-4


class _Point(NamedTuple):
    """A noise value, its Newton step, its log posterior, and twice what the step should add."""

    shock: Vector
    step: Vector
    site: Quadratic
    height: Scalar
    gain: Scalar


def forward_sites(model: Model, data: Data) -> tuple[Float[Array, "time d"], Quadratic]:
    """The filtered modes, and concave expansions of the log observation densities around them.

    Both are constants to derivatives. The initial and transition laws must be Gaussian.
    """
    model, data = detach((model, data))
    initial: Any = as_gaussian(model.initial(data[0].step))
    shape = initial.loc.shape

    def advance(prediction: tuple[Vector, Array], inputs: tuple[Data, Step]) -> tuple[Any, Any]:
        row, following = inputs

        def transition(x: Vector) -> Any:
            return as_gaussian(model.transition(x.reshape(shape), following))

        mode, site = filtered_mode(lambda x: row.log_density(model, x.reshape(shape)), *prediction)
        spread = tilt(prediction[1], site.curvature).projection.T
        matrix, later = jax.jacfwd(lambda x: transition(x).loc.ravel())(mode), transition(mode)
        factor, _ = linalg.triangularise(jnp.hstack([matmul(matrix, spread), later.factor]))
        return (later.loc.ravel(), factor), (mode, site)

    start = (initial.loc.ravel(), linalg.triangularise(initial.factor)[0])
    # The prediction beyond the last row is thrown away, so any step serves for it.
    following = data[jnp.roll(jnp.arange(len(data)), -1)].step
    modes, sites = jax.lax.scan(advance, start, (data, following))[1]
    return jax.vmap(lambda fit: zero_unless(all_finite(fit), fit))((modes, sites))


def filtered_mode(
    log_density: Any, mean: Vector, factor: Float[Array, "d d"]
) -> tuple[Vector, Any]:
    """The mode of N(mean, factor factorᵀ) times a density, and a concave site for that there."""

    def attempt(search: tuple) -> tuple:
        best, length, count = search
        shock = best.shock + length * best.step
        offset = matmul(factor, shock)
        value, site = expand(log_density, mean + offset)
        site = Quadratic(site.slope, linalg.clip_to_semidefinite(site.curvature))
        tilted = tilt(factor, site.curvature)
        step = tilted.shock(site.gradient(-offset)) - shock
        gain = (matmul(tilted.root.T, step) ** 2).sum()
        trial = _Point(shock, step, site, value - matmul(shock, shock) / 2, gain)
        better = all_finite(trial) & (trial.height > best.height)
        length = jnp.where(better, jnp.minimum(2 * length, 1), length / 2)
        return select(better, trial, best), length, count + 1

    def unfinished(search: tuple) -> Array:
        best, length, count = search
        return (count == 0) | ((length * best.gain > _TOLERANCE) & (count < _MAX_TRIALS))

    zero = jnp.zeros_like(mean)
    flat = Quadratic(zero, jnp.zeros_like(factor))
    nothing = _Point(zero, zero, flat, jnp.array(-jnp.inf), jnp.zeros(()))
    best, _, _ = jax.lax.while_loop(unfinished, attempt, (nothing, jnp.ones(()), jnp.array(0)))
    return mean + matmul(factor, best.shock), best.site
