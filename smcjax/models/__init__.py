"""The catalogue of ready-made models."""

from smcjax.models.arima import ARIMA
from smcjax.models.counts import BinomialAR, NegativeBinomialAR, PoissonAR
from smcjax.models.diffusions import OrnsteinUhlenbeck, OrnsteinUhlenbeckCox, SineDiffusion
from smcjax.models.epidemics import SEIR, SIR
from smcjax.models.factors import DynamicFactor
from smcjax.models.growth import Growth
from smcjax.models.linear import LinearGaussian, LocalLevel
from smcjax.models.mixed import BinomialMixed, MixedModel, NegativeBinomialMixed, PoissonMixed
from smcjax.models.olsen import (
    Lorenz96,
    OlsenCounts,
    OlsenLinear,
    OlsenMultivariate,
    OlsenVolatility,
)
from smcjax.models.switching import MarkovAutoregression, MarkovRegression
from smcjax.models.tanizaki import (
    TanizakiARCH,
    TanizakiGrowth,
    TanizakiLinear,
    TanizakiLogistic,
    TanizakiLogVolatility,
    TanizakiVolatility,
)
from smcjax.models.tracking import BearingsOnly
from smcjax.models.var import VAR
from smcjax.models.volatility import (
    LeverageVolatility,
    MultivariateVolatility,
    StochasticVolatility,
    StudentVolatility,
)

__all__ = [
    "ARIMA",
    "SEIR",
    "SIR",
    "VAR",
    "BearingsOnly",
    "BinomialAR",
    "BinomialMixed",
    "DynamicFactor",
    "Growth",
    "LeverageVolatility",
    "LinearGaussian",
    "LocalLevel",
    "Lorenz96",
    "MarkovAutoregression",
    "MarkovRegression",
    "MixedModel",
    "MultivariateVolatility",
    "NegativeBinomialAR",
    "NegativeBinomialMixed",
    "OlsenCounts",
    "OlsenLinear",
    "OlsenMultivariate",
    "OlsenVolatility",
    "OrnsteinUhlenbeck",
    "OrnsteinUhlenbeckCox",
    "PoissonAR",
    "PoissonMixed",
    "SineDiffusion",
    "StochasticVolatility",
    "StudentVolatility",
    "TanizakiARCH",
    "TanizakiGrowth",
    "TanizakiLinear",
    "TanizakiLogVolatility",
    "TanizakiLogistic",
    "TanizakiVolatility",
]
