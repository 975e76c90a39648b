"""One draw from any law."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.laws.classes import class_of
from smcjax.laws.wrappers import Sampler, unwrap
from smcjax.runtime.random.noise import Noise, quick_key

CANNOT_DRAW = (ImportError, NotImplementedError)


def sample(law: Sampler, key: PRNGKeyArray) -> PyTree:
    """`law.sample(key)`, but NumPyro's counts and gammas come from faster, more exact samplers."""
    if not hasattr(law, "log_prob"):
        return jax.tree.map(jnp.asarray, _simulate(law, key))
    base, shape, _ = unwrap(law)
    if shape is None:
        return law.sample(key)
    # NumPyro's laws broadcast freely.
    with jax.numpy_rank_promotion("allow"):
        if draw := class_of(base).draw:
            return draw(base, Noise.within(key), shape)
        return assemble(law, key, sample) if is_composite(law) else law.sample(key)


def _simulate(law: Sampler, key: PRNGKeyArray) -> PyTree:
    try:
        return law.sample(quick_key(key))
    except (NotImplementedError, TypeError):
        # `jax.random.poisson` takes only JAX's own keys. Any other error comes up again.
        pass
    return law.sample(key)


def draw_layout(law: Sampler) -> PyTree:
    """The shape and dtype of one draw."""
    base, shape, _ = unwrap(law)
    if class_of(base).draw:
        # These samplers are long, and tracing one would take a tenth of a small fit.
        kind = int if base.support.is_discrete else float
        return jax.ShapeDtypeStruct(shape, jnp.result_type(kind))
    try:
        return jax.eval_shape(lambda: sample(law, jax.random.key(0)))
    except CANNOT_DRAW:
        # An observation needs only a density, and some of NumPyro's laws cannot draw.
        if shape is None:
            raise
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def is_composite(law: object) -> bool:
    """Whether the law is built from others, as a mixture, a hurdle or a transform."""
    return class_of(unwrap(law).base).composite is not None


def assemble(
    law: dist.Distribution, key: PRNGKeyArray, draw_part: Callable[[Sampler, PRNGKeyArray], Array]
) -> Array:
    """A draw of a mixture or a transformed law, from draws of the laws that it is made of."""
    law, shape, _ = unwrap(law)
    assert shape is not None
    batch = shape[: len(shape) - law.event_dim]
    if class_of(law).composite == "transformed":
        own = law.base_dist.batch_shape[len(law.batch_shape) :]
        value = draw_part(law.base_dist.expand(batch + own), key)
        with jax.numpy_rank_promotion("allow"):
            return dist.transforms.ComposeTransform(law.transforms)(value)
    choice_key, key = jax.random.split(key)
    if class_of(law).composite == "zero_inflated":
        closed = draw_part(dist.BernoulliProbs(law.gate).expand(batch), choice_key)
        return jnp.where(closed, 0, draw_part(law.base_dist.expand(batch), key))
    if class_of(law).composite == "hurdle":
        closed = draw_part(dist.BernoulliProbs(law.gate).expand(batch), choice_key)
        if not law.base_dist.support.is_discrete:
            return jnp.where(closed, 0, draw_part(law.base_dist.expand(batch), key))
        if draw := class_of(counts := unwrap(law.base_dist).base).positive_draw:
            return jnp.where(closed, 0, draw(counts, Noise.within(key), shape))
        return law.expand(batch).sample(key)
    if type(law) is dist.MixtureSameFamily:
        values = draw_part(law.component_distribution.expand((*batch, law.mixture_size)), key)
    else:
        parts = zip(
            law.component_distributions, jax.random.split(key, law.mixture_size), strict=True
        )
        values = jnp.stack([draw_part(p.expand(batch), k) for p, k in parts], axis=len(batch))
    choice = draw_part(law.mixing_distribution.expand(batch), choice_key)
    choice = choice.reshape(batch + (1,) * (1 + law.event_dim))
    return jnp.take_along_axis(values, choice, axis=len(batch)).squeeze(len(batch))
