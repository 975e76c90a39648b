"""Importance densities and their antithetic draws (Tanizaki, 1999, section 3)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law
from smcjax.distributions.normal import as_gaussian
from smcjax.gaussian.square_root import Belief
from smcjax.importance.mixture import standard_log_density
from smcjax.laws.densities import log_density
from smcjax.laws.draws import draw_layout
from smcjax.laws.sampling import draw
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

# The points, and the log importance density at each.
Draws = tuple[PyTree, Float[Array, " n"]]


class Scheme(NamedTuple):
    """How n draws depend on one another. A random one follows the importance density.

    With pairs, draw i + ⌈n/2⌉ mirrors draw i.
    """

    n: int
    antithetic: str | None
    lattice: bool

    @property
    def n_free(self) -> int:
        return self.n if self.antithetic is None else (self.n + 1) // 2

    def _paired(self, free: Array, mirrored: Array) -> Array:
        return free if self.antithetic is None else jnp.concatenate([free, mirrored])[: self.n]

    def _free_uniforms(self, noise: Noise, d: int) -> Float[Array, "m d"]:
        if not self.lattice:
            return noise.uniform((self.n_free, d))
        shifted = (jnp.asarray(_lattice(self.n_free, d), float) + noise.uniform((1, d))) % 1
        edge = jnp.finfo(shifted.dtype).epsneg
        return jnp.clip(shifted, edge, 1 - edge)

    def uniforms(self, noise: Noise, d: int) -> Float[Array, "n d"]:
        """(15) or (18)."""
        free = self._free_uniforms(noise, d)
        return self._paired(free, 1 - free)

    def normals(self, noise: Noise, d: int) -> Float[Array, "n d"]:
        if self.lattice:
            free = ndtri(self._free_uniforms(noise, d))
        else:
            free = noise.normal((self.n_free, d))
        return self._paired(free, -free)

    def from_two_normals(self, one: Belief, other: Belief, noise: Noise) -> Draws:
        """Flat draws from the even mixture of two Gaussians, by (16), (19) or (20)."""
        if self.lattice and self.antithetic == "across":
            # No coins: each component gets a whole lattice, and its due share of the density.
            share, coins = self.n_free / self.n, jnp.ones(self.n_free, bool)
        else:
            share, coins = 0.5, noise.substream(streams.COMPONENTS).uniform((self.n_free,)) < 0.5
        coins = self._paired(coins, ~coins if self.antithetic == "across" else coins)
        normals = self.normals(noise, len(one.mean))
        first, second = (part.mean[None] + matmul(normals, part.factor.T) for part in (one, other))
        points = jnp.where(coins[:, None], first, second)

        def log_part(part: Belief) -> Array:
            white = linalg.solve_lower(part.factor, (points - part.mean[None]).T)
            return jax.vmap(standard_log_density, 1)(white) - linalg.log_determinant(part.factor)

        return points, jnp.logaddexp(
            math.log(share) + log_part(one), math.log1p(-share) + log_part(other)
        )

    def from_law(self, law: Law, noise: Noise) -> Draws:
        """Through its normals or its quantile function; without either, independently."""
        points = self._transformed(law, noise)
        if points is None:
            points, score = draw(lambda _: law, None, self.n, noise)
        else:
            score = jnp.zeros(self.n)
        return points, jax.vmap(lambda x: log_density(law, x))(points) - score

    def _transformed(self, law: Law, noise: Noise) -> Array | None:
        if (gaussian := as_gaussian(law)) is not None:
            return jax.vmap(gaussian.from_noise)(self.normals(noise, gaussian.noise_size))
        layout = draw_layout(law)
        quantile: Callable[[Array], Array] | None = getattr(law, "icdf", None)
        if quantile is None or not jnp.issubdtype(getattr(layout, "dtype", int), jnp.floating):
            return None
        try:
            levels = self.uniforms(noise, layout.size).reshape(self.n, *layout.shape)
            return jax.vmap(quantile)(levels)
        except (NotImplementedError, ImportError):
            return None


def _lattice(n: int, d: int) -> np.ndarray:
    """Even steps in the first coordinate, and multiples of irrational numbers in the others."""
    ratio = 2.0
    for _ in range(64):
        # The root of x^d = x + 1, which for d = 2 is the golden ratio.
        ratio = (1 + ratio) ** (1 / max(d, 2))
    steps = np.append(1 / n, ratio ** -np.arange(1.0, d))
    return np.outer(np.arange(n), steps) % 1
