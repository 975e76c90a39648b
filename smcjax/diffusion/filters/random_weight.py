"""The random weight particle filter (Fearnhead, Papaspiliopoulos and Roberts, 2008)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.method import Key, SmoothRequest
from smcjax.core.model import Law, Model, Step
from smcjax.core.results import SmoothResult
from smcjax.core.trees import detach, select, without_derivative
from smcjax.data.options import check_choice, check_function, check_positive, code_option
from smcjax.diffusion.bridges.envelope import log_normal
from smcjax.diffusion.bridges.loops import by_forward_mode
from smcjax.diffusion.bridges.poisson import (
    Bridges,
    GeneralisedPoisson,
    Point,
    Points,
    Scalar,
    Values,
)
from smcjax.diffusion.filters.backward import sample_backwards
from smcjax.diffusion.filters.observations import is_exact, linear_in_unit
from smcjax.diffusion.filters.ozaki import LaplaceProposal, laplace_proposal, ozaki
from smcjax.diffusion.filters.substeps import (
    DiffusionMethod,
    FirstStep,
    Lineage,
    Substep,
    SubstepModel,
)
from smcjax.laws.densities import log_density
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw
from smcjax.particle.auxiliary import defensive_mixture
from smcjax.particle.loop import Move, Population, Recorder, Run
from smcjax.particle.method import Plan, check_history
from smcjax.particle.resampling import categorical
from smcjax.particle.smoothers import History, smooth_history
from smcjax.runtime.numerics.weighted import normalise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

# A substep may last this long, in units of the time that the drift or φ takes to matter.
_STEP_BUDGET = 1.25
_SAMPLED_PARTICLES = 32
_BOX_RADIUS = 1.5
# A linear observation's first stage is nearly exact, so its defensive share is small.
_LINEAR_SHARE = 0.03
_NO_DERIVATIVE = "Backward sampling has no derivative. Differentiate log_likelihood or filter."


class RandomWeights(SubstepModel):
    """Takes substeps that are weighed by unbiased estimates of the transition density."""

    estimator: GeneralisedPoisson
    max_step: float | None = eqx.field(static=True)
    proposal: Callable[..., Law] | None
    first_stage: Callable[..., Scalar] | None
    antithetic: bool = eqx.field(static=True)
    for_smoothing: bool = eqx.field(static=True)

    def start(self, n: int, row: Data, noise: Noise) -> Move:
        move = super().start(n, row, noise)
        if not self.for_smoothing:
            return move
        first = FirstStep(jnp.zeros((n, math.prod(self.shape))), jnp.zeros(n), jnp.zeros(n))
        return move._replace(particles=move.particles._replace(first=first))

    def step_length(self, population: Population, row: Data, left: Scalar) -> Scalar:
        if self.max_step is not None:
            return left / jnp.maximum(jnp.ceil(left / self.max_step - 1e-3), 1)
        dynamics, population, time = detach((self.dynamics(row), population, left))
        levels = (jnp.arange(_SAMPLED_PARTICLES) + 0.5) / _SAMPLED_PARTICLES
        chosen = categorical(normalise(population.log_weights)[0], levels)
        sample = jax.vmap(dynamics.to_unit)(population.particles.state[chosen])

        def rate(x: Point, reach: Scalar) -> Scalar:
            lower, upper = dynamics.bounds(x - reach, x + reach)
            if self.estimator.variant == "gpe2":
                # Its number of points follows g itself, so a loose lower bound costs nothing.
                nearby = x[None] + reach * jnp.array([[-1.0], [0.0], [1.0]])
                lower = jnp.fmax(lower, jax.vmap(dynamics.value)(nearby).min())
            return jnp.maximum(upper - lower, jnp.linalg.norm(dynamics.linearise(x)[1]))

        def too_few(count: Scalar) -> Array:
            reach = _BOX_RADIUS * jnp.sqrt(time / count)
            typical = jax.vmap(rate, (0, None))(sample, reach).mean()
            return (typical * time > _STEP_BUDGET * count) & (count <= self.cap)

        return left / jax.lax.while_loop(too_few, lambda count: jnp.ceil(1.2 * count), jnp.ones(()))

    def look_ahead(self, population: Population, substep: Substep) -> Values | None:
        dynamics, row, states = self.dynamics(substep.row), substep.seen, population.particles.state
        if self.first_stage is not None:
            step = _shortened(substep)
            log_eta = jax.vmap(lambda x: self.first_stage(self.model, x, row.y, step))(states)  # type: ignore[misc]
            return defensive_mixture(
                jnp.where(row.observed.all(), log_eta, 0), population.log_weights
            )
        if dynamics.observing is not None:
            return None
        starts, linear = jax.vmap(dynamics.to_unit)(states), linear_in_unit(dynamics, row)
        if linear is None:
            log_eta = jax.vmap(lambda x: self._laplace(x, substep).log_predictive)(starts)
            return defensive_mixture(log_eta, population.log_weights)
        prior = jax.vmap(lambda x: ozaki(dynamics, x, substep.length))(starts)
        log_eta = jax.vmap(lambda law: linear.log_predictive(law.mean, law.factor))(prior)
        return defensive_mixture(log_eta, population.log_weights, _LINEAR_SHARE)

    def move(self, particles: Lineage, substep: Substep, noise: Noise) -> Move:
        dynamics = self.dynamics(substep.row)
        starts = jax.vmap(dynamics.to_unit)(particles.state)
        if self.proposal is None:
            ends, weights = self._propose(starts, substep, noise)
        else:
            ends, weights = jax.lax.cond(
                substep.seen.observed.all() & (substep.length > 0),
                lambda: self._from_proposal(starts, substep, noise),
                lambda: self._propose(starts, substep, noise),
            )
        lengths = jnp.full(len(starts), substep.length)
        estimate = dynamics.log_ratio(
            self.estimator, Bridges(starts, ends, lengths), noise.substream(streams.BRIDGE_WEIGHTS)
        )
        moved = particles._replace(state=jax.vmap(dynamics.from_unit)(ends))
        if self.for_smoothing:
            first = select(
                substep.first, FirstStep(ends, lengths, estimate.log_abs), particles.first
            )
            moved = moved._replace(first=first)
        return Move(moved, weights + estimate.log_abs, estimate.code.max())

    def _propose(self, starts: Points, substep: Substep, noise: Noise) -> tuple[Points, Values]:
        """End points, and their weights were the diffusion a Brownian motion."""
        dynamics, row = self.dynamics(substep.row), substep.seen
        linear = linear_in_unit(dynamics, row)

        def propose(x: Point, normals: Array, uniform: Scalar) -> tuple[Point, Scalar]:
            prior = ozaki(dynamics, x, substep.length)
            if linear is not None:
                end, shock = linear.condition(prior.mean, prior.factor, normals)
                weight = linear.log_predictive(prior.mean, prior.factor)
            else:
                shock, weight = normals, jnp.zeros(())
                if dynamics.observing is None:
                    shock, weight = self._laplace(x, substep).draw(normals, uniform)
                end = prior.at(shock)
                weight += self.log_observation(dynamics.from_unit(end), row)
            return end, weight + prior.log_brownian_ratio(shock)

        n, size = starts.shape
        size += 0 if linear is None else linear.noise.shape[1]
        # After a sharp observation most of the error in a mean is this noise, which pairs cancel.
        normals = (noise.antithetic_normal if self.antithetic else noise.normal)((n, size))
        return jax.vmap(propose)(starts, normals, noise.uniform((n,)))

    def _from_proposal(
        self, starts: Points, substep: Substep, noise: Noise
    ) -> tuple[Points, Values]:
        dynamics, row, step = self.dynamics(substep.row), substep.seen, _shortened(substep)

        def law_at(x: Point) -> Law:
            return self.proposal(self.model, dynamics.from_unit(x), row.y, step)  # type: ignore[misc]

        def weigh(x: Point, state: Array) -> tuple[Point, Scalar]:
            end = dynamics.to_unit(state)
            brownian = log_normal(end - x, jnp.sqrt(substep.length)) + dynamics.log_jacobian(end)
            return end, brownian - log_density(law_at(x), state) + self.log_observation(state, row)

        states, score = draw(law_at, starts, len(starts), noise)
        ends, weights = jax.vmap(weigh)(starts, states)
        return ends, weights + score

    def _laplace(self, x: Point, substep: Substep) -> LaplaceProposal:
        # Any fixed law of the shock is a valid proposal, so the fit needs no derivative.
        feynman_kac, x, substep = detach((self, x, substep))
        dynamics = feynman_kac.dynamics(substep.row)
        prior = ozaki(dynamics, x, substep.length)
        return laplace_proposal(
            lambda shock: feynman_kac.log_observation(
                dynamics.from_unit(prior.at(shock)), substep.seen
            ),
            len(x),
        )


def _shortened(substep: Substep) -> Step:
    return eqx.tree_at(lambda step: step.dt, substep.row.step, substep.length)


class RandomWeight(DiffusionMethod):
    """An auxiliary particle filter for a `Diffusion`, with unbiased estimates as its weights.

    This is the filter of Fearnhead, Papaspiliopoulos and Roberts (2008). It serves any observation,
    and the events of a `CoxProcess`. It has no discretisation error, its likelihood is unbiased,
    and it runs online.

    Particles are proposed from the diffusion with its drift linearised (Ozaki's scheme), given the
    observation. A long gap is cut into pieces by pseudo-observations, which hold no data but let
    the filter resample.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        max_step: the longest time between pseudo-observations. By default it follows from
            `phi_bounds` and the drift's slope where the particles are. `math.inf` adds none.
        proposal: a function `proposal(model, x, y, step)` that gives your own law of the state that
            emits y, from the state x at `step.dt` before. Rows with anything missing use the
            default.
        first_stage: a function `first_stage(model, x, y, step)` that gives your own guess of log
            p(y | x), for the same x and y.
        estimator, layered, dispersion, layer_width: the settings of the weights' estimator, as for
            `generalised_poisson_estimator`. Setting `layered` to True or False shortens
            compilation.
        cap: the most points in one weight, and the most pseudo-observations in one gap.
        antithetic: propose in pairs with opposite noise. The paper does not.
        line_points: as for `generalised_poisson_estimator`. Pieces are short, so by default their
            two ends serve; 16 gives the paper's exact (25).

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.SineDiffusion(sigma=1.0)
        >>> y, key = [0.3, 1.4, 0.6], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.RandomWeight(512, layered=False), key=key)
        >>> print(f"{value:.0f}")
        -5
    """

    _: dataclasses.KW_ONLY
    ess_threshold: float = eqx.field(static=True, default=0.9)
    max_step: float | None = eqx.field(static=True, default=None)
    proposal: Callable[..., Law] | None = code_option()
    first_stage: Callable[..., Scalar] | None = code_option()
    estimator: str = eqx.field(static=True, default="gpe2")
    layered: bool | None = eqx.field(static=True, default=None)
    dispersion: float = eqx.field(static=True, default=10.0)
    layer_width: float = eqx.field(static=True, default=1.5)
    cap: int = eqx.field(static=True, default=10_000)
    antithetic: bool = eqx.field(static=True, default=True)
    line_points: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        self._estimator()
        check_choice("antithetic", self.antithetic, (True, False))
        if self.max_step is not None:
            check_positive("max_step", self.max_step)
        check_function("proposal", self.proposal, "(model, x, y, step)")
        check_function("first_stage", self.first_stage, "(model, x, y, step)")

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        return Plan(self._feynman_kac(model, data, for_smoothing=False), data)

    def run_plan(
        self, plan: Plan, noise: Noise, record: Recorder | None = None, **piece: Any
    ) -> Run:
        return by_forward_mode(lambda: DiffusionMethod.run_plan(self, plan, noise, record, **piece))

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        if request.smoother != "backward":
            return super().smooth(model, data, key, request)
        check_history(model, data, self.n_particles)
        noise = Noise.from_key(key)
        feynman_kac = self._feynman_kac(model, data, for_smoothing=True)
        feynman_kac = without_derivative(feynman_kac, _NO_DERIVATIVE)
        run = self.loop.run(feynman_kac, data, noise, History.record)
        for_bridges, for_paths = map(noise.substream, (streams.BACKWARD_BRIDGES, streams.SMOOTHER))
        history, status = sample_backwards(
            feynman_kac, feynman_kac.estimator, data, run.records, for_bridges
        )
        fields, _ = smooth_history(
            model, data, history, for_paths, self.by_genealogy(model, request)
        )
        status = run.estimate.status.merge(status).after_audit(feynman_kac.audit(data, run.visits))
        return SmoothResult(
            status.settle(run.estimate.log_likelihood), status, levels=request.levels, **fields
        )

    def _feynman_kac(self, model: Model, data: Data, for_smoothing: bool) -> RandomWeights:
        dynamics = self.dynamics(model, data)
        if self.proposal is not None and is_exact(dynamics, data[0]):
            raise self.refuse(model, "observation noise to weigh a `proposal`", "proposal=None")
        options = self._estimator(), self.max_step, self.proposal, self.first_stage, self.antithetic
        return RandomWeights(model, dynamics.shape, self.cap, *options, for_smoothing)

    def _estimator(self) -> GeneralisedPoisson:
        options = self.layered, self.dispersion, self.layer_width, self.cap, self.line_points
        return GeneralisedPoisson(self.estimator, *options)
