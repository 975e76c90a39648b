"""A mixture of Student laws fitted to past draws, as an independence proposal.

It follows Pitt, Silva, Giordani and Kohn (2012). Three components can follow a skewed or
funnel-shaped posterior. A fourth, with heavy tails, lies over the widest part, since the mouth of a
funnel is where a chain would otherwise stick.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaln

from smcjax.core.trees import take
from smcjax.inference.arrays import Position
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.host import matmul

_N_FITTED, _N_PASSES = 3, 20
_DEGREES = np.array([20] * _N_FITTED + [4])
_WIDE_SHARE, _WIDENING = 0.15, 1.6
# How many normals a draw takes beyond one for each coordinate.
N_EXTRA = int(_DEGREES.max())


class StudentMixture(NamedTuple):
    """Each component's log weight, centre and square root of its scale matrix."""

    log_weights: Float[Array, " component"]
    means: Float[Array, "component size"]
    roots: Float[Array, "component size size"]

    @staticmethod
    def around(mean: Position, root: Float[Array, "size size"]) -> "StudentMixture":
        n = _N_FITTED + 1
        return StudentMixture(
            jnp.zeros(n) - jnp.log(n), jnp.stack([mean] * n), jnp.stack([root] * n)
        )

    def sample(self, uniform: Float[Array, ""], normals: Float[Array, " normal"]) -> Position:
        component = (jnp.cumsum(jnp.exp(self.log_weights))[:-1] < uniform).sum()
        counted = jnp.arange(N_EXTRA) < jnp.asarray(_DEGREES)[component]
        student = normals[:-N_EXTRA] / jnp.sqrt(jnp.mean(normals[-N_EXTRA:] ** 2, where=counted))
        return self.means[component] + matmul(self.roots[component], student)

    def log_density(self, points: Float[Array, "n size"]) -> Float[Array, " n"]:
        """Up to a constant."""
        return jax.nn.logsumexp(self._log_terms(points), axis=0)

    def _log_terms(self, points: Float[Array, "n size"]) -> Float[Array, "component n"]:
        size, degrees = points.shape[1], _DEGREES[: len(self.means)]
        constants = gammaln((degrees + size) / 2) - gammaln(degrees / 2)
        constants -= size / 2 * np.log(degrees)

        def term(log_weight: Array, mean: Array, root: Array, df: Array, constant: Array) -> Array:
            distances = (linalg.solve_lower(root, (points - mean[None]).T) ** 2).sum(axis=0)
            kernel = constant - (df + size) / 2 * jnp.log1p(distances / df)
            return log_weight - linalg.log_determinant(root) + kernel

        return jax.vmap(term)(*self, jnp.asarray(degrees, float), jnp.asarray(constants, float))


def fit_mixture(
    points: Float[Array, "n size"], root: Float[Array, "size size"], n_effective: Float[Array, ""]
) -> StudentMixture:
    """Match moments by responsibility, each covariance shrunk towards the overall `root`'s."""
    size = points.shape[1]
    centre, overall = points.mean(axis=0), linalg.gram(root)

    def component(shares: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        shares = shares + 1e-3
        mean = matmul(shares, points) / shares.sum()
        offsets = points - mean[None]
        own = matmul(offsets.T, shares[:, None] * offsets) / shares.sum()
        count = n_effective * shares.mean()
        trust = count / (count + size**2)
        return jnp.log(shares.mean()), mean, linalg.cholesky(trust * own + (1 - trust) * overall)

    def improve(_: Int[Array, ""], shares: Array) -> Array:
        return jax.nn.softmax(
            StudentMixture(*jax.vmap(component)(shares))._log_terms(points), axis=0
        )

    # Start from slices across the direction in which the draws are most skewed.
    white = linalg.solve_lower(root, (points - centre[None]).T)
    skew = matmul(white, (white**2).sum(axis=0))
    along = matmul(skew, white) / (jnp.linalg.norm(skew) + 1e-30)
    slices = jax.nn.softmax(-((along[None] - jnp.linspace(-1, 1, _N_FITTED)[:, None]) ** 2), axis=0)
    log_weights, means, roots = jax.vmap(component)(
        jax.lax.fori_loop(0, _N_PASSES, improve, slices)
    )
    weights = (1 - _WIDE_SHARE) * jax.nn.softmax(log_weights)
    # With several modes, the whole is wider than any of its parts.
    options = jnp.vstack([means, centre[None]]), jnp.vstack([roots, root[None]])
    middle, widest = take(options, jnp.argmax(jax.vmap(linalg.log_determinant)(options[1])))
    return StudentMixture(
        jnp.log(jnp.append(weights, _WIDE_SHARE)),
        jnp.vstack([means, middle[None]]),
        jnp.vstack([roots, _WIDENING * widest[None]]),
    )
