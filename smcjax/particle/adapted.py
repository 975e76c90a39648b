"""Proposals that tilt a Gaussian transition towards the current observation.

The log observation density is expanded around each particle's predicted mean. For a linear
Gaussian observation the second-order expansion is exact, and the proposal is the conditionally
optimal one, p(xₜ | xₜ₋₁, yₜ).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law
from smcjax.distributions.normal import as_gaussian
from smcjax.gaussian.quadratic import Quadratic, Tilt, expand, tilt_or_keep
from smcjax.laws.rows import Data
from smcjax.laws.sampling import normals_for
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import Move
from smcjax.runtime.random.noise import Noise


class AdaptedProposal(StateProposal):
    """Proposes from the transition, tilted by an expansion of the given `order`, 1 or 2."""

    order: int = eqx.field(static=True)

    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: Data, noise: Noise
    ) -> Move:
        def move(parent: PyTree, normals: Array) -> tuple[Array, Array]:
            gaussian: Any = as_gaussian(prior(parent))
            _, site, tilt = self._adapt(gaussian, row)
            shock, log_ratio = tilt.draw(site.slope, normals)
            return gaussian.from_noise(shock), log_ratio

        states, log_ratios = jax.vmap(move)(parents, normals_for(prior, parents, n, noise))
        return Move(states, log_ratios + self.log_observation(states, row))

    def log_predictive(self, parent: PyTree, row: Data) -> Float[Array, ""]:
        """The expansion's value for log p(yₜ | xₜ₋₁)."""
        gaussian = as_gaussian(self.model.transition(parent, row.step))
        value, site, tilt = self._adapt(gaussian, row)
        return value + tilt.log_normaliser(site.slope)

    def _adapt(self, gaussian: Any, row: Data) -> tuple[Array, Quadratic, Tilt]:
        shape = gaussian.loc.shape
        value, site = expand(
            lambda x: row.log_density(self.model, x.reshape(shape)), gaussian.loc.ravel()
        )
        slope = jnp.where(jnp.isfinite(site.slope), site.slope, 0)
        curvature = site.curvature if self.order == 2 else jnp.zeros(site.curvature.shape)
        return value, Quadratic(slope, curvature), tilt_or_keep(gaussian.factor, curvature)
