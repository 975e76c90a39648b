"""Gaussian approximations of smooth laws on the whole line, as proposals for those laws.

A draw is about `loc + factor @ u`, and a Gaussian twist tilts the noise u exactly. For a law like
Student's, u is a mixture of Gaussians of several scales. For any other it is standard normal, and
the draw moves part of the way to the law's `transport` of u.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from smcjax.analysis.bijectors import Bijector
from smcjax.analysis.transports import transport
from smcjax.core.model import Law
from smcjax.core.trees import detach
from smcjax.distributions.normal import (
    LOG_2PI,
    DiagonalNormal,
    Gaussian,
    SingularNormal,
    as_gaussian,
    side_by_side,
)
from smcjax.laws.classes import class_of
from smcjax.laws.densities import log_density
from smcjax.laws.draws import draw_layout, sample
from smcjax.laws.properties import all_parts
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.numerics.kernels import stored
from smcjax.runtime.numerics.linalg import diagonal

Scalar = Float[Array, ""]
# Log scales for a Student noise, as a + b δ for a spacing δ that suits its degrees of freedom. The
# mixtures of several noises multiply, so each then gets fewer.
_LOG_SCALES = {
    1: ((0, -1), (0, 0), (0, 1), (0.75, 1), (1.7, 1), (2.9, 1)),
    2: ((0, -0.6), (0, 0.6), (0.7, 0.6), (2, 0.6)),
    3: ((0, -0.2), (0.3, 1), (1.6, 1)),
    4: ((0, 0), (0.7, 1)),
    5: ((0, 0), (0.7, 1)),
}


class Pullback(eqx.Module):
    """The law of `bijector.inverse(x)`.

    Attributes:
        bounded: whether the density drops to zero somewhere in base coordinates.
    """

    law: Law
    bijector: Bijector
    bounded: bool = eqx.field(static=True, default=False)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.bijector.inverse(sample(self.law, key))

    def log_prob(self, z: Array) -> Scalar:
        x, log_jacobian = self.bijector.with_log_jacobian(z)
        return log_density(self.law, x) + log_jacobian.sum()

    @property
    def shape(self) -> tuple[int, ...]:
        known = unwrap(self.law).shape
        return draw_layout(self.law).shape if known is None else known

    def _inner_laws(self) -> list[Law]:
        return [self.law]

    def student(self) -> tuple[Gaussian, list[ArrayLike]] | None:
        """For a law like Student's, its location and scale, and each noise's degrees of freedom."""
        base, shape, _ = unwrap(self.law)
        known = class_of(base)
        if self.bijector.links or shape is None or not known.student:
            return None
        df, ratio = known.student(base)
        if known.elliptical:
            if len(shape) != 1:
                return None
            return SingularNormal(jnp.broadcast_to(base.loc, shape), base.scale_tril), [df]
        loc, scale, dfs = (
            jnp.broadcast_to(jnp.asarray(p, float), shape) for p in (base.loc, base.scale, df)
        )
        return DiagonalNormal(loc, ratio * scale), list(dfs.ravel())

    def transport(self, normals: Array) -> Array:
        return transport(self.law, self.bijector, normals)

    def rough(self) -> Gaussian:
        """A Gaussian of about the right place and width."""
        if (student := self.student()) is not None:
            return student[0]
        nodes = math.sqrt(3) * jnp.stack([jnp.full(self.shape, k) for k in (-1.0, 0.0, 1.0)])
        below, middle, above = jax.vmap(self.transport)(nodes)
        return DiagonalNormal((below + 4 * middle + above) / 6, (above - below) / math.sqrt(12))


class Stacked(eqx.Module):
    """Gaussian and `Pullback` laws side by side, as the law of one flat vector."""

    laws: tuple[Gaussian | Pullback, ...]

    def sample(self, key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, len(self.laws))
        return jnp.hstack([law.sample(k).ravel() for law, k in zip(self.laws, keys, strict=True)])

    def _inner_laws(self) -> list[Law]:
        return list(self.laws)

    def log_prob(self, z: Array) -> Scalar:
        layouts = [draw_layout(law) for law in self.laws]
        parts = jnp.split(z, np.cumsum([layout.size for layout in layouts])[:-1])
        terms = zip(self.laws, parts, layouts, strict=True)
        return sum((law.log_prob(p.reshape(a.shape)) for law, p, a in terms), jnp.zeros(()))


def pieces_of(law: Law) -> tuple[Any, ...]:
    """The independent laws that stand side by side in it."""
    return law.laws if isinstance(law, Stacked) else (law,)


def rough_gaussian(law: Law) -> Gaussian:
    """The law itself if it is Gaussian, and otherwise a Gaussian of about its place and width."""
    found = [as_gaussian(piece) or piece.rough() for piece in pieces_of(law)]
    return side_by_side(found) if isinstance(law, Stacked) else found[0]


def has_gaussian_approximation(law: Law) -> bool:
    """Whether each piece of the law can be driven by normals, with few enough heavy noises."""
    for piece in pieces_of(law):
        if isinstance(piece, Pullback) and piece.student() is None:
            if any(getattr(p, "event_shape", ()) for p in all_parts(unwrap(piece.law).base)):
                return False
            try:
                jax.eval_shape(piece.transport, jnp.zeros(piece.shape))
            except (AttributeError, ImportError, NotImplementedError, TypeError, ValueError):
                return False
    return count_heavy_noises(law) <= max(_LOG_SCALES)


def count_heavy_noises(law: Law) -> int:
    """How many of the law's noises have tails like those of Student's t."""
    students = [piece.student() for piece in pieces_of(law) if isinstance(piece, Pullback)]
    return sum(len(student[1]) for student in students if student)


def skewed_fits(law: Law) -> list[Gaussian | None]:
    """The costly part of an approximation: for each piece that is not Gaussian or Student-like."""
    skewed = [isinstance(piece, Pullback) and piece.student() is None for piece in pieces_of(law)]
    return [
        piece.rough() if own else None for piece, own in zip(pieces_of(law), skewed, strict=True)
    ]


def is_bounded(law: Law) -> bool:
    """Whether the density of any piece drops to zero somewhere in base coordinates."""
    return any(isinstance(piece, Pullback) and piece.bounded for piece in pieces_of(law))


class _ScaleMixture(NamedTuple):
    """Some entries of the noise, whose common log scale is one of `log_scales`."""

    entries: np.ndarray
    log_scales: list[Array]
    log_shares: list[Array]


class GaussianApproximation:
    """That of a Gaussian, `Pullback` or `Stacked` law, given its `skewed_fits`.

    Build it anew inside each `vmap`, so that what all particles share is worked out once.
    """

    def __init__(self, law: Law, fits: Sequence[Gaussian | None]) -> None:
        self._laws, self._stacked = pieces_of(law), isinstance(law, Stacked)
        self._gaussians, self._mixtures, self._fits = [], [], fits
        n_heavy, start = count_heavy_noises(law), 0
        for piece, fit in zip(self._laws, fits, strict=True):
            if (gaussian := fit or as_gaussian(piece)) is None:
                gaussian, dfs = piece.student()
                groups = np.split(start + np.arange(gaussian.noise_size), len(dfs))
                for entries, df in zip(groups, dfs, strict=True):
                    self._mixtures.append(_student_scales(entries, df, _LOG_SCALES[n_heavy]))
            self._gaussians.append(gaussian)
            start += gaussian.noise_size
        self.gaussian = side_by_side(self._gaussians) if self._stacked else self._gaussians[0]

    def choices(self) -> np.ndarray:
        """A row for each Gaussian in the noise's mixture, to pass to `part`."""
        options = [range(len(mixture.log_scales)) for mixture in self._mixtures]
        return np.array(list(itertools.product(*options)), np.int32)

    def part(self, choice: Array) -> tuple[Float[Array, " r"], Scalar]:
        """The log of each noise's scale in one Gaussian of the mixture, and of its share."""
        size = self.gaussian.noise_size
        log_scales, log_share = jnp.zeros(size), jnp.zeros(())
        for number, (entries, scales, shares) in enumerate(self._mixtures):
            scale, share = (
                jax.lax.select_n(choice[number], *(jnp.asarray(entry, float) for entry in options))
                for options in (scales, shares)
            )
            log_scales += jnp.where(np.isin(np.arange(size), entries), scale, 0)
            log_share += share
        return log_scales, log_share

    def place(self, noise: Float[Array, " r"], bend: Float[Array, " r"]) -> tuple[Array, Scalar]:
        """The draw for a noise, and the true log density of that noise plus r log(2π) / 2.

        Args:
            noise: the r numbers that drive the draw.
            bend: from 0 to 1, how far to go towards the transport. A sharp twist wants little.
        """
        ends = np.cumsum([gaussian.noise_size for gaussian in self._gaussians])[:-1]
        draws, total = [], jnp.zeros(())
        pieces = zip(self._laws, self._gaussians, self._fits, strict=True)
        parts = zip(jnp.split(noise, ends), jnp.split(bend, ends), strict=True)
        for (law, gaussian, fit), (u, share) in zip(pieces, parts, strict=True):
            z = gaussian.from_noise(u)
            if not isinstance(law, Pullback):
                draws.append(z)
                total -= (u**2).sum() / 2
                continue
            slopes = diagonal(gaussian.factor)
            if fit is not None:
                moved, own = jax.jvp(law.transport, (u.reshape(z.shape),), (jnp.ones_like(z),))
                z = z + share.reshape(z.shape) * (moved - z)
                slopes = slopes + share * (own.ravel() - slopes)
            z, slopes = stored(detach((z, slopes)) if law.bounded else (z, slopes))
            draws.append(z)
            total += law.log_prob(z) + (jnp.log(slopes) + LOG_2PI / 2).sum()
        return jnp.hstack([z.ravel() for z in draws]) if self._stacked else draws[0], total


def _student_scales(
    entries: np.ndarray, df: ArrayLike, table: Sequence[tuple[float, float]]
) -> _ScaleMixture:
    """A Student noise is a Gaussian whose precision is Gamma. This is the trapezoid rule for it."""
    df = jnp.asarray(df, float)
    spacing = jnp.minimum(1.1 * jax.lax.rsqrt(df), 0.7)
    nodes = jnp.stack([a + b * spacing for a, b in table])
    gaps = jnp.diff(nodes)
    widths = jnp.append(gaps[:1], gaps) + jnp.append(gaps, gaps[-1:])
    log_shares = jnp.log(widths) - df * (nodes + jnp.exp(-2 * nodes) / 2)
    return _ScaleMixture(entries, list(nodes), list(jax.nn.log_softmax(log_shares)))
