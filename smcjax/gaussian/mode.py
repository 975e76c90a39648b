"""The joint posterior mode of the states, for Gaussian transitions.

Newton's method, each step being one pass over a Gaussian chain (Shephard and Pitt, 1997; Durbin
and Koopman, 1997). The unknowns are the noises that drive the path, so every iterate is a path
that the model can produce, also when the noise is singular or the mean nonlinear.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.core.model import Model, Step
from smcjax.core.status import Status
from smcjax.core.trees import all_finite, append, detach, select
from smcjax.gaussian.chain import Feedback, Link, Posterior, Staged, condition, each_step
from smcjax.gaussian.forward import forward_sites
from smcjax.gaussian.quadratic import Quadratic, Vector, expand
from smcjax.laws.audit import Visits, check_arguments
from smcjax.laws.normal import Diffuse, as_gaussian
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import Structure, structure
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul
from smcjax.runtime.rewriting import true_slopes

_SMALLEST_STEP = 2.0**-60


class Path(NamedTuple):
    """States as flat vectors, the noises that give them, and how ψ pulls on each state."""

    states: Float[Array, "time d"]
    shocks: Staged[Array]
    pull: Float[Array, "time d"]


class Expansion(NamedTuple):
    """The model to second order around a path.

    Attributes:
        sites: the expansions of the log observation densities.
        bend: the curvature that a nonlinear transition adds to each state.
    """

    links: Staged[Link]
    sites: Quadratic
    bend: Float[Array, "time d d"]

    def posterior(self) -> Posterior:
        return condition(self.links, Quadratic(self.sites.slope, self.sites.curvature + self.bend))


class Landscape(eqx.Module):
    """The log posterior of a model's path, as a function of flat states and their noises."""

    model: Model
    data: Data
    form: Structure = eqx.field(static=True)
    state_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self.data, self.form = model, data, structure(model, data)
        self.state_shape = example_state(model, data[0].step).shape

    def log_observation(self, x: Vector, row: Data) -> Float[Array, ""]:
        return self._plainly(lambda x: row.log_density(self.model, x), x)

    def log_terms(self, path: Path) -> Float[Array, " time"]:
        """The log posterior, step by step, without the noise's constant."""
        cost = each_step(lambda shock: matmul(shock, shock) / 2, path.shocks).join()
        return jax.vmap(self.log_observation)(path.states, self.data) - cost

    def audit(self, states: Float[Array, "time d"]) -> Status:
        visits = Visits.along(states.reshape(-1, *self.state_shape))
        return check_arguments(self.model, self.data, visits)

    def prior_path(self) -> Path:
        """The path without noise."""
        states, shocks = self._roll_out(lambda shock, previous: shock, self._no_shocks())
        return Path(states, shocks, jnp.zeros_like(states))

    def through(self, states: Float[Array, "time d"]) -> Path:
        """Any states as a place to `expand`. Their noises are left at zero."""
        return Path(states, self._no_shocks(), jnp.zeros_like(states))

    def expand(self, path: Path, clip: Any = None) -> Expansion:
        """Expand around a path. Where `clip` holds, make every curvature positive semidefinite."""

        def at_row(x: Vector, row: Data) -> Quadratic:
            return expand(lambda state: self.log_observation(state, row), x)[1]

        def link(previous: Vector, x: Vector, shock: Array, step: Step) -> Link:
            gaussian = self._transition(previous, step)
            matrix = jax.jacfwd(self._advance)(previous, shock, step)
            return Link(gaussian.loc.ravel() - x, matrix, gaussian.factor)

        def bend(previous: Vector, pull: Vector, shock: Array, step: Step) -> Array:
            return expand(lambda x: matmul(pull, self._advance(x, shock, step)), previous)[1][1]

        states, initial, steps = path.states, self.start(), self.data[1:].step
        sites = jax.vmap(at_row)(states, self.data)
        bends = jnp.zeros_like(sites.curvature)
        first = Link(initial.loc.ravel() - states[0], bends[0], initial.factor)
        rest = jax.vmap(link)(states[:-1], states[1:], path.shocks.rest, steps)
        rest = self.data[1:].without_padding(rest)
        if not self.form.linear_states:
            later = jax.vmap(bend)(states[:-1], path.pull[1:], path.shocks.rest, steps)
            bends = append(self.data[1:].without_padding(later), bends[0])
        if clip is not None:
            curvature = jax.lax.cond(clip, lambda: self._clipped(sites), lambda: sites.curvature)
            sites, bends = Quadratic(sites.slope, curvature), jnp.where(clip, 0, bends)
        return Expansion(Staged(first, rest), sites, bends)

    def step_towards(self, path: Path, posterior: Posterior, length: Any = 1.0) -> Path:
        """Move the noises `length` of the way to the mode of `posterior`."""

        def steer(inputs: tuple[Array, Feedback, Vector], previous: Vector) -> Array:
            shock, feedback, reference = inputs
            correction = matmul(feedback.gain, previous - reference)
            return shock + length * (feedback.shift - shock) + correction

        references = Staged(jnp.zeros_like(path.states[0]), path.states[:-1])
        inputs = Staged(*zip(path.shocks, posterior.feedback, references, strict=True))
        states, shocks = self._roll_out(steer, inputs)
        pull = jax.vmap(Quadratic.gradient)(posterior.psi, states - path.states)
        return Path(states, shocks, pull)

    def _clipped(self, sites: Quadratic) -> Float[Array, "time d d"]:
        curvature = jax.vmap(linalg.clip_to_semidefinite)(sites.curvature)
        if not isinstance(self.start(), Diffuse):
            return curvature
        # Far from heavy-tailed data no site bends downwards, and no prior would limit the step.
        convex = jnp.trace(sites.curvature, axis1=1, axis2=2) <= 0
        squares = jax.vmap(jnp.outer)(sites.slope, sites.slope) / 4
        return jnp.where(convex[:, None, None], squares, curvature)

    def _no_shocks(self) -> Staged[Array]:
        initial = self.start()
        size = jax.eval_shape(self._transition, initial.loc.ravel(), self.data[0].step).noise_size
        return Staged(jnp.zeros(initial.noise_size), jnp.zeros((len(self.data) - 1, size)))

    def _roll_out(self, choose: Any, inputs: Staged) -> tuple[Array, Staged[Array]]:
        def step(previous: Vector, row: tuple[Any, Data]) -> tuple[Vector, Any]:
            shock = choose(row[0], previous)
            state = row[1].unless_padding(
                self._advance(previous, shock, row[1].step), lambda: previous
            )
            return state, (state, shock)

        initial = self.start()
        shock = choose(inputs.first, jnp.zeros(initial.loc.size))
        first = initial.from_noise(shock).ravel()
        # A gradient repeats this small step faster than it could store its parts.
        lean = jax.checkpoint(step, prevent_cse=False)
        _, (states, shocks) = jax.lax.scan(lean, first, (inputs.rest, self.data[1:]))
        return Staged(first, states).join(), Staged(shock, shocks)

    def start(self) -> Any:
        return as_gaussian(self.model.initial(self.data[0].step))

    def _transition(self, x: Vector, step: Step) -> Any:
        return self._plainly(lambda x: as_gaussian(self.model.transition(x, step)), x)

    def _plainly(self, function: Any, x: Vector) -> Any:
        """Expansions become values here, so they must not depend on a rule for derivatives."""
        function = true_slopes(function) if self.form.hides_slopes else function
        return function(x.reshape(self.state_shape))

    def _advance(self, x: Vector, shock: Array, step: Step) -> Vector:
        return self._transition(x, step).from_noise(shock).ravel()


class _Search(NamedTuple):
    path: Path
    terms: Float[Array, " time"]
    iteration: Array
    clip: Bool[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]


def no_worse(new: Float[Array, " time"], old: Float[Array, " time"]) -> Bool[Array, ""]:
    """Whether a sum of terms is finite and has not fallen by more than rounding error."""
    slack = 16 * jnp.finfo(old.dtype).eps * (jnp.abs(new) + (new != 0)).sum()
    return jnp.isfinite(new.sum()) & ~((new - old).sum() < -slack)


def starting_path(landscape: Landscape) -> Path:
    """The path without noise or, if it is better, one steered along a filter's modes.

    Chaotic dynamics carry the first far from the data, and a search from it ends in a local mode.
    """
    quiet = landscape.prior_path()
    if landscape.form.linear_states:
        return quiet
    modes, sites = forward_sites(landscape.model, landscape.data)
    guide = landscape.through(modes)
    steered = landscape.step_towards(guide, condition(landscape.expand(guide).links, sites))
    better = no_worse(landscape.log_terms(steered), landscape.log_terms(quiet))
    return select(better, steered, quiet)


def find_mode(
    landscape: Landscape, max_iterations: int, *, rough: bool = False
) -> tuple[Path, Bool[Array, ""]]:
    """The mode, as a constant to derivatives, and whether the search reached a strict maximum.

    A `rough` search takes its last step from within a standard deviation of the mode.
    """
    landscape = detach(landscape)
    start = starting_path(landscape)
    tolerance = 1.0 if rough else 1e-10 if start.states.dtype == jnp.float64 else 1e-3

    def distance(shock: Array, feedback: Feedback) -> Array:
        return (matmul(feedback.tilt.root.T, feedback.shift - shock) ** 2).sum()

    def iterate(search: _Search) -> _Search:
        posterior = landscape.expand(search.path, search.clip).posterior()
        proper = all_finite((posterior.psi, posterior.log_determinant()))
        arrived = (
            each_step(distance, search.path.shocks, posterior.feedback).join().max() < tolerance
        )

        def shorten(trial: Any) -> Any:
            length = trial[0] / 2
            path = landscape.step_towards(search.path, posterior, length)
            terms = landscape.log_terms(path)
            return length, path, terms, no_worse(terms, search.terms)

        _, path, terms, better = jax.lax.while_loop(
            lambda trial: (
                proper & ~trial[3] & (trial[0] > _SMALLEST_STEP) & ~(arrived & (trial[0] < 2))
            ),
            shorten,
            (jnp.array(2.0), search.path, search.terms, jnp.array(False)),
        )
        path, terms = select(better, (path, terms), (search.path, search.terms))
        converged = proper & arrived & ~search.clip & jnp.isfinite(terms.sum())
        # A failed Newton step is tried again with clipped curvatures. A stationary point that only
        # they can reach is a saddle.
        stuck = search.clip & (~better | arrived)
        return _Search(path, terms, search.iteration + 1, ~better & ~search.clip, converged, stuck)

    no = jnp.array(False)
    search = jax.lax.while_loop(
        lambda s: ~s.converged & ~s.stuck & (s.iteration < max_iterations),
        iterate,
        _Search(start, landscape.log_terms(start), jnp.array(0), no, no, no),
    )
    return search.path, search.converged


def polish(landscape: Landscape, path: Path, n_steps: int) -> Path:
    """Newton steps from the mode. One makes its first derivative right, two its second."""

    def step(path: Path, _: None) -> tuple[Path, None]:
        return landscape.step_towards(path, landscape.expand(path).posterior()), None

    return jax.lax.scan(step, path, length=n_steps)[0]
