"""Constraints for `smcjax.parameter` that NumPyro lacks. A fit or a chain stays inside them.

- `stationary`: the coefficients φ of a stationary autoregression, xₜ = φ₁ xₜ₋₁ + … + eₜ.
- `invertible`: the coefficients θ of an invertible moving average, xₜ = eₜ + θ₁ eₜ₋₁ + ….
- `stable`: a matrix whose eigenvalues have modulus below 1, or the (order, k, k) coefficients of a
  stationary vector autoregression.
"""

from smcjax.distributions.stable import invertible, stable, stationary

__all__ = ["invertible", "stable", "stationary"]
