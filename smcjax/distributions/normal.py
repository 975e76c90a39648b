"""Gaussian laws in one form, `loc + factor @ noise`, whichever class the model used."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from smcjax.laws.classes import class_of
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.numerics import linalg

LOG_2PI = math.log(2 * math.pi)


class SingularNormal(eqx.Module):
    """The law of `loc + factor @ noise` for standard normal noise; `factor` has any rank.

    Use it for a Gaussian whose covariance, `factor @ factor.T`, may be singular, as when some
    components of the state move without noise. Its `log_prob` is the density on the subspace that
    the law lives on, and -inf off it.

    Args:
        loc: the mean, which is a vector of length d or a scalar.
        factor: a (d, r) matrix. A vector stands for one column, or for one row if `loc` is a
            scalar.

    Example:
        >>> import smcjax as sj
        >>> law = sj.SingularNormal([0.0, 0.0], [[1.0], [2.0]])  # one noise moves both entries
        >>> law.covariance_matrix.tolist()
        [[1.0, 2.0], [2.0, 4.0]]
    """

    loc: Float[Array, "*d"]
    factor: Float[Array, "d r"]

    def __init__(self, loc: ArrayLike, factor: ArrayLike) -> None:
        loc, factor = jnp.asarray(loc, dtype=float), jnp.asarray(factor, dtype=float)
        if loc.ndim == 0 and factor.ndim == 2 and len(factor) > 1:
            loc = jnp.broadcast_to(loc, factor.shape[:1])
        self.loc = loc
        self.factor = (
            factor if factor.ndim == 2 else factor.reshape((-1, 1) if loc.ndim else (1, -1))
        )
        if factor.ndim > 2 or len(self.factor) != loc.size:
            raise ValueError(
                f"SingularNormal needs one row of `factor` for each entry of `loc`, got shapes "
                f"{factor.shape} and {loc.shape}."
            )

    @property
    def mean(self) -> Float[Array, "*d"]:
        return self.loc

    @property
    def variance(self) -> Float[Array, "*d"]:
        return (self.factor**2).sum(axis=1).reshape(self.loc.shape)

    @property
    def covariance_matrix(self) -> Float[Array, "d d"]:
        return linalg.gram(self.factor)

    @property
    def noise_size(self) -> int:
        return self.factor.shape[1]

    def from_noise(self, noise: Float[Array, " r"]) -> Float[Array, "*d"]:
        return self.loc + linalg.matmul(self.factor, noise).reshape(self.loc.shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        noise = jax.random.normal(key, (math.prod(sample_shape), self.noise_size))
        return jax.vmap(self.from_noise)(noise).reshape((*sample_shape, *self.loc.shape))

    def log_prob(self, value: ArrayLike) -> Float[Array, ""]:
        """The density on the subspace that the law lives on, and -inf off it."""
        return self.marginal_log_prob(jnp.asarray(value), jnp.ones(self.loc.shape, dtype=bool))

    def marginal_log_prob(
        self, value: Float[Array, "*d"], observed: Bool[Array, "*d"]
    ) -> Float[Array, ""]:
        """The log density of the observed components."""
        factor = jnp.where(observed.reshape(-1, 1), self.factor, 0)
        residual = jnp.where(observed, value - self.loc, 0).ravel()
        lower, _ = linalg.triangularise(factor)
        eps = jnp.finfo(lower.dtype).eps
        rounding = linalg.diagonal(lower) ** 2 <= (8 * eps) ** 2 * (factor**2).sum(axis=1)
        lower = jnp.where(rounding[None], 0, lower)
        solvable, null = linalg.fill_null_pivots(lower)
        # Multiplying by the inverse lets particles share the solve.
        white = linalg.matmul(linalg.solve_lower(solvable, jnp.eye(len(lower))), residual)
        slack = 64 * eps * (jnp.abs(value) + jnp.abs(self.loc)).sum()
        terms = jnp.where(null, jnp.where(jnp.abs(white) > slack, jnp.inf, 0), white**2 + LOG_2PI)
        volume, _ = linalg.triangularise(lower.T)
        return -terms.sum() / 2 - linalg.log_determinant(linalg.fill_null_pivots(volume)[0])


def flat_scale() -> float:
    """A standard deviation beside which no data can be told from a flat prior's, to rounding."""
    return 2.0 ** (128 if jnp.result_type(float) == jnp.float64 else 36)


class Diffuse(SingularNormal):
    """An initial law that says nothing about some entries of the state: their prior is flat.

    The likelihood is the integral over those entries, as in Durbin and Koopman (2012, section
    7.2.2) but without log(2π)/2 for each. `simulate` starts them at `loc`.

    Args:
        loc: a scalar or a vector. In a flat entry it is only where a search for the mode begins.
        where: which entries are flat, as booleans that are not traced; by default all.
        factor: a (d, r) matrix. The other entries are `loc + factor @ noise`; by default `loc`.

    Example:
        >>> import smcjax as sj
        >>> law = sj.Diffuse([0.0, 0.0], where=[True, False], factor=[[0.0], [0.5]])
        >>> print(law.variance[0] > 1e12, law.variance[1])
        True 0.25
    """

    # Which columns of `factor` stand for a flat entry. They are `flat_scale()` long.
    flat: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, loc: ArrayLike = 0.0, *, where: Any = True, factor: Any = None) -> None:
        self.loc = jnp.asarray(loc, float)
        chosen = np.asarray(where, bool)
        if self.loc.ndim > 1 or chosen.shape not in ((), self.loc.shape):
            raise ValueError(
                f"Diffuse needs a scalar or vector `loc`, and one `where` for each entry; got "
                f"shapes {self.loc.shape} and {chosen.shape}."
            )
        axes = np.eye(self.loc.size)[:, np.broadcast_to(chosen, self.loc.shape).ravel()]
        rest = (
            np.zeros((len(axes), int(not axes.size)))
            if factor is None
            else SingularNormal(loc, factor).factor
        )
        self.factor = jnp.hstack([jnp.asarray(part, float) for part in (flat_scale() * axes, rest)])
        self.flat = (True,) * axes.shape[1] + (False,) * rest.shape[1]

    @property
    def directions(self) -> Float[Array, "d q"]:
        return self.factor[:, np.flatnonzero(self.flat)] / flat_scale()

    @property
    def proper_factor(self) -> Float[Array, "d r"]:
        return self.factor[:, np.flatnonzero(np.logical_not(self.flat))]

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        factor = jnp.where(np.array(self.flat)[None], 0, self.factor)
        return SingularNormal(self.loc, factor).sample(key, sample_shape)


class _DiffuseBlocks(Diffuse):
    """Independent Gaussians, of which some are diffuse."""

    def __init__(self, joined: SingularNormal, flat: tuple[bool, ...]) -> None:
        self.loc, self.factor, self.flat = joined.loc, joined.factor, flat


class DiagonalNormal(eqx.Module):
    """Independent Gaussian components, kept apart so that a draw needs no matrix."""

    loc: Float[Array, "*d"]
    scale: Float[Array, "*d"]

    @property
    def factor(self) -> Float[Array, "d d"]:
        return jnp.eye(self.noise_size) * self.scale.reshape(1, -1)

    @property
    def noise_size(self) -> int:
        return self.loc.size

    def from_noise(self, noise: Float[Array, " d"]) -> Float[Array, "*d"]:
        return self.loc + self.scale * noise.reshape(self.loc.shape)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*d"]:
        return self.from_noise(jax.random.normal(key, (self.noise_size,)))

    def log_prob(self, value: ArrayLike) -> Float[Array, ""]:
        return SingularNormal(self.loc.ravel(), self.factor).log_prob(jnp.ravel(value))


Gaussian = SingularNormal | DiagonalNormal


def as_gaussian(law: object) -> Gaussian | None:
    """The law as `loc + factor @ noise`, or None if it is not known to be Gaussian."""
    if isinstance(law, SingularNormal | DiagonalNormal):
        return law
    base, shape, mask = unwrap(law)
    if shape is None or mask is not None:
        return None
    known = class_of(base)
    if known.gaussian and not known.elliptical:
        loc, scale = (
            jnp.broadcast_to(jnp.asarray(p, float), shape) for p in (base.loc, base.scale)
        )
        return DiagonalNormal(loc, jnp.where(scale < 0, jnp.nan, scale))
    if type(base) is dist.Delta and len(shape) < 2 and eqx.is_inexact_array(jnp.asarray(base.v)):
        return DiagonalNormal(jnp.broadcast_to(jnp.asarray(base.v, float), shape), jnp.zeros(shape))
    if known.gaussian and len(shape) == 1:
        return SingularNormal(jnp.broadcast_to(base.loc, shape), base.scale_tril)
    return None


def side_by_side(gaussians: Sequence[Gaussian]) -> Gaussian:
    """Independent Gaussians, as the law of one flat vector."""
    loc = jnp.concatenate([gaussian.loc.ravel() for gaussian in gaussians])
    if all(isinstance(gaussian, DiagonalNormal) for gaussian in gaussians):
        return DiagonalNormal(loc, jnp.concatenate([g.scale.ravel() for g in gaussians]))  # type: ignore[union-attr]
    joined = SingularNormal(loc, block_diag(*(gaussian.factor for gaussian in gaussians)))
    flat = sum((getattr(g, "flat", (False,) * g.noise_size) for g in gaussians), ())
    return _DiffuseBlocks(joined, flat) if any(flat) else joined
