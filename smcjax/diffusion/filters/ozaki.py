"""The Ozaki proposal: linearise the drift, and tilt the Gaussian that results towards the data.

With drift α and Jacobian J at x, and a = h J, the linear diffusion moves by h f(a) α on average
and has covariance h f(2a), where f(a) = (exp(a) - 1)/a. Power series stand in for both, so there is
no eigendecomposition and no special case at a = 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.trees import all_finite
from smcjax.diffusion.bridges.poisson import Point
from smcjax.diffusion.dynamics import Dynamics
from smcjax.gaussian.newton import Iterate, newton_search
from smcjax.gaussian.quadratic import Scalar, Tilt, expand, tilt
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

_LARGEST_EXPONENT = 2.0
_NEWTON_STEPS = 4
_LONGEST_NEWTON_STEP = 2.0
_DEFENSIVE_SHARE = 0.25


class Ozaki(NamedTuple):
    """The law of start + scale (shift + spread @ shock), where scale is √h."""

    start: Point
    scale: Scalar
    shift: Point
    spread: Float[Array, "d d"]

    @property
    def mean(self) -> Point:
        return self.start + self.scale * self.shift

    @property
    def factor(self) -> Float[Array, "d d"]:
        return self.scale * self.spread

    def at(self, shock: Point) -> Point:
        return self.mean + matmul(self.factor, shock)

    def log_brownian_ratio(self, shock: Point) -> Scalar:
        """The log of Brownian motion's density over this law's."""
        white = self.shift + matmul(self.spread, shock)
        root = self.spread if len(shock) == 1 else linalg.cholesky(self.spread)
        log_determinant = min(len(shock), 2) * linalg.log_determinant(root)
        return matmul(shock - white, shock + white) / 2 + log_determinant


def ozaki(dynamics: Dynamics, x: Point, length: Scalar) -> Ozaki:
    """The Gaussian law of the state after `length`, with the drift linearised at x."""
    drift, jacobian = dynamics.linearise(x)
    exponent = length * linalg.symmetrise(jacobian)
    # Past this the series fail, so a particle in a stiff spot drifts as if for a shorter time.
    shrink = _LARGEST_EXPONENT / jnp.sqrt(jnp.maximum((exponent**2).sum(), _LARGEST_EXPONENT**2))
    exponent, velocity = shrink * exponent, drift
    for order in range(6, 1, -1):
        velocity = drift + matmul(exponent, velocity) / order
    # √f(2a) = 1 + a/2 + 5a²/24 + ... With a²/4 the variance stays above h/2, which a bounded
    # drift needs for its weights to have a finite variance.
    spread = jnp.eye(len(x)) + exponent / 2 + matmul(exponent, exponent) / 4
    scale = jnp.where(length > 0, jnp.sqrt(jnp.where(length > 0, length, 1)), 0)
    return Ozaki(x, scale, scale * shrink * velocity, spread)


class LaplaceProposal(NamedTuple):
    """A Gaussian fit to the law of the shock given an observation that is not linear Gaussian."""

    mode: Point
    tilt: Tilt
    log_predictive: Scalar

    def draw(self, normals: Point, uniform: Scalar) -> tuple[Point, Scalar]:
        """A shock, and the log of its standard normal density over the proposal's.

        Some draws ignore the fit, so that a poor one cannot give a large weight.
        """
        fitted = self.mode + matmul(self.tilt.inverse_root.T, normals)
        shock = jnp.where(uniform < _DEFENSIVE_SHARE, normals, fitted)
        white = matmul(self.tilt.root.T, shock - self.mode)
        gain = matmul(shock - white, shock + white) / 2 + self.tilt.log_determinant
        gain += math.log1p(-_DEFENSIVE_SHARE)
        return shock, -jnp.logaddexp(gain, math.log(_DEFENSIVE_SHARE))


def laplace_proposal(log_observation: Callable[[Point], Scalar], size: int) -> LaplaceProposal:
    """A few damped Newton steps on the log posterior of the shock."""
    identity = jnp.eye(size)

    def at(shock: Point) -> Iterate:
        value, site = expand(log_observation, shock)
        slope = jnp.where(all_finite(site.slope), site.slope, 0) - shock
        # A curvature that would widen the proposal by much is dropped.
        usable = all_finite(linalg.cholesky(identity + 4 * site.curvature))
        local = tilt(identity, jnp.where(usable, site.curvature, 0))
        step = local.shock(slope)
        step /= jnp.maximum(jnp.linalg.norm(step) / _LONGEST_NEWTON_STEP, 1)
        log_predictive = value - matmul(shock, shock) / 2 - local.log_determinant
        return Iterate(shock, step, (local, log_predictive + matmul(slope, step) / 2))

    untilted = Tilt(identity, identity, identity, jnp.zeros(())), jnp.zeros(())
    last = newton_search(at, jnp.zeros(size), untilted, _NEWTON_STEPS)
    return LaplaceProposal(last.point + last.step, *last.fit)
