"""The two filters that draw the diffusion exactly (Fearnhead et al., 2008, appendix D)."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.status import Code
from smcjax.core.trees import take, without_derivative
from smcjax.data.options import check_count
from smcjax.diffusion.dynamics import Dynamics
from smcjax.diffusion.envelope import Envelope, envelope
from smcjax.diffusion.exact import DEFAULT_CAP, NO_DERIVATIVE, accept, pick_shift, propagate
from smcjax.diffusion.lanes import drain
from smcjax.diffusion.observations import Reading, is_exact, read_unit
from smcjax.diffusion.pieces import Crossing, DiffusionMethod, Lineage, Piece
from smcjax.diffusion.poisson import Bridges, Codes, Point, Points, Values, code_when
from smcjax.laws.rows import Data
from smcjax.particle.loop import Move, Population
from smcjax.particle.method import Plan
from smcjax.runtime.noise import Noise

Scalar = Float[Array, ""]


class Propagation(Crossing):
    """Crosses each gap in one exact draw, and weighs by the observation density."""

    def pace(self, population: Population, row: Data, left: Scalar) -> Scalar:
        return left

    def move(self, particles: Lineage, piece: Piece, noise: Noise) -> Move:
        moved, code = self.propagate(particles, piece, noise)
        return Move(
            moved,
            jax.vmap(lambda state: self.log_observation(state, piece.seen))(moved.state),
            code,
        )

    def propagate(self, particles: Lineage, piece: Piece, noise: Noise) -> tuple[Lineage, Array]:
        dynamics = self.dynamics(piece.row)
        starts = jax.vmap(dynamics.to_unit)(particles.state)
        ends, codes = propagate(dynamics, starts, piece.length, noise, self.cap)
        return particles._replace(state=jax.vmap(dynamics.from_unit)(ends)), codes.max()


class _Race(NamedTuple):
    parent: Int[Array, " n"]
    end: Points
    won: Bool[Array, " n"]
    turns: Int[Array, " n"]
    code: Codes


class Rejection(Propagation):
    """Propagates up to one short step before an observation, and draws that step given it."""

    def pace(self, population: Population, row: Data, left: Scalar) -> Scalar:
        def too_long(length: Scalar) -> Array:
            strain = self._covers(population.particles, row, length)[0].strain
            return ~(strain.max() <= 1) & (length * self.cap > left) & row.observed.any()

        final = jax.lax.while_loop(too_long, lambda length: length / 2, left)
        # Where no step is short enough, propagation finds the cause.
        return jnp.where(final == left, left, left - final)

    def look_ahead(self, population: Population, piece: Piece) -> Values:
        log_mass = self._covers(population.particles, piece.row, piece.length)[1]
        promise = jax.nn.logsumexp(log_mass, axis=1)
        return jnp.where(piece.seen.observed.any() & jnp.isfinite(promise), promise, 0)

    def move(self, particles: Lineage, piece: Piece, noise: Noise) -> Move:
        def unseen() -> Move:
            moved, code = self.propagate(particles, piece, noise)
            return Move(moved, jnp.zeros(len(moved.origin)), code)

        return jax.lax.cond(
            piece.seen.observed.any(), lambda: self._race(particles, piece, noise), unseen
        )

    def _race(self, particles: Lineage, piece: Piece, noise: Noise) -> Move:
        """Propose ancestors and end points together until n pairs are accepted."""
        dynamics, reading = self.dynamics(piece.row), self._reading(piece.row)
        starts = jax.vmap(dynamics.to_unit)(particles.state)
        covers, log_mass = self._covers(particles, piece.row, piece.length)
        n, size = starts.shape

        def attempt(_: None, race: _Race, noise: Noise) -> _Race:
            width = len(race.won)
            # Resampling has already favoured the ancestors by their envelopes' mass.
            parent = jax.random.randint(noise.key(), (width,), 0, n, jnp.int32)
            start, cover = take((starts, covers), parent)
            mean = start + jax.vmap(take)(cover.shift, pick_shift(log_mass[parent], noise))
            normals = noise.normal((width, size + reading.noise.shape[1]))
            factor = cover.scale[:, None, None] * jnp.eye(size)[None]
            end = jax.vmap(reading.condition)(mean, factor, normals)[0]
            bridges = Bridges(start, end, jnp.full(width, piece.length))
            won, code = accept(dynamics, bridges, cover, ~race.won, noise.substream(5), self.cap)
            code = jnp.maximum(
                code, code_when(~won & (race.turns + 1 >= self.cap), Code.CAP_REACHED)
            )
            return _Race(parent, end, won, race.turns + 1, code)

        zeros = jnp.zeros(n, jnp.int32)
        # Under `vmap` this branch also runs where it is not wanted, and there nobody might win.
        idle = ~(piece.seen.observed.any() & (piece.length > 0))
        first = _Race(zeros, starts, jnp.full(n, idle), zeros, zeros)
        race = drain(attempt, lambda race: ~race.won & (race.code == Code.OK), None, first, noise)
        # For a negative binomial number of trials this is unbiased for the acceptance rate.
        rate = (n - 1) / (race.turns.astype(float).sum() - 1)
        moved = Lineage(jax.vmap(dynamics.from_unit)(race.end), particles.origin[race.parent])
        # Each slot's weight starts from the inverse of its look-ahead, which this cancels.
        return Move(moved, jnp.log(rate) + jax.nn.logsumexp(log_mass, axis=1), race.code.max())

    def _covers(self, particles: Lineage, row: Data, length: Scalar) -> tuple[Envelope, Array]:
        """Each particle's envelope, and the log mass of its components times the observation."""
        dynamics, reading = self.dynamics(row), self._reading(row)
        identity, still = jnp.eye(dynamics.size), jnp.zeros(dynamics.size + reading.noise.shape[1])

        def cover(state: Array) -> tuple[Envelope, Array]:
            x: Point = dynamics.to_unit(state)
            pulled = reading.condition(x, jnp.sqrt(length) * identity, still)[0]
            found = envelope(dynamics, x, length, pulled)
            fit = jax.vmap(lambda shift: reading.log_predictive(x + shift, found.scale * identity))
            return found, found.log_mass + fit(found.shift)

        return jax.vmap(cover)(particles.state)

    def _reading(self, row: Data) -> Reading:
        reading = read_unit(self.dynamics(row), row)
        assert reading is not None
        return reading


class _ExactMethod(DiffusionMethod):
    _: dataclasses.KW_ONLY
    cap: int = eqx.field(static=True, default=DEFAULT_CAP)

    def __check_init__(self) -> None:
        check_count("cap", self.cap)

    def dynamics(self, model: Any, data: Data) -> Dynamics:
        shape = self.state_shape(model, data)
        if model._has_events:
            raise self.refuse(
                model, "observations that depend on one state, not a path", "RandomWeight"
            )
        return Dynamics(without_derivative(model, NO_DERIVATIVE), shape)


class ExactPropagation(_ExactMethod):
    """The bootstrap filter for a `Diffusion`, with particles moved by the exact algorithm.

    It serves any observation with noise, but not the events of a `CoxProcess`. Its likelihood is
    unbiased, with no discretisation error, and has no gradient. It runs online. See Fearnhead,
    Papaspiliopoulos and Roberts (2008), appendix D.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        cap: the most attempts that one particle may make in one gap. More give the status
            `CAP_REACHED`.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.SineDiffusion(sigma=1.0)
        >>> y, key = [0.3, 1.4, 0.6], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.ExactPropagation(512), key=key)
        >>> print(f"{value:.0f}")
        -5
    """

    def plan(self, model: Any, data: Data, noise: Noise) -> Plan:
        dynamics = self.dynamics(model, data)
        if is_exact(dynamics, data[0]):
            raise self.refuse(model, "observations with noise", "RandomWeight or ExactSimulation")
        crossing = Propagation(dynamics.model, dynamics.shape, self.cap)
        return Plan(crossing, without_derivative(data, NO_DERIVATIVE))


class ExactSimulation(_ExactMethod):
    """A filter that draws equally weighted particles from each filtering law by rejection.

    It serves a `Diffusion` whose observation is linear, with Gaussian noise or none. Its likelihood
    is unbiased, with no discretisation error, and has no gradient. It runs online. See Fearnhead,
    Papaspiliopoulos and Roberts (2008), appendix D.

    Args:
        n_particles: the number of particles, which is at least 2.
        ess_threshold: it must be 1, since new ancestors are drawn at every step.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        cap: the most attempts that one particle may make in one gap. More give the status
            `CAP_REACHED`.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.SineDiffusion(sigma=1.0)
        >>> y, key = [0.3, 1.4, 0.6], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.ExactSimulation(512), key=key)
        >>> print(f"{value:.0f}")
        -5
    """

    _: dataclasses.KW_ONLY
    ess_threshold: float = eqx.field(static=True, default=1.0)

    def __check_init__(self) -> None:
        check_count("n_particles", self.n_particles, minimum=2)
        if self.ess_threshold != 1:
            raise ValueError(
                "ExactSimulation draws new ancestors at every step, so `ess_threshold` must be 1; "
                f"got {self.ess_threshold!r}. RandomWeight and ExactPropagation take any."
            )

    def plan(self, model: Any, data: Data, noise: Noise) -> Plan:
        dynamics = self.dynamics(model, data)
        if jax.eval_shape(lambda: read_unit(Dynamics(model, dynamics.shape), data[0])) is None:
            needs = "a Gaussian observation that is linear in the state with unit noise"
            raise self.refuse(model, needs, "RandomWeight or ExactPropagation")
        crossing = Rejection(dynamics.model, dynamics.shape, self.cap)
        return Plan(crossing, without_derivative(data, NO_DERIVATIVE))
