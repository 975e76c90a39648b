"""The table: rows of awkward and bad input, and their exact answers."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import stats

from tests import exact
from tests.methods import Bearings, Counts

NAN, LENGTH = np.nan, 6


class Row(NamedTuple):
    y: tuple = (1, 0, 4, 2, 3, 1)
    parameters: tuple = (0.7, 0.5, 0.4)
    inputs: tuple = (1,) * LENGTH
    status: str = "OK"
    step: int = -1


SHARED = {
    "ordinary": Row(),
    "gaps at both ends": Row((NAN, NAN, 3, NAN, 1, NAN)),
    "all missing": Row((NAN,) * LENGTH),
    "phi too large": Row(parameters=(1.2, 0.5, 0.4), status="INVALID_PARAMETER"),
    "negative sigma": Row(parameters=(0.7, -0.5, 0.4), status="INVALID_PARAMETER"),
    "infinite row": Row((1, 0, np.inf, 2, 3, 1), status="INVALID_DATA", step=2),
    "NaN input": Row(inputs=(1, NAN, 1, 1, 1, 1), status="INVALID_DATA", step=1),
    "model gives NaN": Row(inputs=(1, 1, 1, 1, -1, 1), status="NOT_A_NUMBER", step=4),
}
MILLIONS = tuple(1e6 + 500 * np.array([1, -1, 2, 0, 3, 1]))
COUNT_ROWS = SHARED | {
    "a million": Row(MILLIONS, (0.7, 2.0**-11, 13.8154296875)),
    "negative count": Row((1, 0, 4, -2, 3, 1), status="INVALID_DATA", step=3),
    "fractional count": Row((1.5, 0, 4, 2, 3, 1), status="INVALID_DATA", step=0),
    "impossible": Row(inputs=(1, 1, 0, 1, 1, 1), status="IMPOSSIBLE", step=2),
}
READING_ROWS = SHARED | {
    "far from zero": Row((1001, 1000, 1002, 999, 1001, 1000), (0.7, 0.5, 1000))
}


def rows_for(entry):
    return {Counts: COUNT_ROWS, Bearings: SHARED}.get(entry.model, READING_ROWS)


def _law(model, x):
    return stats.poisson(np.exp(x)) if model is Counts else stats.norm(x)


def _density(model, y, x):
    return stats.poisson.pmf(y, np.exp(x)) if model is Counts else stats.norm.pdf(y, x)


def _quadrature(phi, observation, y):
    return exact.latent_ar(phi, 1.0, observation, y, start=(1.0, 1.0), reach=12.0, size=241)


@functools.cache
def truth(model, y, parameters):
    """By quadrature, in sigmas from the level."""
    phi, sigma, level = parameters
    return _quadrature(phi, lambda y, z: _density(model, y, level + sigma * z), y)


@functools.cache
def mean_ranks(model, y, parameters):
    """The predictive chance of a lower observation at each step, and half that of a tie."""
    phi, sigma, level = parameters

    def rank(step):
        def observation(index, z):
            x, value = level + sigma * z, y[int(index)]
            if index < step:
                return _density(model, value, x)
            return _law(model, x).cdf(value) - (model is Counts) * _density(model, value, x) / 2

        rows = np.where(np.isnan(y), NAN, np.arange(len(y)))[: step + 1]
        before = truth(model, y[:step], parameters).log_likelihood if step else 0.0
        return np.exp(_quadrature(phi, observation, rows).log_likelihood - before)

    return np.array([NAN if np.isnan(value) else rank(step) for step, value in enumerate(y)])
