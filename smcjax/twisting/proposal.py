"""The ψ-twisted Feynman-Kac model (Guarniero, Johansen and Lee, 2017; Olsen, 2022, chapter 4).

Particles move by f(x | x′) ψₜ(x) / ψ̃ₜ(x′), where ψ̃ₜ(x′) = ∫ f(x | x′) ψₜ(x) dx. The papers weigh
them by g ψ̃ₜ₊₁ / ψₜ. Here ψ̃ is the loop's look-ahead and the weight is the plain importance ratio.
The algorithm is the same, but ψ's large terms cancel by algebra and not in floating point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law, Model
from smcjax.core.trees import prepend, take
from smcjax.gaussian.quadratic import Quadratic, Tilt, tilt_or_keep
from smcjax.laws.normal import as_gaussian
from smcjax.laws.rows import Data, example_state
from smcjax.laws.sampling import normals_for
from smcjax.laws.structure import structure
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import LogWeights, Move, Population
from smcjax.runtime.kernels import stored
from smcjax.runtime.noise import Noise
from smcjax.twisting.skew import Series, Skew


class TwistedRow(NamedTuple):
    """One step's data and twist, with the tilt of its transition if all particles share it.

    Attributes:
        guard: the exact site of a linear Gaussian observation, for particles that ignore ψ.
    """

    data: Data
    centre: Float[Array, "*time d"]
    psi: Quadratic
    shared_tilt: Tilt | None = None
    skew: Skew | Series | None = None
    guard: Quadratic | None = None

    def tilt(self, factor: Float[Array, "d r"], *, first: bool = False) -> Tilt:
        if first or self.shared_tilt is None:
            return tilt_or_keep(factor, self.psi.curvature)
        return self.shared_tilt


def twisted_rows(
    model: Model, data: Data, centre: Float[Array, "time d"], psi: Quadratic
) -> TwistedRow:
    """The rows for a `TwistedProposal`, with all that can be factored ahead of the loop."""
    rows = TwistedRow(data, centre, psi)
    if len(data) == 1 or not structure(model, data).transition.constant_noise:
        return rows
    state = example_state(model, data[0].step)

    def tilt_at(row: TwistedRow) -> Tilt:
        gaussian: Any = as_gaussian(model.transition(state, row.data.step))
        return row.tilt(gaussian.factor)

    tilts = jax.vmap(tilt_at)(take(rows, slice(1, None)))
    return rows._replace(shared_tilt=prepend(take(tilts, 0), tilts))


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
        self, prior: Callable[[Any], Law], parents: PyTree, n: int, row: TwistedRow, noise: Noise
    ) -> Move:
        def move(parent: Any, normals: Array) -> tuple[Array, Array]:
            gaussian: Any = as_gaussian(prior(parent))
            tilt = row.tilt(gaussian.factor, first=parents is None)
            slope = row.psi.gradient(gaussian.loc.ravel() - row.centre)
            log_correction: Any = 0.0
            if row.skew is not None:
                shift, stretch = row.skew.correction(*_scalar_move(gaussian, tilt, slope))
                bent = shift + jnp.exp(stretch) * normals[0]
                gain = (normals[0] - bent) * (normals[0] + bent) / 2 + stretch
                bent, log_correction = stored((bent, gain))
                normals = bent[None]
            shock, log_ratio = tilt.draw(slope, normals)
            return gaussian.from_noise(shock), log_ratio + log_correction

        normals = normals_for(prior, parents, n, noise, antithetic=self.antithetic)
        states, log_ratios = jax.vmap(move)(parents, normals)
        return Move(states, log_ratios + self.log_observation(states, row))

    def look_ahead(self, population: Population, row: TwistedRow) -> LogWeights:
        def log_mean_of_psi(parent: Array) -> Array:
            gaussian: Any = as_gaussian(self.model.transition(parent, row.data.step))
            offset = gaussian.loc.ravel() - row.centre
            tilt, slope = row.tilt(gaussian.factor), row.psi.gradient(offset)
            log_mean = row.psi.value(offset) + tilt.log_normaliser(slope)
            if isinstance(row.skew, Series):
                log_mean += row.skew.level(*_scalar_move(gaussian, tilt, slope))
            return log_mean

        guess = jax.vmap(log_mean_of_psi)(population.particles)
        return jnp.where(jnp.isfinite(guess), guess, 0)


def _scalar_move(gaussian: Any, tilt: Tilt, slope: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of a twisted move."""
    return gaussian.from_noise(tilt.shock(slope)).reshape(()), tilt.projection.reshape(())
