"""Estimating parameters."""

from smcjax.inference.fitting import FitResult, fit

__all__ = ["FitResult", "fit"]
