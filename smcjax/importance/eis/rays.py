"""A Gaussian in polar coordinates (DeJong et al., 2009, appendix 7.1).

The first two components are a position ρ e(θ). Given the bearing θ, the range in units of its own
standard deviation is t > 0 with density t φ(t - c) / ψ(c), where ψ(c) = φ(c) + c Φ(c) is (100) up
to a constant. Given both, the other components are Gaussian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from smcjax.distributions.normal import LOG_2PI
from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis.regression import Scalar
from smcjax.importance.mixture import standard_log_density
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import normalise

# A ray that points away from the Gaussian has next to no mass; its range is drawn as for this c.
_LEAST_CENTRE = -4.0
_NEWTON_STEPS = 4


def _density(z: Array) -> Array:
    return jnp.exp(-(z**2 + LOG_2PI) / 2)


def _above(z: Array) -> Array:
    return erfc(z / 2**0.5) / 2


def positive_part(c: Array) -> Array:
    """ψ(c), the mean of max(c + z, 0). The bound replaces a difference that has cancelled."""
    density = _density(c)
    return jnp.where(c < -5, density / (c**2 + 3), density + c * _above(-c))


def log_positive_part(c: Array) -> Array:
    """The log of `positive_part`, which does not underflow far below zero."""
    tail = -(c**2 + LOG_2PI) / 2 - jnp.log(c**2 + 3)
    return jnp.where(c < -5, tail, jnp.log(positive_part(jnp.maximum(c, -5))))


def range_quantile(c: Scalar, z: Scalar) -> Scalar:
    """The t at probability Φ(z), by Newton's method (107) on the log of the nearer tail."""
    total, lower = positive_part(c), z < 0
    level = total * _above(jnp.abs(z))
    at_zero = _density(c) - c * _above(c)

    def newton(t: Scalar, _: None) -> tuple[Scalar, None]:
        density, gap = _density(t - c), t - c
        # Each tail from the side where nothing cancels.
        mass = _above(jnp.where(lower & (c > 0), -gap, gap))
        beyond = density + c * mass
        within = jnp.where(c > 0, at_zero - density + c * mass, total - beyond)
        tail = jnp.maximum(jnp.where(lower, within, beyond), 1e-3 * level)
        change = jnp.log(level / tail) * tail / (t * density)
        return jnp.where(lower, t * jnp.exp(change / t), jnp.maximum(t - change, t / 4)), None

    start = (c + z + jnp.sqrt((c + z) ** 2 + 4)) / 2
    return jax.lax.scan(newton, start, length=_NEWTON_STEPS)[0]


class Ray(NamedTuple):
    """The state given a bearing: a Gaussian of the range and the other components, times the range.

    Attributes:
        factor: lower triangular, so its first entry is the unit of t.
        log_marginal: the log density of the bearing, which is χ (97) normalised.
    """

    bearing: Scalar
    mean: Float[Array, " m"]
    factor: Float[Array, "m m"]
    log_marginal: Scalar

    @staticmethod
    def of(gaussian: Belief, bearing: Scalar) -> "Ray":
        """The factor of `gaussian` must be lower triangular."""
        mean, factor = gaussian
        along = linalg.solve_lower(factor[:2, :2], jnp.stack([jnp.cos(bearing), jnp.sin(bearing)]))
        white = linalg.solve_lower(factor[:2, :2], mean[:2])
        unit = 1 / jnp.sqrt(matmul(along, along))
        along = unit * along
        centre, aside = matmul(along, white), along[0] * white[1] - along[1] * white[0]
        log_area = jnp.log(factor[0, 0] * factor[1, 1] / unit**2)
        direction = jnp.concatenate([unit[None], matmul(factor[2:, :2], along)])
        origin = jnp.pad(mean[2:] - matmul(factor[2:, :2], white), (1, 0))
        return Ray(
            bearing,
            origin + jnp.maximum(centre, _LEAST_CENTRE) * direction,
            jnp.hstack([direction[:, None], jnp.pad(factor[2:, 2:], ((1, 0), (0, 0)))]),
            log_positive_part(centre) - (aside**2 + LOG_2PI) / 2 - log_area,
        )

    @staticmethod
    def of_mixture(gaussians: Belief, log_shares: Float[Array, " n"], bearing: Scalar) -> "Ray":
        """One ray with the moments of the parts' own, each counted by its chance of the bearing."""
        rays = jax.vmap(Ray.of, (0, None))(gaussians, bearing)
        shares, log_marginal = normalise(log_shares + rays.log_marginal)
        mean = (shares[:, None] * rays.mean).sum(axis=0)
        wide = jnp.concatenate([(rays.mean - mean[None])[:, :, None], rays.factor], axis=2)
        covariance = (shares[:, None, None] * jax.vmap(linalg.gram)(wide)).sum(axis=0)
        return Ray(bearing, mean, linalg.cholesky(covariance), log_marginal)

    @property
    def centre(self) -> Scalar:
        """The c of the range's density."""
        return self.mean[0] / self.factor[0, 0]

    def in_plane(self) -> Belief:
        """The Gaussian as one of the state, with t behind its first normal."""
        return Belief(self._state(self.mean), jax.vmap(self._state, 1, 1)(self.factor))

    def draw(self, normals: Float[Array, " m"]) -> tuple[Float[Array, " d"], Scalar]:
        """A state, and its log density less that of the bearing."""
        white = normals.at[0].set(range_quantile(self.centre, normals[0]) - self.centre)
        return self._state(self.mean + matmul(self.factor, white)), self._log_density(white)

    def log_density(self, state: Float[Array, " d"]) -> Scalar:
        """Of a state on the ray, less that of the bearing."""
        point = jnp.concatenate([jnp.hypot(state[0], state[1])[None], state[2:]])
        return self._log_density(linalg.solve_lower(self.factor, point - self.mean))

    def _state(self, point: Float[Array, " m"]) -> Float[Array, " d"]:
        heading = jnp.stack([jnp.cos(self.bearing), jnp.sin(self.bearing)])
        return jnp.concatenate([point[0] * heading, point[1:]])

    def _log_density(self, white: Float[Array, " m"]) -> Scalar:
        log_stretch = linalg.log_determinant(self.factor) + jnp.log(self.factor[0, 0])
        return standard_log_density(white) - log_positive_part(self.centre) - log_stretch


def range_moments(c: Scalar) -> tuple[Scalar, Scalar]:
    """The mean of t - c, and the standard deviation of t."""
    shift = _above(-c) / positive_part(c)
    return shift, jnp.sqrt(2 - (c + shift) * shift)
