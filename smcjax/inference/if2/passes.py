"""The passes of iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle has parameters of its own, which take a small random step at every row. Resampling
selects them with their states, and those that end one pass over the data begin the next.
As the steps shrink, the particles close in on the maximum of the likelihood.

Unless the caller sets them, the steps take their covariance from the particles, so they suit each
parameter's scale and follow ridges. A panel is passed through one group after another (Bretó,
Ionides and King, 2020).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from smcjax.core.model import Law, Model
from smcjax.core.parameters import with_values
from smcjax.core.trees import all_finite, map_floats
from smcjax.inference.arrays import Matrix, Position, integer
from smcjax.inference.target import Target
from smcjax.laws.draws import sample
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw
from smcjax.laws.shapes import example_state
from smcjax.panels.data import PanelData
from smcjax.particle.loop import FeynmanKac, Loop, Move, Population
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.jaxpr.dependence import Dependence, follow, joined
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.least_squares import weighted_gram
from smcjax.runtime.numerics.weighted import normalise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.verbs.checks import match_any

PASSES_AT_ONCE = 10
# In units of `Coordinates.scales`: the particles' first spread, and the most that a pass may move.
_FIRST_SPREAD, _LONGEST = 0.5, 0.3
# The share of the passes that learn the steps, and the weight of each one in what is learned.
_LEARNING, _MEMORY = 0.6, 0.25


class Settings(eqx.Module):
    """What the searches from all starts share.

    Attributes:
        steps: each coordinate's standard deviation at a row; None to learn them.
        cooling: the share of that which is left at the last pass.
    """

    target: Target
    loop: Loop
    steps: Position | None
    cooling: Float[Array, ""]


class If2State(NamedTuple):
    """One IF2 search between two passes.

    Attributes:
        covariance: of a whole pass's steps before cooling, as learned.
        means: the particles' mean at the start, and after each pass.
        log_likelihoods: of each pass, with its parameters on the move.
    """

    positions: Float[Array, "particle size"]
    log_weights: Float[Array, " particle"]
    covariance: Matrix
    scales: Position
    means: Float[Array, "passes+1 size"]
    log_likelihoods: Float[Array, " passes"]
    n_done: Int[Array, ""]
    seed: Array


@brief_program
def start_searches(settings: Settings, starts: Array, key: PRNGKeyArray, n_passes: int) -> If2State:
    """Parameter particles around each start, with room to record `n_passes`."""
    n = settings.loop.n_particles
    scales = settings.target.coordinates.scales(starts[0])

    def at(start: Position, index: Array) -> If2State:
        noise = Noise.from_key(key).substream(streams.IF2_PASSES).child(index)
        spread = _FIRST_SPREAD * scales * (settings.steps is None)
        positions = start[None] + spread[None] * noise.normal((n, len(start)))
        means, covariance = jnp.tile(start, (n_passes + 1, 1)), jnp.diag(_LONGEST * scales) ** 2
        blank = jnp.zeros(n_passes)
        return If2State(
            positions, jnp.zeros(n), covariance, scales, means, blank, integer(0), noise.seed
        )

    return jax.vmap(at)(starts, jnp.arange(len(starts)))


def advance(search: If2State, settings: Settings) -> If2State:
    """The next `PASSES_AT_ONCE` passes, or those that are left."""
    target, n_passes = settings.target, len(search.log_likelihoods)
    data = match_any(target.coordinates.template, target.series)
    rows = data.by_group() if isinstance(data, PanelData) else data
    initial, n_groups = initial_only(target, rows[0]), (rows.step.index == 0).sum()
    state = example_state(target.coordinates.template, rows[0].step)
    blank = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf, shape=(len(search.positions), *leaf.shape)), state
    )

    def one_pass(search: If2State) -> If2State:
        done, progress = search.n_done, search.n_done.astype(float) / max(n_passes - 1, 1)
        if settings.steps is None:
            first, later = _learned_steps(search.covariance, initial)
            first, later = first / jnp.sqrt(n_groups), later / rows.n_rows**0.5
            cooled = jnp.maximum(progress - _LEARNING, 0) / (1 - _LEARNING)
        else:
            first, later = jnp.diag(settings.steps), jnp.diag(settings.steps * ~initial)
            cooled = progress
        size = settings.cooling**cooled
        perturbed = _Perturbed(target, size * first, size * later, 1 / rows.n_rows)
        resume = Population((search.positions, blank), search.log_weights)
        run = settings.loop.run(perturbed, rows, Noise(search.seed).child(done), resume=resume)
        (positions, _), log_weights = run.population
        weights = normalise(log_weights)[0]
        # Measured from the last mean, the spread grows along the path of the search.
        spread = weighted_gram(positions - search.means[done][None], weights)
        learned = (1 - _MEMORY) * search.covariance + _MEMORY * spread
        shrink = jnp.minimum(_LONGEST * search.scales / jnp.sqrt(jnp.diagonal(learned)), 1)
        learned *= jnp.outer(shrink, shrink)
        return search._replace(
            positions=positions,
            log_weights=log_weights,
            covariance=jnp.where(
                (progress <= _LEARNING) & all_finite(learned), learned, search.covariance
            ),
            means=search.means.at[done + 1].set(linalg.matmul(weights, positions)),
            log_likelihoods=search.log_likelihoods.at[done].set(run.estimate.log_likelihood),
            n_done=done + 1,
        )

    last = jnp.minimum(search.n_done + PASSES_AT_ONCE, n_passes)
    return jax.lax.while_loop(lambda search: search.n_done < last, one_pass, search)


def initial_only(target: Target, row: Data) -> Bool[Array, " size"]:
    """The coordinates that only the initial law reads. No later row would weigh a step in them."""
    coordinates = target.coordinates
    values = coordinates.values(coordinates.start())

    def later(values: dict[str, PyTree], state: PyTree) -> tuple[PyTree, Array]:
        model = with_values(coordinates.template, values)
        moved = sample(model.transition(state, row.step), jax.random.key(0))
        return moved, row.log_density(model, state)

    state = example_state(coordinates.template, row.step)
    labels = [Dependence.of(name) for name in sorted(values) for _ in jax.tree.leaves(values[name])]
    inputs = labels + [Dependence()] * len(jax.tree.leaves(state))
    read = joined(follow(jax.make_jaxpr(later)(values, state), inputs)).sources
    return coordinates.by_name({name: name not in read for name in values})


def _learned_steps(covariance: Matrix, initial: Bool[Array, " size"]) -> tuple[Matrix, Matrix]:
    """Square roots for the step at the first row, and for all later steps together.

    The parameters of the initial law take their whole step at once, and the others follow as far
    as they are correlated. Those take the rest of theirs along the way.
    """
    order = jnp.argsort(~initial, stable=True)
    root = linalg.semidefinite_cholesky(covariance[order][:, order])[jnp.argsort(order)]
    return root * initial[order][None], root * ~initial[order][None]


class _Perturbed(FeynmanKac):
    """A bootstrap filter whose particles are a position and a state. It starts again at index 0."""

    target: Target
    first: Matrix
    later: Matrix
    prior_share: float | Float[Array, ""]

    def start(self, n: int, row: Data, noise: Noise) -> Move:
        raise TypeError("A pass always resumes from given particles.")

    def move(self, particles: PyTree, row: Data, noise: Noise) -> Move:
        (positions, states), step = particles, row.step
        model_at, fresh = self.target.coordinates.model, step.index == 0
        root = jnp.where(fresh, self.first, self.later)
        positions += linalg.matmul(
            noise.substream(streams.PERTURBATION).normal(positions.shape), root.T
        )

        def drawn(law_at: Callable[[Model, PyTree], Law]) -> tuple[PyTree, Array]:
            new, terms = draw(
                lambda p: law_at(model_at(p[0]), p[1]), (positions, states), len(positions), noise
            )
            return jax.tree.map(lambda a, b: a.astype(b.dtype), new, states), terms

        states, terms = jax.lax.cond(
            fresh,
            lambda: drawn(lambda model, _: model.initial(step)),
            lambda: drawn(lambda model, x: model.transition(x, step)),
        )

        def weigh(position: Position, x: PyTree) -> Array:
            log_prior = self.prior_share * self.target.log_prior(position)
            defined = all_finite(x)
            return jnp.where(defined, row.log_density(model_at(position), x) + log_prior, jnp.nan)

        # A step may lead to parameters at which the model is not defined.
        log_weights = terms + jax.vmap(weigh)(positions, states)
        log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
        return Move((positions, map_floats(jnp.nan_to_num, states)), log_weights)
