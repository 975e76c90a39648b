"""Gamma draws without rejection. For fixed noise they are smooth in the shape.

A gamma of shape a is one of shape a + 1 times U^(1/a), for a uniform U (Stuart, 1962). A few such
steps lead to a shape whose quantiles a polynomial gives, to 1e-6 in total variation.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from smcjax.runtime.random.noise import Noise
from smcjax.runtime.random.quantile_series import LEAST_SHAPE, log_gamma_ratio

Values = Float[Array, "..."]


def gamma(noise: Noise, shape: ArrayLike) -> Values:
    """One gamma draw of unit rate for each entry of `shape`."""
    shape = jnp.asarray(shape, float)
    return (shape + LEAST_SHAPE) * jnp.exp(_log_ratio(noise, shape))


def dirichlet(noise: Noise, shapes: Float[Array, "*batch k"]) -> Float[Array, "*batch k"]:
    """From logarithms, since with small shapes every gamma may round to 0."""
    shapes = jnp.asarray(shapes, float)
    return jax.nn.softmax(jnp.log(shapes + LEAST_SHAPE) + _log_ratio(noise, shapes))


@jax.jit
def _log_ratio(noise: Noise, shape: Values) -> Values:
    """The logarithm of a draw over shape + `LEAST_SHAPE`."""
    exponentials = noise.exponential((LEAST_SHAPE, *shape.shape))
    return _from_noise(noise.normal(shape.shape), exponentials, shape)


# Without a rule of its own, `dependence` would take the comparisons for steps in the draw.
@jax.custom_jvp
def _from_noise(normal: Values, exponentials: Values, shape: Values) -> Values:
    total, safe = log_gamma_ratio(normal, shape + LEAST_SHAPE), jnp.where(shape == 0, 1, shape)
    for step, exponential in enumerate(exponentials):
        total -= exponential / (safe + step)
    return jnp.where(shape > 0, total, jnp.where(shape == 0, -jnp.inf, jnp.nan))


_from_noise.defjvp(lambda primals, tangents: jax.jvp(_from_noise.fun, primals, tangents))
