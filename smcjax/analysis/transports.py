"""Smooth increasing maps that carry a standard normal to nearly a given law, entry by entry.

They only shape a proposal, whose weights hold the true density. So they may be inexact, but each
must reach the whole line.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import transforms

from smcjax.analysis.bijectors import Bijector
from smcjax.laws.classes import inherited
from smcjax.laws.wrappers import unwrap

Values = Float[Array, "*shape"]


def transport(law: Any, bijector: Bijector, normals: Values) -> Values:
    """In base coordinates. It needs the law's `icdf`, or its `mean` and `variance`."""
    with jax.numpy_rank_promotion("allow"):
        if _has_quantiles(base := unwrap(law).base):
            return _by_quantiles(base, bijector, normals)
        centre = bijector.inverse(jnp.broadcast_to(law.mean, normals.shape))
        variance = law.variance * jnp.exp(-2 * bijector.with_log_jacobian(centre)[1])
        known = jnp.isfinite(centre) & jnp.isfinite(variance)
        centre, variance = jnp.where(known, centre, 0), jnp.where(known, variance, 1)
    kind = type(bijector.links[0]) if bijector.links else None
    if kind is transforms.ExpTransform:
        return centre + _log_gamma(1 / variance, normals)
    if kind is transforms.SigmoidTransform:
        # The Beta law with these moments: its logit is a difference of two log-Gammas.
        up, down = jax.nn.sigmoid(centre), jax.nn.sigmoid(-centre)
        size = jnp.maximum(1 / (variance * up * down) - 1, 0.01)
        above = _log_gamma(size * up, jnp.sqrt(down) * normals, down)
        return centre + above - _log_gamma(size * down, -jnp.sqrt(up) * normals, up)
    return centre + jnp.sqrt(variance) * (0.85 * normals + 0.05 * normals**3)


def _has_quantiles(base: object) -> bool:
    if any(row.slow_quantiles for row in inherited(base)) or not hasattr(base, "icdf"):
        return False
    try:
        jax.eval_shape(lambda: base.icdf(jnp.full((), 0.5, float)))
    except (ImportError, NotImplementedError):
        return False
    return True


def _by_quantiles(base: dist.Distribution, bijector: Bijector, normals: Values) -> Values:
    # Further out the levels round to 0 and 1, so a cubic takes over.
    reach = 4.0 if normals.dtype == jnp.float64 else 3.0
    inner = jnp.where(jnp.abs(normals) < reach, normals, jnp.sign(normals) * reach)
    edge, slope = jax.jvp(
        lambda u: bijector.inverse(base.icdf(ndtr(u))), (inner,), (jnp.ones_like(inner),)
    )
    beyond = normals - inner
    return edge + slope * (beyond + beyond**3 / 2)


@jax.jit
def _log_gamma(shape: Values, normals: Values, share: ArrayLike = 1.0) -> Values:
    """log(x / its mean) for a Gamma law, after the asymptotic inversion of Temme (1992).

    That solves exp(s) - 1 - s = η²/2. The constants fit its root in closed form, so that the
    weights of a shape of 1 or more have a variance under 1e-3.

    Args:
        shape: the shape of the Gamma law.
        normals: the normal draws to map.
        share: how much of the variance of a standard normal `normals` has.
    """
    eta = normals * jax.lax.rsqrt(shape) * (1 + 0.02 / shape) - (3 - share) / (6 * shape)
    root = jnp.sqrt(1 + (0.4 * eta) ** 2)
    positive = eta > 0
    larger = root + 0.4 * jnp.where(positive, eta, -eta)
    fall = jnp.where(positive, 1 / larger, larger)
    return -1.984 * jnp.log(fall) - 1.05 * (1 - fall) + 0.783 * (1 - fall**2)
