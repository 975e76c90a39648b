"""The mean and covariance of any law that gives them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import i0e, i1e
from jaxtyping import Array, Float

from smcjax.distributions.normal import DiagonalNormal, as_gaussian
from smcjax.laws.classes import class_of
from smcjax.laws.wrappers import Sampler, unmasked, unwrap
from smcjax.runtime.numerics import linalg

Moments = tuple[Float[Array, " p"], Float[Array, "p r"]]


def moments(law: Any) -> Moments:
    """A law's mean as a flat vector, and a factor of its covariance. A mask changes neither."""
    if (independent := independent_moments(law)) is not None:
        return independent[0], DiagonalNormal(*independent).factor
    law = unmasked(law)
    if (gaussian := as_gaussian(law)) is not None:
        return gaussian.loc.ravel(), gaussian.factor
    base, mean = unwrap(law).base, jnp.asarray(law.mean, float)
    if hasattr(base, "covariance_matrix") and not isinstance(base, dist.MultivariateStudentT):
        if base.covariance_matrix.shape == (mean.size, mean.size):
            return mean.ravel(), linalg.semidefinite_cholesky(base.covariance_matrix)
        raise NotImplementedError(f"A batch of {type(base).__name__} has no one covariance.")
    raise NotImplementedError(f"{type(base).__name__} does not give its covariance.")


def independent_moments(law: Any) -> tuple[Float[Array, " p"], Float[Array, " p"]] | None:
    """The mean and standard deviation of each entry, or None if entries may be correlated."""
    law = unmasked(law)
    if isinstance(gaussian := as_gaussian(law), DiagonalNormal):
        return gaussian.loc.ravel(), jnp.broadcast_to(gaussian.scale, gaussian.loc.shape).ravel()
    base, shape, _ = unwrap(law)
    vector = getattr(base, "event_shape", ()) or hasattr(base, "covariance_matrix")
    if vector or gaussian is not None:
        return None
    if is_angle(law):
        # NumPyro's are the wrapped mean and 1 - R. This is the wrapped normal with the same R.
        kappa = jnp.asarray(base.concentration, float)
        variance = jnp.where(
            kappa > 100, (1 + 0.5 / kappa) / kappa, -2 * jnp.log(i1e(kappa) / i0e(kappa))
        )
        mean = jnp.broadcast_to(base.loc, shape)
    else:
        mean, variance = law.mean, law.variance
    mean = jnp.asarray(mean, float)
    return mean.ravel(), jnp.broadcast_to(jnp.sqrt(variance), mean.shape).ravel()


def expanded_moments(law: Sampler) -> Moments:
    """`moments`; or for a transform of noise that has none, those of its tangent in the noise."""
    try:
        return moments(law)
    except NotImplementedError:
        base, shape, _ = unwrap(law)
        if shape is None or not isinstance(base, dist.TransformedDistribution):
            raise
    noise = base.base_dist
    noise = noise.expand(
        (*shape[: len(shape) - base.event_dim], *noise.batch_shape[len(base.batch_shape) :])
    )
    mean, factor = expanded_moments(noise)

    def transformed(value: Array) -> Array:
        value = value.reshape(noise.shape())
        for transform in base.transforms:
            value = transform(value)
        return value.ravel()

    centre, tangent = jax.linearize(transformed, mean)
    return centre, jax.vmap(tangent, 1, 1)(factor)


def is_angle(law: object) -> bool:
    """Whether the law is a von Mises one, whose values wrap round the circle."""
    return class_of(unwrap(law).base).angle


def nearest_turn(angle: Array, reference: Array) -> Array:
    """The same angle, within π of `reference`."""
    return angle + 2 * math.pi * jnp.round((reference - angle) / (2 * math.pi))
