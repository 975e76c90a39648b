"""Choose between autodiff and differences. Only an eager fit can measure both."""

import equinox as eqx
import numpy as np

from smcjax.core.status import warn_caller
from smcjax.inference.arrays import Position, integer, magnitude
from smcjax.inference.curvature import Repeats
from smcjax.inference.evaluator import Evaluator
from smcjax.inference.objective import Objective, Query
from smcjax.runtime.numerics.host import epsilon
from smcjax.runtime.random import streams

MAX_DIFFERENCES_SIZE = 8
_N_DIRECTIONS, _N_DRAWS = 4, 16
# The two may differ by this share of the derivative, and by this many standard errors.
_SHARE, _ERRORS = 0.1, 5.0


def has_gradient(objective: Objective) -> bool:
    """Whether autodiff can be traced. It compiles nothing."""
    if not objective.method._inner._differentiable:
        return False
    try:
        eqx.filter_eval_shape(objective, Repeats.at(objective.anchor, 1).ask())
    except TypeError:
        # An error that is not about the derivative comes up again at the first evaluation.
        return False
    return True


def differentiated(objective: Objective) -> Objective:
    """The objective with differences, if it has no gradient."""
    return objective if has_gradient(objective) else objective.with_gradient("differences")


def unbiased(objective: Objective, position: Position, smooth: bool) -> Objective:
    """The objective with differences, if autodiff is seen to be biased."""
    if objective.gradient != "autodiff" or not is_biased(objective, position, smooth):
        return objective
    warn_caller(
        "The gradient of the log-likelihood disagrees with its differences, so fit uses those. "
        "Do not trust jax.grad for this model: look for a log_prob that leaves out part of the "
        "draws, a law that jumps as the state moves, or a rule that alters derivatives.",
        RuntimeWarning,
    )
    return objective.with_gradient("differences")


def is_biased(objective: Objective, position: Position, smooth: bool) -> bool:
    """Whether the mean gradient, autodiff's or a fine one, is not that of the mean objective.

    It is not if a density leaves out part of the draws, or a law jumps as the state moves.
    """
    centre, random, evaluate = np.asarray(position), objective.method.random, Evaluator(objective)
    directions = np.eye(len(centre))
    if len(centre) > MAX_DIFFERENCES_SIZE:
        signs = np.random.default_rng(0).choice([-1, 1], (_N_DIRECTIONS, len(centre)))
        directions = signs / len(centre) ** 0.5
    step_sizes = (0.05 if random else 1e-3) * magnitude(position)
    draws = []
    for run in range(_N_DRAWS if random else 1):
        draws.append(_compare(evaluate, centre, directions * step_sizes, run))
        excess, allowed = np.stack(draws, axis=1)
        beyond = np.abs(excess.mean(axis=0)) - allowed.mean(axis=0)
        if smooth and not (beyond > 0).any():
            return False
    return bool((beyond > _ERRORS * excess.std(axis=0) / max(len(draws) - 1, 1) ** 0.5).any())


def _compare(evaluate: Evaluator, centre: np.ndarray, offsets: np.ndarray, run: int) -> np.ndarray:
    """Along each offset, the rise less the integral of the gradient, and how large it may be."""
    points = centre + np.stack([-offsets, 0 * offsets, offsets], axis=1)
    values, derivatives = evaluate.along(points, offsets, integer(streams.GRADIENT_CHECK + run))
    rise, (below, middle, above) = values[:, 2] - values[:, 0], derivatives.T
    # Simpson's rule, whose error is far below the gradient's second difference if it holds.
    integral, second = (below + 4 * middle + above) / 3, np.abs(below - 2 * middle + above)
    size = np.abs([below, middle, above]).max(axis=0)
    rounding = 1e-7 + 64 * epsilon() * abs(values[0, 1])
    return np.array([rise - integral, 2 * _SHARE * size + second + rounding])


def less_noisy(objective: Objective, position: Position) -> Objective:
    """Switch to differences where they are less noisy.

    Dynamics that magnify small changes give the derivative along a path a huge variance.
    """
    if len(position) > MAX_DIFFERENCES_SIZE or objective.gradient != "autodiff":
        return objective
    rival, sizes = objective.with_gradient("differences"), 0.05 * magnitude(position)
    queries = [
        Query(position, integer(streams.GRADIENT_CHECK + run), sizes) for run in range(_N_DRAWS)
    ]
    own, other = (
        np.var([candidate(query).gradient for query in queries], axis=0).sum()
        for candidate in [Evaluator(objective), Evaluator(rival)]
    )
    # A few draws understate a heavy tail, so a near tie goes to differences.
    return rival if np.isfinite(other) and not 2 * own <= other else objective
