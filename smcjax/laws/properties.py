"""The parts of a law, and the properties that their classes imply."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, PyTree

from smcjax.laws.classes import class_of
from smcjax.laws.wrappers import entry_constraint, unwrap

_PARTS = ("base_dist", "marginal_dist", "mixing_distribution", "component_distribution")


def _parts(law: object) -> list[object]:
    """The laws that this one is directly made of, as far as they are known."""
    if hasattr(law, "_inner_laws"):
        return law._inner_laws()
    if not isinstance(law, dist.Distribution):
        return []
    if type(law) is dist.MixtureGeneral:
        return [law.mixing_distribution, *law.component_distributions]
    return [getattr(law, name) for name in _PARTS if hasattr(law, name)]


def all_parts(law: object) -> Iterator[object]:
    """The law, and all that it is made of."""
    yield law
    for part in _parts(law):
        yield from all_parts(part)


def has_user_class(law: object) -> bool:
    """Whether any of the law is of a class of the user's own."""
    return any(map(is_user_class, all_parts(law)))


def is_user_class(law: object) -> bool:
    """Whether the law's class is neither NumPyro's nor ours."""
    return type(law).__module__.partition(".")[0] not in ("numpyro", "smcjax")


def lacks_density(law: object) -> bool:
    """Whether the law, or a part of it, has no density of its draws."""
    return any(
        not hasattr(part, "log_prob")
        or getattr(type(part), "log_prob", None) is dist.Distribution.log_prob
        or class_of(part).censored
        or is_interval(part)
        for part in all_parts(law)
    )


def is_discrete(law: object) -> bool:
    """Whether the law declares a discrete support, or mixes only laws that do."""
    base = unwrap(law).base
    if type(base) is dist.MixtureGeneral:
        return all(map(is_discrete, base.component_distributions))
    return bool(getattr(getattr(base, "support", None), "is_discrete", False))


def is_continuous(law: object) -> bool:
    """Whether the law is known to draw real numbers that are not whole."""
    base, shape, _ = unwrap(law)
    return shape is not None and not (
        is_discrete(law) or has_user_class(law) or has_fixed_part(base)
    )


def has_fixed_part(law: object) -> bool:
    """Whether any part of the law is a `Delta`."""
    return any(type(part) is dist.Delta for part in all_parts(law))


def atoms(law: object) -> list[Array]:
    """The point masses that a law holds beside a density. `log_prob` adds the two up."""
    base = unwrap(law).base
    kind = class_of(base).composite
    if kind == "hurdle":
        return [] if is_discrete(base) else [jnp.zeros(())]
    if kind == "transformed":
        inner = [jnp.broadcast_to(at, base.base_dist.shape()) for at in atoms(base.base_dist)]
        with jax.numpy_rank_promotion("allow"):
            return list(map(dist.transforms.ComposeTransform(base.transforms), inner))
    if type(base) is dist.MixtureSameFamily:
        return [jnp.zeros(())] if _is_hurdle_density(base.component_distribution) else []
    if kind != "mixture":
        return []
    values = [(exact_value(part), is_discrete(part)) for part in base.component_distributions]
    has_density = any(value is None and not counts for value, counts in values)
    inner = [at for part in base.component_distributions for at in atoms(part)]
    return [value for value, _ in values if value is not None and has_density] + inner


def _is_hurdle_density(law: object) -> bool:
    return class_of(unwrap(law).base).composite == "hurdle" and not is_discrete(law)


def has_point_masses(law: object) -> bool:
    """Whether a law of real numbers has values with a chance of their own, which no node hits."""
    return any(
        atoms(part)
        or class_of(part).censored
        or is_interval(part)
        or (class_of(part).composite == "transformed" and is_discrete(part.base_dist))  # type: ignore[attr-defined]
        for part in all_parts(law)
    )


def is_mass(law: object, value: Array) -> Bool[Array, "..."]:
    """For each entry of the value, whether `log_prob` there is a chance, and not a density."""
    base = unwrap(law).base
    found = jnp.full(value.shape, is_discrete(base) or type(base) is dist.Delta)
    if class_of(base).censored:
        return found | base.censored
    return functools.reduce(jnp.logical_or, (value == at for at in atoms(law)), found)


def censoring(law: object) -> tuple[int, Bool[Array, "..."]] | None:
    """For NumPyro's censored laws: the side on which the true value lies, and the flags."""
    base, shape, _ = unwrap(law)
    side = class_of(base).censored
    return (side, jnp.broadcast_to(base.censored, shape)) if side else None


def on_atom(law: object, value: PyTree) -> Bool[Array, ""]:
    """Whether some entry of the value is at a point mass, give or take rounding."""
    with jax.numpy_rank_promotion("allow"):
        hits = [jnp.isclose(value, at, 16 * jnp.finfo(at.dtype).eps, 0).any() for at in atoms(law)]
    return jnp.array(hits, bool).any()


def needs_density_check(law: object) -> bool:
    """Whether `log_prob` might not describe the draws, leaving aside the `atoms`."""
    masked = any(unwrap(part).mask is not None for part in all_parts(law))
    inner_atoms = any(atoms(part) for part in all_parts(unwrap(law).base)) and not atoms(law)
    return has_user_class(law) or masked or inner_atoms


def exact_value(law: object) -> Array | None:
    """What a law without noise always gives; None for any other law."""
    base, shape, mask = unwrap(law)
    if type(base) is not dist.Delta or mask is not None:
        return None
    return jnp.broadcast_to(jnp.asarray(base.v, float), shape)


def support_ends(law: object) -> list[Array]:
    """The finite bounds of a law of one number, as far as it declares them."""
    base = unwrap(law).base
    if class_of(base).composite == "transformed":
        link = dist.transforms.ComposeTransform(base.transforms)
        with jax.numpy_rank_promotion("allow"):
            return [] if link.domain.event_dim else list(map(link, support_ends(base.base_dist)))
    # NumPyro gives a mixture the support of its first part.
    support = None if type(base) is dist.MixtureGeneral else getattr(base, "support", None)
    ends = (getattr(entry_constraint(support), f"{end}_bound", None) for end in ("lower", "upper"))
    return [jnp.asarray(end, float) for end in ends if end is not None and jnp.size(end) == 1]


def scale_and_shape(law: object) -> PyTree:
    """For a density of at most c / scale wherever it is located: the scale, and what sets c."""
    base, _, mask = unwrap(law)
    if mask is not None or not class_of(base).location_scale:
        return None
    return base.scale, getattr(base, "df", ())


def location(law: object) -> Any:
    """The centre of a law of the same kinds, in the shape of a draw; None for any other."""
    base, shape, _ = unwrap(law)
    return None if scale_and_shape(law) is None else jnp.broadcast_to(base.loc, shape)


def is_interval(law: object) -> bool:
    """Whether the law is NumPyro's interval-censored distribution."""
    # By name, since only newer versions of NumPyro have it.
    return type(unwrap(law).base).__name__ == "IntervalCensoredDistribution"
