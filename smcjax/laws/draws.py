"""One draw from any law."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from smcjax.laws import count_draws
from smcjax.laws.count_densities import NEGATIVE_BINOMIALS
from smcjax.laws.forms import MIXTURES, ZERO_INFLATED
from smcjax.laws.wrappers import unwrap

Shape = tuple[int, ...]
CANNOT_DRAW = (ImportError, NotImplementedError)
_COMPOSITE = (*MIXTURES, *ZERO_INFLATED, dist.TransformedDistribution)


def sample(law: Any, key: PRNGKeyArray) -> Any:
    """`law.sample(key)`, but NumPyro's counts come from samplers that are right at any size."""
    base, shape, _ = unwrap(law)
    if shape is None:
        return law.sample(key)
    # NumPyro's laws broadcast freely.
    with jax.numpy_rank_promotion("allow"):
        if type(base) in _COUNT_SAMPLERS:
            return _COUNT_SAMPLERS[type(base)](base, key, shape)
        return assemble(law, key, sample) if is_composite(law) else law.sample(key)


def draw_layout(law: Any) -> Any:
    """The shape and dtype of one draw."""
    try:
        return jax.eval_shape(lambda: sample(law, jax.random.key(0)))
    except CANNOT_DRAW:
        # An observation needs only a density, and some of NumPyro's laws cannot draw.
        if (shape := unwrap(law).shape) is None:
            raise
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def is_composite(law: Any) -> bool:
    return type(unwrap(law).base) in _COMPOSITE


def assemble(law: Any, key: PRNGKeyArray, draw_part: Callable[[Any, PRNGKeyArray], Array]) -> Array:
    """A draw of a mixture or a transformed law, from draws of the laws that it is made of."""
    law, shape, _ = unwrap(law)
    assert shape is not None
    batch = shape[: len(shape) - law.event_dim]
    if type(law) is dist.TransformedDistribution:
        own = law.base_dist.batch_shape[len(law.batch_shape) :]
        value = draw_part(law.base_dist.expand(batch + own), key)
        with jax.numpy_rank_promotion("allow"):
            return dist.transforms.ComposeTransform(law.transforms)(value)
    choice_key, key = jax.random.split(key)
    if type(law) in ZERO_INFLATED:
        closed = draw_part(dist.BernoulliProbs(law.gate).expand(batch), choice_key)
        return jnp.where(closed, 0, draw_part(law.base_dist.expand(batch), key))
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


def _binomial(law: Any, key: PRNGKeyArray, shape: Shape) -> Array:
    trials = jnp.broadcast_to(law.total_count, shape)
    if type(law) is dist.BinomialProbs:
        return count_draws.binomial(key, trials, law.probs)
    return count_draws.logit_binomial(key, trials, law.logits)


def _negative_binomial(law: Any, key: PRNGKeyArray, shape: Shape) -> Array:
    gamma_key, key = jax.random.split(key)
    mixing = jax.random.gamma(gamma_key, jnp.asarray(law.concentration, float), shape)
    return count_draws.poisson(key, mixing / law.rate)


def _beta_binomial(law: Any, key: PRNGKeyArray, shape: Shape) -> Array:
    beta_key, key = jax.random.split(key)
    chance = jax.random.beta(beta_key, law.concentration1, law.concentration0, shape)
    return count_draws.binomial(key, law.total_count, chance)


def _multinomial(law: Any, key: PRNGKeyArray, shape: Shape) -> Array:
    return count_draws.multinomial(key, law.total_count, jnp.broadcast_to(law.probs, shape))


def _dirichlet_multinomial(law: Any, key: PRNGKeyArray, shape: Shape) -> Array:
    dirichlet_key, key = jax.random.split(key)
    chances = jax.random.dirichlet(dirichlet_key, jnp.broadcast_to(law.concentration * 1.0, shape))
    return count_draws.multinomial(key, law.total_count, chances)


_COUNT_SAMPLERS: dict[type, Callable[[Any, PRNGKeyArray, Shape], Array]] = {
    dist.Poisson: lambda law, key, shape: count_draws.poisson(
        key, jnp.broadcast_to(law.rate, shape)
    ),
    dist.BinomialProbs: _binomial,
    dist.BinomialLogits: _binomial,
    dist.BetaBinomial: _beta_binomial,
    dist.MultinomialProbs: _multinomial,
    dist.MultinomialLogits: _multinomial,
    dist.DirichletMultinomial: _dirichlet_multinomial,
    **dict.fromkeys(NEGATIVE_BINOMIALS, _negative_binomial),
}
