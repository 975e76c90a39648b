"""From the end of iterated filtering to a maximum with standard errors."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from smcjax.core.method import Method
from smcjax.inference.driver import Driver
from smcjax.inference.edges import at_bounds
from smcjax.inference.iterated import Ends
from smcjax.inference.objective import Objective
from smcjax.inference.surface import fit_surface
from smcjax.inference.survey import Summit
from smcjax.inference.target import Position, particle_count, with_particles

# The regression's memory grows as the fourth power of the number of parameters.
MOST_REFINED = 24
_MOST_DOUBLINGS = 4


def with_enough_particles(method: Method, spread: float) -> Method:
    """The count is doubled until the log-likelihood's `spread` should be under 1."""
    doublings = np.ceil(2 * np.log2(max(spread, 1))) if np.isfinite(spread) else _MOST_DOUBLINGS
    return with_particles(
        method, (particle_count(method) or 0) * 2 ** int(min(doublings, _MOST_DOUBLINGS))
    )


def refine(driver: Driver, objective: Objective, ends: Ends) -> tuple[Summit, Bool[Array, " size"]]:
    """Also tells which coordinates are held at a bound."""

    def survey(position: Position, held: Array) -> Summit:
        anchored = dataclasses.replace(objective, anchor=jnp.where(held, position, jnp.nan))
        # The steps of a whole pass come to about two standard errors.
        covariance = jnp.where(held[None] | held[:, None], jnp.diag(held), ends.best.covariance / 4)
        return fit_surface(driver, anchored, position, covariance, ends.level)

    held = at_bounds(driver, objective, ends.best.means[-1], False)
    summit = survey(ends.best.means[-1], held)
    # The surface may have led on to a bound.
    if driver.eager and not summit.settled:
        found = held | at_bounds(driver, objective, summit.position, False)
        if (found != held).any():
            return survey(summit.position, found), found
    return summit, held
