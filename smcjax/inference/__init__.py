"""Estimating parameters."""

from smcjax.inference.fit_result import FitResult
from smcjax.inference.fitting import fit
from smcjax.inference.iterated import IteratedResult, iterated_filter
from smcjax.inference.posterior import PosteriorResult
from smcjax.inference.sampling import sample_posterior

__all__ = [
    "FitResult",
    "IteratedResult",
    "PosteriorResult",
    "fit",
    "iterated_filter",
    "sample_posterior",
]
