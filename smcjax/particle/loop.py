"""The one particle loop. It runs a Feynman-Kac model, which each filter builds in its own way.

A step resamples if the weights have degenerated, moves the particles, and weighs them. A
look-ahead η enters only the resampling: ancestors are drawn with weights w η, and their offspring
start from 1/η. So the stored weights never hold the look-ahead, and after each step the mean
weight, times the scale taken out so far, is an unbiased estimate of the likelihood up to there.

Offspring also inherit the derivative of their ancestor's weight (Ścibior and Wood, 2021). That
changes no value, and makes the gradient a consistent estimate of the score.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from smcjax.core.results import Estimate
from smcjax.core.status import Code, Status
from smcjax.core.trees import append, derivative_of, map_floats, prepend, select, take
from smcjax.laws.rows import PaddedData, padding_in
from smcjax.particle.checkpointing import checkpointed_scan
from smcjax.particle.collapse import check_weights
from smcjax.particle.resampling import resample
from smcjax.runtime.numerics.kernels import largest, stored, sum_and_sum_of_squares
from smcjax.runtime.numerics.weighted import effective_sample_size, normalise, rescale
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Unrelated, Visits

LogWeights = Float[Array, " n"]
_ONE_EACH = "A Move needs one log potential for each particle."


class Move(NamedTuple):
    """New particles, their log potentials, and a status code if the move can fail.

    The methods `start` and `move` of a `FeynmanKac` return one, as does `StateProposal.propose`.

    Attributes:
        particles: the n new particles, along the leading axis of a pytree.
        log_potentials: a vector of length n, which the loop adds to the particles' log weights.
        code: a scalar status code, which is 0 if all went well. It is None for a move that cannot
            fail.
    """

    particles: PyTree
    log_potentials: LogWeights
    code: Int[Array, ""] | None = None


class FeynmanKac(eqx.Module):
    """How a population starts, moves and is weighed.

    Subclass it and give `start(n, row, noise)` and `move(particles, row, noise)`, which both return
    a `Move`. An optional `look_ahead` gives first-stage weights. The particle loop does the rest.
    If the particles are the model's own states, `StateProposal` is less work.

    A `row` is one step's slice of the `rows` of the `Plan`. `noise` is that step's source of random
    numbers: pass it to `draw`, or call its `normal(shape)`, `uniform(shape)` or `key()`.
    """

    @abc.abstractmethod
    def start(self, n: int, row: PyTree, noise: Noise) -> Move: ...

    @abc.abstractmethod
    def move(self, particles: PyTree, row: PyTree, noise: Noise) -> Move: ...

    def look_ahead(self, population: "Population", row: PyTree) -> LogWeights | None:
        """log η: how promising each particle is for `row` and beyond. It must be finite."""
        return None

    def prepare(self, population: "Population | None", row: PyTree) -> PyTree:
        """The row to step with, if it depends on the population that enters it."""
        return row

    def shown(self, population: "Population", row: PyTree, noise: Noise) -> "Population":
        """The population in the user's own states, which is what a recorder sees."""
        return population

    def audit(self, rows: PyTree, visits: Visits) -> Status:
        """Check the model's laws at a few of each row's particles."""
        return Status.success()


class Population(NamedTuple):
    """Particles along a leading axis, and their log weights, which need not be normalised."""

    particles: PyTree
    log_weights: LogWeights


class Selection(NamedTuple):
    """What happened on the way into a step.

    Attributes:
        log_scale: the log of the factor taken out of the weights.
        ess: the effective sample size that decided on resampling.
        look_ahead: log η of the previous step's particles.
    """

    log_scale: Float[Array, ""]
    ess: Float[Array, ""]
    resampled: Bool[Array, ""]
    ancestors: Int[Array, " n"]
    look_ahead: LogWeights


Recorder = Callable[[Population, Selection], PyTree]


class Run(NamedTuple):
    """The estimate, the last population (weights scaled to mean 1), and each step's record.

    `visits` are a few of each step's particles.
    """

    estimate: Estimate
    population: Population
    records: PyTree
    visits: Any = None


class Loop(eqx.Module):
    """The settings of the loop, and its steps.

    Attributes:
        ordered: sort the particles before resampling, so that runs with nearly the same noise
            pick nearly the same states (Deligiannidis, Doucet and Pitt, 2018).
    """

    n_particles: int = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    ordered: bool = eqx.field(static=True, default=False)

    def begin(self, model: FeynmanKac, row: PyTree, noise: Noise) -> tuple[Population, Any]:
        """The first population, and the move's status code."""
        move = model.start(self.n_particles, model.prepare(None, row), noise)
        return _weigh(jnp.zeros(self.n_particles), move), move.code

    def advance(
        self, model: FeynmanKac, population: Population, row: PyTree, noise: Noise
    ) -> tuple[Population, Selection, Any]:
        """One step: the new population, what was selected, and the move's status code."""
        row = model.prepare(population, row)
        look_ahead = model.look_ahead(population, row)
        selected, selection = self._select(
            population, look_ahead, noise.substream(streams.RESAMPLING)
        )
        move = model.move(selected.particles, row, noise)
        moved = _weigh(selected.log_weights, move)
        particles = jax.tree.map(
            lambda a, b: a.astype(b.dtype), moved.particles, selected.particles
        )
        return Population(particles, moved.log_weights), selection, move.code

    def run(
        self,
        model: FeynmanKac,
        rows: PyTree,
        noise: Noise,
        record: Recorder | None = None,
        *,
        resume: Population | None = None,
        first_index: int | Int[Array, ""] = 0,
        final: bool = True,
    ) -> Run:
        """Run over all rows.

        Args:
            model: how the population starts, moves and is weighed.
            rows: a pytree with a leading axis of steps, whose slices `model` receives.
            noise: the source of random numbers, of which each row gets a child.
            record: called on each step's weighted population; its outputs are stacked.
            resume: the last population of an earlier run, to go on from. The estimate is then
                that of the new rows given the earlier ones.
            first_index: the index of the first row, which picks its noise.
            final: False if the last particles are twisted towards later rows, so that their
                weights alone say nothing of the run.
        """
        n_rows = len(jax.tree.leaves(rows)[0])
        noises = jax.vmap(noise.child)(first_index + jnp.arange(n_rows))
        loop = dataclasses.replace(self, ordered=True) if noise.blocked else self

        def report(
            population: Population, selection: Selection, code: Any, at: tuple[PyTree, Noise]
        ) -> tuple:
            # One array, since each output costs a kernel a step.
            numbers = jnp.stack([selection.log_scale, selection.ess])
            kept = record and record(
                model.shown(population, at[0], at[1].substream(streams.SHOWN_STATES)), selection
            )
            return numbers, code, kept, Visits.among(*population)

        def step(population: Population, inputs: tuple[PyTree, Noise]) -> tuple[Population, tuple]:
            row, noise = inputs
            # Slicing an array out of the rows inside a kernel stops it from being vectorised.
            row = map_floats(lambda leaf: stored(leaf) if leaf.size > 1 else leaf, row)
            moved, selection, code = loop.advance(model, population, row, noise)
            if (own := padding_in(row)) is not None:
                idle = (population, self._no_selection(), jax.tree.map(jnp.zeros_like, code))
                moved, selection, code = select(own.real, (moved, selection, code), idle)
            return moved, report(moved, selection, code, (row, noise))

        if resume is None:
            first, code = self.begin(model, *(opening := take((rows, noises), 0)))
            last, outputs = checkpointed_scan(step, first, take((rows, noises), slice(1, None)))
            outputs = prepend(report(first, self._no_selection(), code, opening), outputs)
        else:
            last, outputs = checkpointed_scan(step, resume, (rows, noises))
        numbers, codes, records, visits = outputs
        log_scales, ess = numbers.T

        log_mean = normalise(last.log_weights)[1] - math.log(self.n_particles)
        # A step's weights are summed on the way into the next one.
        after = functools.partial(_after_each_step, padding_in(rows))
        status = Status.of_increments(after(log_scales, log_mean))
        if codes is not None:
            where = jnp.argmax(codes != Code.OK)
            status = Status.when(codes[where] != Code.OK, codes[where], where).merge(status)
        status = status.merge(self._check_weights(ess, resume, last if final else None, after))
        status = status.renumbered(lambda step: step + first_index)
        estimate = Estimate(status.settle(log_scales.sum() + log_mean), status)
        last = last._replace(log_weights=rescale(last.log_weights, log_mean))
        return Run(estimate, last, records, visits if self.ess_threshold else Unrelated(*visits))

    def _check_weights(
        self,
        entering: Float[Array, " time"],
        resume: Population | None,
        last: Population | None,
        after: Callable[[Array, Array], Array],
    ) -> Status:
        """`entering` holds the effective sample size on the way into each step."""
        n = self.n_particles

        def own_ess(population: Population) -> Array:
            weights = normalise(jax.lax.stop_gradient(population.log_weights))[0]
            return effective_sample_size(weights)

        ess = after(entering, jnp.array(float(n)) if last is None else own_ess(last))
        if resume is not None:
            # The earlier run has checked those weights, unless a look-ahead has changed them.
            checked = jnp.isclose(entering[0], own_ess(resume), rtol=1e-3)
            ess = ess.at[0].min(jnp.where(checked, n, entering[0]))
        return check_weights(ess, n, ess < self.ess_threshold * n)

    def _no_selection(self) -> Selection:
        n = self.n_particles
        everyone = jnp.arange(n, dtype=jnp.int32)
        return Selection(
            jnp.zeros(()), jnp.array(float(n)), jnp.array(False), everyone, jnp.zeros(n)
        )

    def _select(
        self, population: Population, look_ahead: LogWeights | None, noise: Noise
    ) -> tuple[Population, Selection]:
        n, idle = self.n_particles, self._no_selection()
        particles, log_weights = population
        if look_ahead is None:
            look_ahead = idle.look_ahead
        else:
            look_ahead = jnp.where(log_weights == -jnp.inf, 0, jax.lax.stop_gradient(look_ahead))

        # The scale cancels out of the estimate, so it needs no derivative.
        first_stage = jax.lax.stop_gradient(log_weights) + look_ahead
        peak = largest(first_stage)
        weights = jnp.exp(rescale(first_stage, peak))
        total, squares = sum_and_sum_of_squares(weights)
        log_scale = peak + jnp.log(total / n)
        ess = total**2 / squares

        def keep() -> tuple[Population, Array]:
            return Population(particles, rescale(log_weights, log_scale)), idle.ancestors

        def renew() -> tuple[Population, Array]:
            if self.ordered:
                order = _order(particles)
                ancestors = order[resample(self.resampling, weights[order], noise)]
            else:
                ancestors = resample(self.resampling, weights, noise)
            inherited = derivative_of(log_weights) - look_ahead
            return take(Population(particles, inherited), ancestors), ancestors

        if self.ess_threshold in (0, 1):
            resampled = jnp.array(self.ess_threshold == 1)
            population, ancestors = renew() if self.ess_threshold == 1 else keep()
        else:
            resampled = ess < self.ess_threshold * n
            # JAX cannot transpose a checkpointed `cond` whose predicate differs across a `vmap`.
            population, ancestors = jax.lax.cond(
                eqxi.unvmap_any(resampled), lambda: select(resampled, renew(), keep()), keep
            )
        return population, Selection(log_scale, ess, resampled, ancestors, look_ahead)


def _after_each_step(
    data: PaddedData | None, entering: Float[Array, " time"], last: Array
) -> Array:
    """What held on the way into each step's successor, and `last` after the last one."""
    if data is None:
        return append(entering[1:], last)
    # Like the first step, padding has the numbers of a step that selects nothing.
    return append(entering[1:], entering[0]).at[data.n_rows - 1].set(last)


def _order(particles: PyTree) -> Int[Array, " n"]:
    """By the sum of a state's real entries: any order is valid; this one suits a scalar."""
    leaves = jax.tree.leaves(jax.lax.stop_gradient(particles))
    leaves = [leaf for leaf in leaves if eqx.is_inexact_array(leaf)] or leaves
    total = sum(leaf.reshape(len(leaf), -1).astype(jnp.float32).sum(axis=1) for leaf in leaves)
    return jnp.argsort(total, stable=False).astype(jnp.int32)


def _weigh(log_weights: LogWeights, move: Move) -> Population:
    chex.assert_equal_shape([log_weights, move.log_potentials], custom_message=_ONE_EACH)
    updated = log_weights + move.log_potentials
    # A NaN state could pass unseen through a missing row or a comparison.
    for leaf in jax.tree.leaves(eqx.filter(move.particles, eqx.is_inexact_array)):
        updated = jnp.where(jnp.isnan(leaf).reshape(len(leaf), -1).any(axis=1), jnp.nan, updated)
    return Population(move.particles, jnp.where(log_weights == -jnp.inf, -jnp.inf, updated))
