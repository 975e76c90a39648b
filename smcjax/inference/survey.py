"""Measure the objective around the point where a search ended, and finish with Newton steps.

The curvature comes from differences of gradients. The gradient itself is averaged over fresh
noise, so the last step removes the error of the search's one key, and the spread of those
gradients gives the Monte Carlo error. Distances are in standard errors.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.results import Estimate
from smcjax.core.status import Status, is_collapse
from smcjax.core.trees import namespace, select
from smcjax.inference.driver import Driver
from smcjax.inference.objective import (
    Evaluation,
    Objective,
    Query,
    Search,
    integer,
    magnitude,
)
from smcjax.inference.target import Position
from smcjax.runtime import linalg
from smcjax.runtime.host import NO, eigh, either, epsilon, logsumexp, matmul, put

Matrix = Float[Array, "size size"]

LIKELIHOOD_ERROR = 0.01
_POSITION_ERROR, _CURVATURE_ERROR, _MAX_NOISE = 0.03, 0.01, 0.25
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
        relative = self.step_noise.diagonal() / (self.root**2).sum(axis=1)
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

    needs_gradient: ClassVar[bool] = False

    @staticmethod
    def at(position: Position, n_draws: int, first_stream: Any = _FIRST_STREAM // 2) -> "Repeats":
        empty, no = namespace(position).zeros(n_draws), NO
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
        new = self.but(
            log_likelihoods=put(self.log_likelihoods, self.count, found.log_likelihood),
            status=self.status.merge(
                select(collapsed, Status.success().doubting(True, status.step), status)
            ),
            collapse=select(collapsed, status, self.collapse),
            n_collapsed=self.n_collapsed + collapsed,
            count=self.count + 1,
        )
        precise = (new.count >= _MIN_DRAWS) & ~(new.level().error > LIKELIHOOD_ERROR)
        return new.but(done=precise | (new.count >= len(new.log_likelihoods)))

    @property
    def filled(self) -> Bool[Array, " draw"]:
        return namespace(self.count).arange(len(self.log_likelihoods)) < self.count

    def level(self) -> Level:
        """The log of the mean likelihood, which keeps an unbiased method unbiased."""
        values, filled, n = self.log_likelihoods, self.filled, self.count.astype(float)
        xp = namespace(values)
        pooled = logsumexp(xp.where(filled, values, -np.inf)) - xp.log(n)
        error = xp.std(xp.exp(values - pooled), where=filled) / xp.sqrt(xp.maximum(n - 1, 1))
        # The pooled estimate survives a collapse in a few of its runs.
        status = select(
            4 * self.n_collapsed > self.count, self.status.merge(self.collapse), self.status
        )
        return Level(pooled, error, xp.std(values - pooled, where=filled), status)


class Survey(Search):
    """Gradients at the centre plus and minus each column of `reach`, and then at the centre.

    Attributes:
        bends: the second differences at those probes, if the gradient is "fine".
    """

    centre: Repeats
    reach: Matrix
    gaps: Position
    around: Float[Array, "probe size"]
    bends: Float[Array, "probe size"] | None
    gradients: Float[Array, "draw size"]
    n_probed: Int[Array, ""]
    pilot: Bool[Array, ""]
    done: Bool[Array, ""]

    @staticmethod
    def at(
        position: Position,
        root: Matrix,
        index: Array,
        smooth: bool,
        random: bool,
        gaps: Position | None,
    ) -> "Survey":
        xp, size, scale = namespace(position), len(position), magnitude(position)
        n_repeats = 1 if smooth else max(2, 32 // size)
        n_draws = 1 if not random else 32 if smooth else 128
        if smooth:
            reach = xp.diag(epsilon() ** 0.25 * scale if gaps is None else gaps)
        else:
            # Noise swamps a small difference, so reach out one standard error.
            reach = root / xp.maximum(2 * xp.abs(root / scale[:, None]).max(axis=0), 1)[None]
        return Survey(
            centre=Repeats.at(position, n_draws, _FIRST_STREAM + 2**16 * index),
            reach=reach,
            gaps=xp.linalg.norm(reach, axis=1) / 2 if gaps is None else gaps,
            around=xp.zeros((2 * size * n_repeats, size)),
            bends=None if gaps is None else xp.zeros((2 * size, size)),
            gradients=xp.zeros((n_draws, size)),
            n_probed=integer(0),
            pilot=(index == 0) & (not smooth),
            done=NO,
        )

    def ask(self) -> Query:
        xp, (position, stream, _) = namespace(self.reach), self.centre.ask()
        pair, side = xp.divmod(self.n_probed, 2)
        offset = xp.where(side == 0, 1, -1) * self.reach[:, pair % len(position)]
        # The two sides share their noise, so that most of it cancels.
        shared = self.centre.first_stream - 1 - pair // len(position)
        probe = Query(position + offset, shared, self.gaps)
        return select(self.n_probed < len(self.around), probe, Query(position, stream, self.gaps))

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        gradient = namespace(found).where(found.finite, found.gradient, np.nan)
        return either(
            self.n_probed < len(self.around),
            lambda: self._probed(gradient, found.bends),
            lambda: self._drawn(gradient, self.centre.tell(found, objective)),
        )

    def _probed(self, gradient: Position, bends: Position | None) -> Self:
        return self.but(
            around=put(self.around, self.n_probed, gradient),
            bends=None if self.bends is None else put(self.bends, self.n_probed, bends),
            n_probed=self.n_probed + 1,
        )

    def _drawn(self, gradient: Position, centre: Repeats) -> Self:
        gradients = put(self.gradients, self.centre.count, gradient)
        drawn = self.but(centre=centre, gradients=gradients)
        summit, count, most = drawn.summit(), drawn.centre.count, len(self.gradients)
        # A likelihood that these draws cannot pin down is measured apart.
        level_done = drawn.centre.done | ~(summit.level.spread < LIKELIHOOD_ERROR * most**0.5)
        precise = level_done & ~(summit.noise > _POSITION_ERROR * len(gradient) ** 0.5)
        enough = (count >= _MIN_DRAWS) & (precise | ~summit.settled)
        return drawn.but(done=enough | (count >= most))

    def summit(self) -> Summit:
        xp, (root, definite) = namespace(self.reach), self._inverse_curvature()
        level, filled = self.centre.level(), self.centre.filled
        # Weighing by the likelihood gives the gradient of the pooled estimate, whose bias is
        # smaller. Tempering keeps one run from taking all the weight.
        logits = self.centre.log_likelihoods / xp.maximum(level.spread, 1)
        logits = xp.where(filled, logits, -np.inf)
        weights = xp.exp(logits - logits.max())
        weights /= weights.sum()
        white = matmul(self.gradients, root)
        mean = matmul(weights, white)
        errors = weights[:, None] * (white - mean[None])
        distance, noise = xp.linalg.norm(mean), xp.linalg.norm(errors)
        spread = matmul(root, errors.T)
        tolerance = 0.02 if len(weights) == 1 else 0.3 + 2 * noise
        return Summit(
            position=self.centre.position,
            level=level,
            root=root,
            definite=definite,
            step=matmul(root, mean),
            distance=distance,
            step_noise=matmul(spread, spread.T),
            noise=noise,
            settled=definite & (distance < tolerance) & ~self.pilot,
        )

    def _inverse_curvature(self) -> tuple[Matrix, Bool[Array, ""]]:
        xp, size = namespace(self.reach), len(self.reach)
        pairs = self.around.reshape(-1, size, 2, size)
        falls = (pairs[:, :, 1] - pairs[:, :, 0]) / 2
        fall = xp.nansum(falls, axis=0) / (~xp.isnan(falls)).sum(axis=0)
        curvature = linalg.symmetrise(matmul(fall, self.reach))
        scale = xp.sqrt(xp.abs(xp.diagonal(curvature)))
        values, vectors = eigh(curvature / xp.outer(scale, scale))
        definite = values[0] > 5 * epsilon() ** 0.5
        if self.bends is not None:
            # A parabola has the same second differences everywhere, so this is their error.
            bends = self.bends.reshape(size, 2, size).mean(axis=1)
            definite &= xp.abs(bends / scale[None] ** 2 + 1).max() < _CURVATURE_ERROR * values[0]
        values = xp.where(definite, values, xp.maximum(xp.abs(values), 0.05))
        root = matmul(self.reach / scale[None], vectors / xp.sqrt(values)[None])
        finite = xp.isfinite(root).all()
        return xp.where(finite, root, self.reach), definite & finite


def find_summit(
    driver: Driver,
    objective: Objective,
    position: Position,
    smooth: bool,
    may_move: Array,
    gaps: Position | None,
) -> Summit:
    """Survey and step until the maximum is within reach of one more, short, step.

    `gaps` are those of a "fine" gradient. A curvature that they cannot resolve is not `definite`.
    """
    random = objective.method.random

    def survey_at(position: Position, root: Matrix, index: Array) -> Survey:
        return Survey.at(position, root, index, smooth, random, gaps)

    def next_round(state: tuple) -> tuple:
        _, position, root, index, _ = state
        survey = driver.run(survey_at(position, root, index), objective, "standard errors")
        summit = survey.summit()
        position, go_on = _approach(
            summit, smooth, survey.pilot, may_move & (index + 1 < _MAX_ROUNDS)
        )
        return survey, position, summit.root, index + 1, go_on

    root = 0.1 * namespace(position).eye(len(position))
    state = (survey_at(position, root, integer(0)), position, root, integer(0), np.True_)
    return driver.loop(lambda state: state[-1], next_round, state)[0].summit()


def _approach(
    summit: Summit, smooth: bool, pilot: Array, may_move: Array
) -> tuple[Position, Array]:
    xp = namespace(summit.position)
    longest = (magnitude(summit.position) / xp.abs(summit.step)).min()
    share = xp.minimum(xp.minimum(_LONGEST_STEP / summit.distance, longest), 1)
    # A step that is mostly noise would undo the search. A pilot only learns how far to reach, and
    # a curvature that is not definite may be noise too.
    signal = xp.maximum(1 - (summit.noise / summit.distance) ** 2, 0)
    share *= xp.where(pilot | ~summit.definite, 0, signal)
    # Where a smooth search stopped far from any maximum, a Newton step will not mend it.
    hopeful = summit.definite & (summit.distance < _LONGEST_STEP) if smooth else True
    position = summit.position + xp.nan_to_num(share * summit.step)
    return position, may_move & hopeful & ~summit.settled
