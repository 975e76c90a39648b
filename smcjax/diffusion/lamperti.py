"""Scalar diffusions with state-dependent noise, by the Lamperti transform."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from smcjax.diffusion.bridges.poisson import Scalar
from smcjax.diffusion.model import Diffusion

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class ScalarDiffusion(Diffusion):
    """A model whose scalar state follows dZ = b(Z) dt + σ(Z) dB, with state-dependent noise.

    The model and its results are all in terms of Z. The Lamperti transform X = η(Z), with η' = 1/σ,
    has unit noise and, by Itô's formula, the drift α = b/σ - σ'/2.

    Subclass it and give `initial`, `observation`, `drift`, `lamperti`, `inverse_lamperti` and
    `phi_bounds`. η must map the states onto the whole real line. `phi_bounds` takes an interval of
    Z and bounds (α² + dα/dx) / 2 on it, which `phi(z)` evaluates.

    A `potential(x)`, in terms of X, is optional. Without one, α is integrated by 24-point
    Gauss-Legendre quadrature, which is exact to rounding for a drift that is smooth over a step.
    """

    def drift(self, z: Scalar) -> Scalar:
        """b."""
        raise self._undefined("drift(self, z)", "a number")

    def lamperti(self, z: Scalar) -> Scalar:
        """η, an antiderivative of 1/σ. It is how the model states σ."""
        raise self._undefined("lamperti(self, z)", "a number")

    def inverse_lamperti(self, x: Scalar) -> Scalar:
        raise self._undefined("inverse_lamperti(self, x)", "a number")

    def volatility(self, z: Scalar) -> ArrayLike:
        return jnp.abs(self._noise_scale(self.lamperti(z)))

    def _noise_scale(self, x: Scalar) -> Scalar:
        return jax.jvp(self.inverse_lamperti, (x,), (jnp.ones_like(x),))[1]

    def _to_unit(self, state: Scalar) -> Scalar:
        if state.size != 1:
            raise ValueError(
                f"The Lamperti transform needs a scalar state, but {type(self).__name__} has shape "
                f"{state.shape}. Use Diffusion for unit noise, or EulerMaruyama."
            )
        x = self.lamperti(state)
        # Two functions that are not each other's inverse would give plausible, wrong numbers.
        slack = jnp.finfo(x.dtype).eps ** 0.5 * (jnp.abs(state) + jnp.abs(self._noise_scale(x)))
        return jnp.where(jnp.abs(self.inverse_lamperti(x) - state) <= slack, x, jnp.nan)

    def _from_unit(self, x: Scalar) -> Scalar:
        return self.inverse_lamperti(x)

    def _unit_drift(self, x: Scalar) -> Scalar:
        scale, slope = jax.jvp(self._noise_scale, (x,), (jnp.ones_like(x),))
        return (self.drift(self.inverse_lamperti(x)) - slope / 2) / scale

    def _potential_change(self, start: Scalar, end: Scalar) -> Scalar:
        if type(self).potential is not Diffusion.potential:
            return super()._potential_change(start, end)
        half = (end - start) / 2
        drifts = jax.vmap(lambda node: self._unit_drift(start + half * (1 + node)))(
            jnp.asarray(_NODES)
        )
        return half.sum() * (jnp.asarray(_WEIGHTS) * drifts.ravel()).sum()
