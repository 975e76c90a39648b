"""A series of twists: the first one, and each refit to a pilot run (Olsen, 2022, algorithm 7)."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from smcjax.core.data import example_state
from smcjax.core.summaries import normalise
from smcjax.core.trees import all_finite, prepend, select, take
from smcjax.particle.loop import LogWeights, Population
from smcjax.twisting.mixture import Mixture
from smcjax.twisting.regression import Regression
from smcjax.twisting.twist import fit_twist
from smcjax.twisting.window import Window

_NEWTON_STEPS = 200


def starting_twist(window: Window, start: str, n_components: int) -> Mixture:
    """The twist of the first pilot run. See `IAPF` for the choices."""
    data, cautious = window.data, start == "auto"
    safe = window.form.linear_states or window.model.unimodal
    if start == "bootstrap" or (cautious and not safe):
        d = example_state(window.model, data[0].step).size
        return jax.vmap(lambda: Mixture.flat(d, n_components), axis_size=len(data))()
    twist = fit_twist(
        window.standalone(), data, refine=False, max_iterations=_NEWTON_STEPS, cautious=cautious
    )
    return jax.vmap(Mixture.of_quadratic, (0, 0, None))(twist.centre, twist.psi, n_components)


def fit_backwards(
    window: Window,
    parents: Population,
    clouds: Population,
    regression: Regression,
    defensive: float,
) -> Mixture:
    """Fit each ψₜ to p(yₜ | x) ψ̃ₜ₊₁(x) at the particles of step t, from the last row to the first.

    The constant stays out of the targets, whose tails it would flatten.
    """
    model, n = window.model, len(parents.log_weights)
    flat = Mixture.flat(parents.particles[0].size, regression.n_components)
    log_constant = jnp.array(math.log(defensive) if defensive else -math.inf, float)

    def step(log_future: LogWeights, inputs: Any) -> tuple[LogWeights, Mixture]:
        row, informative, points, earlier = inputs
        log_targets = jax.vmap(lambda x: row.log_density(model, x))(points) + log_future
        psi = regression.fit(points.reshape(n, -1), log_targets)
        psi = select(informative & all_finite((psi.centre, psi.levels, psi.shapes)), psi, flat)
        log_integrals = jax.vmap(
            lambda x: psi.log_integral(model.transition(x, row.step), with_constant=False)
        )(earlier.particles)
        # Give ψ a predictive mean of 1, so that the constant is a share.
        log_mean = normalise(earlier.log_weights + log_integrals)[1]
        log_mean -= normalise(earlier.log_weights)[1]
        log_mean = jnp.where(jnp.isfinite(log_mean), log_mean, 0)
        psi = psi._replace(levels=psi.levels - log_mean, log_constant=log_constant)
        return log_integrals - log_mean, psi

    earlier = prepend(parents, take(clouds, slice(None, -1)))
    inputs = (window.data, window.informative(), clouds.particles, earlier)
    return jax.lax.scan(step, jnp.zeros(n), inputs, reverse=True)[1]
