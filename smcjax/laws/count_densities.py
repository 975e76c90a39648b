"""NumPyro's count laws, with densities that hold at large counts and at a mean of 0.

Each function takes a law and a value inside its support. NumPyro's own formulas lose all digits in
float32 near a million, and their derivatives are NaN where a mean or a chance is 0.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from smcjax.core.trees import derivative_of
from smcjax.distributions.counts import LogitBinomial, LogNegativeBinomial, poisson_log_prob

Values = Float[Array, "..."]
# Up to this many, comparing with each is faster than looking one up.
_FEW_CATEGORIES = 16


def safe_log(values: Values) -> Values:
    """The logarithm, whose derivative is 0 where it is -inf."""
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1, values)))


def poisson(law: dist.Poisson, count: Values) -> Values:
    """Through the deviance."""
    return _poisson(law.rate, count)


def _poisson(rate: ArrayLike, count: Values) -> Values:
    rate = jnp.asarray(rate, float)
    log_rate = jnp.log(jnp.where(rate == 0, 1, rate))
    certain_zero = jnp.where(count == 0, -rate, -jnp.inf)
    return jnp.where(rate == 0, certain_zero, poisson_log_prob(count, log_rate))


def binomial(law: dist.Distribution, count: Values) -> Values:
    """`logits` clamps the chance inside (0, 1), as NumPyro's density does."""
    return LogitBinomial(law.total_count, law.logits).log_prob(count)


def negative_binomial(law: dist.GammaPoisson, count: Values) -> Values:
    """With a mean of 0, a count of 0 is certain."""
    size = jnp.asarray(law.concentration, float)
    if type(law) is dist.NegativeBinomialLogits:
        return LogNegativeBinomial(jnp.log(size) + law.logits, size).log_prob(count)
    extinct = (law.rate == jnp.inf) | (size == 0)
    size, rate = jnp.where(extinct, 1, size), jnp.where(extinct, 1, law.rate)
    log_prob = LogNegativeBinomial(jnp.log(size / rate), size).log_prob(count)
    return jnp.where(extinct, jnp.where(count == 0, 0, -jnp.inf), log_prob)


def categorical(law: dist.CategoricalProbs, value: Values) -> Values:
    """-inf for a category whose chance is 0."""
    if law.probs.ndim == 1 and len(law.probs) > _FEW_CATEGORIES:
        return safe_log(jnp.asarray(law.probs)[value.astype(int)])
    chosen = jnp.arange(law.probs.shape[-1]) == value[..., None]
    return safe_log(jnp.where(chosen, law.probs, 0).sum(axis=-1))


def multinomial(law: dist.Distribution, counts: Values) -> Values:
    """Poisson counts, conditioned on their sum."""
    total = counts.sum(axis=-1)
    if type(law) is dist.MultinomialLogits:
        chances = jax.nn.log_softmax(law.logits)
        terms = poisson_log_prob(counts, jnp.log(jnp.maximum(total, 1))[..., None] + chances)
        return jnp.where(total == 0, 0, terms.sum(axis=-1) - _poisson(total, total))
    means = total[..., None] * law.probs
    terms = _poisson(means, counts) + derivative_of(means)
    return terms.sum(axis=-1) - _poisson(total, total)


def dirichlet_multinomial(law: dist.DirichletMultinomial, counts: Values) -> Values:
    """Negative binomial counts, conditioned on their sum."""
    return _dirichlet_multinomial(law.concentration * 1.0, counts)


def _dirichlet_multinomial(sizes: Values, counts: Values) -> Values:
    total, size = counts.sum(axis=-1), sizes.sum(axis=-1)
    # Any common odds would serve.
    log_odds = jax.lax.stop_gradient(jnp.log(jnp.maximum(total, 1) / size))
    parts = LogNegativeBinomial(jnp.log(sizes) + log_odds[..., None], sizes).log_prob(counts)
    return parts.sum(axis=-1) - LogNegativeBinomial(jnp.log(size) + log_odds, size).log_prob(total)


def beta_binomial(law: dist.BetaBinomial, count: Values) -> Values:
    """A Dirichlet-multinomial law with two categories."""

    def pair(first: ArrayLike, second: ArrayLike) -> Values:
        return jnp.stack(jnp.broadcast_arrays(first, second), axis=-1).astype(float)

    sizes = pair(law.concentration1, law.concentration0)
    return _dirichlet_multinomial(sizes, pair(count, law.total_count - count))
