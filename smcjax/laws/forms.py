"""What kind of law this is, as far as its class tells."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from smcjax.laws.wrappers import unwrap

_LOCATION_SCALE = (dist.Normal, dist.Laplace, dist.Cauchy, dist.Logistic, dist.Gumbel)


def is_discrete(law: Any) -> bool:
    return getattr(getattr(unwrap(law).base, "support", None), "is_discrete", False) is True


def exact_value(law: Any) -> Array | None:
    """What a law without noise always gives; None for any other law."""
    base, shape, mask = unwrap(law)
    if type(base) is not dist.Delta or mask is not None:
        return None
    return jnp.broadcast_to(jnp.asarray(base.v, float), shape)


def scale_and_shape(law: Any) -> Any:
    """For a density of at most c / scale wherever it is located: the scale, and what sets c."""
    base, _, mask = unwrap(law)
    if mask is not None or type(base) not in (*_LOCATION_SCALE, dist.StudentT):
        return None
    return base.scale, getattr(base, "df", ())
