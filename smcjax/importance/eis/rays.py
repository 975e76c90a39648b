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

from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis.regression import Scalar
from smcjax.importance.mixture import standard_log_density
from smcjax.laws.normal import LOG_2PI
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul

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
    """The state given a bearing: `origin + t direction + rest @ normals`.

    Attributes:
        centre: the c of the range's density.
        log_marginal: the log density of the bearing, which is χ (97) normalised.
        log_stretch: the log of |d state / d(θ, t, normals)|, less log t.
    """

    origin: Float[Array, " d"]
    direction: Float[Array, " d"]
    rest: Float[Array, "d m"]
    centre: Scalar
    log_marginal: Scalar
    log_stretch: Scalar

    @staticmethod
    def of(gaussian: Belief, bearing: Scalar) -> "Ray":
        """The factor of `gaussian` must be lower triangular."""
        mean, factor = gaussian
        along = linalg.solve_lower(factor[:2, :2], jnp.stack([jnp.cos(bearing), jnp.sin(bearing)]))
        white = linalg.solve_lower(factor[:2, :2], mean[:2])
        squared_length = matmul(along, along)
        along = along / jnp.sqrt(squared_length)
        centre, aside = matmul(along, white), along[0] * white[1] - along[1] * white[0]
        log_area = jnp.log(squared_length * factor[0, 0] * factor[1, 1])
        return Ray(
            (mean - matmul(factor[:, :2], white)).at[:2].set(0),
            matmul(factor[:, :2], along),
            factor[:, 2:],
            jnp.maximum(centre, _LEAST_CENTRE),
            log_positive_part(centre) - (aside**2 + LOG_2PI) / 2 - log_area,
            linalg.log_determinant(factor) - log_area,
        )

    def draw(self, normals: Float[Array, " m+1"]) -> tuple[Float[Array, " d"], Scalar]:
        """A state, and its log density less that of the bearing."""
        t = range_quantile(self.centre, normals[0])
        state = self.origin + t * self.direction + matmul(self.rest, normals[1:])
        log_density = standard_log_density(normals.at[0].set(t - self.centre))
        return state, log_density - log_positive_part(self.centre) - self.log_stretch
