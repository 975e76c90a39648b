"""Choose between autodiff and differences by measuring both. It runs in eager fits only."""

import dataclasses
from typing import Any

import numpy as np

from smcjax.inference.evaluator import Evaluator
from smcjax.inference.objective import Objective, Query, integer, magnitude
from smcjax.inference.target import Position
from smcjax.runtime.host import epsilon

MAX_DIFFERENCES_SIZE = 8
_N_DIRECTIONS, _N_DRAWS, _FIRST_STREAM = 4, 16, 2**28
# The two may differ by this share of the slope, and by this many standard errors.
_SHARE, _ERRORS = 0.1, 5.0


def with_differences(objective: Objective) -> Objective:
    """The same objective, with its gradient taken by finite differences."""
    return dataclasses.replace(objective, gradient="differences")


def is_biased(objective: Objective, position: Position, smooth: bool) -> bool:
    """Whether the mean gradient, autodiff's or a fine one, is not the slope of the mean objective.

    It is not if a density leaves out part of the draws, or a law jumps as the state moves.
    """
    centre, random, evaluate = np.asarray(position), objective.method.random, Evaluator(objective)
    directions = np.eye(len(centre))
    if len(centre) > MAX_DIFFERENCES_SIZE:
        signs = np.random.default_rng(0).choice([-1, 1], (_N_DIRECTIONS, len(centre)))
        directions = signs / len(centre) ** 0.5
    gaps = (0.05 if random else 1e-3) * np.maximum(np.abs(centre), 1)
    draws = []
    for run in range(_N_DRAWS if random else 1):
        draws.append(_compare(evaluate, centre, directions * gaps, run))
        with np.errstate(invalid="ignore"):
            excess, allowed = np.stack(draws, axis=1)
            beyond = np.abs(excess.mean(axis=0)) - allowed.mean(axis=0)
            if smooth and not (beyond > 0).any():
                return False
    with np.errstate(invalid="ignore"):
        return bool((beyond > _ERRORS * excess.std(axis=0) / max(len(draws) - 1, 1) ** 0.5).any())


def _compare(evaluate: Evaluator, centre: np.ndarray, offsets: np.ndarray, run: int) -> np.ndarray:
    """Along each offset, the rise less the integral of the gradient, and how large it may be."""
    points = centre + np.stack([-offsets, 0 * offsets, offsets], axis=1)
    values, slopes = evaluate.along(points, offsets, integer(_FIRST_STREAM + run))
    with np.errstate(invalid="ignore", over="ignore"):
        rise, (below, middle, above) = values[:, 2] - values[:, 0], slopes.T
        # Simpson's rule, whose error is far below the bend of the gradient if it can be trusted.
        integral, bend = (below + 4 * middle + above) / 3, np.abs(below - 2 * middle + above)
        size = np.abs([below, middle, above]).max(axis=0)
        rounding = 1e-7 + 64 * epsilon() * abs(values[0, 1])
        return np.array([rise - integral, 2 * _SHARE * size + bend + rounding])


def steadier(objective: Objective, position: Position) -> Objective:
    """Switch to differences where they are less noisy.

    Dynamics that magnify small changes give the derivative along a path a huge variance.
    """
    if len(position) > MAX_DIFFERENCES_SIZE or objective.gradient != "autodiff":
        return objective
    rival, centre = with_differences(objective), np.asarray(position)
    queries = [_query(centre, 0.05, run) for run in range(_N_DRAWS)]
    own, other = (
        np.var([candidate(query).gradient for query in queries], axis=0).sum()
        for candidate in [Evaluator(objective), Evaluator(rival)]
    )
    # A few draws understate a heavy tail, so a near tie goes to differences.
    return rival if np.isfinite(other) and not 2 * own <= other else objective


def _query(position: Any, gap: float, run: int) -> Query:
    return Query(position, integer(_FIRST_STREAM + run), gap * magnitude(position))
