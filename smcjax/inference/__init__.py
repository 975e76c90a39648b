"""Estimating parameters."""

from smcjax.inference.fit_result import FitResult
from smcjax.inference.fitting import fit

__all__ = ["FitResult", "fit"]
