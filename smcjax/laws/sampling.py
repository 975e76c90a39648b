"""Draw a population, one member from each of a batch of laws."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.model import Law
from smcjax.core.trees import take
from smcjax.distributions.joint import by_route, nested
from smcjax.distributions.normal import as_gaussian
from smcjax.laws.densities import with_finite_gradient
from smcjax.laws.scores import scored_sample, simulated_sample
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise


class NoiseDriven(eqx.Module):
    """A law whose draw is a smooth function of standard normals, which can then come in bulk."""

    noise_size: int = eqx.field(static=True)

    @abc.abstractmethod
    def from_noise(self, normals: Float[Array, " noise_size"]) -> PyTree: ...

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.from_noise(jax.random.normal(key, (self.noise_size,)))


def draw(
    law_at: Callable[[PyTree], Law], parents: PyTree, n: int, noise: Noise
) -> tuple[PyTree, Float[Array, " n"]]:
    """Draw one new state for each parent, in a way that keeps gradients right.

    Args:
        law_at: a function from one parent to the law of its new state.
        parents: the n parents, along the leading axis of a pytree. At the first step it is None,
            and `law_at` receives None.
        n: the number of draws.
        noise: the source of random numbers that the particle loop passed in.

    Returns:
        The n states, and n terms to add to their log weights. The terms are zero, but their
        derivatives carry the score of a law whose draws cannot be differentiated.
    """
    if (routes := eqx.filter_eval_shape(lambda: [*by_route(law_at(take(parents, 0)))])) != [()]:
        source = noise.substream(streams.JOINT_PARTS)
        drawn = {
            route: draw(lambda x, r=route: by_route(law_at(x))[r], parents, n, source.child(k))  # type: ignore[misc]
            for k, route in enumerate(routes)
        }
        scores = sum((score for _, score in drawn.values()), jnp.zeros(n))
        return nested({route: values for route, (values, _) in drawn.items()}), scores
    driven = eqx.filter_eval_shape(lambda: _as_noise_driven(law_at(take(parents, 0))))
    if driven is not None:

        def from_noise(parent: PyTree, normals: Array) -> Array:
            return _as_noise_driven(law_at(parent)).from_noise(normals)

        return jax.vmap(from_noise)(parents, noise.normal((n, driven.noise_size))), jnp.zeros(n)

    def from_key(parent: PyTree, key: Array) -> tuple[PyTree, Array]:
        if not any(hasattr(law_at(parent), name) for name in ("log_prob", "_scored_sample")):
            return simulated_sample(lambda: law_at(parent), key)
        return with_finite_gradient(lambda law: scored_sample(law, key), lambda: law_at(parent))

    return jax.vmap(from_key)(parents, jax.random.split(noise.key(), n))


def normals_for(
    law_at: Callable[[PyTree], Law],
    parents: PyTree,
    n: int,
    noise: Noise,
    *,
    antithetic: bool = False,
) -> Float[Array, "n noise_size"]:
    """The noise that drives each parent's Gaussian law."""
    size = jax.eval_shape(lambda: as_gaussian(law_at(take(parents, 0)))).noise_size
    return (noise.antithetic_normal if antithetic else noise.normal)((n, size))


def _as_noise_driven(law: Law) -> Any:
    return law if isinstance(law, NoiseDriven) else as_gaussian(law)
