"""Measure the objective around the point where a search ended, and finish with Newton steps.

A noisy objective's curvature comes from wide differences of gradients, and a smooth one's is known
from its climb. The gradient is averaged over fresh noise, so the last step removes the error of the
search's one key, and the spread of those gradients gives the Monte Carlo error. Distances are in
standard errors.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from smcjax.core.results import Estimate
from smcjax.core.status import Status, is_collapse
from smcjax.core.trees import namespace, select
from smcjax.inference.arrays import (
    Count,
    Flag,
    Matrix,
    Numeric,
    Position,
    Scalar,
    integer,
    magnitude,
)
from smcjax.inference.driver import Driver
from smcjax.inference.hessian import Metric
from smcjax.inference.objective import Evaluation, Objective, Query, Search
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.host import NO, eigh, either, epsilon, matmul, put
from smcjax.runtime.numerics.pooling import pool
from smcjax.runtime.random import streams

LIKELIHOOD_ERROR = 0.01
_POSITION_ERROR, _MAX_NOISE = 0.03, 0.25
# At the centre: for a noisy objective, a smooth one, and a costly one with small jumps.
_MOST_DRAWS = (128, 32, 12)
_MIN_DRAWS, _MAX_ROUNDS, _LONGEST_STEP = 8, 7, 2.0


class PooledEstimate(NamedTuple):
    """A log-likelihood pooled over runs, its standard error, and the runs' own spread."""

    log_likelihood: Scalar
    error: Scalar
    spread: Scalar
    status: Status


class Optimum(NamedTuple):
    """The point where a search ended, with the curvature and the Newton step there.

    Attributes:
        root: a square root of the inverse curvature, made positive if it is not `definite`.
        step: the Newton step from `position`, of length `distance`.
        step_noise: the Monte Carlo covariance of that step; `noise` is its size as a distance.
    """

    position: Position
    pooled: PooledEstimate
    root: Matrix
    definite: Flag
    step: Position
    distance: Scalar
    step_noise: Matrix
    noise: Scalar
    settled: Flag

    @property
    def precise(self) -> Flag:
        """Whether each coordinate's Monte Carlo error is small beside its standard error."""
        relative = self.step_noise.diagonal() / (self.root**2).sum(axis=1)
        return ~(relative.max() > _MAX_NOISE**2)


class Repeats(Search):
    """Evaluate one point with fresh noise until its log-likelihood is precise."""

    position: Position
    log_likelihoods: Float[Numeric, " draw"]
    status: Status
    collapse: Status
    n_collapsed: Count
    first_stream: Count
    count: Count

    needs_gradient: ClassVar[bool] = False

    @staticmethod
    def at(
        position: Position, n_draws: int, first_stream: int | Count = streams.POOLED_ESTIMATE
    ) -> "Repeats":
        empty, ok, zero = namespace(position).zeros(n_draws), Status.success(), integer(0)
        return Repeats(position, empty, ok, ok, zero, integer(first_stream), zero)

    @staticmethod
    def pool_runs(estimates: Estimate) -> PooledEstimate:
        """The pooled estimate of runs that were made together."""

        def take_in(repeats: Repeats, run: Estimate) -> tuple[Repeats, None]:
            value = run.log_likelihood
            return repeats.tell(Evaluation(value, repeats.position, value, run.status)), None

        empty = Repeats.at(jnp.zeros(1), len(estimates.log_likelihood))
        return jax.lax.scan(take_in, empty, estimates)[0].pooled()

    @property
    def repeats(self) -> bool:
        return len(self.log_likelihoods) > 1

    def ask(self) -> Query:
        return Query(self.position, self.first_stream + self.count, 0.05 * magnitude(self.position))

    def tell(self, found: Evaluation, objective: Objective | None = None) -> Self:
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
        precise = (new.count >= _MIN_DRAWS) & ~(new.pooled().error > LIKELIHOOD_ERROR)
        return new.but(done=precise | (new.count >= len(new.log_likelihoods)))

    @property
    def filled(self) -> Bool[Numeric, " draw"]:
        return namespace(self.count).arange(len(self.log_likelihoods)) < self.count

    def pooled(self) -> PooledEstimate:
        """The log of the mean likelihood, which keeps an unbiased method unbiased."""
        values, filled = self.log_likelihoods, self.filled
        xp, (log_mean, error) = namespace(values), pool(values, self.count)
        # The pooled estimate survives a collapse in a few of its runs.
        status = select(
            4 * self.n_collapsed > self.count, self.status.merge(self.collapse), self.status
        )
        return PooledEstimate(log_mean, error, xp.std(values - log_mean, where=filled), status)


class Curvature(Search):
    """Gradients at the centre plus and minus each column of `offsets`, and then at the centre.

    Attributes:
        known: a root of the inverse curvature and whether it is definite, in place of probes.
    """

    centre: Repeats
    offsets: Matrix
    known: tuple[Metric, Flag] | None
    around: Float[Numeric, "probe size"]
    gradients: Float[Numeric, "draw size"]
    n_probed: Count
    pilot: Flag

    @staticmethod
    def at(
        position: Position,
        root: Matrix,
        index: Count,
        n_draws: int,
        known: tuple[Metric, Flag] | None,
    ) -> "Curvature":
        xp, size, scale = namespace(position), len(position), magnitude(position)
        return Curvature(
            centre=Repeats.at(position, n_draws, streams.CURVATURE + 2**16 * index),
            # Noise swamps a small difference, so probe one standard error away.
            offsets=root / xp.maximum(2 * xp.abs(root / scale[:, None]).max(axis=0), 1)[None],
            known=known,
            around=xp.zeros((0 if known else 2 * size * max(2, 32 // size), size)),
            gradients=xp.zeros((n_draws, size)),
            n_probed=integer(0),
            pilot=(index == 0) & (known is None),
        )

    @property
    def repeats(self) -> bool:
        return self.centre.repeats and bool(self.n_probed >= len(self.around))

    def ask(self) -> Query:
        xp, (position, stream, *_) = namespace(self.offsets), self.centre.ask()
        if self.known:
            return self.known[0].query(position, stream)
        pair, side = xp.divmod(self.n_probed, 2)
        offset = xp.where(side == 0, 1, -1) * self.offsets[:, pair % len(position)]
        # The two sides share their noise, so that most of it cancels.
        shared = self.centre.first_stream - 1 - pair // len(position)
        probing = self.n_probed < len(self.around)
        asked = select(probing, (position + offset, shared), (position, stream))
        return Query(*asked, xp.linalg.norm(self.offsets, axis=1) / 2)

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        gradient = namespace(found).where(found.finite, found.gradient, np.nan)
        return either(
            self.n_probed < len(self.around),
            lambda: self.but(
                around=put(self.around, self.n_probed, gradient), n_probed=self.n_probed + 1
            ),
            lambda: self._drawn(gradient, self.centre.tell(found, objective)),
        )

    def _drawn(self, gradient: Position, centre: Repeats) -> Self:
        gradients = put(self.gradients, self.centre.count, gradient)
        drawn = self.but(centre=centre, gradients=gradients)
        optimum, count, most = drawn.optimum(), drawn.centre.count, len(self.gradients)
        # A likelihood that these draws cannot pin down is measured apart.
        pooled_done = drawn.centre.done | ~(optimum.pooled.spread < LIKELIHOOD_ERROR * most**0.5)
        precise = pooled_done & ~(optimum.noise > _POSITION_ERROR * len(gradient) ** 0.5)
        enough = (count >= _MIN_DRAWS) & (precise | ~optimum.settled)
        return drawn.but(done=enough | (count >= most))

    def optimum(self) -> Optimum:
        xp, (root, definite) = namespace(self.offsets), self._inverse_curvature()
        pooled, filled = self.centre.pooled(), self.centre.filled
        # Weighing by the likelihood gives the gradient of the pooled estimate, whose bias is
        # smaller. Tempering keeps one run from taking all the weight.
        logits = self.centre.log_likelihoods / xp.maximum(pooled.spread, 1)
        logits = xp.where(filled, logits, -np.inf)
        weights = xp.exp(logits - logits.max())
        weights /= weights.sum()
        white = self.gradients if self.known else matmul(self.gradients, root)
        mean = matmul(weights, white)
        errors = weights[:, None] * (white - mean[None])
        distance, noise = xp.linalg.norm(mean), xp.linalg.norm(errors)
        spread = matmul(root, errors.T)
        tolerance = 0.02 if len(weights) == 1 else 0.3 + 2 * noise
        return Optimum(
            position=self.centre.position,
            pooled=pooled,
            root=root,
            definite=definite,
            step=matmul(root, mean),
            distance=distance,
            step_noise=matmul(spread, spread.T),
            noise=noise,
            settled=definite & (distance < tolerance) & ~self.pilot,
        )

    def _inverse_curvature(self) -> tuple[Matrix, Flag]:
        if self.known:
            return self.known[0].root, self.known[1]
        xp, size = namespace(self.offsets), len(self.offsets)
        pairs = self.around.reshape(-1, size, 2, size)
        decreases = (pairs[:, :, 1] - pairs[:, :, 0]) / 2
        decrease = xp.nansum(decreases, axis=0) / (~xp.isnan(decreases)).sum(axis=0)
        information = linalg.symmetrise(matmul(decrease, self.offsets))
        scale = xp.sqrt(xp.abs(xp.diagonal(information)))
        values, vectors = eigh(information / xp.outer(scale, scale))
        definite = values[0] > 5 * epsilon() ** 0.5
        values = xp.where(definite, values, xp.maximum(xp.abs(values), 0.05))
        root = matmul(self.offsets / scale[None], vectors / xp.sqrt(values)[None])
        finite = xp.isfinite(root).all()
        return xp.where(finite, root, self.offsets), definite & finite


def find_optimum(
    driver: Driver,
    objective: Objective,
    position: Position,
    may_move: Flag,
    known: tuple[Metric, Flag] | None = None,
) -> Optimum:
    """Take Newton steps until one is short. Measure the curvature unless it is `known`."""
    method, smooth = objective.method, known is not None
    n_draws = _MOST_DRAWS[smooth + (smooth and method._inner._small_jumps)] if method.random else 1

    def probes_at(position: Position, root: Matrix, index: Count) -> Curvature:
        return Curvature.at(position, root, index, n_draws, known)

    def next_round(state: tuple) -> tuple:
        _, position, root, index, _ = state
        curvature = driver.run(probes_at(position, root, index), objective, "standard errors")
        optimum = curvature.optimum()
        position, hopeful = _approach(optimum, smooth, curvature.pilot)
        go_on = may_move & (index + 1 < _MAX_ROUNDS) & hopeful & ~optimum.settled
        return curvature, position, optimum.root, index + 1, go_on

    root = 0.1 * namespace(position).eye(len(position))
    state = (probes_at(position, root, integer(0)), position, root, integer(0), ~NO)
    return driver.loop(lambda state: state[-1], next_round, state)[0].optimum()


def _approach(optimum: Optimum, smooth: bool, pilot: Flag) -> tuple[Position, Flag]:
    """The position after a damped Newton step, and whether more of them may help."""
    xp = namespace(optimum.position)
    longest = (magnitude(optimum.position) / xp.abs(optimum.step)).min()
    share = xp.minimum(xp.minimum(_LONGEST_STEP / optimum.distance, longest), 1)
    # A step that is mostly noise would undo the search. A pilot only learns how far to probe, and
    # a curvature that is not definite may be noise too.
    signal = xp.maximum(1 - (optimum.noise / optimum.distance) ** 2, 0)
    share *= xp.where(pilot | ~optimum.definite, 0, signal)
    # Where a smooth search stopped far from any maximum, a Newton step will not help.
    hopeful = optimum.definite & (optimum.distance < _LONGEST_STEP) if smooth else ~NO
    return optimum.position + xp.nan_to_num(share * optimum.step), hopeful
