"""See through the wrappers that NumPyro puts around a law: `to_event`, `expand` and `mask`."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree
from numpyro.distributions.constraints import Constraint


@runtime_checkable
class Sampler(Protocol):
    """Any law, even one that has no density."""

    def sample(self, key: PRNGKeyArray, /) -> PyTree: ...


class Unwrapped(NamedTuple):
    """A law as independent copies of `base`, which broadcasts to the shape of a draw.

    Attributes:
        shape: that of a draw; None for a law that is not NumPyro's.
        mask: which entries of a value count towards the density; None if all do.
    """

    base: Any
    shape: tuple[int, ...] | None
    mask: Bool[Array, "..."] | None

    def counted(self, observed: Bool[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """The observed entries that the mask leaves. A masked entry is a missing one."""
        if self.mask is None:
            return observed
        return observed & jnp.broadcast_to(self.mask, observed.shape)


def unwrap(law: Any) -> Unwrapped:
    """Strip NumPyro's `Independent`, expanded and masked wrappers, keeping the shape and mask."""
    if not isinstance(law, dist.Distribution):
        return Unwrapped(law, None, None)
    shape, mask = law.shape(), None
    while type(law) in (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution):
        if type(law) is dist.MaskedDistribution:
            own = jnp.reshape(law._mask, jnp.shape(law._mask) + (1,) * law.event_dim)
            own = jnp.broadcast_to(own, shape)
            mask = own if mask is None else mask & own
        law = law.base_dist
    return Unwrapped(law, shape, mask)


def unmasked(law: Sampler) -> Sampler:
    """The law of the draws, which a mask does not change."""
    base, shape, mask = unwrap(law)
    if mask is None or shape is None:
        return law
    return base.expand(shape[: len(shape) - base.event_dim])


def entry_constraint(constraint: Constraint | None) -> Constraint | None:
    """What a constraint requires of each entry of a value."""
    inner = getattr(constraint, "base_constraint", None)
    return constraint if inner is None else entry_constraint(inner)
