"""Gaussian sites from one forward pass, each of which has seen no later observation.

An iterated extended Kalman filter for any observation density: linearise the transition, climb to
the mode of the Gaussian prediction times the density, and expand the density there.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.model import Model, Step
from smcjax.core.trees import all_finite, detach, zero_unless
from smcjax.distributions.normal import Gaussian
from smcjax.gaussian.chain import Moments
from smcjax.gaussian.newton import Iterate, newton_search
from smcjax.gaussian.quadratic import Quadratic, Scalar, Vector, expand, tilt, to_gaussian
from smcjax.laws.rows import Data
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

_MAX_TRIALS = 100
_TOLERANCE = 1e-4


def forward_sites(model: Model, data: Data) -> tuple[Float[Array, "time d"], Quadratic]:
    """The filtered modes, and concave expansions of the log observation densities around them.

    Both are constants to derivatives. The initial and transition laws must be Gaussian.
    """
    model, data = detach((model, data))
    initial = to_gaussian(model.initial(data[0].step))
    shape = initial.loc.shape

    def advance(
        prediction: Moments, inputs: tuple[Data, Step]
    ) -> tuple[Moments, tuple[Vector, Quadratic]]:
        row, following = inputs

        def transition(x: Vector) -> Gaussian:
            return to_gaussian(model.transition(x.reshape(shape), following))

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
    log_density: Callable[[Vector], Scalar], mean: Vector, factor: Float[Array, "d d"]
) -> tuple[Vector, Quadratic]:
    """The mode of N(mean, factor factorᵀ) times a density, and a concave site for that there."""

    def at(shock: Vector) -> Iterate:
        offset = matmul(factor, shock)
        value, site = expand(log_density, mean + offset)
        site = Quadratic(site.slope, linalg.clip_to_semidefinite(site.curvature))
        tilted = tilt(factor, site.curvature)
        step = tilted.shock(site.gradient(-offset)) - shock
        decrement = (matmul(tilted.root.T, step) ** 2).sum()
        return Iterate(shock, step, site, value - matmul(shock, shock) / 2, decrement)

    flat = Quadratic(jnp.zeros_like(mean), jnp.zeros_like(factor))
    best = newton_search(at, jnp.zeros_like(mean), flat, _MAX_TRIALS, _TOLERANCE)
    return mean + matmul(factor, best.point), best.fit
