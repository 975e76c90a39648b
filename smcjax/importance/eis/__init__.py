"""Efficient importance sampling, and the filters of DeJong et al. (2009)."""

from smcjax.importance.eis.integral import efficient_importance_sampling
from smcjax.importance.eis.kernels import GaussianKernel, GaussianMixtureKernel, ParametricKernel
from smcjax.importance.eis.method import EIS
from smcjax.importance.eis.piecewise import PiecewiseKernel
from smcjax.importance.eis.polar import PolarEIS

__all__ = [
    "EIS",
    "GaussianKernel",
    "GaussianMixtureKernel",
    "ParametricKernel",
    "PiecewiseKernel",
    "PolarEIS",
    "efficient_importance_sampling",
]
