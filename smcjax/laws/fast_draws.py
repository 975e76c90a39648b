"""Samplers for NumPyro's counts and gammas that need no rejection, and so are fast under `vmap`."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from smcjax.runtime.random import count_draws, gamma_draws, streams
from smcjax.runtime.random.noise import Noise

Shape = tuple[int, ...]


def binomial(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """From a chance or a logit, whichever the law holds."""
    trials = jnp.broadcast_to(law.total_count, shape)
    if type(law) is dist.BinomialProbs:
        return count_draws.binomial(noise, trials, law.probs)
    return count_draws.logit_binomial(noise, trials, law.logits)


def poisson(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """One count for each entry of the shape."""
    return count_draws.poisson(noise, jnp.broadcast_to(law.rate, shape))


def gamma(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """A gamma draw, which is never 0."""
    return _positive(gamma_draws.gamma(noise, _concentration(law, shape)) / law.rate)


def inverse_gamma(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """The reciprocal of a gamma draw."""
    return 1 / gamma(law.base_dist, noise, shape)


def student(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """A normal draw whose precision is gamma."""
    half = jnp.broadcast_to(law.df / 2, shape)
    precision = _positive(gamma_draws.gamma(noise.substream(streams.MIXING), half) / half)
    return law.loc + law.scale * noise.normal(shape) / jnp.sqrt(precision)


def dirichlet(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """Gamma draws over their sum."""
    return _inside(gamma_draws.dirichlet(noise, _concentration(law, shape)))


def _beta_pair(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    sizes = [jnp.broadcast_to(size, shape) for size in (law.concentration1, law.concentration0)]
    return gamma_draws.dirichlet(noise, jnp.stack(sizes, axis=-1))


def beta(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """One share of a Dirichlet pair."""
    return _inside(_beta_pair(law, noise, shape)[..., 0])


def _concentration(law: dist.Distribution, shape: Shape) -> Array:
    return jnp.broadcast_to(law.concentration, shape)


def _positive(values: Array) -> Array:
    """A draw that has rounded to the edge of its support would have no density."""
    return jnp.maximum(values, jnp.finfo(values.dtype).tiny)


def _inside(shares: Array) -> Array:
    return jnp.minimum(_positive(shares), 1 - jnp.finfo(shares.dtype).epsneg)


def negative_binomial(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """A Poisson count whose mean is gamma."""
    mixing = gamma_draws.gamma(noise.substream(streams.MIXING), _concentration(law, shape))
    return count_draws.poisson(noise, mixing / law.rate)


def beta_binomial(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """A binomial count whose chance is beta."""
    shares = _beta_pair(law, noise.substream(streams.MIXING), shape)
    return count_draws.binomial(noise, law.total_count, shares[..., 0], shares[..., 1])


def multinomial(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """A binomial count for each category in turn."""
    return count_draws.multinomial(noise, law.total_count, jnp.broadcast_to(law.probs, shape))


def dirichlet_multinomial(law: dist.Distribution, noise: Noise, shape: Shape) -> Array:
    """Multinomial counts whose chances are Dirichlet."""
    shares = gamma_draws.dirichlet(noise.substream(streams.MIXING), _concentration(law, shape))
    return count_draws.multinomial(noise, law.total_count, shares)
