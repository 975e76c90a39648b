"""What kind of law this is, as far as its class tells."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool
from numpyro.distributions import discrete

from smcjax.laws.wrappers import unwrap

_LOCATION_SCALE = (dist.Normal, dist.Laplace, dist.Cauchy, dist.Logistic, dist.Gumbel)
_PARTS = ("base_dist", "marginal_dist", "mixing_distribution", "component_distribution")
MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
ZERO_INFLATED = (discrete.ZeroInflatedProbs, discrete.ZeroInflatedLogits, dist.ZeroInflatedPoisson)


def parts(law: Any) -> list[Any]:
    """The laws that this one is directly made of, as far as they are known."""
    if hasattr(law, "_inner_laws"):
        return law._inner_laws()
    if not isinstance(law, dist.Distribution):
        return []
    if type(law) is dist.MixtureGeneral:
        return [law.mixing_distribution, *law.component_distributions]
    return [getattr(law, name) for name in _PARTS if hasattr(law, name)]


def all_parts(law: Any) -> Iterator[Any]:
    """The law, and all that it is made of."""
    yield law
    for part in parts(law):
        yield from all_parts(part)


def is_foreign(law: Any) -> bool:
    """Whether any of the law is of a class of the user's own."""
    return any(map(is_users_own, all_parts(law)))


def is_users_own(law: Any) -> bool:
    """Whether the law's class is neither NumPyro's nor ours."""
    return type(law).__module__.partition(".")[0] not in ("numpyro", "smcjax")


def lacks_density(law: Any) -> bool:
    """Whether the law, or a part of it, can only be drawn from."""
    return any(
        not hasattr(part, "log_prob")
        or getattr(type(part), "log_prob", None) is dist.Distribution.log_prob
        for part in all_parts(law)
    )


def is_discrete(law: Any) -> bool:
    """Whether the law declares a discrete support, or mixes only laws that do."""
    base = unwrap(law).base
    if type(base) is dist.MixtureGeneral:
        return all(map(is_discrete, base.component_distributions))
    return bool(getattr(getattr(base, "support", None), "is_discrete", False))


def is_continuous(law: Any) -> bool:
    """Whether the law is known to draw real numbers that are not whole."""
    base, shape, _ = unwrap(law)
    return shape is not None and not (is_discrete(law) or is_foreign(law) or has_fixed_part(base))


def has_fixed_part(law: Any) -> bool:
    """Whether any part of the law is a `Delta`."""
    return any(type(part) is dist.Delta for part in all_parts(law))


def atoms(law: Any) -> list[Array]:
    """The point masses that a mixture holds beside a density. `log_prob` adds the two up."""
    base = unwrap(law).base
    if type(base) is not dist.MixtureGeneral:
        return []
    values = [(exact_value(part), is_discrete(part)) for part in base.component_distributions]
    has_density = any(value is None and not counts for value, counts in values)
    return [value for value, _ in values if value is not None and has_density]


def on_atom(law: Any, value: Any) -> Bool[Array, ""]:
    """Whether some entry of the value is at a point mass, give or take rounding."""
    with jax.numpy_rank_promotion("allow"):
        hits = [jnp.isclose(value, at, 16 * jnp.finfo(at.dtype).eps, 0).any() for at in atoms(law)]
    return jnp.array(hits, bool).any()


def has_doubtful_density(law: Any) -> bool:
    """Whether `log_prob` might not describe the draws, leaving aside the `atoms`."""
    masked = any(unwrap(part).mask is not None for part in all_parts(law))
    inner_atoms = any(atoms(part) for part in all_parts(unwrap(law).base)) and not atoms(law)
    return is_foreign(law) or masked or inner_atoms


def exact_value(law: Any) -> Array | None:
    """What a law without noise always gives; None for any other law."""
    base, shape, mask = unwrap(law)
    if type(base) is not dist.Delta or mask is not None:
        return None
    return jnp.broadcast_to(jnp.asarray(base.v, float), shape)


def scale_and_shape(law: Any) -> Any:
    """For a density of at most c / scale wherever it is located: the scale, and what sets c."""
    base, _, mask = unwrap(law)
    if mask is not None or type(base) not in (*_LOCATION_SCALE, dist.StudentT):
        return None
    return base.scale, getattr(base, "df", ())


def location(law: Any) -> Any:
    """The centre of a law of the same kinds, in the shape of a draw; None for any other."""
    base, shape, _ = unwrap(law)
    return None if scale_and_shape(law) is None else jnp.broadcast_to(base.loc, shape)


def is_interval(law: Any) -> bool:
    """Whether the law is NumPyro's interval-censored distribution."""
    # By name, since only newer versions of NumPyro have it.
    return type(unwrap(law).base).__name__ == "IntervalCensoredDistribution"
