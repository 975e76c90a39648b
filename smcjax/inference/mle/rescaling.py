"""Rescue a start whose scales are far too small for the data, as 1 is for data in millions.

From there a search would use every parameter to shrink the residuals, and end where a correlation
is 1 or a variance 0. So the scales first grow together, which keeps their ratios.
"""

import numpy as np

from smcjax.inference.arrays import Position, integer
from smcjax.inference.coordinates import bounded_sides
from smcjax.inference.driver import Driver
from smcjax.inference.mle.climb import Climb, measured, searched
from smcjax.inference.objective import Objective

# In nats for each observation. Residuals of 14 standard deviations cost this much.
_FAR_OFF = 100.0
_LOG_FACTORS = np.arange(-48.0, 49.0, 2.0)


def rescaled(driver: Driver, objective: Objective, start: Position) -> Position:
    """The start itself, unless it is far off. The driver must be eager."""
    evaluate, series, stream = driver.evaluator(objective), objective.target.series, integer(0)
    n_observed = np.isfinite(np.asarray(series.y)[: getattr(series, "n_rows", None)]).sum()
    if not (value := evaluate.values(start[None], stream)[0]) < -_FAR_OFF * n_observed:
        return start
    below, above = np.asarray(bounded_sides(objective.target.coordinates)).T
    scales = below & ~above
    raised = evaluate.values(start + np.eye(len(start))[scales], stream) if scales.any() else []
    scales[scales] = np.array(raised) - value > n_observed
    if not scales.any():
        return start

    def best_factor(position: Position) -> Position:
        trials = position + np.outer(_LOG_FACTORS, scales)
        return trials[np.argmax(np.nan_to_num(evaluate.values(trials, stream), nan=-np.inf))]

    position = best_factor(start)
    if (below | above).all():
        return position
    # The scales have grown to cover any error of the means, and can come back once that is gone.
    holding = objective.holding(below | above, position)
    state = measured(driver, holding, Climb.at(position), bounds=False)
    moved = searched(driver, holding, state, integer(len(start) + 20))[0].position
    return best_factor(np.where(below | above, position, moved))  # type: ignore[arg-type]
