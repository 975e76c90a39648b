"""The ψ-twisted Feynman-Kac model (Guarniero, Johansen and Lee, 2017; Olsen, 2022, chapter 4).

Particles move by f(x | x′) ψₜ(x) / ψ̃ₜ(x′), where ψ̃ₜ(x′) = ∫ f(x | x′) ψₜ(x) dx. The papers weigh
them by g ψ̃ₜ₊₁ / ψₜ. Here ψ̃ is the loop's look-ahead and the weight is the plain importance ratio.
The algorithm is the same, but ψ's large terms cancel by algebra and not in floating point.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law
from smcjax.core.trees import prepend, take
from smcjax.distributions.normal import Gaussian
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.quadratic import Quadratic, Tilt, tilt_or_keep, to_gaussian
from smcjax.laws.rows import Data
from smcjax.laws.sampling import normals_for
from smcjax.laws.shapes import example_state
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import LogWeights, Move, Population
from smcjax.particle.method import Plan
from smcjax.runtime.numerics.kernels import stored
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.skew import Series, Skew


class TwistedRow(NamedTuple):
    """One step's data and twist, with the tilt of its transition if all particles share it.

    Attributes:
        exact_site: that of a linear Gaussian observation, for particles that ignore ψ.
    """

    data: Data
    centre: Float[Array, "*time d"]
    psi: Quadratic
    shared_tilt: Tilt | None = None
    skew: Skew | Series | None = None
    exact_site: Quadratic | None = None

    def tilt(self, factor: Float[Array, "d r"], *, first: bool = False) -> Tilt:
        if first or self.shared_tilt is None:
            return tilt_or_keep(factor, self.psi.curvature)
        return self.shared_tilt


def gaussian_plan(log_joint: LogJoint, rows: TwistedRow, antithetic: bool) -> Plan:
    """A `TwistedProposal`, with all that can be factored ahead of the loop."""

    def tilt_at(state: Array, row: TwistedRow) -> Tilt:
        gaussian = to_gaussian(log_joint.model.transition(state, row.data.step))
        return row.tilt(gaussian.factor)

    if len(rows.data) > 1 and log_joint.form.transition.constant_noise:
        state = example_state(log_joint.model, rows.data[0].step)
        tilts = jax.vmap(tilt_at, (None, 0))(state, take(rows, slice(1, None)))
        rows = rows._replace(shared_tilt=prepend(take(tilts, 0), tilts))
    return Plan(TwistedProposal(log_joint.model, antithetic), rows)


class TwistedProposal(StateProposal):
    """Gaussian transitions, twisted by the ψ of each row.

    Attributes:
        antithetic: give the two halves of the population opposite noise. Each particle alone
            still has the twisted law, which is all that unbiasedness needs.
    """

    antithetic: bool = eqx.field(static=True, default=False)

    def data_of(self, row: TwistedRow) -> Data:
        return row.data

    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: TwistedRow, noise: Noise
    ) -> Move:
        def move(parent: PyTree, normals: Array) -> tuple[Array, Array]:
            gaussian = to_gaussian(prior(parent))
            tilt = row.tilt(gaussian.factor, first=parents is None)
            slope = row.psi.gradient(gaussian.loc.ravel() - row.centre)
            log_correction: Array | float = 0.0
            if row.skew is not None:
                shift, stretch = row.skew.correction(*_scalar_move(gaussian, tilt, slope))
                corrected = shift + jnp.exp(stretch) * normals[0]
                log_ratio = (normals[0] - corrected) * (normals[0] + corrected) / 2 + stretch
                corrected, log_correction = stored((corrected, log_ratio))
                normals = corrected[None]
            shock, log_ratio = tilt.draw(slope, normals)
            return gaussian.from_noise(shock), log_ratio + log_correction

        normals = normals_for(prior, parents, n, noise, antithetic=self.antithetic)
        states, log_ratios = jax.vmap(move)(parents, normals)
        return Move(states, log_ratios + self.log_observation(states, row))

    def look_ahead(self, population: Population, row: TwistedRow) -> LogWeights:
        def log_mean_of_psi(parent: Array) -> Array:
            gaussian = to_gaussian(self.model.transition(parent, row.data.step))
            offset = gaussian.loc.ravel() - row.centre
            tilt, slope = row.tilt(gaussian.factor), row.psi.gradient(offset)
            log_mean = row.psi.value(offset) + tilt.log_normaliser(slope)
            if isinstance(row.skew, Series):
                log_mean += row.skew.expectation(*_scalar_move(gaussian, tilt, slope))
            return log_mean

        guess = jax.vmap(log_mean_of_psi)(population.particles)
        return jnp.where(jnp.isfinite(guess), guess, 0)


def _scalar_move(gaussian: Gaussian, tilt: Tilt, slope: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of a twisted move."""
    return gaussian.from_noise(tilt.shock(slope)).reshape(()), tilt.projection.reshape(())
