"""Log densities of any law, with missing components marginalised."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PyTree
from numpyro.distributions import constraints

from smcjax.core.model import Law
from smcjax.core.trees import Tree
from smcjax.distributions.normal import LOG_2PI
from smcjax.laws.classes import class_of, inherited
from smcjax.laws.count_densities import safe_log
from smcjax.laws.draws import draw_layout
from smcjax.laws.properties import all_parts, atoms, exact_value, is_discrete, is_mass
from smcjax.laws.wrappers import Sampler, entry_constraint, unwrap
from smcjax.runtime.jaxpr.rewriting import with_safe_division
from smcjax.runtime.numerics import linalg

Mask = Bool[Array, "..."] | bool


def log_density(law: Sampler, value: PyTree) -> Float[Array, ""]:
    """The joint log density; a batch of laws counts as independent components.

    Outside the support of a NumPyro law it is -inf, with a derivative of 0.
    """
    if not hasattr(law, "log_prob"):
        raise ValueError(
            "This method needs the densities of the states, and the model has a law that can only "
            "be simulated. Use Bootstrap or method=None."
        )
    if not (isinstance(law, dist.Distribution) and eqx.is_array_like(value)):
        return jnp.sum(law.log_prob(value))
    return jnp.sum(_terms(law, jnp.asarray(value), True))


def observed_log_density(
    law: Any, value: Float[Array, "*shape"], observed: Bool[Array, "*shape"]
) -> Float[Array, ""]:
    """The log density of the observed components. NaN if the law has no known marginal.

    `value` holds finite placeholders where it is not observed.
    """
    base, observed = unwrap(law).base, unwrap(law).counted(observed)
    if _has_marginal(law):
        return jnp.sum(base.marginal_log_prob(value, observed))
    if _is_elliptical(law):
        return _elliptical_log_density(base, value, observed)
    terms = _terms(law, value, observed)
    event_axes = tuple(range(terms.ndim, value.ndim))
    whole, some = observed.all(event_axes), observed.any(event_axes)
    return jnp.where(whole, terms, jnp.where(some, jnp.nan, 0)).sum()


def lacks_marginal(
    law: Law, value: Float[Array, "*shape"], observed: Bool[Array, "time *shape"]
) -> Bool[Array, " time"]:
    """The rows that miss part of a block of components which the law cannot split."""
    if value.size == 1 or _has_marginal(law) or _is_elliptical(law):
        return jnp.zeros(len(observed), dtype=bool)
    n_terms = jax.eval_shape(lambda: _terms(law, value, True)).size
    blocks = observed.reshape(len(observed), n_terms, -1)
    return (blocks.any(axis=2) & ~blocks.all(axis=2)).any(axis=1)


def entry_terms(law: Law, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For each entry, the log density of the independent block that holds it."""
    terms = _terms(law, value, True)
    terms = terms if terms.shape == value.shape[: terms.ndim] else terms.sum()
    return jnp.broadcast_to(
        terms.reshape(terms.shape + (1,) * (value.ndim - terms.ndim)), value.shape
    )


def with_finite_gradient(use: Callable[[Law], Tree], build: Callable[[], Law]) -> Tree:
    """`use(build())`, with finite derivatives where a negative binomial has a mean of 0.

    NumPyro keeps only a quotient by the mean, so the correction must reach into the constructor.
    """
    law = build()
    if any(class_of(part).divides_by_mean for part in all_parts(law)):
        return with_safe_division(lambda: use(build()))
    return use(law)


def _has_marginal(law: object) -> bool:
    base, shape, _ = unwrap(law)
    return hasattr(base, "marginal_log_prob") and (shape is None or shape == base.shape())


def _is_elliptical(law: object) -> bool:
    base, shape, _ = unwrap(law)
    return class_of(base).elliptical and shape == base.event_shape


def _terms(law: Any, value: Array, wanted: Mask) -> Array:
    """The log density of each independent block. Where it is not `wanted` it may be anything."""
    base, shape, mask = unwrap(law)
    if shape is None:
        counts = jnp.issubdtype(draw_layout(law).dtype, jnp.integer)
        value = jnp.where(wanted, value, _feasible(getattr(law, "support", None), value))
        return jnp.asarray(law.log_prob(value.astype(int) if counts else value))
    with jax.numpy_rank_promotion("allow"):
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, shape))
        if mask is None:
            return _base_terms(base, value, wanted)
        mask = jnp.broadcast_to(mask, value.shape)
        terms = _base_terms(base, value, wanted & mask)
        return jnp.where(mask.all(tuple(range(terms.ndim, value.ndim))), terms, 0)


def _base_terms(law: dist.Distribution, value: Array, wanted: Mask) -> Array:
    known = class_of(law)
    if known.composite == "mixture":
        return _mixture_terms(law, value, wanted)
    if known.composite == "zero_inflated":
        return _zero_inflated_terms(law, value, wanted)
    if known.composite == "hurdle":
        return _hurdle_terms(law, value, wanted)
    if known.composite == "transformed":
        return _transformed_terms(law, value, wanted)
    inside, undefined, feasible = _support(law, value)
    # Masking the result is not enough: a NaN derivative would leak through the mask.
    usable = wanted & jnp.reshape(
        inside, jnp.shape(inside) + (1,) * (value.ndim - jnp.ndim(inside))
    )
    value = jnp.where(usable, value, feasible)
    if known.log_prob:
        terms = known.log_prob(law, value.astype(float))
    else:
        indexes = any(row.indexes for row in inherited(law))
        terms = jnp.asarray(law.log_prob(value.astype(int) if indexes else value))
    if inside is True:
        return terms
    inside = inside if inside.shape == terms.shape else inside.all()
    return jnp.where(undefined, jnp.nan, jnp.where(inside, terms, -jnp.inf))


def _support(law: dist.Distribution, value: Array) -> tuple[Any, Mask, Array]:
    """Which blocks are inside the support, whether a bound of it is NaN, and a value inside.

    NumPyro applies the support only where its validation is on.
    """
    support, value = law.support, jax.lax.stop_gradient(value)
    inside: Any = True
    undefined: Mask = False
    feasible, entry = _feasible(support, value), entry_constraint(support)
    if not (entry is None or entry is constraints.real or constraints.is_dependent(entry)):
        inside = jnp.asarray(support(value))
        # A bound of NaN holds no value, which would pass for an ordinary weight of zero.
        undefined = jnp.array([jnp.isnan(b).any() for b in jax.tree.leaves(support)], bool).any()
    return inside, undefined, feasible


def _transformed_terms(law: dist.Distribution, value: Array, wanted: Mask) -> Array:
    """NumPyro's own knows only the range of the last transform, and gives a chance a Jacobian."""
    n_axes = value.ndim - law.event_dim

    def by_block(terms: Array) -> Array:
        return jnp.reshape(terms, (*value.shape[:n_axes], -1))

    def by_entry(blocks: Mask, like: Array) -> Array:
        return jnp.reshape(blocks, value.shape[:n_axes] + (1,) * (like.ndim - n_axes))

    used = by_block(jnp.broadcast_to(wanted, value.shape)).any(axis=-1)
    inside, point, log_jacobian = jnp.ones_like(used), value.astype(float), jnp.zeros(used.shape)
    for link in reversed(law.transforms):
        # An affine map declares the range of a positive scale, whatever the sign of a traced one.
        image = constraints.real if type(link) is dist.transforms.AffineTransform else link.codomain
        if entry_constraint(image) is not constraints.real:
            # NaN is left for the density to report.
            inside &= by_block(image(point)).all(-1) | by_block(jnp.isnan(point)).any(-1)
        point = jnp.where(by_entry(used & inside, point), point, _feasible(image, point))
        try:
            origin = link.inv(point)
            log_jacobian += by_block(link.log_abs_det_jacobian(origin, point)).sum(axis=-1)
        except NotImplementedError:
            raise ValueError(
                "The density of a transformed law needs an inverse and a Jacobian, which "
                f"{type(link).__name__} lacks. Give a law of your own with a `log_prob`."
            ) from None
        point = origin
    point = _at_nearby_mass(law.base_dist, point)
    terms = by_block(_terms(law.base_dist, point, by_entry(used & inside, point))).sum(axis=-1)
    density = 1 - by_block(is_mass(law.base_dist, point)).mean(axis=-1, dtype=float)
    return jnp.where(inside & (terms != -jnp.inf), terms - density * log_jacobian, -jnp.inf)


def _at_nearby_mass(law: Law, value: Array) -> Array:
    """Undo the rounding of an inverse transform, by which a value would miss its point mass."""
    fixed = exact_value(law)
    masses = [jnp.round(value)] if is_discrete(law) else atoms(law) if fixed is None else [fixed]
    for at in masses:
        slack = 64 * jnp.finfo(value.dtype).eps
        value = jnp.where(jnp.isclose(value, at, slack, slack), at, value)
    return value


def _feasible(support: Any, value: Array) -> Array:
    try:
        return jax.lax.stop_gradient(jnp.asarray(support.feasible_like(value), value.dtype))
    except (AttributeError, NotImplementedError):
        return value


def _mixture_terms(law: dist.Distribution, value: Array, wanted: Mask) -> Array:
    axis, wanted = value.ndim - law.event_dim, jnp.broadcast_to(wanted, value.shape)

    def of_part(part: dist.Distribution, value: Array, wanted: Array) -> Array:
        terms = _terms(part, value, wanted)
        return terms.sum(tuple(range(value.ndim - law.event_dim, terms.ndim)))

    if type(law) is dist.MixtureSameFamily:
        terms = of_part(
            law.component_distribution, jnp.expand_dims(value, axis), jnp.expand_dims(wanted, axis)
        )
    else:
        terms = jnp.stack([of_part(p, value, wanted) for p in law.component_distributions], -1)
        if atoms(law):
            # At a point mass, a density beside it counts for nothing.
            events = tuple(range(axis, value.ndim))
            points = jnp.stack(
                [is_mass(p, value).all(events) for p in law.component_distributions], -1
            )
            hit = (points & (terms > -jnp.inf)).any(axis=-1, keepdims=True)
            terms = jnp.where(hit & ~points, -jnp.inf, terms)
    mixing = law.mixing_distribution
    terms += jax.nn.log_softmax(
        safe_log(mixing.probs) if isinstance(mixing, dist.CategoricalProbs) else mixing.logits
    )
    none = (terms == -jnp.inf).all(axis=-1)
    total = jax.nn.logsumexp(jnp.where(none[..., None], 0, terms), axis=-1)
    return jnp.where(none, -jnp.inf, total)


def _zero_inflated_terms(law: dist.Distribution, value: Array, wanted: Mask) -> Array:
    terms, zero = _terms(law.base_dist, value, wanted), value == 0
    passing = jax.nn.sigmoid(-law.gate_logits) if hasattr(law, "gate_logits") else 1 - law.gate
    at_zero = law.gate + passing * jnp.exp(jnp.where(zero, terms, 0))
    return jnp.where(zero, safe_log(at_zero), safe_log(jnp.asarray(passing, float)) + terms)


def _hurdle_terms(law: dist.Distribution, value: Array, wanted: Mask) -> Array:
    zero = value == 0
    terms = _terms(law.base_dist, value, wanted & ~zero)
    if is_discrete(law):
        terms -= jnp.log(-jnp.expm1(_terms(law.base_dist, jnp.zeros_like(value), True)))
    if hasattr(law, "gate_logits"):
        closed, passing = (jax.nn.log_sigmoid(sign * law.gate_logits) for sign in (1.0, -1.0))
    else:
        closed, passing = (safe_log(jnp.asarray(p, float)) for p in (law.gate, 1 - law.gate))
    return jnp.where(zero, closed, passing + terms)


def _elliptical_log_density(law: dist.Distribution, value: Array, observed: Array) -> Array:
    def marginal_factor() -> Array:
        both = observed[:, None] & observed[None]
        return linalg.cholesky(jnp.where(both, linalg.gram(law.scale_tril), jnp.eye(len(value))))

    lower = jax.lax.cond(
        observed.all(), lambda: jnp.asarray(law.scale_tril, float), marginal_factor
    )
    white = linalg.solve_lower(lower, jnp.where(observed, value - law.loc, 0))
    distance, size = linalg.matmul(white, white), observed.sum(dtype=value.dtype)
    if class_of(law).student:
        power = (law.df + size) / 2
        constant = gammaln(power) - gammaln(law.df / 2) - size / 2 * jnp.log(math.pi * law.df)
        kernel = constant - power * jnp.log1p(distance / law.df)
    else:
        kernel = -(distance + size * LOG_2PI) / 2
    return kernel - linalg.log_determinant(lower)
