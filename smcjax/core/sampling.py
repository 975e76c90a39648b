"""Draw a population, one member from each of a batch of laws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.densities import log_density
from smcjax.core.model import Law
from smcjax.core.noise import Noise
from smcjax.core.normal import as_gaussian
from smcjax.core.trees import derivative_of, detach, take


def draw(
    law_at: Callable[[Any], Law], parents: PyTree, n: int, noise: Noise
) -> tuple[PyTree, Float[Array, " n"]]:
    """Draw from `law_at(parent)` for n parents, which may be None.

    Also returns terms to add to the log weights. They are zero, but carry the score of a law
    whose draws cannot be differentiated.
    """
    gaussian = jax.eval_shape(lambda: as_gaussian(law_at(take(parents, 0))))
    if gaussian is not None:

        def from_noise(parent: Any, normals: Array) -> Array:
            return as_gaussian(law_at(parent)).from_noise(normals)  # type: ignore[union-attr]

        return jax.vmap(from_noise)(parents, noise.normal((n, gaussian.noise_size))), jnp.zeros(n)

    def from_key(parent: Any, key: Array) -> tuple[Any, Array]:
        law = law_at(parent)
        state = law.sample(key)
        if getattr(law, "has_rsample", False):
            return state, jnp.zeros(())
        state = detach(state)
        return state, derivative_of(log_density(law, state).astype(float))

    return jax.vmap(from_key)(parents, jax.random.split(noise.key(), n))
