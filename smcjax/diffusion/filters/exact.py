"""The two filters that draw the diffusion exactly (Fearnhead et al., 2008, appendix D)."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.model import Model
from smcjax.core.trees import take, without_derivative
from smcjax.data.options import check_count
from smcjax.diffusion.bridges.envelope import Envelope, envelope_at
from smcjax.diffusion.bridges.exact import (
    DEFAULT_CAP,
    NO_DERIVATIVE,
    accept,
    pick_shift,
    propagate,
    until_accepted,
)
from smcjax.diffusion.bridges.poisson import (
    Bridges,
    Codes,
    Point,
    Scalar,
    Values,
)
from smcjax.diffusion.dynamics import Dynamics
from smcjax.diffusion.filters.observations import LinearObservation, is_exact, linear_in_unit
from smcjax.diffusion.filters.substeps import DiffusionMethod, Lineage, Substep, SubstepModel
from smcjax.laws.rows import Data
from smcjax.particle.loop import Move, Population
from smcjax.particle.method import Plan
from smcjax.runtime.random.noise import Noise


class Propagation(SubstepModel):
    """Crosses each gap in one exact draw, and weighs by the observation density."""

    def step_length(self, population: Population, row: Data, left: Scalar) -> Scalar:
        return left

    def move(self, particles: Lineage, substep: Substep, noise: Noise) -> Move:
        moved, code = self.propagate(particles, substep, noise)
        weights = jax.vmap(self.log_observation, (0, None))(moved.state, substep.seen)
        return Move(moved, weights, code)

    def propagate(
        self, particles: Lineage, substep: Substep, noise: Noise
    ) -> tuple[Lineage, Array]:
        dynamics = self.dynamics(substep.row)
        starts = jax.vmap(dynamics.to_unit)(particles.state)
        ends, codes = propagate(dynamics, starts, substep.length, noise, self.cap)
        return particles._replace(state=jax.vmap(dynamics.from_unit)(ends)), codes.max()


class Rejection(Propagation):
    """Propagates up to one short step before an observation, and draws that step given it."""

    def step_length(self, population: Population, row: Data, left: Scalar) -> Scalar:
        def too_long(length: Scalar) -> Array:
            step_ratio = self._envelopes(population.particles, row, length)[0].step_ratio
            return ~(step_ratio.max() <= 1) & (length * self.cap > left) & row.observed.any()

        final = jax.lax.while_loop(too_long, lambda length: length / 2, left)
        # Where no step is short enough, propagation finds the cause.
        return jnp.where(final == left, left, left - final)

    def look_ahead(self, population: Population, substep: Substep) -> Values:
        log_mass = self._envelopes(population.particles, substep.row, substep.length)[1]
        log_total = jax.nn.logsumexp(log_mass, axis=1)
        return jnp.where(substep.seen.observed.any() & jnp.isfinite(log_total), log_total, 0)

    def move(self, particles: Lineage, substep: Substep, noise: Noise) -> Move:
        def unseen() -> Move:
            moved, code = self.propagate(particles, substep, noise)
            return Move(moved, jnp.zeros(len(moved.origin)), code)

        return jax.lax.cond(
            substep.seen.observed.any(),
            lambda: self._by_rejection(particles, substep, noise),
            unseen,
        )

    def _by_rejection(self, particles: Lineage, substep: Substep, noise: Noise) -> Move:
        """Propose ancestors and end points together until n pairs are accepted."""
        dynamics, linear = self.dynamics(substep.row), self._linear(substep.row)
        starts = jax.vmap(dynamics.to_unit)(particles.state)
        envelopes, log_mass = self._envelopes(particles, substep.row, substep.length)
        n, size = starts.shape

        def attempt(_: None, wanted: Array, noise: Noise) -> tuple[tuple, Array, Codes]:
            width = len(wanted)
            # Resampling has already favoured the ancestors by their envelopes' mass.
            parent = jax.random.randint(noise.key(), (width,), 0, n, jnp.int32)
            start, envelope = take((starts, envelopes), parent)
            mean = start + jax.vmap(take)(envelope.shift, pick_shift(log_mass[parent], noise))
            normals = noise.normal((width, size + linear.noise.shape[1]))
            factor = envelope.scale[:, None, None] * jnp.eye(size)[None]
            end = jax.vmap(linear.condition)(mean, factor, normals)[0]
            bridges = Bridges(start, end, jnp.full(width, substep.length))
            return (parent, end), *accept(dynamics, bridges, envelope, wanted, noise, self.cap)

        # Under `vmap` this branch also runs where it is not wanted, and might never accept.
        idle = jnp.full(n, ~(substep.seen.observed.any() & (substep.length > 0)))
        first = jnp.zeros(n, jnp.int32), starts
        (parents, ends), _, attempts, codes = until_accepted(
            attempt, None, first, idle, noise, self.cap
        )
        # For a negative binomial number of trials this is unbiased for the acceptance rate.
        rate = (n - 1) / (attempts.astype(float).sum() - 1)
        moved = Lineage(jax.vmap(dynamics.from_unit)(ends), particles.origin[parents])
        # Each slot's weight starts from the inverse of its look-ahead, which this cancels.
        return Move(moved, jnp.log(rate) + jax.nn.logsumexp(log_mass, axis=1), codes.max())

    def _envelopes(self, particles: Lineage, row: Data, length: Scalar) -> tuple[Envelope, Array]:
        """Each particle's envelope, and the log mass of its components times the observation."""
        dynamics, linear = self.dynamics(row), self._linear(row)
        identity, still = jnp.eye(dynamics.size), jnp.zeros(dynamics.size + linear.noise.shape[1])

        def envelope(state: Array) -> tuple[Envelope, Array]:
            x: Point = dynamics.to_unit(state)
            updated = linear.condition(x, jnp.sqrt(length) * identity, still)[0]
            found = envelope_at(dynamics, x, length, updated)
            fit = jax.vmap(lambda shift: linear.log_predictive(x + shift, found.scale * identity))
            return found, found.log_mass + fit(found.shift)

        return jax.vmap(envelope)(particles.state)

    def _linear(self, row: Data) -> LinearObservation:
        linear = linear_in_unit(self.dynamics(row), row)
        assert linear is not None
        return linear


class _ExactMethod(DiffusionMethod):
    _: dataclasses.KW_ONLY
    cap: int = eqx.field(static=True, default=DEFAULT_CAP)

    _differentiable: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("cap", self.cap)

    def dynamics(self, model: Model, data: Data) -> Dynamics:
        dynamics = super().dynamics(model, data)
        if dynamics.model._has_events:
            needs = "observations that depend on one state, not a path"
            raise self.refuse(model, needs, "RandomWeight")
        return without_derivative(dynamics, NO_DERIVATIVE)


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

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        dynamics = self.dynamics(model, data)
        if is_exact(dynamics, data[0]):
            raise self.refuse(model, "observations with noise", "RandomWeight or ExactSimulation")
        feynman_kac = Propagation(dynamics.model, dynamics.shape, self.cap)
        return Plan(feynman_kac, without_derivative(data, NO_DERIVATIVE))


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

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        dynamics = self.dynamics(model, data)
        if jax.eval_shape(lambda: linear_in_unit(Dynamics(model, dynamics.shape), data[0])) is None:
            needs = "a Gaussian observation that is linear in the state with unit noise"
            raise self.refuse(model, needs, "RandomWeight or ExactPropagation")
        feynman_kac = Rejection(dynamics.model, dynamics.shape, self.cap)
        return Plan(feynman_kac, without_derivative(data, NO_DERIVATIVE))
