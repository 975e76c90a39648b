"""A series of twists: the first one, and each refit to a pilot run (Olsen, 2022, algorithm 7)."""

from typing import Any

import jax
import jax.numpy as jnp

from smcjax.core.trees import all_finite, prepend, select, take
from smcjax.gaussian.quadratic import Scalar
from smcjax.laws.rows import example_state
from smcjax.particle.loop import LogWeights, Population
from smcjax.twisting.mixture import TwistMixture
from smcjax.twisting.regression import TwistRegression
from smcjax.twisting.twist import fit_twist
from smcjax.twisting.window import Window

_NEWTON_STEPS = 200
_LIGHT_DEFENCE, _HEAVY_DEFENCE = 0.002, 0.2


def starting_twist(
    window: Window, start: str, n_components: int, defensive: float | None
) -> tuple[TwistMixture, Scalar]:
    """The twist of the first pilot run, and the constant for the later ones. See `IAPF`."""
    data, cautious = window.data, start == "auto"
    trusted: Any = window.form.linear_states or window.model.unimodal or start == "laplace"
    if start == "bootstrap" or not trusted:
        d = example_state(window.model, data[0].step).size
        psi = jax.vmap(lambda: TwistMixture.flat(d, n_components), axis_size=len(data))()
    else:
        model = window.standalone()
        twist = fit_twist(
            model, data, refine=False, max_iterations=_NEWTON_STEPS, cautious=cautious
        )
        psi = jax.vmap(TwistMixture.of_quadratic, (0, 0, None))(
            twist.centre, twist.psi, n_components
        )
        trusted = twist.active
    constant = jnp.where(trusted, _LIGHT_DEFENCE, _HEAVY_DEFENCE)
    return psi, jnp.array(constant if defensive is None else defensive, float)


def fit_backwards(
    window: Window,
    parents: Population,
    clouds: Population,
    regression: TwistRegression,
    constant: Scalar,
) -> TwistMixture:
    """Fit each ψₜ to p(yₜ | x) ψ̃ₜ₊₁(x) at the particles of step t, from the last row to the first.

    The constant stays out of the targets, whose tails it would flatten.
    """
    model, n = window.model, len(parents.log_weights)
    flat = TwistMixture.flat(parents.particles[0].size, regression.n_components)

    def step(log_future: LogWeights, inputs: Any) -> tuple[LogWeights, TwistMixture]:
        row, informative, points, earlier = inputs
        log_targets = jax.vmap(lambda x: row.log_density(model, x))(points) + log_future
        psi = regression.fit(points.reshape(n, -1), log_targets)
        psi = select(informative & all_finite((psi.centre, psi.levels, psi.shapes)), psi, flat)
        # Give ψ a predictive mean of 1, so that the constant is a share.
        log_integrals, log_mean = psi.predict(model, row.step, earlier)
        psi = psi._replace(levels=psi.levels - log_mean, log_constant=jnp.log(constant))
        return log_integrals - log_mean, psi

    earlier = prepend(parents, take(clouds, slice(None, -1)))
    inputs = (window.data, window.informative(), clouds.particles, earlier)
    return jax.lax.scan(step, jnp.zeros(n), inputs, reverse=True)[1]
