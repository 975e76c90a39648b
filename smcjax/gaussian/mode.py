"""The joint posterior mode of the states, for Gaussian transitions.

Newton's method, each step being one pass over a Gaussian chain (Shephard and Pitt, 1997; Durbin
and Koopman, 1997). The unknowns are the noises that drive the path, so every iterate is a path
that the model can produce, also when the noise is singular or the mean nonlinear.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from smcjax.analysis.reparameterisation import with_gaussian_laws
from smcjax.analysis.structure import Structure, structure
from smcjax.core.model import Model, Step
from smcjax.core.status import Status
from smcjax.core.trees import Tree, all_finite, append, detach, select, zeros_like_result
from smcjax.distributions.normal import Diffuse, Gaussian
from smcjax.gaussian.chain import (
    Feedback,
    Link,
    Posterior,
    Staged,
    condition,
    each_step,
    lean_scan,
    recondition,
)
from smcjax.gaussian.forward import forward_sites
from smcjax.gaussian.quadratic import Quadratic, Vector, expand, to_gaussian
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.jaxpr.rewriting import true_slopes
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.validation.visited_laws import Visits, check_arguments

_SMALLEST_STEP = 2.0**-60
# With so many states, factoring costs far more than a step. So the factors are kept for as long as
# each step cuts the squared distance to the mode by this much.
_MANY_STATES, _GOOD_PROGRESS = 48, 8.0


class Path(NamedTuple):
    """States as flat vectors, the noises that give them, and the gradient of log ψ at each."""

    states: Float[Array, "time d"]
    shocks: Staged[Array]
    costate: Float[Array, "time d"]


class Expansion(NamedTuple):
    """The model to second order around a path.

    Attributes:
        sites: the expansions of the log observation densities.
        nonlinearity: the curvature that a nonlinear transition adds to each state.
    """

    links: Staged[Link]
    sites: Quadratic
    nonlinearity: Float[Array, "time d d"]

    def posterior(self) -> Posterior:
        curvature = self.sites.curvature + self.nonlinearity
        return condition(self.links, Quadratic(self.sites.slope, curvature))


class LogJoint(eqx.Module):
    """The log posterior of a model's path, as a function of flat states and their noises."""

    model: Model
    data: Data
    form: Structure = eqx.field(static=True)
    state_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self.data, self.form = model, data, structure(model, data)
        self.state_shape = example_state(model, data[0].step).shape

    def with_gaussian_states(self) -> "LogJoint":
        """With Gaussian approximations in place of any other laws for the states."""
        if self.form.gaussian_states:
            return self
        return LogJoint(with_gaussian_laws(self.model), self.data)

    def log_observation(self, x: Vector, row: Data) -> Float[Array, ""]:
        return self._with_true_slopes(lambda x: row.log_density(self.model, x), x)

    def site(self, x: Vector, row: Data) -> Quadratic:
        """The Taylor expansion of a row's log observation density around x."""
        return expand(lambda state: self.log_observation(state, row), x)[1]

    def log_terms(self, path: Path) -> Float[Array, " time"]:
        """The log posterior, step by step, without the noise's constant."""
        cost = each_step(lambda shock: matmul(shock, shock) / 2, path.shocks).join()
        return jax.vmap(self.log_observation)(path.states, self.data) - cost

    def audit(self, states: Float[Array, "time d"]) -> Status:
        visits = Visits.along(states.reshape(-1, *self.state_shape))
        return check_arguments(self.model, self.data, visits)

    def prior_path(self, shocks: Staged[Array] | None = None) -> Path:
        """The path that these noises give, or by default none."""
        states, shocks = self._roll_out(lambda shock, previous: shock, shocks or self.no_shocks())
        return Path(states, shocks, jnp.zeros_like(states))

    def through(self, states: Float[Array, "time d"]) -> Path:
        """Any states as a place to `expand`. Their noises are left at zero."""
        return Path(states, self.no_shocks(), jnp.zeros_like(states))

    def expand(self, path: Path, clip: ArrayLike | None = None) -> Expansion:
        """Expand around a path. Where `clip` holds, make every curvature positive semidefinite."""

        def link(previous: Vector, x: Vector, shock: Array, step: Step) -> Link:
            gaussian = self._transition(previous, step)
            matrix = jax.jacfwd(self.advance)(previous, shock, step)
            return Link(gaussian.loc.ravel() - x, matrix, gaussian.factor)

        def curvature_of(previous: Vector, costate: Vector, shock: Array, step: Step) -> Array:
            return expand(lambda x: matmul(costate, self.advance(x, shock, step)), previous)[1][1]

        states, initial, steps = path.states, self.start(), self.data[1:].step
        sites = jax.vmap(self.site)(states, self.data)
        added = jnp.zeros_like(sites.curvature)
        first = Link(initial.loc.ravel() - states[0], added[0], initial.factor)
        rest = jax.vmap(link)(states[:-1], states[1:], path.shocks.rest, steps)
        rest = self.data[1:].without_padding(rest)
        if not self.form.linear_states:
            later = jax.vmap(curvature_of)(states[:-1], path.costate[1:], path.shocks.rest, steps)
            added = append(self.data[1:].without_padding(later), added[0])
        if clip is not None:
            curvature = jax.lax.cond(clip, lambda: self._clipped(sites), lambda: sites.curvature)
            sites, added = Quadratic(sites.slope, curvature), jnp.where(clip, 0, added)
        return Expansion(Staged(first, rest), sites, added)

    def step_towards(self, path: Path, posterior: Posterior, length: Array | float = 1.0) -> Path:
        """Move the noises `length` of the way to the mode of `posterior`."""

        def choose(inputs: tuple[Array, Feedback, Vector], previous: Vector) -> Array:
            shock, feedback, reference = inputs
            correction = matmul(feedback.gain, previous - reference)
            return shock + length * (feedback.shift - shock) + correction

        references = Staged(jnp.zeros_like(path.states[0]), path.states[:-1])
        inputs = Staged(*zip(path.shocks, posterior.feedback, references, strict=True))
        states, shocks = self._roll_out(choose, inputs)
        costate = jax.vmap(Quadratic.gradient)(posterior.psi, states - path.states)
        return Path(states, shocks, costate)

    def _clipped(self, sites: Quadratic) -> Float[Array, "time d d"]:
        curvature = jax.vmap(linalg.clip_to_semidefinite)(sites.curvature)
        if not isinstance(self.start(), Diffuse):
            return curvature
        # Far from heavy-tailed data no site is concave, and no prior would limit the step.
        convex = jnp.trace(sites.curvature, axis1=1, axis2=2) <= 0
        squares = jax.vmap(jnp.outer)(sites.slope, sites.slope) / 4
        return jnp.where(convex[:, None, None], squares, curvature)

    def no_shocks(self) -> Staged[Array]:
        initial = self.start()
        size = jax.eval_shape(self._transition, initial.loc.ravel(), self.data[0].step).noise_size
        return Staged(jnp.zeros(initial.noise_size), jnp.zeros((len(self.data) - 1, size)))

    def _roll_out(
        self, choose: Callable[..., Array], inputs: Staged
    ) -> tuple[Array, Staged[Array]]:
        def step(previous: Vector, row: tuple[PyTree, Data]) -> tuple[Vector, tuple[Vector, Array]]:
            shock = choose(row[0], previous)
            state = row[1].unless_padding(
                self.advance(previous, shock, row[1].step), lambda: previous
            )
            return state, (state, shock)

        initial = self.start()
        shock = choose(inputs.first, jnp.zeros(initial.loc.size))
        first = initial.from_noise(shock).ravel()
        later = lean_scan(step, first, (inputs.rest, self.data[1:]))[1]
        return Staged(first, later[0]).join(), Staged(shock, later[1])

    def start(self) -> Gaussian:
        return to_gaussian(self.model.initial(self.data[0].step))

    def _transition(self, x: Vector, step: Step) -> Gaussian:
        return self._with_true_slopes(lambda x: to_gaussian(self.model.transition(x, step)), x)

    def _with_true_slopes(self, function: Callable[[Array], Tree], x: Vector) -> Tree:
        """Expansions become values here, so they must not depend on a rule for derivatives."""
        function = true_slopes(function) if self.form.hides_slopes else function
        return function(x.reshape(self.state_shape))

    def advance(self, x: Vector, shock: Array, step: Step) -> Vector:
        return self._transition(x, step).from_noise(shock).ravel()


class _Search(NamedTuple):
    path: Path
    terms: Float[Array, " time"]
    iteration: Array
    clip: Bool[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]
    # For many states: the last posterior, the distance there, and whether its factors may be kept.
    kept: tuple[Posterior, Float[Array, ""], Bool[Array, ""]] | None = None


def no_worse(new: Float[Array, " time"], old: Float[Array, " time"]) -> Bool[Array, ""]:
    """Whether a sum of terms is finite and has not fallen by more than rounding error."""
    slack = 16 * jnp.finfo(old.dtype).eps * (jnp.abs(new) + (new != 0)).sum()
    return jnp.isfinite(new.sum()) & ~((new - old).sum() < -slack)


def starting_path(log_joint: LogJoint, shocks: Staged[Array] | None = None) -> Path:
    """The path without noise or, if it is better, one that follows a filter's modes.

    Chaotic dynamics carry the first far from the data, and a search from it ends in a local mode.
    For linear dynamics the rival is the path of the `shocks`, if there are any.
    """
    noiseless = log_joint.prior_path()
    if not log_joint.form.linear_states:
        modes, sites = forward_sites(log_joint.model, log_joint.data)
        guide = log_joint.through(modes)
        guided = log_joint.step_towards(guide, condition(log_joint.expand(guide).links, sites))
    elif shocks is None:
        return noiseless
    else:
        guided = log_joint.prior_path(shocks)
    better = no_worse(log_joint.log_terms(guided), log_joint.log_terms(noiseless))
    return select(better, guided, noiseless)


def find_mode(
    log_joint: LogJoint,
    max_iterations: int,
    *,
    rough: bool = False,
    near: Staged[Array] | None = None,
) -> tuple[Path, Bool[Array, ""]]:
    """The mode, as a constant to derivatives, and whether the search reached a strict maximum.

    A `rough` search takes its last step from within a standard deviation of the mode. `near` are
    the noises of a mode for similar parameters.
    """
    log_joint = detach(log_joint)
    start = starting_path(log_joint, detach(near))
    tolerance = 1.0 if rough else 1e-10 if start.states.dtype == jnp.float64 else 1e-3

    def distance(shock: Array, feedback: Feedback) -> Array:
        return (matmul(feedback.tilt.root.T, feedback.shift - shock) ** 2).sum()

    def posterior_at(search: _Search) -> tuple[Posterior, Bool[Array, ""]]:
        """And whether its curvatures are those of an earlier path."""

        def fresh() -> Posterior:
            return log_joint.expand(search.path, search.clip).posterior()

        if search.kept is None:
            return fresh(), no
        last, _, stale = search.kept

        def reused() -> Posterior:
            links, sites, _ = log_joint.expand(search.path)
            return recondition(last, Staged(links.first.offset, links.rest.offset), sites.slope)

        return jax.lax.cond(stale, reused, fresh), stale

    def iterate(search: _Search) -> _Search:
        posterior, stale = posterior_at(search)
        proper = all_finite((posterior.psi, posterior.log_determinant()))
        left = each_step(distance, search.path.shocks, posterior.feedback).join().max()
        # The last step gains fewer digits with old curvatures.
        arrived = left < jnp.where(stale, tolerance**1.5, tolerance)

        def shorten(trial: tuple[Array, Path, Array, Array]) -> tuple[Array, Path, Array, Array]:
            length = trial[0] / 2
            path = log_joint.step_towards(search.path, posterior, length)
            terms = log_joint.log_terms(path)
            return length, path, terms, no_worse(terms, search.terms)

        length, path, terms, better = jax.lax.while_loop(
            lambda trial: (
                proper & ~trial[3] & (trial[0] > _SMALLEST_STEP) & ~(arrived & (trial[0] < 2))
            ),
            shorten,
            (jnp.array(2.0), search.path, search.terms, jnp.array(False)),
        )
        # So near the mode, rounding may hide the gain.
        better |= arrived & proper & ~search.clip & jnp.isfinite(terms.sum())
        path, terms = select(better, (path, terms), (search.path, search.terms))
        converged = proper & arrived & ~search.clip & jnp.isfinite(terms.sum())
        # A failed Newton step is tried again with clipped curvatures. A stationary point that only
        # they can reach is a saddle.
        stuck = search.clip & (~better | arrived)
        clip, kept = ~better & ~search.clip & ~stale, None
        if search.kept is not None:
            fast = better & (length == 1) & ~search.clip & (_GOOD_PROGRESS * left < search.kept[1])
            kept = posterior, left, fast
        return _Search(path, terms, search.iteration + 1, clip, converged, stuck, kept)

    no, kept = jnp.array(False), None
    if start.states.shape[1] >= _MANY_STATES and log_joint.form.linear_states:
        blank = zeros_like_result(lambda: log_joint.expand(start).posterior())
        # Within a standard deviation or so of the mode, the first factors will do.
        kept = blank, jnp.array(_GOOD_PROGRESS * 10), no
    search = jax.lax.while_loop(
        lambda s: ~s.converged & ~s.stuck & (s.iteration < max_iterations),
        iterate,
        _Search(start, log_joint.log_terms(start), jnp.array(0), no, no, no, kept),
    )
    return search.path, search.converged


def newton_step(log_joint: LogJoint, path: Path) -> Path:
    """A full step. From the mode, it has the mode's first derivative."""
    return log_joint.step_towards(path, log_joint.expand(path).posterior())
