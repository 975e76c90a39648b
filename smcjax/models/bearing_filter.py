"""The default filter of `BearingsOnly`, whose observations are too sharp for a bootstrap filter.

Some particles take a bearing from the noise around the observed one, and then a range from the
transition along that ray. The rest move blindly, which covers a wild bearing and bounds the
weights. Every particle is weighed against the mixture of the two, so the likelihood is unbiased.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PyTree

from smcjax.analysis.structure import structure
from smcjax.core.model import Law, Model
from smcjax.distributions.normal import as_gaussian
from smcjax.laws.rows import Data
from smcjax.models.wrapped_cauchy import WrappedCauchy
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import Move
from smcjax.particle.method import ParticleMethod, Plan
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.random.noise import Noise

Plane = Float[Array, "2"]


class _BearingProposal(StateProposal):
    spread: Float[Array, ""]
    share: float = eqx.field(static=True)

    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: Data, noise: Noise
    ) -> Move:
        seen, around = row.observed.all(), WrappedCauchy(row.y, self.spread)

        def move(
            parent: Array | None, normals: Array, coin: Array, level: Array
        ) -> tuple[Array, Array]:
            law: Any = as_gaussian(prior(parent))
            lower = linalg.triangularise(law.factor)[0]
            whiten = linalg.solve_lower(lower[:2, :2], jnp.eye(2))
            mean = matmul(whiten, law.loc[:2])

            def range_law(heading: Plane) -> tuple[Array, Array]:
                slope = matmul(whiten, heading)
                precision = matmul(slope, slope)
                return matmul(slope, mean) / precision, precision**-0.5

            bearing = around.unwrapped(jnp.tan(math.pi * (level - 0.5)))
            heading = jnp.stack([jnp.cos(bearing), jnp.sin(bearing)])
            centre, width = range_law(heading)
            reach, guided = centre + width * normals[0], seen & (coin < self.share)
            white = jnp.where(guided, reach * matmul(whiten, heading) - mean, normals[:2])
            state = law.loc + matmul(lower, jnp.concatenate([white, normals[2:]]))

            distance = jnp.hypot(state[0], state[1])
            blind = norm.logpdf(white).sum() + linalg.log_determinant(whiten)
            along = around.log_prob(jnp.arctan2(state[1], state[0])) - jnp.log(distance)
            along += norm.logpdf(distance, *range_law(state[:2] / distance))
            mixture = jnp.logaddexp(math.log1p(-self.share), math.log(self.share) + along - blind)
            # A negative range is not on the ray, so the density above leaves it out.
            return state, jnp.where(guided & (reach < 0), -jnp.inf, jnp.where(seen, -mixture, 0))

        states, log_ratios = jax.vmap(move)(parents, noise.normal((n, 4)), *noise.uniform((2, n)))
        return Move(states, log_ratios + self.log_observation(states, row))


class BearingGuided(ParticleMethod):
    """Propose a `share` of the positions along the observed bearing."""

    _: dataclasses.KW_ONLY
    share: float = eqx.field(static=True, default=0.6)

    _cross_checked: ClassVar[bool] = True

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        # A subclass of the model may have changed its laws.
        if not structure(model, data).gaussian_states:
            return Plan(StateProposal(model), data)
        return Plan(_BearingProposal(model, model.spread, self.share), data)  # type: ignore[attr-defined]
