"""One draw from any law."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from smcjax.laws import count_draws, gamma_draws
from smcjax.laws.count_densities import NEGATIVE_BINOMIALS
from smcjax.laws.forms import MIXTURES, ZERO_INFLATED
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.noise import Noise, quick_key

Shape = tuple[int, ...]
CANNOT_DRAW = (ImportError, NotImplementedError)
_COMPOSITE = (*MIXTURES, *ZERO_INFLATED, dist.TransformedDistribution)


def sample(law: Any, key: PRNGKeyArray) -> Any:
    """`law.sample(key)`, but NumPyro's counts and gammas come from faster, exacter samplers."""
    if not hasattr(law, "log_prob"):
        return jax.tree.map(jnp.asarray, _simulate(law, key))
    base, shape, _ = unwrap(law)
    if shape is None:
        return law.sample(key)
    # NumPyro's laws broadcast freely.
    with jax.numpy_rank_promotion("allow"):
        if type(base) in _SAMPLERS:
            return _SAMPLERS[type(base)](base, Noise.within(key), shape)
        return assemble(law, key, sample) if is_composite(law) else law.sample(key)


def _simulate(law: Any, key: PRNGKeyArray) -> Any:
    try:
        return law.sample(quick_key(key))
    except (NotImplementedError, TypeError):
        # `jax.random.poisson` takes only JAX's own keys. Any other error comes up again.
        pass
    return law.sample(key)


def draw_layout(law: Any) -> Any:
    """The shape and dtype of one draw."""
    if (
        hasattr(law, "log_prob")
        and type((parts := unwrap(law)).base) in _SAMPLERS
        and parts.shape is not None
    ):
        # These samplers are long, and tracing one would take a tenth of a small fit.
        kind = int if parts.base.support.is_discrete else float
        return jax.ShapeDtypeStruct(parts.shape, jnp.result_type(kind))
    try:
        return jax.eval_shape(lambda: sample(law, jax.random.key(0)))
    except CANNOT_DRAW:
        # An observation needs only a density, and some of NumPyro's laws cannot draw.
        if (shape := unwrap(law).shape) is None:
            raise
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def is_composite(law: Any) -> bool:
    """Whether the law is built from others, as a mixture, a zero inflation or a transform."""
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


def _binomial(law: Any, noise: Noise, shape: Shape) -> Array:
    trials = jnp.broadcast_to(law.total_count, shape)
    if type(law) is dist.BinomialProbs:
        return count_draws.binomial(noise, trials, law.probs)
    return count_draws.logit_binomial(noise, trials, law.logits)


def _poisson(law: Any, noise: Noise, shape: Shape) -> Array:
    return count_draws.poisson(noise, jnp.broadcast_to(law.rate, shape))


def _gamma(law: Any, noise: Noise, shape: Shape) -> Array:
    return _positive(
        gamma_draws.gamma(noise, jnp.broadcast_to(law.concentration, shape)) / law.rate
    )


def _inverse_gamma(law: Any, noise: Noise, shape: Shape) -> Array:
    return 1 / _gamma(law.base_dist, noise, shape)


def _student(law: Any, noise: Noise, shape: Shape) -> Array:
    half = jnp.broadcast_to(law.df / 2, shape)
    precision = _positive(gamma_draws.gamma(noise.substream(1), half) / half)
    return law.loc + law.scale * noise.normal(shape) / jnp.sqrt(precision)


def _dirichlet(law: Any, noise: Noise, shape: Shape) -> Array:
    return _inside(gamma_draws.dirichlet(noise, jnp.broadcast_to(law.concentration, shape)))


def _beta_pair(law: Any, noise: Noise, shape: Shape) -> Array:
    sizes = [jnp.broadcast_to(size, shape) for size in (law.concentration1, law.concentration0)]
    return gamma_draws.dirichlet(noise, jnp.stack(sizes, axis=-1))


def _beta(law: Any, noise: Noise, shape: Shape) -> Array:
    return _inside(_beta_pair(law, noise, shape)[..., 0])


def _positive(values: Array) -> Array:
    """A draw that has rounded to the edge of its support would have no density."""
    return jnp.maximum(values, jnp.finfo(values.dtype).tiny)


def _inside(shares: Array) -> Array:
    return jnp.minimum(_positive(shares), 1 - jnp.finfo(shares.dtype).epsneg)


def _negative_binomial(law: Any, noise: Noise, shape: Shape) -> Array:
    mixing = gamma_draws.gamma(noise.substream(1), jnp.broadcast_to(law.concentration, shape))
    return count_draws.poisson(noise, mixing / law.rate)


def _beta_binomial(law: Any, noise: Noise, shape: Shape) -> Array:
    shares = _beta_pair(law, noise.substream(1), shape)
    return count_draws.binomial(noise, law.total_count, shares[..., 0], shares[..., 1])


def _multinomial(law: Any, noise: Noise, shape: Shape) -> Array:
    return count_draws.multinomial(noise, law.total_count, jnp.broadcast_to(law.probs, shape))


def _dirichlet_multinomial(law: Any, noise: Noise, shape: Shape) -> Array:
    shares = gamma_draws.dirichlet(noise.substream(1), jnp.broadcast_to(law.concentration, shape))
    return count_draws.multinomial(noise, law.total_count, shares)


_SAMPLERS: dict[type, Callable[[Any, Noise, Shape], Array]] = {
    dist.Poisson: _poisson,
    dist.BinomialProbs: _binomial,
    dist.BinomialLogits: _binomial,
    dist.BetaBinomial: _beta_binomial,
    dist.MultinomialProbs: _multinomial,
    dist.MultinomialLogits: _multinomial,
    dist.DirichletMultinomial: _dirichlet_multinomial,
    **dict.fromkeys(NEGATIVE_BINOMIALS, _negative_binomial),
    dist.Gamma: _gamma,
    dist.Chi2: _gamma,
    dist.InverseGamma: _inverse_gamma,
    dist.Beta: _beta,
    dist.BetaProportion: _beta,
    dist.Dirichlet: _dirichlet,
    dist.StudentT: _student,
}
