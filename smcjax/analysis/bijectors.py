"""Bijectors to coordinates in which a law is Gaussian, or has the whole line as its support."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpyro.distributions import constraints, transforms

from smcjax.core.trees import is_traced
from smcjax.distributions.normal import DiagonalNormal, Gaussian, SingularNormal, as_gaussian
from smcjax.laws.classes import class_of
from smcjax.laws.properties import all_parts, has_fixed_part, has_point_masses, is_discrete
from smcjax.laws.wrappers import Sampler, entry_constraint, unwrap
from smcjax.runtime.numerics.linalg import matmul

_ENTRYWISE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.PowerTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)


class _OwnLink(eqx.Module):
    """A transform of the user's own class, which need not know how to be a pytree."""

    kind: type = eqx.field(static=True)
    attributes: dict[str, PyTree]

    def __call__(self, z: Array) -> Array:
        return self._built()(z)

    def inv(self, x: Array) -> Array:
        return self._built().inv(x)

    def log_abs_det_jacobian(self, z: Array, x: Array) -> Array:
        return self._built().log_abs_det_jacobian(z, x)

    def _built(self) -> transforms.Transform:
        link: transforms.Transform = object.__new__(self.kind)
        vars(link).update(self.attributes)
        return link


Link: TypeAlias = transforms.Transform | _OwnLink


class Bijector(eqx.Module):
    """A chain of NumPyro's transforms, from base coordinates to the user's."""

    links: tuple[Link, ...] = ()

    @property
    def entrywise(self) -> bool:
        """Whether it is known to map each entry on its own, and monotonely."""
        return all(type(link) in _ENTRYWISE for link in self.links)

    def __call__(self, z: Array) -> Array:
        with jax.numpy_rank_promotion("allow"):
            for link in self.links:
                z = link(z)
        return z

    def with_log_jacobian(self, z: Array) -> tuple[Array, Array]:
        """The image, and the log of the Jacobian: of each entry, if the bijector is `entrywise`."""
        log_jacobian, entrywise = jnp.zeros(()), self.entrywise
        with jax.numpy_rank_promotion("allow"):
            for link in self.links:
                term = link.log_abs_det_jacobian(z, image := link(z))
                z, log_jacobian = image, log_jacobian + (term if entrywise else jnp.sum(term))
        return z, jnp.broadcast_to(log_jacobian, jnp.shape(z) if entrywise else ())

    def inverse(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        with jax.numpy_rank_promotion("allow"):
            for link in reversed(self.links):
                x = link.inv(x)
        return x

    def same_as(self, other: "Bijector") -> bool:
        """Traced arguments count as equal only if they are the very same."""
        mine, theirs = jax.tree.leaves(self), jax.tree.leaves(other)
        return len({jax.tree.structure(self), jax.tree.structure(other)}) == 1 and all(
            a is b or (not is_traced((a, b)) and np.array_equal(a, b))
            for a, b in zip(mine, theirs, strict=True)
        )

    def ends_of(self, law: Sampler) -> Float[np.ndarray, "..."] | None:
        """The ends of a law's support, in base coordinates; None unless they are known to exist."""
        if (ends := _ends(law)) is None or not self.entrywise or is_traced((self, ends)):
            return None
        with jax.ensure_compile_time_eval():
            found = np.stack(np.broadcast_arrays(*map(self.inverse, ends)))
        return None if np.isnan(found).any() else found

    def reaches(self, value: ArrayLike) -> bool:
        """False only for a concrete value that no point maps to, not even in the limit."""
        if is_traced((self, value)):
            return True
        with jax.ensure_compile_time_eval():
            return not jnp.isnan(self.inverse(value)).any()


def untransformed(law: Sampler) -> tuple[Any, Bijector]:
    """A transformed law as a base and a bijector. Affine maps of a Gaussian stay in the base."""
    outer, shape, mask = unwrap(law)
    plain = isinstance(outer, dist.TransformedDistribution) and all(
        getattr(type(outer), name) is getattr(dist.TransformedDistribution, name)
        for name in ("log_prob", "sample")
    )
    if not plain or mask is not None:
        return law, Bijector()
    links = _flat(outer.transforms)
    inner = transforms.ComposeTransform(outer.transforms).inverse_shape(shape)
    base = outer.base_dist.expand(inner[: len(inner) - outer.base_dist.event_dim])
    while links and (gaussian := as_gaussian(base)) and (moved := _affine(links[0], gaussian)):
        base, links = moved, links[1:]
    return base, Bijector(links)


def onto_support(law: Sampler) -> Bijector | None:
    """For a law with a density on an interval, a bijector from the whole line onto that."""
    masked = any(unwrap(part).mask is not None for part in all_parts(law))
    if masked or is_discrete(law) or has_fixed_part(law) or has_point_masses(law):
        return None
    if _ends(law) is None:
        return None
    return Bijector(_flat([transforms.biject_to(entry_constraint(unwrap(law).base.support))]))


def _ends(law: Sampler) -> tuple[ArrayLike, ArrayLike] | None:
    base = unwrap(law).base
    support = entry_constraint(getattr(base, "support", None))
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    # NumPyro gives a mixture the support of its first part, and a transformed law too wide a one.
    unsure = type(base) is dist.MixtureGeneral or untransformed(law)[1].links
    if support is constraints.circular or (unsure and not class_of(base).exact_support):
        return None
    if not (bounded or support is constraints.real):
        return None
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _flat(links: Sequence[transforms.Transform]) -> tuple[Link, ...]:
    """Without nesting, and without links that change nothing, so that bijectors can be compared."""
    flat: list[Link] = []
    for link in links:
        if type(link) is transforms.ComposeTransform:
            flat.extend(_flat(link.parts))
        elif type(link) is transforms.IndependentTransform:
            flat.extend(_flat([link.base_transform]))
        elif type(link) is transforms.AffineTransform:
            idle = not is_traced(link) and not np.any(link.loc) and np.all(link.scale == 1)
            flat.extend([] if idle else [transforms.AffineTransform(link.loc, link.scale)])
        elif not type(link).__module__.startswith("numpyro."):
            flat.append(_OwnLink(type(link), {k: v for k, v in vars(link).items() if k != "_inv"}))
        elif type(link) is not transforms.IdentityTransform:
            flat.append(link)
    return tuple(flat)


def _affine(link: Any, gaussian: Gaussian) -> Gaussian | None:
    """The Gaussian after an affine link; None for a link of another kind."""
    with jax.numpy_rank_promotion("allow"):
        if type(link) is transforms.LowerCholeskyAffine and gaussian.loc.ndim == 1:
            return SingularNormal(link(gaussian.loc), matmul(link.scale_tril, gaussian.factor))
        if type(link) is not transforms.AffineTransform:
            return None
        loc = link(gaussian.loc)
        if isinstance(gaussian, DiagonalNormal):
            return DiagonalNormal(loc, jnp.abs(link.scale) * gaussian.scale)
        scale = jnp.broadcast_to(link.scale, loc.shape).reshape(-1, 1)
        return SingularNormal(loc, scale * gaussian.factor)
