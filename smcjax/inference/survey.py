"""Measure the objective around the point where a search ended, and finish with Newton steps.

The curvature comes from differences of gradients. The gradient itself is averaged over fresh
noise, so the last step removes the error of the search's one key, and the spread of those
gradients gives the Monte Carlo error. Distances are in standard errors.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.results import Estimate
from smcjax.core.status import Status, is_collapse
from smcjax.core.trees import all_finite, select
from smcjax.inference.objective import (
    Driver,
    Evaluation,
    Objective,
    Query,
    Search,
    integer,
    magnitude,
)
from smcjax.inference.target import Position
from smcjax.runtime import linalg

Matrix = Float[Array, "size size"]

LIKELIHOOD_ERROR = 0.01
_POSITION_ERROR, _MAX_NOISE = 0.03, 0.25
_MIN_DRAWS, _MAX_ROUNDS, _LONGEST_STEP = 8, 7, 2.0
# Far above the streams that a search uses.
_FIRST_STREAM = 2**30


class Level(NamedTuple):
    """A log-likelihood pooled over runs, its standard error, and the runs' own spread."""

    log_likelihood: Float[Array, ""]
    error: Float[Array, ""]
    spread: Float[Array, ""]
    status: Status


class Summit(NamedTuple):
    """What a survey found.

    Attributes:
        root: a square root of the inverse curvature, made positive if it is not `definite`.
        step: the Newton step from `position`, of length `distance`.
        step_noise: the Monte Carlo covariance of that step; `noise` is its size as a distance.
    """

    position: Position
    level: Level
    root: Matrix
    definite: Bool[Array, ""]
    step: Position
    distance: Float[Array, ""]
    step_noise: Matrix
    noise: Float[Array, ""]
    settled: Bool[Array, ""]

    @property
    def precise(self) -> Bool[Array, ""]:
        """Whether each coordinate's Monte Carlo error is small beside its standard error."""
        relative = jnp.diagonal(self.step_noise) / (self.root**2).sum(axis=1)
        return ~(relative.max() > _MAX_NOISE**2)


class Repeats(Search):
    """Evaluate one point with fresh noise until its log-likelihood is precise."""

    position: Position
    log_likelihoods: Float[Array, " draw"]
    status: Status
    collapse: Status
    n_collapsed: Int[Array, ""]
    first_stream: Int[Array, ""]
    count: Int[Array, ""]
    done: Bool[Array, ""]

    @staticmethod
    @eqx.filter_jit
    def at(position: Position, n_draws: int, first_stream: Any = _FIRST_STREAM // 2) -> "Repeats":
        empty, no = jnp.zeros(n_draws), jnp.array(False)
        ok, zero = Status.success(), integer(0)
        return Repeats(position, empty, ok, ok, zero, integer(first_stream), zero, no)

    @staticmethod
    def level_of(estimates: Estimate) -> Level:
        """The level of runs that were made together."""

        def take_in(repeats: Repeats, run: Estimate) -> tuple[Repeats, None]:
            value = run.log_likelihood
            return repeats.tell(Evaluation(value, repeats.position, value, run.status), None), None  # type: ignore[arg-type]

        empty = Repeats.at(jnp.zeros(1), len(estimates.log_likelihood))
        return jax.lax.scan(take_in, empty, estimates)[0].level()

    def ask(self) -> Query:
        return Query(self.position, self.first_stream + self.count, 0.05 * magnitude(self.position))

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        collapsed, status = is_collapse(found.status.code), found.status
        new = dataclasses.replace(
            self,
            log_likelihoods=self.log_likelihoods.at[self.count].set(found.log_likelihood),
            status=self.status.merge(
                select(collapsed, Status.success().doubting(True, status.step), status)
            ),
            collapse=select(collapsed, status, self.collapse),
            n_collapsed=self.n_collapsed + collapsed,
            count=self.count + 1,
        )
        precise = (new.count >= _MIN_DRAWS) & ~(new.level().error > LIKELIHOOD_ERROR)
        return dataclasses.replace(new, done=precise | (new.count >= len(new.log_likelihoods)))

    @property
    def filled(self) -> Bool[Array, " draw"]:
        return jnp.arange(len(self.log_likelihoods)) < self.count

    @eqx.filter_jit
    def level(self) -> Level:
        """The log of the mean likelihood, which keeps an unbiased method unbiased."""
        values, filled, n = self.log_likelihoods, self.filled, self.count.astype(float)
        pooled = jax.nn.logsumexp(jnp.where(filled, values, -jnp.inf)) - jnp.log(n)
        error = jnp.std(jnp.exp(values - pooled), where=filled) / jnp.sqrt(jnp.maximum(n - 1, 1))
        # The pooled estimate survives a collapse in a few of its runs.
        status = select(
            4 * self.n_collapsed > self.count, self.status.merge(self.collapse), self.status
        )
        return Level(pooled, error, jnp.std(values - pooled, where=filled), status)


class Survey(Search):
    """Gradients at the centre plus and minus each column of `reach`, and then at the centre."""

    centre: Repeats
    reach: Matrix
    gaps: Position
    around: Float[Array, "probe size"]
    gradients: Float[Array, "draw size"]
    n_probed: Int[Array, ""]
    pilot: Bool[Array, ""]
    done: Bool[Array, ""]

    @staticmethod
    @eqx.filter_jit
    def at(position: Position, root: Matrix, index: Array, smooth: bool, random: bool) -> "Survey":
        size, scale = len(position), magnitude(position)
        n_repeats = 1 if smooth else max(2, 32 // size)
        n_draws = 1 if not random else 32 if smooth else 128
        if smooth:
            reach = jnp.diag(jnp.finfo(position.dtype).eps ** 0.25 * scale)
        else:
            # Noise swamps a small difference, so reach out one standard error.
            reach = root / jnp.maximum(2 * jnp.abs(root / scale[:, None]).max(axis=0), 1)[None]
        return Survey(
            centre=Repeats.at(position, n_draws, _FIRST_STREAM + 2**16 * index),
            reach=reach,
            gaps=jnp.linalg.norm(reach, axis=1) / 2,
            around=jnp.zeros((2 * size * n_repeats, size)),
            gradients=jnp.zeros((n_draws, size)),
            n_probed=integer(0),
            pilot=(index == 0) & (not smooth),
            done=jnp.array(False),
        )

    def ask(self) -> Query:
        position, stream, _ = self.centre.ask()
        pair, side = jnp.divmod(self.n_probed, 2)
        offset = jnp.where(side == 0, 1, -1) * self.reach[:, pair % len(position)]
        # The two sides share their noise, so that most of it cancels.
        shared = self.centre.first_stream - 1 - pair // len(position)
        probe = Query(position + offset, shared, self.gaps)
        return select(self.n_probed < len(self.around), probe, Query(position, stream, self.gaps))

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        gradient = jnp.where(found.finite, found.gradient, jnp.nan)
        probed = dataclasses.replace(
            self, around=self.around.at[self.n_probed].set(gradient), n_probed=self.n_probed + 1
        )
        drawn = dataclasses.replace(
            self,
            centre=self.centre.tell(found, objective),
            gradients=self.gradients.at[self.centre.count].set(gradient),
        )
        summit, count, most = drawn.summit(), drawn.centre.count, len(self.gradients)
        # A likelihood that these draws cannot pin down is measured apart.
        level_done = drawn.centre.done | ~(summit.level.spread < LIKELIHOOD_ERROR * most**0.5)
        precise = level_done & ~(summit.noise > _POSITION_ERROR * len(gradient) ** 0.5)
        enough = (count >= _MIN_DRAWS) & (precise | ~summit.settled)
        drawn = dataclasses.replace(drawn, done=enough | (count >= most))
        return select(self.n_probed < len(self.around), probed, drawn)

    @eqx.filter_jit
    def summit(self) -> Summit:
        root, definite = self._inverse_curvature()
        level, filled = self.centre.level(), self.centre.filled
        # Weighing by the likelihood gives the gradient of the pooled estimate, whose bias is
        # smaller. Tempering keeps one run from taking all the weight.
        logits = self.centre.log_likelihoods / jnp.maximum(level.spread, 1)
        weights = jax.nn.softmax(jnp.where(filled, logits, -jnp.inf))
        white = self.gradients @ root
        mean = weights @ white
        errors = weights[:, None] * (white - mean[None])
        distance, noise = jnp.linalg.norm(mean), jnp.linalg.norm(errors)
        tolerance = 0.02 if len(weights) == 1 else 0.3 + 2 * noise
        return Summit(
            position=self.centre.position,
            level=level,
            root=root,
            definite=definite,
            step=root @ mean,
            distance=distance,
            step_noise=linalg.gram(root @ errors.T),
            noise=noise,
            settled=definite & (distance < tolerance) & ~self.pilot,
        )

    def _inverse_curvature(self) -> tuple[Matrix, Bool[Array, ""]]:
        size = len(self.reach)
        pairs = self.around.reshape(-1, size, 2, size)
        fall = jnp.nanmean(pairs[:, :, 1] - pairs[:, :, 0], axis=0) / 2
        curvature = linalg.symmetrise(fall @ self.reach)
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(curvature)))
        values, vectors = jnp.linalg.eigh(curvature / jnp.outer(scale, scale))
        definite = values[0] > 5 * jnp.finfo(values.dtype).eps ** 0.5
        values = jnp.where(definite, values, jnp.maximum(jnp.abs(values), 0.05))
        root = (self.reach / scale[None]) @ (vectors / jnp.sqrt(values)[None])
        return jnp.where(all_finite(root), root, self.reach), definite & all_finite(root)


def find_summit(
    driver: Driver, objective: Objective, position: Position, smooth: bool, may_move: Array
) -> Summit:
    """Survey and step until the maximum is within reach of one more, short, step."""
    random = objective.method.random

    def survey_at(position: Position, root: Matrix, index: Array) -> Survey:
        return Survey.at(position, root, index, smooth, random)

    def next_round(state: tuple) -> tuple:
        _, position, root, index, _ = state
        survey = driver.run(survey_at(position, root, index), objective, "standard errors")
        summit = survey.summit()
        position, go_on = _approach(
            summit, smooth, survey.pilot, may_move & (index + 1 < _MAX_ROUNDS)
        )
        return survey, position, summit.root, index + 1, go_on

    root = 0.1 * jnp.eye(len(position))
    state = (survey_at(position, root, integer(0)), position, root, integer(0), jnp.array(True))
    return driver.loop(lambda state: state[-1], next_round, state)[0].summit()


@eqx.filter_jit
def _approach(
    summit: Summit, smooth: bool, pilot: Array, may_move: Array
) -> tuple[Position, Array]:
    longest = (magnitude(summit.position) / jnp.abs(summit.step)).min()
    share = jnp.minimum(jnp.minimum(_LONGEST_STEP / summit.distance, longest), 1)
    # A step that is mostly noise would undo the search. A pilot only learns how far to reach, and
    # a curvature that is not definite may be noise too.
    signal = jnp.maximum(1 - (summit.noise / summit.distance) ** 2, 0)
    share *= jnp.where(pilot | ~summit.definite, 0, signal)
    # Where a smooth search stopped far from any maximum, a Newton step will not mend it.
    hopeful = summit.definite & (summit.distance < _LONGEST_STEP) if smooth else True
    position = summit.position + jnp.nan_to_num(share * summit.step)
    return position, may_move & hopeful & ~summit.settled
