"""The mean and covariance of any law that gives them."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from smcjax.laws.normal import as_gaussian
from smcjax.laws.wrappers import unwrap
from smcjax.runtime import linalg

Moments = tuple[Float[Array, " p"], Float[Array, "p r"]]


def moments(law: Any) -> Moments:
    """A law's mean as a flat vector, and a factor of its covariance."""
    if (gaussian := as_gaussian(law)) is not None:
        return gaussian.loc.ravel(), gaussian.factor
    mean, law = jnp.asarray(law.mean, float), unwrap(law).base
    if hasattr(law, "covariance_matrix") and not isinstance(law, dist.MultivariateStudentT):
        return mean.ravel(), linalg.semidefinite_cholesky(law.covariance_matrix)
    if getattr(law, "event_shape", ()):
        raise NotImplementedError(f"{type(law).__name__} does not give its covariance.")
    return mean.ravel(), jnp.diag(jnp.broadcast_to(jnp.sqrt(law.variance), mean.shape).ravel())
