"""Log densities of any law, with missing components marginalised."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law
from smcjax.laws.counts import LogitBinomial, LogNegativeBinomial, poisson_log_prob
from smcjax.laws.normal import LOG_2PI
from smcjax.laws.wrappers import entry_constraint, unwrap
from smcjax.runtime import linalg

_ELLIPTICAL = (dist.MultivariateNormal, dist.LowRankMultivariateNormal, dist.MultivariateStudentT)


def log_density(law: Law, value: Any) -> Float[Array, ""]:
    """The joint log density; a batch of laws counts as independent components."""
    return jnp.sum(_in_support(law, value))


def _in_support(law: Any, value: Any) -> Array:
    """`log_prob`, which is -inf outside the support even where NumPyro's validation is off."""
    terms = jnp.asarray(law.log_prob(value))
    support = _binding_support(law)
    if support is None:
        return terms
    with jax.numpy_rank_promotion("allow"):
        inside = jnp.asarray(support(value))
        terms = jnp.where(inside if inside.shape == terms.shape else inside.all(), terms, -jnp.inf)
    # A bound of NaN holds no value, which would pass for an ordinary weight of zero.
    undefined = [jnp.isnan(bound).any() for bound in jax.tree.leaves(support)]
    return jnp.where(jnp.array(undefined, bool).any(), jnp.nan, terms)


def _binding_support(law: Any) -> Any:
    """A NumPyro law's support, or None if it rules nothing out or is not known."""
    if not isinstance(law, dist.Distribution) or unwrap(law).mask is not None:
        return None
    entry = entry_constraint(law.support)
    return None if entry is constraints.real or constraints.is_dependent(entry) else law.support


def draw_layout(law: Any) -> Any:
    """The shape and dtype of one draw."""
    return jax.eval_shape(lambda: law.sample(jax.random.key(0)))


def observed_log_density(
    law: Any, value: Float[Array, "*shape"], observed: Bool[Array, "*shape"]
) -> Float[Array, ""]:
    """The log density of the observed components. NaN if the law has no known marginal.

    `value` holds finite placeholders where it is not observed.
    """
    law = _unwrap(law)
    if hasattr(law, "marginal_log_prob"):
        return jnp.sum(law.marginal_log_prob(value, observed))
    if _is_elliptical(law):
        return _elliptical_log_density(law, value, observed)
    terms = _log_prob(law, _placeholder_in_support(law, value, observed))
    event_axes = tuple(range(terms.ndim, value.ndim))
    whole, some = observed.all(event_axes), observed.any(event_axes)
    return jnp.where(whole, terms, jnp.where(some, jnp.nan, 0)).sum()


def lacks_marginal(
    law: Any, value: Float[Array, "*shape"], observed: Bool[Array, "time *shape"]
) -> Bool[Array, " time"]:
    """The rows that miss part of a block of components which the law cannot split."""
    law = _unwrap(law)
    if value.size == 1 or hasattr(law, "marginal_log_prob") or _is_elliptical(law):
        return jnp.zeros(len(observed), dtype=bool)
    n_terms = jax.eval_shape(lambda: _log_prob(law, value)).size
    blocks = observed.reshape(len(observed), n_terms, -1)
    return (blocks.any(axis=2) & ~blocks.all(axis=2)).any(axis=1)


def _unwrap(law: Any) -> Any:
    base, shape, mask = unwrap(law)
    return base if mask is None and (shape is None or base.shape() == shape) else law


def _is_elliptical(law: Any) -> bool:
    return type(law) in _ELLIPTICAL and not law.batch_shape


def _placeholder_in_support(law: Any, value: Array, observed: Array) -> Array:
    # Masking the result is not enough: a NaN derivative would leak through the mask.
    try:
        feasible = law.support.feasible_like(value)
    except (AttributeError, NotImplementedError):
        return value
    return jnp.where(observed, value, jax.lax.stop_gradient(jnp.asarray(feasible, value.dtype)))


def _log_prob(law: Any, value: Array) -> Array:
    if type(law) is dist.Poisson:
        rate = jnp.asarray(law.rate, float)
        log_rate = jnp.log(jnp.where(rate == 0, 1, rate))
        certain_zero = jnp.where(value == 0, -rate, -jnp.inf)
        return jnp.where(rate == 0, certain_zero, poisson_log_prob(value, log_rate))
    if type(law) is dist.BinomialLogits:
        return LogitBinomial(law.total_count, law.logits).log_prob(value)
    if type(law) is dist.NegativeBinomial2:
        log_mean = jnp.log(law.concentration / law.rate)
        return LogNegativeBinomial(log_mean, law.concentration).log_prob(value)
    if isinstance(law, dist.Distribution):
        indexes = isinstance(law, dist.CategoricalProbs | dist.CategoricalLogits)
    else:
        indexes = jnp.issubdtype(draw_layout(law).dtype, jnp.integer)
    return _in_support(law, value.astype(int) if indexes else value)


def _elliptical_log_density(law: Any, value: Array, observed: Array) -> Array:
    def marginal_factor() -> Array:
        both = observed[:, None] & observed[None]
        return linalg.cholesky(jnp.where(both, linalg.gram(law.scale_tril), jnp.eye(len(value))))

    lower = jax.lax.cond(
        observed.all(), lambda: jnp.asarray(law.scale_tril, float), marginal_factor
    )
    white = linalg.solve_lower(lower, jnp.where(observed, value - law.loc, 0))
    distance, size = linalg.matmul(white, white), observed.sum(dtype=value.dtype)
    if type(law) is dist.MultivariateStudentT:
        power = (law.df + size) / 2
        constant = gammaln(power) - gammaln(law.df / 2) - size / 2 * jnp.log(math.pi * law.df)
        kernel = constant - power * jnp.log1p(distance / law.df)
    else:
        kernel = -(distance + size * LOG_2PI) / 2
    return kernel - linalg.log_determinant(lower)
