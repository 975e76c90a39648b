"""Three proposals with the mean of a Gaussian approximation: itself, a mixture, and Student's t.

The mixture's draws are shared out between its two parts in fixed numbers, and each is weighed by
the density of the mixture in just those proportions. That is unbiased, and has no more variance
than choosing a part at random for each draw.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.core.trees import all_finite, detach
from smcjax.gaussian.chain import Feedback, Link, Staged, scan_forward
from smcjax.importance.moments.clipping import clip_relative
from smcjax.importance.moments.existence import Curvature, stays_definite, with_curvature
from smcjax.importance.moments.paths import (
    Approximation,
    Paths,
    advance,
    draw_paths,
    smoother_shocks,
)
from smcjax.runtime.compile.memory import check_memory
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.random.noise import Noise


class Draws(NamedTuple):
    """Paths, and the proposal's log density at each pair. The first `n_heavy` are a stratum.

    Attributes:
        meets_condition: whether the heavy part, as it was built, meets the moment condition.
    """

    paths: Paths
    log_proposal: Float[Array, " m"]
    n_heavy: int = 0
    meets_condition: Bool[Array, ""] | bool = False


def _scaled(approx: Approximation, scale: Array, antithetic: bool, noise: Noise) -> Paths:
    def draw_shocks(feedback: Feedback, previous: Array, noise: Noise) -> Array:
        normals = noise.normal((len(scale), len(feedback.shift)))
        return smoother_shocks(feedback, previous, scale[:, None] * normals)

    inputs, curvatures = approx.posterior.feedback, [approx.curvature]
    return draw_paths(approx, draw_shocks, inputs, curvatures, len(scale), antithetic, noise)


def draw_plain(approx: Approximation, m: int, antithetic: bool, noise: Noise) -> Draws:
    """Draw m paths, or m pairs, from the Gaussian approximation with no heavy part."""
    paths = _scaled(approx, jnp.ones(m), antithetic, noise)
    return Draws(paths, approx.posterior.log_determinant() - paths.forms[0] / 2)


def draw_student(approx: Approximation, df: float, m: int, antithetic: bool, noise: Noise) -> Draws:
    """The multivariate t whose scale matrix is the approximation's covariance."""
    scale = jnp.sqrt(df / jax.random.chisquare(noise.key(), df, (m,), float))
    paths = _scaled(approx, scale, antithetic, noise)
    half = approx.noise_size / 2
    constant = math.lgamma(df / 2 + half) - math.lgamma(df / 2) - half * math.log(df / 2)
    kernel = -(df / 2 + half) * jnp.log1p((paths.forms[0] + paths.squared_norm) / df)
    density = approx.posterior.log_determinant() + constant + kernel + paths.squared_norm / 2
    # Under the linear bound the target has Gaussian tails, so these weights are bounded.
    return Draws(paths, density, meets_condition=True)


def _mixed(
    approx: Approximation, paths: Paths, log_heavy: Array, n_heavy: int, met: Array
) -> Draws:
    share = n_heavy / len(log_heavy)
    if share == 1:
        return Draws(paths, log_heavy, meets_condition=met)
    log_light = approx.posterior.log_determinant() - paths.forms[0] / 2
    density = jnp.logaddexp(math.log(share) + log_heavy, math.log1p(-share) + log_light)
    return Draws(paths, density, n_heavy, met)


def draw_chain_mixture(
    approx: Approximation,
    moments: float,
    repaired: Curvature,
    n_heavy: int,
    m: int,
    antithetic: bool,
    noise: Noise,
) -> Draws:
    """The heavy part is the chain with repaired sites."""
    heavy = with_curvature(approx.posterior.links, repaired)

    def draw_shocks(own: tuple[Feedback, Feedback], previous: Array, noise: Noise) -> Array:
        normals = noise.normal((m, len(own[0].shift)))
        wide, narrow = (smoother_shocks(feedback, previous, normals) for feedback in own)
        return jnp.where(jnp.arange(m)[:, None] < n_heavy, wide, narrow)

    inputs = Staged(*zip(heavy.feedback, approx.posterior.feedback, strict=True))
    paths = draw_paths(
        approx, draw_shocks, inputs, [approx.curvature, repaired], m, antithetic, noise
    )
    met = stays_definite(approx.posterior.links, (moments - 1) * repaired)
    return _mixed(approx, paths, heavy.log_determinant() - paths.forms[1] / 2, n_heavy, met)


def draw_dense_mixture(
    approx: Approximation, moments: float, n_heavy: int, m: int, antithetic: bool, noise: Noise
) -> Draws:
    """The heavy part has the dense precision of all the noise, with its eigenvalues clipped."""
    size = approx.noise_size
    check_memory(
        8 * size * (4 * size + approx.mean.size + 2 * m),
        f"Clipping the eigenvalues of a matrix of {size:,} rows",
        "Leave `repair` at its default.",
    )
    root = _clipped_root(_noise_precision(approx), moments)
    inverse = linalg.solve_lower(root, jnp.eye(size))
    wide = matmul(noise.normal((n_heavy, size)), inverse)

    def draw_shocks(own: tuple[Array, Feedback], previous: Array, noise: Noise) -> Array:
        wide, feedback = own
        narrow = smoother_shocks(feedback, previous, noise.normal((m, len(feedback.shift))))
        return jnp.concatenate([wide, narrow[n_heavy:]])

    inputs = Staged(*zip(_by_step(approx, wide), approx.posterior.feedback, strict=True))
    paths = draw_paths(approx, draw_shocks, inputs, [approx.curvature], m, antithetic, noise)
    shocks = jnp.hstack([paths.shocks.first, paths.shocks.rest.swapaxes(0, 1).reshape(m, -1)])
    form = (matmul(shocks, root) ** 2).sum(axis=1) - paths.squared_norm
    slack = moments * jnp.eye(size) - (moments - 1) * linalg.gram(detach(root))
    met = all_finite(linalg.cholesky(slack))
    return _mixed(approx, paths, linalg.log_determinant(root) - form / 2, n_heavy, met)


def _by_step(approx: Approximation, shocks: Float[Array, "m size"]) -> Staged[Array]:
    first, rest = jnp.split(shocks, [approx.shocks.first.size], axis=1)
    return Staged(first, rest.reshape(len(shocks), *approx.shocks.rest.shape).swapaxes(0, 1))


def _noise_precision(approx: Approximation) -> Float[Array, "size size"]:
    """I + Σ BₜᵀCₜBₜ, where Bₜ takes all the noise to the state at t."""

    def step(previous: Array, link: Link, shocks: Array) -> tuple[Array, Array]:
        loading = advance(link, previous, shocks)
        return loading, loading

    identity = jnp.eye(approx.noise_size)
    start = jnp.zeros((len(identity), approx.mean.shape[1]))
    loadings = scan_forward(step, start, approx.posterior.links, _by_step(approx, identity)).join()
    weighted = jax.vmap(matmul)(loadings, approx.curvature)
    left, right = (part.swapaxes(0, 1).reshape(len(identity), -1) for part in (weighted, loadings))
    return identity + linalg.symmetrise(matmul(left, right.T))


def _clipped_root(precision: Float[Array, "n n"], moments: float) -> Float[Array, "n n"]:
    # Beside very sharp observations, rounding can turn a small eigenvalue negative. The prior's
    # precision then stands in: it always meets the condition.
    clipped = clip_relative(precision, moments)
    proper = all_finite(linalg.cholesky(detach(clipped)))
    return linalg.cholesky(jnp.where(proper, clipped, jnp.eye(len(clipped))))
