"""Maximise a smooth objective: measure its Hessian, run L-BFGS in that metric, and repeat.

The climb ends when a search from a fresh Hessian gains next to nothing. That Hessian then gives the
standard errors.
"""

from typing import NamedTuple

import numpy as np

from smcjax.core.trees import namespace
from smcjax.inference.arrays import Count, Flag, Mask, Position, Scalar, integer
from smcjax.inference.boundary import search_bounds
from smcjax.inference.coordinates import bounded_sides
from smcjax.inference.driver import Driver
from smcjax.inference.hessian import Hessian, Metric
from smcjax.inference.mle.lbfgs import Lbfgs
from smcjax.inference.objective import Objective, Query, stencil
from smcjax.runtime.numerics.host import NO, epsilon, inverse, matmul

# In nats, for a likelihood that is exact, that is random, and that also jumps.
_EXACT_GAIN, _RANDOM_GAIN, _JUMPY_GAIN = 2e-4, 0.02, 1.0
# A search goes on for this many steps, and one more for each parameter, before a new Hessian.
_STEPS = 20
# How far a logarithm must have gone towards its bound to suggest, and to prove, that nothing will
# stop it. There each further unit must still gain the nats of `_RISING`.
_FAR, _TOO_FAR, _RISING = 25.0, 120.0, 0.2
# An approximation's Hessian is checked over this many standard errors, and to this share.
_PROBE, _SAME_CURVATURE = 0.2, 0.05
# In nats: a run after the approximation that gains no more than this is the last.
_NOISE = 0.25


class Climb(NamedTuple):
    """Where a climb stands.

    Attributes:
        metric: that of the last search. `whitened` is the Hessian's own, with `held` held.
        unbounded: the coordinates along which the objective rises without end.
    """

    position: Position
    value: Scalar
    n_steps: Count
    metric: Metric
    whitened: Metric
    definite: Flag
    held: Mask
    unbounded: Mask
    cut_short: Flag = NO
    done: Flag = NO

    @staticmethod
    def at(position: Position) -> "Climb":
        xp, metric = namespace(position), Metric.guessed(position)
        none = xp.zeros(len(position), bool)
        return Climb(position, xp.zeros(()) - np.inf, integer(0), metric, metric, NO, none, none)


def measured(driver: Driver, objective: Objective, state: Climb, *, bounds: bool = True) -> Climb:
    """With the coordinates that are at a bound, and the Hessian of the others."""
    position, held = state.position, state.held
    if bounds:
        found = search_bounds(driver, objective, position, smooth=True)
        position, held = found.best, found.held
    bounded = driver.own(bounded_sides(objective.target.coordinates)).any(axis=1)
    probes = Hessian.at(position, state.metric, bounded, objective.method._inner._small_jumps)
    hessian = driver.run(
        probes, objective.holding(held, position) if bounds else objective, "curvature"
    )
    return state._replace(
        position=position,
        value=hessian.value,
        metric=hessian.for_search(),
        whitened=hessian.whitened(),
        definite=hessian.definite,
        held=held,
    )


def climb(
    driver: Driver, objective: Objective, start: Climb, max_steps: Count, *, bounds: bool = True
) -> Climb:
    """With `bounds`, each round first looks for coordinates that are at a bound."""
    sides = driver.own(bounded_sides(objective.target.coordinates))

    def next_round(state: Climb) -> Climb:
        state = measured(driver, objective, state, bounds=bounds)
        xp, left = namespace(state.position), max_steps - state.n_steps
        new, gradient = searched(driver, objective, state, left)
        least = _RANDOM_GAIN if objective.method.random else _EXACT_GAIN
        least = _JUMPY_GAIN if objective.method._inner._small_jumps else least
        gained = new.value - state.value > least + 8 * epsilon() * xp.abs(state.value)
        way = new.position - start.position
        rising = xp.where(way > 0, sides[:, 1], sides[:, 0]) & (xp.sign(way) * gradient > _RISING)
        stuck = ~gained & ~state.definite & (left > 0)
        unbounded = rising & (xp.abs(way) > xp.where(stuck, _FAR, _TOO_FAR))
        done = ~gained | unbounded.any()
        return new._replace(unbounded=unbounded, cut_short=left <= 0, done=done)

    return driver.loop(lambda state: ~state.done, next_round, start)


def continued(driver: Driver, objective: Objective, earlier: Climb, max_steps: Count) -> Climb:
    """Search on from an eager climb on an approximation. It is done if that Hessian holds.

    A parameter's variance rests on the curvature along its column of the covariance.
    """
    (value,) = driver.evaluator(objective).values(earlier.position[None], integer(0))
    state, gain = earlier._replace(value=value), np.inf
    # In runs, since along flat directions a search would climb one key's noise for ever.
    while gain > _NOISE and state.n_steps < max_steps:
        left = integer(min(_STEPS, int(max_steps - state.n_steps)))
        new = searched(driver, objective, state, left)[0]
        state, gain = new, float(new.value - state.value)
    if gain > _NOISE:
        return state._replace(cut_short=~NO)
    if state.held.any():
        # An approximation tends to shrink variances, and may have taken one to 0 that is not.
        bounds = search_bounds(driver, objective, state.position, smooth=True)
        if (bounds.held != state.held).any():
            return state._replace(done=NO)
    if not state.definite:
        return state
    root, holding = state.whitened.root, objective.holding(state.held, state.position)
    columns = matmul(root, root.T) / np.linalg.norm(root, axis=1)
    query = Query(state.position, integer(0), _PROBE + 0 * state.position, columns)
    centre, *around = driver.evaluator(holding).values(stencil(query), query.stream)
    curvatures = (2 * centre - np.reshape(around, (2, -1)).sum(axis=0)) / _PROBE**2
    return state._replace(done=(np.abs(curvatures - 1) < _SAME_CURVATURE).all())


def searched(
    driver: Driver, objective: Objective, state: Climb, max_steps: Count
) -> tuple[Climb, Position]:
    """After one search in the climb's metric; and the gradient there."""
    xp, root = namespace(state.position), state.metric.root
    budget = xp.minimum(max_steps, _STEPS + len(root))
    search = driver.run(Lbfgs.at(state.position, budget, state.metric), objective, "L-BFGS")
    n_steps = state.n_steps + xp.maximum(search.n_steps, 0)
    sizes = xp.abs(root).max(axis=1)
    gradient = matmul(search.gradient, inverse(root / sizes[:, None])) / sizes
    return state._replace(position=search.position, value=search.value, n_steps=n_steps), gradient
