"""Efficient importance sampling for one integral, and its families of samplers.

They follow DeJong et al. (2009). Each name is also in `smcjax` itself.
"""

from smcjax.importance.eis.integral import efficient_importance_sampling
from smcjax.importance.eis.kernels import GaussianKernel, GaussianMixtureKernel, ParametricKernel
from smcjax.importance.eis.piecewise import PiecewiseKernel

__all__ = [
    "GaussianKernel",
    "GaussianMixtureKernel",
    "ParametricKernel",
    "PiecewiseKernel",
    "efficient_importance_sampling",
]
