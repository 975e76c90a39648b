"""What the diffusion filters share: a gap between rows is cut into substeps.

Each is one step of the particle loop, so the particles may be resampled between them. All but the
last end at a pseudo-observation, where nothing is seen. Their lengths may depend on the particles
so far without biasing the likelihood.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from smcjax.core.method import Key, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import select
from smcjax.diffusion.bridges.poisson import Points, Scalar, Values, code_when
from smcjax.diffusion.dynamics import Continuous, Dynamics
from smcjax.diffusion.filters.observations import is_exact, linear_in_state, linear_in_unit
from smcjax.distributions.normal import as_gaussian
from smcjax.laws.densities import log_density
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw
from smcjax.laws.shapes import example_state
from smcjax.particle.loop import FeynmanKac, Loop, Move, Population, Recorder, Run, Selection
from smcjax.particle.method import ParticleMethod, Plan
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_arguments


class FirstStep(NamedTuple):
    """A particle's first substep in a gap, with its estimated `Dynamics.log_ratio`."""

    end: Points
    length: Values
    log_ratio: Values


class Lineage(NamedTuple):
    """Particles in the model's own coordinates, each with its ancestor at the row before."""

    state: Float[Array, "n *d"]
    origin: Int[Array, " n"]
    first: FirstStep | None = None

    @staticmethod
    def of(state: Array) -> "Lineage":
        return Lineage(state, jnp.arange(len(state), dtype=jnp.int32))


class Substep(NamedTuple):
    """A part of the gap that leads to `row`."""

    row: Data
    length: Scalar
    first: Bool[Array, ""]
    last: Bool[Array, ""]

    @property
    def seen(self) -> Data:
        """The row as it is seen at the end of the substep: missing, unless that is the last."""
        return eqx.tree_at(lambda row: row.observed, self.row, self.row.observed & self.last)


class SubstepModel(FeynmanKac):
    """A Feynman-Kac model whose `move` takes a `Substep`."""

    model: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    cap: int = eqx.field(static=True)

    @abc.abstractmethod
    def step_length(self, population: Population, row: Data, left: Scalar) -> Scalar:
        """The length of the next substep, when `left` remains of the gap."""

    def audit(self, rows: Data, visits: Visits) -> Status:
        return check_arguments(self.model, rows, visits._replace(states=visits.states.state))

    def dynamics(self, row: Data) -> Dynamics:
        observing = row.observed.all() if self.model._has_events else None
        return Dynamics(self.model, self.shape, observing)

    def log_observation(self, state: Array, row: Data) -> Scalar:
        if self.model._has_events:
            return self.model.log_events(state, jnp.where(row.observed, row.y, 0))
        return row.log_density(self.model, state)

    def start(self, n: int, row: Data, noise: Noise) -> Move:
        dynamics, law = self.dynamics(row), self.model.initial(row.step)
        prior, linear = as_gaussian(law), linear_in_state(dynamics, row)
        if prior is not None and linear is not None:
            mean, factor = prior.loc.ravel(), prior.factor
            normals = noise.normal((n, prior.noise_size + linear.noise.shape[1]))
            states = jax.vmap(lambda normals: linear.condition(mean, factor, normals)[0])(normals)
            states = states.reshape(n, *self.shape)
            weights = jnp.full(n, linear.log_predictive(mean, factor))
        else:
            states, weights = draw(lambda _: law, None, n, noise)
            states = states.astype(float)
            if linear is not None and is_exact(dynamics, row):
                seen, slope = linear.observed[0], linear.design[0, 0]
                known = (linear.target / jnp.where(seen, slope, 1)).reshape(self.shape)
                density = log_density(law, known) - jnp.log(jnp.abs(slope))
                states, weights = select(seen, (known[None], density), (states, weights))
            else:
                weights += jax.vmap(lambda state: self.log_observation(state, row))(states)
        return Move(Lineage.of(states), weights, jnp.int32(Code.OK))


class SubstepLoop(Loop):
    """The particle loop, taking as many steps to a row as the `SubstepModel` asks for."""

    def advance(
        self, model: FeynmanKac, population: Population, row: Data, noise: Noise
    ) -> tuple[Population, Selection, Int[Array, ""]]:
        assert isinstance(model, SubstepModel)

        def one_step(carry: tuple) -> tuple:
            n_taken, left, population, so_far, _ = carry
            length = model.step_length(population, row, left)
            too_many = length * (model.cap - n_taken) < left * (1 - 1e-3)
            last = too_many | ~(length < left)
            clipped = jnp.where(too_many, 0, jnp.where(last, left, length))
            substep = Substep(row, clipped, n_taken == 0, last)
            population, selection, code = Loop.advance(
                self, model, population, substep, noise.child(n_taken)
            )
            selection = selection._replace(
                log_scale=so_far.log_scale + selection.log_scale,
                ess=jnp.minimum(so_far.ess, selection.ess),
                resampled=so_far.resampled | selection.resampled,
            )
            code = jnp.where(too_many, code_when(too_many, Code.CAP_REACHED), code)
            return n_taken + 1, jnp.where(last, 0, left - length), population, selection, code

        def unfinished(carry: tuple) -> Array:
            return (carry[0] == 0) | ((carry[1] > 0) & (carry[-1] == Code.OK))

        idle = self._no_selection()
        population = population._replace(
            particles=population.particles._replace(origin=idle.ancestors)
        )
        first = jnp.int32(0), row.step.dt, population, idle, jnp.int32(Code.OK)
        *_, population, selection, code = jax.lax.while_loop(unfinished, one_step, first)
        ancestors = population.particles.origin
        return population, selection._replace(ancestors=ancestors, look_ahead=idle.look_ahead), code


class DiffusionMethod(ParticleMethod):
    """A filter for a `Diffusion`. Outside the loop, its particles are plain states."""

    _one_genealogy: ClassVar[bool] = False

    @property
    def loop(self) -> Loop:
        plain = super().loop
        return SubstepLoop(**{f.name: getattr(plain, f.name) for f in dataclasses.fields(plain)})

    def run_plan(
        self, plan: Plan, noise: Noise, record: Recorder | None = None, **piece: Any
    ) -> Run:
        def plain(population: Population) -> Population:
            return population._replace(particles=population.particles.state)

        def record_states(population: Population, selection: Selection) -> PyTree:
            return None if record is None else record(plain(population), selection)

        if (resume := piece.get("resume")) is not None:
            piece["resume"] = resume._replace(particles=Lineage.of(resume.particles))
        run = super().run_plan(plan, noise, record_states, **piece)
        return run._replace(population=plain(run.population))

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        return super().smooth(model, data, key, self.by_genealogy(model, request))

    def by_genealogy(self, model: Model, request: SmoothRequest) -> SmoothRequest:
        if request.smoother == "marginal":
            needs = "a transition density in closed form for the marginal smoother"
            raise self.refuse(model, needs, "RandomWeight with the default smoother")
        if request.smoother == "fixed_lag":
            return request
        return dataclasses.replace(request, smoother="genealogy")

    def dynamics(self, model: Model, data: Data) -> Dynamics:
        """The model's dynamics, once it is known to be one that the filters can serve."""
        if not isinstance(model, Continuous):
            raise self.refuse(model, "a subclass of smcjax.Diffusion")
        row = data[0]
        state = example_state(model, row.step)
        if not eqx.is_array(state):
            raise self.refuse(model, "a scalar or a vector as the state", "one array for the state")
        dynamics = Dynamics(model, state.shape)
        if is_exact(dynamics, row):
            if jax.eval_shape(lambda: linear_in_unit(dynamics, row)) is None:
                needs = "exact observations to be linear in the state"
                raise self.refuse(model, needs, "an observation with a little noise")
            gaussian = jax.eval_shape(lambda: as_gaussian(model.initial(row.step))) is not None
            if not gaussian and state.size > 1:
                needs = "a Gaussian initial law for a vector state with exact observations"
                raise self.refuse(model, needs, "a Normal or MultivariateNormal in `initial`")
        return dynamics
