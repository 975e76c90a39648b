"""Models made of components: a level or trend, seasonals, cycles, autoregressions, regressions."""

from smcjax.structural.arma import ARMA
from smcjax.structural.components import AR, Cycle, Level, Regression, Seasonal, Trend
from smcjax.structural.families import Binomial, Gamma, Gaussian, NegativeBinomial, Poisson, Student
from smcjax.structural.model import Structural

__all__ = [
    "AR",
    "ARMA",
    "Binomial",
    "Cycle",
    "Gamma",
    "Gaussian",
    "Level",
    "NegativeBinomial",
    "Poisson",
    "Regression",
    "Seasonal",
    "Structural",
    "Student",
    "Trend",
]
