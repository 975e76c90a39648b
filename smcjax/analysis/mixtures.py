"""Read a law as Gaussian given a few mixing variables (Andrews and Mallows, 1974).

Student's and Laplace's laws mix Gaussians over their variance, and a finite mixture over its
component. Each mixing variable governs one noise or, in an elliptical law, all of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from smcjax.analysis.approximations import Pullback
from smcjax.analysis.reparameterisation import Summed
from smcjax.distributions.normal import (
    DiagonalNormal,
    Gaussian,
    SingularNormal,
    as_gaussian,
    side_by_side,
)
from smcjax.laws.count_densities import safe_log
from smcjax.laws.wrappers import unwrap

# From here on Stirling's series is exact to rounding, and the plain formula cancels.
_LARGE_SHAPE = 30


class NoiseMoments(NamedTuple):
    """A Gaussian that stands in for the noises of a mixture, along its `directions`."""

    shift: Float[Array, "*time r"]
    variance: Float[Array, "*time r"]


class ScaleMixture(eqx.Module):
    """`unit` with its noises' variances multiplied by exp(g). With no `df` it is Laplace's law."""

    unit: Gaussian
    df: Float[Array, " group"] | None

    @property
    def n_groups(self) -> int:
        return self.unit.noise_size if self.df is None else len(self.df)

    @property
    def directions(self) -> Float[Array, "p r"]:
        return self.unit.factor

    def typical(self) -> NoiseMoments:
        return NoiseMoments(jnp.zeros(self.unit.noise_size), jnp.ones(self.unit.noise_size))

    def matched(self, moments: NoiseMoments) -> Gaussian:
        return self._stretched(jnp.sqrt(moments.variance))

    def given(self, g: Float[Array, " group"]) -> Gaussian:
        return self._stretched(jnp.broadcast_to(jnp.exp(g / 2), self.unit.noise_size))

    def log_kernel(self, g: Float[Array, "group k"]) -> Float[Array, "group k"]:
        """The log density of g, without its constant."""
        if self.df is None:
            return g - jnp.exp(g) / 2
        return -self.df[:, None].astype(g.dtype) / 2 * (g + jnp.expm1(-g))

    def log_chance(self, g: Float[Array, " group"]) -> Float[Array, " group"]:
        kernel = self.log_kernel(g[:, None])[:, 0]
        if self.df is None:
            return kernel - math.log(2)
        small, large = (f(self.df / 2, _LARGE_SHAPE) for f in (jnp.minimum, jnp.maximum))
        plain = small * (jnp.log(small) - 1) - jax.lax.lgamma(small)
        series = jnp.log(large / (2 * math.pi)) / 2 - 1 / (12 * large) + 1 / (360 * large**3)
        return kernel + jnp.where(self.df / 2 < _LARGE_SHAPE, plain, series)

    def _stretched(self, scales: Float[Array, " r"]) -> Gaussian:
        if isinstance(self.unit, DiagonalNormal):
            return DiagonalNormal(self.unit.loc, self.unit.scale * scales)
        return SingularNormal(self.unit.loc, self.unit.factor * scales[None])


class FiniteMixture(eqx.Module):
    """Each entry has its own choice among k Gaussians, or all share one."""

    locs: Float[Array, "r k"]
    scales: Float[Array, "r k"]
    log_chances: Float[Array, "group k"]

    @property
    def n_groups(self) -> int:
        return len(self.log_chances)

    @property
    def directions(self) -> Float[Array, "r r"]:
        return jnp.eye(len(self.locs))

    @property
    def sharpest(self) -> DiagonalNormal:
        """Shifts count from the component that says most about the state."""
        return self.given(jnp.argmin(self.scales, axis=1))

    def typical(self) -> NoiseMoments:
        return NoiseMoments(jnp.zeros(len(self.locs)), self.sharpest.scale**2)

    def matched(self, moments: NoiseMoments) -> Gaussian:
        return DiagonalNormal(self.sharpest.loc + moments.shift, jnp.sqrt(moments.variance))

    def given(self, choice: Int[Array, " _"]) -> DiagonalNormal:
        return DiagonalNormal(_chosen(self.locs, choice), _chosen(self.scales, choice))

    def log_chance(self, choice: Int[Array, " group"]) -> Float[Array, " group"]:
        return _chosen(self.log_chances, choice)


def _chosen(table: Float[Array, "r k"], choice: Int[Array, " _"]) -> Float[Array, " r"]:
    return jnp.where(choice[:, None] == jnp.arange(table.shape[1])[None], table, 0).sum(axis=1)


Mixture = ScaleMixture | FiniteMixture
Piece = Gaussian | Mixture


def as_mixture(law: object) -> Piece | None:
    """The law of a flat vector, or None if it is neither Gaussian nor a known mixture of such."""
    if isinstance(law, Pullback):
        return None if law.bijector.links else as_mixture(law.law)
    if isinstance(law, Summed):
        return _finite(law.laws, jnp.stack(law.log_chances)[None])
    if (gaussian := as_gaussian(law)) is not None:
        return gaussian
    base, shape, mask = unwrap(law)
    if shape is None or mask is not None:
        return None

    def flat(value: ArrayLike, *last: int) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), (*shape, *last)).reshape(-1, *last)

    if type(base) in (dist.StudentT, dist.Cauchy, dist.Laplace):
        unit = DiagonalNormal(flat(base.loc), flat(jnp.where(base.scale < 0, jnp.nan, base.scale)))
        df = None if type(base) is dist.Laplace else flat(getattr(base, "df", 1.0))
        return ScaleMixture(unit, df)
    if type(base) is dist.MultivariateStudentT and len(shape) == 1:
        df = jnp.asarray(base.df, float).reshape(1)
        return ScaleMixture(SingularNormal(flat(base.loc), base.scale_tril), df)
    if type(base) not in (dist.MixtureSameFamily, dist.MixtureGeneral):
        return None
    mixing, k = base.mixing_distribution, base.mixture_size
    by_chances = isinstance(mixing, dist.CategoricalProbs)
    log_chances = jax.nn.log_softmax(safe_log(mixing.probs) if by_chances else mixing.logits)
    if base.event_dim == 0:
        log_chances = flat(log_chances, k)
    elif shape != base.event_shape:
        return None
    if type(base) is dist.MixtureGeneral:
        batch = shape[: len(shape) - base.event_dim]
        laws = [part.expand(batch) for part in base.component_distributions]
        return _finite(laws, log_chances.reshape(-1, k))
    if not isinstance(each := as_gaussian(base.component_distribution), DiagonalNormal):
        return None
    locs, scales = (flat(jnp.moveaxis(a, base.mixture_dim, -1), k) for a in (each.loc, each.scale))
    return FiniteMixture(locs, scales, log_chances.reshape(-1, k))


def _finite(laws: Sequence[object], log_chances: Float[Array, "group k"]) -> FiniteMixture | None:
    parts = [part for part in map(as_gaussian, laws) if isinstance(part, DiagonalNormal)]
    if len(parts) < len(laws):
        return None
    locs, scales = jax.tree.leaves(jax.tree.map(lambda *a: jnp.stack(a, -1), *parts))
    return FiniteMixture(locs.reshape(-1, len(laws)), scales.reshape(-1, len(laws)), log_chances)


def gaussian_given(pieces: Sequence[Piece], settings: Sequence[PyTree]) -> Gaussian:
    """The pieces side by side. A mixture's setting is its mixing variables, or `NoiseMoments`."""

    def settled(piece: Piece, setting: PyTree) -> Gaussian:
        if not isinstance(piece, Mixture):
            return piece
        return piece.matched(setting) if isinstance(setting, NoiseMoments) else piece.given(setting)

    return side_by_side(list(map(settled, pieces, settings)))
