"""Efficient importance sampling for one integral, and its families of samplers.

They follow DeJong et al. (2009). Each name is also in `smcjax` itself.
"""

from smcjax.importance.eis import (
    GaussianKernel,
    GaussianMixtureKernel,
    ParametricKernel,
    PiecewiseKernel,
    efficient_importance_sampling,
)

__all__ = [
    "GaussianKernel",
    "GaussianMixtureKernel",
    "ParametricKernel",
    "PiecewiseKernel",
    "efficient_importance_sampling",
]
