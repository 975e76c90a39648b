"""The catalogue of ready-made models."""

from smcjax.models.counts import BinomialAR, NegativeBinomialAR, PoissonAR
from smcjax.models.diffusions import *  # noqa: F403
from smcjax.models.growth import Growth
from smcjax.models.linear import LinearGaussian, LocalLevel
from smcjax.models.mixed import *  # noqa: F403
from smcjax.models.olsen import *  # noqa: F403
from smcjax.models.tanizaki import *  # noqa: F403
from smcjax.models.tracking import *  # noqa: F403
from smcjax.models.volatility import (
    LeverageVolatility,
    MultivariateVolatility,
    StochasticVolatility,
    StudentVolatility,
)

__all__ = [
    "BinomialAR",
    "Growth",
    "LeverageVolatility",
    "LinearGaussian",
    "LocalLevel",
    "MultivariateVolatility",
    "NegativeBinomialAR",
    "PoissonAR",
    "StochasticVolatility",
    "StudentVolatility",
]
