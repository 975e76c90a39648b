"""The marginalised filter, one row at a time.

Later rows can put a path of u where few particles went, and no weight shows it. So every few rows
the last stretch is run again, from the population that entered it and twisted towards all of it
(block sampling: Doucet, Briers and Sénécal, 2006). Only its first block is kept for good, so those
particles have all looked far ahead. The total stays unbiased at every row.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.analysis.conditional import DrawnPart, Split
from smcjax.analysis.reparameterisation import Reparameterised, shown
from smcjax.core.method import FilterRequest
from smcjax.core.results import Estimate
from smcjax.core.status import Status
from smcjax.core.trees import all_finite, append, detach, prepend, select, take, zero_unless
from smcjax.gaussian.diffuse import Unknown, mark_diffuse
from smcjax.gaussian.forward import filtered_mode
from smcjax.gaussian.linear.univariate import State
from smcjax.laws.rows import Data
from smcjax.marginal import kalman
from smcjax.marginal.kalman import Particle, Settings
from smcjax.marginal.proposal import MarginalProposal, MarginalRow
from smcjax.marginal.twist import (
    MarginalTwist,
    entering_law,
    fit_marginal_twist,
    pooled,
    refit_mixtures,
)
from smcjax.particle.checkpointing import checkpointed_scan
from smcjax.particle.loop import LogWeights, Loop, Move, Population, Run, Selection
from smcjax.particle.method import filter_recorder, without_slopes_of_picks
from smcjax.runtime.numerics.weighted import normalise, summarise, weighted_mean
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.defensive import DefensiveProposal
from smcjax.twisting.filtering import UNTWISTED_SHARE

# A stretch has so many blocks of so many rows. Both are part of the stored format.
_N_BLOCKS, _BLOCK = 3, 8
_MIXTURE_PASSES = 4


class _OneRow(MarginalProposal):
    """With a twist for each row alone, fitted at the population's moments."""

    def prepare(self, population: Population | None, row: Data) -> MarginalRow:
        split, data, population = detach((self.split, row, population))
        parent, step = population and pooled(population), data.step
        law = entering_law(split, population, step) if split.n_drawn else None
        x = jnp.zeros(split.n_linear) if parent is None else parent.linear.mean
        centre, psi = None if law is None else law.loc, None
        reference = Settings.typical(split, centre, x, data)

        def improve(count: Array, reference: Settings) -> Settings:
            moves = parent and split.transition(parent.drawn, x, step)
            state = kalman.entering(split, parent, reference.transition, step)
            return refit_mixtures(split, moves, centre, state, reference, None, data, count)

        def log_density(u: Array) -> Array:
            state = kalman.entering(split, parent, reference.transition, step)
            return kalman.observe(split, u, state, reference.observation, data)[1]

        if jax.tree.leaves(reference):
            reference = jax.lax.fori_loop(0, _MIXTURE_PASSES, improve, reference)
        if law is not None:
            found = filtered_mode(log_density, law.loc, law.factor)
            centre, psi = zero_unless(all_finite(found), found)
        return MarginalRow(row, MarginalTwist(centre, psi, reference, None))

    def look_ahead(self, population: Population, row: MarginalRow) -> LogWeights | None:
        return self.look_ahead_in_drawn(population, row) if self.drawn else None

    def shown(self, population: Population, row: Data, noise: Noise) -> Population:
        """A draw of the user's state, its moments where they have a formula, and what is flat."""
        split, (u, x, _), model = self.split, population.particles, self.split.model
        joined = jax.vmap(split.joined)
        normals = noise.antithetic_normal((len(x.mean), x.noise_size))
        states, scores = shown(model, joined(u, jax.vmap(State.from_noise)(x, normals)), row, noise)
        none, moments = jax.tree.map(jnp.zeros_like, u), None
        if not (isinstance(model, Reparameterised) and model.summed):
            # The user's x is this one, so the map's slope only puts each variance in its place.
            variances = joined(none, jax.vmap(lambda own: own.variances)(x))
            moments = jax.jvp(
                lambda z: shown(model, z, row, noise)[0], (joined(u, x.mean),), (variances,)
            )
        one = take(x, 0)
        entries = split.joined(take(none, 0), one.undetermined).ravel() != 0
        flat = entries, jnp.zeros((), int) if one.flat is None else one.flat.sum()
        return Population((states, moments, flat), population.log_weights + scores)


class _FromAnyRow(MarginalProposal):
    """The series' first row ignores the particles that enter it."""

    def move(self, particles: Particle, row: MarginalRow, noise: Noise) -> Move:
        n, later = len(particles.linear.mean), super().move
        return jax.lax.cond(
            row.data.step.index == 0,
            lambda: self.start(n, row, noise),
            lambda: later(particles, row, noise),
        )


class Carry(NamedTuple):
    """What passes from row to row. The last three are None if no entry is drawn.

    Attributes:
        anchor: the population that enters the next stretch.
        since: the log-likelihood that has been counted from there on.
        rows: the latest, oldest first.
    """

    population: Population
    anchor: Population | None = None
    since: Float[Array, ""] | None = None
    rows: Data | None = None

    def after(self, run: Run, row: Data) -> "Carry":
        if self.rows is None or self.since is None:
            return Carry(run.population)
        rows = append(self.rows[1:], Data(row.y, row.observed, row.step))
        return Carry(run.population, self.anchor, self.since + run.estimate.log_likelihood, rows)


def _run_again(loop: Loop, split: Split, carry: Carry, noise: Noise) -> tuple[Carry, Estimate]:
    """The new carry, and the correction of the log-likelihood so far."""
    data = carry.rows
    assert data is not None and carry.anchor is not None
    rows = MarginalRow(data, fit_marginal_twist(split, data, carry.anchor))
    blocks = jax.tree.map(lambda leaf: leaf.reshape(_N_BLOCKS, _BLOCK, *leaf.shape[1:]), rows)

    def block(last: tuple[Population, Status], rows: MarginalRow) -> tuple[tuple, tuple]:
        model, first = _FromAnyRow.of(split, data), rows.data.step.index[0]
        run = loop.run(model, rows, noise, resume=last[0], first_index=first, final=False)
        status = last[1].merge(run.estimate.status)
        return (run.population, status), (run.population, run.estimate.log_likelihood)

    start = carry.anchor, Status.when(False, 0)
    (last, status), (populations, terms) = jax.lax.scan(block, start, blocks)
    correction = Estimate(terms.sum() - carry.since, status)
    return Carry(last, take(populations, 0), terms[1:].sum(), data), correction


def filter_rows(
    loop: Loop, split: Split, data: Data, noise: Noise, request: FilterRequest, carry: Carry | None
) -> tuple[Estimate, dict[str, PyTree], Carry]:
    """The estimate for these rows given the earlier ones, and the fields of a `FilterResult`."""
    drawn = DefensiveProposal(DrawnPart(split), UNTWISTED_SHARE, antithetic=True)
    model = _OneRow(split, drawn if split.n_drawn else None)

    def record(population: Population, selection: Selection) -> tuple:
        states, moments, flat = population.particles
        fields = filter_recorder(request)(population._replace(particles=states), selection)
        if moments is not None:
            weights = normalise(population.log_weights)[0]
            fields |= summarise(weights, moments[0], FilterRequest())
            within = weighted_mean(weights, moments[1])
            fields["variance"] = jax.tree.map(jnp.add, fields["variance"], within)
        return fields, *flat

    def advance(population: Population | None, row: Data) -> tuple[Run, tuple]:
        run = loop.run(
            model, row[None], noise, record, resume=population, first_index=row.step.index
        )
        return run, (run.estimate.log_likelihood, *take((run.records, run.visits), 0))

    def step(last: tuple[Carry, Status], row: Data) -> tuple[tuple[Carry, Status], tuple]:
        (carry, status), index = last, row.step.index
        correction = Estimate(jnp.zeros(()), Status.when(False, 0))
        if split.n_drawn:
            due = row.without_padding((index >= _N_BLOCKS * _BLOCK) & (index % _BLOCK == 0))
            own, idle = noise.substream(streams.STRETCHES).child(index), (carry, correction)
            # Under `vmap` a plain `cond` would run the stretch at every row.
            carry, correction = jax.lax.cond(
                eqxi.unvmap_any(due),
                lambda: select(due, _run_again(loop, split, idle[0], own), idle),
                lambda: idle,
            )
        run, (term, *outputs) = advance(carry.population, row)
        status = status.merge(correction.status).merge(run.estimate.status)
        return (carry.after(run, row), status), (term + correction.log_likelihood, *outputs)

    if carry is None:
        before, (run, first) = State.of(split.initial(data[0].step)), advance(None, data[0])
        carry = _empty(run.population, data, split).after(run, data[0])
        (carry, status), later = checkpointed_scan(step, (carry, run.estimate.status), data[1:])
        outputs = prepend(first, later)
    else:
        before = take(carry.population.particles.linear, 0)
        (carry, status), outputs = checkpointed_scan(step, (carry, Status.when(False, 0)), data)
    terms, (fields, entries, n_flat), visits = outputs
    if before.flat is not None:
        unknown = Unknown(entries, n_flat < prepend(before.flat.sum(), n_flat[:-1]))
        fields = mark_diffuse(fields, unknown, split.model, data, request)
    status = status.after_audit(model.audit(data, visits))
    estimate = Estimate(status.settle(terms.sum()), status)
    return estimate, without_slopes_of_picks(fields, estimate) | {"levels": request.levels}, carry


def _empty(like: Population, data: Data, split: Split) -> Carry:
    if not split.n_drawn:
        return Carry(like)
    rows = Data(data.y, data.observed, data.step)[jnp.zeros(_N_BLOCKS * _BLOCK, int)]
    return Carry(like, jax.tree.map(jnp.zeros_like, like), jnp.zeros(()), rows)
