"""The random weight particle filter (Fearnhead, Papaspiliopoulos and Roberts, 2008)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.method import SmoothRequest
from smcjax.core.model import Law, Model
from smcjax.core.results import SmoothResult
from smcjax.core.trees import detach, select, without_derivative
from smcjax.data.options import check_choice, check_function, check_positive, code_option
from smcjax.diffusion.backward import sample_backwards
from smcjax.diffusion.dynamics import Dynamics
from smcjax.diffusion.envelope import log_normal
from smcjax.diffusion.lanes import by_forward_mode
from smcjax.diffusion.observations import is_exact, read_unit
from smcjax.diffusion.ozaki import Bent, bend, ozaki
from smcjax.diffusion.pieces import Crossing, DiffusionMethod, Entry, Lineage, Piece
from smcjax.diffusion.poisson import Bridges, GeneralisedPoisson, Point, Points, Values
from smcjax.laws.densities import log_density
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw
from smcjax.particle.defence import defend
from smcjax.particle.loop import Move, Population, Recorder, Run
from smcjax.particle.memory import check_history
from smcjax.particle.method import Plan
from smcjax.particle.resampling import categorical
from smcjax.particle.smoothers import History, smooth_history
from smcjax.runtime.noise import Noise
from smcjax.runtime.weighted import normalise

Scalar = Float[Array, ""]

# A piece may last this long, in units of the time that the drift or φ takes to matter.
_PIECE_BUDGET = 1.25
_PACE_SAMPLE = 32
_PACE_REACH = 1.5
# A linear observation's first stage is nearly exact, so it needs little defence.
_LINEAR_DEFENCE = 0.03
_NO_DERIVATIVE = "Backward sampling has no derivative. Differentiate log_likelihood or filter."


class RandomWeights(Crossing):
    """Crosses each gap in pieces, weighed by unbiased estimates of the transition density."""

    estimator: GeneralisedPoisson
    max_step: float | None = eqx.field(static=True)
    proposal: Callable[..., Law] | None
    first_stage: Callable[..., Scalar] | None
    antithetic: bool = eqx.field(static=True)
    keeps_entry: bool = eqx.field(static=True, default=False)

    def start(self, n: int, row: Data, noise: Noise) -> Move:
        move = super().start(n, row, noise)
        if not self.keeps_entry:
            return move
        entry = Entry(jnp.zeros((n, math.prod(self.shape))), jnp.zeros(n), jnp.zeros(n))
        return move._replace(particles=move.particles._replace(entry=entry))

    def pace(self, population: Population, row: Data, left: Scalar) -> Scalar:
        if self.max_step is not None:
            return left / jnp.maximum(jnp.ceil(left / self.max_step - 1e-3), 1)
        dynamics, population, time = detach((self.dynamics(row), population, left))
        levels = (jnp.arange(_PACE_SAMPLE) + 0.5) / _PACE_SAMPLE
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
            reach = _PACE_REACH * jnp.sqrt(time / count)
            typical = jax.vmap(rate, (0, None))(sample, reach).mean()
            return (typical * time > _PIECE_BUDGET * count) & (count <= self.cap)

        return left / jax.lax.while_loop(too_few, lambda count: jnp.ceil(1.2 * count), jnp.ones(()))

    def look_ahead(self, population: Population, piece: Piece) -> Values | None:
        dynamics, row, states = self.dynamics(piece.row), piece.seen, population.particles.state
        if self.first_stage is not None:
            step = _shortened(piece)
            guess = jax.vmap(lambda x: self.first_stage(self.model, x, row.y, step))(states)  # type: ignore[misc]
            return defend(jnp.where(row.observed.all(), guess, 0), population.log_weights)
        if dynamics.watched is not None:
            return None
        starts, reading = jax.vmap(dynamics.to_unit)(states), read_unit(dynamics, row)
        if reading is None:
            guess = jax.vmap(lambda x: self._bend(x, piece).log_predictive)(starts)
            return defend(guess, population.log_weights)
        prior = jax.vmap(lambda x: ozaki(dynamics, x, piece.length))(starts)
        guess = jax.vmap(lambda law: reading.log_predictive(law.mean, law.factor))(prior)
        return defend(guess, population.log_weights, _LINEAR_DEFENCE)

    def move(self, particles: Lineage, piece: Piece, noise: Noise) -> Move:
        dynamics = self.dynamics(piece.row)
        starts = jax.vmap(dynamics.to_unit)(particles.state)
        if self.proposal is None:
            ends, weights = self._propose(starts, piece, noise)
        else:
            ends, weights = jax.lax.cond(
                piece.seen.observed.all() & (piece.length > 0),
                lambda: self._propose_as_told(starts, piece, noise),
                lambda: self._propose(starts, piece, noise),
            )
        lengths = jnp.full(len(starts), piece.length)
        tally = dynamics.log_ratio(
            self.estimator, Bridges(starts, ends, lengths), noise.substream(6)
        )
        moved = particles._replace(state=jax.vmap(dynamics.from_unit)(ends))
        if self.keeps_entry:
            entry = select(piece.first, Entry(ends, lengths, tally.log_size), particles.entry)
            moved = moved._replace(entry=entry)
        return Move(moved, weights + tally.log_size, tally.code.max())

    def _propose(self, starts: Points, piece: Piece, noise: Noise) -> tuple[Points, Values]:
        """End points, and their weights were the diffusion a Brownian motion."""
        dynamics, row = self.dynamics(piece.row), piece.seen
        reading = read_unit(dynamics, row)

        def propose(x: Point, normals: Array, uniform: Scalar) -> tuple[Point, Scalar]:
            prior = ozaki(dynamics, x, piece.length)
            if reading is not None:
                end, shock = reading.condition(prior.mean, prior.factor, normals)
                weight = reading.log_predictive(prior.mean, prior.factor)
            else:
                shock, weight = normals, jnp.zeros(())
                if dynamics.watched is None:
                    shock, weight = self._bend(x, piece).draw(normals, uniform)
                end = prior.at(shock)
                weight += self.log_observation(dynamics.from_unit(end), row)
            return end, weight + prior.log_brownian_ratio(shock)

        n, size = starts.shape
        size += 0 if reading is None else reading.noise.shape[1]
        # After a sharp observation most of the error in a mean is this noise, which pairs cancel.
        normals = (noise.antithetic_normal if self.antithetic else noise.normal)((n, size))
        return jax.vmap(propose)(starts, normals, noise.uniform((n,)))

    def _propose_as_told(self, starts: Points, piece: Piece, noise: Noise) -> tuple[Points, Values]:
        dynamics, row, step = self.dynamics(piece.row), piece.seen, _shortened(piece)

        def law_at(x: Point) -> Law:
            return self.proposal(self.model, dynamics.from_unit(x), row.y, step)  # type: ignore[misc]

        def weigh(x: Point, state: Array) -> tuple[Point, Scalar]:
            end = dynamics.to_unit(state)
            brownian = log_normal(end - x, jnp.sqrt(piece.length)) + dynamics.log_jacobian(end)
            return end, brownian - log_density(law_at(x), state) + self.log_observation(state, row)

        states, score = draw(law_at, starts, len(starts), noise)
        ends, weights = jax.vmap(weigh)(starts, states)
        return ends, weights + score

    def _bend(self, x: Point, piece: Piece) -> Bent:
        # Any fixed law of the shock is a valid proposal, so the fit needs no derivative.
        crossing, x, piece = detach((self, x, piece))
        dynamics = crossing.dynamics(piece.row)
        prior = ozaki(dynamics, x, piece.length)
        return bend(
            lambda shock: crossing.log_observation(dynamics.from_unit(prior.at(shock)), piece.seen),
            len(x),
        )


def _shortened(piece: Piece) -> Any:
    return eqx.tree_at(lambda step: step.dt, piece.row.step, piece.length)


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

    def plan(self, model: Any, data: Data, noise: Noise) -> Plan:
        shape = self.state_shape(model, data)
        if self.proposal is not None and is_exact(Dynamics(model, shape), data[0]):
            raise self.refuse(model, "observation noise to weigh a `proposal`", "proposal=None")
        options = self._estimator(), self.max_step, self.proposal, self.first_stage
        return Plan(RandomWeights(model, shape, self.cap, *options, self.antithetic), data)

    def run_plan(
        self, plan: Plan, noise: Noise, record: Recorder | None = None, **piece: Any
    ) -> Run:
        return by_forward_mode(lambda: DiffusionMethod.run_plan(self, plan, noise, record, **piece))

    def smooth(self, model: Model, data: Data, key: Any, request: SmoothRequest) -> SmoothResult:
        if request.smoother != "backward":
            return super().smooth(model, data, key, request)
        check_history(model, data, self.n_particles)
        noise = Noise.from_key(key)
        crossing: Any = self.plan(model, data, noise).model
        crossing = dataclasses.replace(
            without_derivative(crossing, _NO_DERIVATIVE), keeps_entry=True
        )
        run = self.loop.run(crossing, data, noise, History.record)
        history, status = sample_backwards(
            crossing, self._estimator(), data, run.records, noise.substream(3)
        )
        fields, _ = smooth_history(
            model, data, history, noise.substream(2), self.by_genealogy(model, request)
        )
        status = run.estimate.status.merge(status)
        return SmoothResult(
            status.settle(run.estimate.log_likelihood), status, levels=request.levels, **fields
        )

    def _estimator(self) -> GeneralisedPoisson:
        return GeneralisedPoisson(
            self.estimator,
            self.layered,
            self.dispersion,
            self.layer_width,
            self.cap,
            self.line_points,
        )
