"""The Feynman-Kac model in which each particle holds u, and a Kalman filter for x."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.analysis.conditional import Drawn, DrawnPart, Split
from smcjax.analysis.mixtures import Mixture, Piece, ScaleMixture
from smcjax.analysis.structure import structure
from smcjax.core.status import Status
from smcjax.core.trees import detach
from smcjax.gaussian.linear import univariate
from smcjax.gaussian.quadratic import Scalar
from smcjax.laws.rows import Data
from smcjax.marginal import kalman
from smcjax.marginal.kalman import Particle, Settings
from smcjax.marginal.mixing import Cavity, draw_mixing
from smcjax.marginal.twist import MarginalTwist
from smcjax.particle.collapse import check_diversity
from smcjax.particle.loop import FeynmanKac, LogWeights, Move, Population
from smcjax.runtime.numerics.weighted import log_weighted_mean
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.defensive import DefensiveProposal
from smcjax.twisting.proposal import TwistedProposal, TwistedRow
from smcjax.validation.visited_laws import Visits, check_arguments

_FEWEST_ROWS = 4


class MarginalRow(NamedTuple):
    """One step's data and twist."""

    data: Data
    twist: MarginalTwist

    @property
    def of_drawn(self) -> TwistedRow:
        return TwistedRow(DrawnPart.unobserved(self.data), *self.twist[:2])  # type: ignore[arg-type]


class MarginalProposal(FeynmanKac):
    """Move u by its twisted transition, then draw the mixing variables given the twist's rows.

    Attributes:
        drawn: the proposal for the model of u alone, or None if no entry is drawn.
    """

    split: Split
    drawn: TwistedProposal | DefensiveProposal | None

    @classmethod
    def of(cls, split: Split, data: Data) -> Self:
        """All the particles follow the twist."""
        if not split.n_drawn:
            return cls(split, None)
        gaussian = structure(part := DrawnPart(split), part.unobserved(data)).gaussian_states
        return cls(
            split, (TwistedProposal if gaussian else DefensiveProposal)(part, antithetic=True)
        )

    def data_of(self, row: MarginalRow | Data) -> Data:
        return row.data if isinstance(row, MarginalRow) else row

    def start(self, n: int, row: MarginalRow, noise: Noise) -> Move:
        moved = self.drawn.start(n, row.of_drawn, noise) if self.drawn else None
        return self._completed(None, moved, n, row, noise)

    def move(self, particles: Particle, row: MarginalRow, noise: Noise) -> Move:
        moved = self.drawn.move(particles.drawn, row.of_drawn, noise) if self.drawn else None
        return self._completed(particles, moved, len(particles.linear.mean), row, noise)

    def _completed(
        self, parents: Particle | None, moved: Move | None, n: int, row: MarginalRow, noise: Noise
    ) -> Move:
        moves, seen = row.twist.reference
        sizes = [len(own.shift) for own in (*moves, seen) if own]
        shape = n, len(sizes), 3, max(sizes, default=0)
        uniforms = noise.substream(streams.NOISE_MIXING).uniform(shape)
        particles, log_weights = jax.vmap(self._advance, (0, 0, 0, None))(
            parents, moved and moved.particles, uniforms, row
        )
        return Move(particles, log_weights + (moved.log_potentials if moved else 0))

    def _advance(
        self, parent: Particle | None, u: Drawn, uniforms: Array, row: MarginalRow
    ) -> tuple[Particle, Scalar]:
        split, (data, twist), unused = self.split, row, iter(uniforms)
        moves = parent and split.transition(parent.drawn, parent.linear.mean, data.step)
        state, log_ratios = (
            kalman.entering(split, parent, twist.reference.transition, data.step),
            [],
        )
        told = Settings(tuple(None for _ in twist.reference.transition), None)
        if len(uniforms):
            fixed = detach((split, moves, u, state))
            told = kalman.cavities(*fixed, twist.reference, twist.later, detach(data))

        def draw(piece: Piece, cavity: Cavity | None, seen: Array | None = None) -> Array | None:
            if cavity is None or not isinstance(piece, Mixture):
                return None
            values, terms = draw_mixing(piece, cavity, next(unused)[:, : piece.n_groups])
            if seen is not None:
                terms = jnp.where(seen if len(seen) == len(terms) else seen.any(), terms, 0)
            log_ratios.append(terms.sum())
            return values

        if moves is None:
            mixing = tuple(map(_blank, split.transition(u, state.mean, data.step)))
        else:
            mixing = tuple(map(draw, moves, told.transition))
            state = (
                kalman.entering(split, parent, mixing, data.step) if any(told.transition) else state
            )
        piece, seen = split.observation(u, state.mean, data)
        state, fit = kalman.observe(split, u, state, draw(piece, told.observation, seen), data)
        return Particle(u, state, mixing), sum(log_ratios, fit)

    def look_ahead(self, population: Population, row: MarginalRow) -> LogWeights | None:
        """It costs as much as d rows of one series do, so the particles are compared less often."""
        split, (data, twist), (particles, log_weights) = detach((self.split, row, population))

        def of_linear(parent: Particle) -> Scalar:
            state = kalman.entering(split, parent, twist.reference.transition, data.step)
            own = kalman.whitened_row(split, twist.centre, state, twist.reference.observation, data)
            return univariate.update(state.folded(), kalman.with_later(own[0], twist.later))[1][0]

        def guess() -> LogWeights:
            found = jax.vmap(of_linear)(particles)
            if self.drawn:
                found += detach(self).look_ahead_in_drawn(detach(population), detach(row))
            found = jnp.where(jnp.isfinite(found), found, -1e30)
            found -= log_weighted_mean(log_weights, found)
            return jnp.where(jnp.isfinite(found), found, 0)

        n_series = data.y.size
        period = max(split.n_linear // n_series, _FEWEST_ROWS // math.isqrt(n_series), 1)
        # Against the weights themselves, all particles are equally promising.
        return jax.lax.cond(data.step.index % period == 0, guess, lambda: -log_weights)

    def look_ahead_in_drawn(self, population: Population, row: MarginalRow) -> LogWeights:
        own = population._replace(particles=population.particles.drawn)
        assert self.drawn is not None
        return self.drawn.look_ahead(own, row.of_drawn)

    def audit(self, rows: MarginalRow | Data, visits: Visits) -> Status:
        data, particles = self.data_of(rows), visits.states
        states = jax.vmap(jax.vmap(self.split.joined))(particles.drawn, particles.linear.mean)
        status = check_arguments(self.split.model, data, visits._replace(states=states))
        if self.drawn is None:
            return status
        own = visits._replace(states=particles.drawn)
        return status.merge(check_diversity(self.drawn.model, data, own))


def _blank(piece: Piece) -> Array | None:
    if not isinstance(piece, Mixture):
        return None
    return jnp.zeros(piece.n_groups, float if isinstance(piece, ScaleMixture) else int)
