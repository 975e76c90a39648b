"""NumPyro's count laws, with densities that hold at large counts and at a mean of 0.

Each function takes a law and a value inside its support. NumPyro's own formulas lose all digits in
float32 near a million, and their derivatives are NaN where a mean or a chance is 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from smcjax.core.trees import derivative_of
from smcjax.laws.counts import LogitBinomial, LogNegativeBinomial, poisson_log_prob
from smcjax.laws.forms import all_parts
from smcjax.runtime.rewriting import with_safe_division

Values = Float[Array, "..."]
# Up to this many, comparing with each is faster than looking one up.
_FEW_CATEGORIES = 16


def safe_log(values: Values) -> Values:
    """The logarithm, whose derivative is 0 where it is -inf."""
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1, values)))


def _poisson(rate: Any, count: Values) -> Values:
    rate = jnp.asarray(rate, float)
    log_rate = jnp.log(jnp.where(rate == 0, 1, rate))
    certain_zero = jnp.where(count == 0, -rate, -jnp.inf)
    return jnp.where(rate == 0, certain_zero, poisson_log_prob(count, log_rate))


def _binomial(law: Any, count: Values) -> Values:
    # `logits` clamps the chance inside (0, 1), as NumPyro's density does.
    return LogitBinomial(law.total_count, law.logits).log_prob(count)


def _negative_binomial(law: Any, count: Values) -> Values:
    size = jnp.asarray(law.concentration, float)
    if type(law) is dist.NegativeBinomialLogits:
        return LogNegativeBinomial(jnp.log(size) + law.logits, size).log_prob(count)
    extinct = (law.rate == jnp.inf) | (size == 0)
    size, rate = jnp.where(extinct, 1, size), jnp.where(extinct, 1, law.rate)
    log_prob = LogNegativeBinomial(jnp.log(size / rate), size).log_prob(count)
    return jnp.where(extinct, jnp.where(count == 0, 0, -jnp.inf), log_prob)


def _categorical(law: Any, value: Values) -> Values:
    if law.probs.ndim == 1 and len(law.probs) > _FEW_CATEGORIES:
        return safe_log(jnp.asarray(law.probs)[value.astype(int)])
    chosen = jnp.arange(law.probs.shape[-1]) == value[..., None]
    return safe_log(jnp.where(chosen, law.probs, 0).sum(axis=-1))


def _multinomial(law: Any, counts: Values) -> Values:
    """Poisson counts, conditioned on their sum."""
    total = counts.sum(axis=-1)
    if type(law) is dist.MultinomialLogits:
        chances = jax.nn.log_softmax(law.logits)
        terms = poisson_log_prob(counts, jnp.log(jnp.maximum(total, 1))[..., None] + chances)
        return jnp.where(total == 0, 0, terms.sum(axis=-1) - _poisson(total, total))
    means = total[..., None] * law.probs
    terms = _poisson(means, counts) + derivative_of(means)
    return terms.sum(axis=-1) - _poisson(total, total)


def _dirichlet_multinomial(sizes: Values, counts: Values) -> Values:
    """Negative binomial counts, conditioned on their sum. Any common odds would serve."""
    total, size = counts.sum(axis=-1), sizes.sum(axis=-1)
    log_odds = jax.lax.stop_gradient(jnp.log(jnp.maximum(total, 1) / size))
    parts = LogNegativeBinomial(jnp.log(sizes) + log_odds[..., None], sizes).log_prob(counts)
    return parts.sum(axis=-1) - LogNegativeBinomial(jnp.log(size) + log_odds, size).log_prob(total)


def _beta_binomial(law: Any, count: Values) -> Values:
    def pair(first: Any, second: Any) -> Values:
        return jnp.stack(jnp.broadcast_arrays(first, second), axis=-1).astype(float)

    sizes = pair(law.concentration1, law.concentration0)
    return _dirichlet_multinomial(sizes, pair(count, law.total_count - count))


NEGATIVE_BINOMIALS = (
    dist.GammaPoisson,
    dist.NegativeBinomial2,
    dist.NegativeBinomialProbs,
    dist.NegativeBinomialLogits,
)
COUNT_DENSITIES: dict[type, Callable[[Any, Values], Values]] = {
    dist.Poisson: lambda law, count: _poisson(law.rate, count),
    dist.BinomialProbs: _binomial,
    dist.BinomialLogits: _binomial,
    dist.BetaBinomial: _beta_binomial,
    dist.CategoricalProbs: _categorical,
    dist.MultinomialProbs: _multinomial,
    dist.MultinomialLogits: _multinomial,
    dist.DirichletMultinomial: lambda law, k: _dirichlet_multinomial(law.concentration * 1.0, k),
    **dict.fromkeys(NEGATIVE_BINOMIALS, _negative_binomial),
}


def safely(use: Callable[[Any], Any], build: Callable[[], Any]) -> Any:
    """`use(build())`, with finite derivatives where a negative binomial has a mean of 0.

    NumPyro keeps only a quotient by the mean, so the mending must reach into the constructor.
    """
    law = build()
    if any(type(part) in NEGATIVE_BINOMIALS for part in all_parts(law)):
        return with_safe_division(lambda: use(build()))
    return use(law)
