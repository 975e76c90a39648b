"""Quantiles of nearly normal laws, as polynomials in a normal quantile.

The polynomials have the terms of the Cornish-Fisher expansion. Their coefficients are fitted to
SciPy's exact quantiles at first use, which needs far fewer terms than the series for one accuracy.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from scipy import special

# The polynomials hold for a count with at least this mean, and a gamma with at least this shape.
LEAST_MEAN, LEAST_SHAPE = 20, 4
_COUNT_ORDER, _GAMMA_ORDER, _REACH = 7, 9, 6.3

# Coefficients, by the power of each variable.
Polynomial = dict[tuple[int, ...], float]


def count_excess(normal: ArrayLike, sd: ArrayLike, chance: ArrayLike) -> Any:
    """What a binomial quantile has beyond mean + sd × normal, before it is rounded down.

    `chance` is at most a half, and is 0 for a Poisson count.
    """
    return 0.5 + _evaluate(_count_polynomial(), (1 / sd, normal, 1 - 2 * chance))


def log_gamma_ratio(normal: ArrayLike, shape: ArrayLike) -> Any:
    """The logarithm of a gamma quantile over its shape."""
    spread = shape**-0.5
    return spread * (normal + _evaluate(_gamma_polynomial(), (spread, normal)))


@functools.cache
def _count_polynomial() -> Polynomial:
    grids = LEAST_MEAN / np.linspace(0.03, 1, 14) ** 2, np.linspace(1e-7, 0.5, 9)
    mean, chance, place = np.meshgrid(*grids, np.linspace(-7, 9, 60))
    trials = np.ceil(mean / chance)
    chance = mean / trials
    sd = np.sqrt(mean * (1 - chance))
    count = np.clip(np.floor(mean + sd * place), 0, trials - 1)
    normal = -special.ndtri(special.betainc(count + 1, trials - count, chance))
    powers = [
        (order - 1, *rest)
        for order in range(1, _COUNT_ORDER + 1)
        for rest in itertools.product(range(order + 1, -1, -2), range(order, -1, -2))
    ]
    excess = count + 0.5 - mean - sd * normal
    return _fit(powers, (1 / sd, normal, 1 - 2 * chance), excess, 1 / sd)


@functools.cache
def _gamma_polynomial() -> Polynomial:
    grids = np.linspace(0.03, 1, 20) / LEAST_SHAPE**0.5, np.linspace(-6, 6, 61)
    spread, normal = np.meshgrid(*grids)
    ratio = special.gammaincinv(spread**-2, special.ndtr(normal)) * spread**2
    powers = [(k, power) for k in range(1, _GAMMA_ORDER + 1) for power in range(k + 1, -1, -2)]
    return _fit(powers, (spread, normal), np.log(ratio) / spread - normal, np.ones_like(spread))


def _fit(
    powers: Sequence[tuple[int, ...]],
    variables: Sequence[np.ndarray],
    values: np.ndarray,
    weights: np.ndarray,
) -> Polynomial:
    """Least squares. The second variable is the normal quantile, and its tails count for less."""
    kept = np.abs(variables[1]) < _REACH
    points = np.stack([variable[kept] for variable in variables], axis=1)
    weights = weights[kept] * np.exp(-(points[:, 1] ** 2) / 3)
    design = np.prod(points[:, None] ** np.array(powers)[None], axis=2)
    fitted = np.linalg.lstsq(design * weights[:, None], values[kept] * weights, rcond=None)[0]
    return dict(zip(powers, fitted.tolist(), strict=True))


def _evaluate(polynomial: Polynomial, variables: Sequence[ArrayLike]) -> Any:
    """Horner's rule in the first variable, whose coefficients are polynomials in the others."""
    if not variables:
        return polynomial[()]
    degrees, total = sorted({powers[0] for powers in polynomial}, reverse=True), None
    for degree, lower in zip(degrees, [*degrees[1:], 0], strict=True):
        inner = {powers[1:]: value for powers, value in polynomial.items() if powers[0] == degree}
        term = _evaluate(inner, variables[1:])
        total = term if total is None else total + term
        if gap := degree - lower:
            total = total * (variables[0] if gap == 1 else variables[0] ** gap)
    return total
