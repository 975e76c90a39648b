"""Three proposals with the mean of a Gaussian approximation: itself, a mixture, and Student's t.

The mixture's draws are shared out between its two parts in fixed numbers, and each is weighed by
the density of the mixture in just those proportions. That is unbiased, and has no more variance
than choosing a part at random for each draw.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.trees import all_finite, detach
from smcjax.gaussian.chain import Feedback, Link, Staged, scan_forward
from smcjax.importance.moments.clipping import clip_relative
from smcjax.importance.moments.existence import Curvature, stays_definite, with_curvature
from smcjax.importance.moments.paths import Centre, Paths, advance, draw_paths, smoother_shocks
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul
from smcjax.runtime.memory import check_memory
from smcjax.runtime.noise import Noise


class Draws(NamedTuple):
    """Paths, and the proposal's log density at each pair. The first `n_heavy` are a stratum.

    Attributes:
        meets_condition: whether the heavy part, as it was built, meets the moment condition.
    """

    paths: Paths
    log_proposal: Float[Array, " m"]
    n_heavy: int = 0
    meets_condition: Any = False


def _normals(noise: Noise, m: int, feedback: Feedback) -> Float[Array, "m r"]:
    return noise.normal((m, len(feedback.shift)))


def _stretched(centre: Centre, stretch: Array, antithetic: bool, noise: Noise) -> Paths:
    def steer(feedback: Feedback, previous: Array, noise: Noise) -> Array:
        normals = _normals(noise, len(stretch), feedback)
        return smoother_shocks(feedback, previous, stretch[:, None] * normals)

    guides, curvatures = centre.posterior.feedback, [centre.curvature]
    return draw_paths(centre, steer, guides, curvatures, len(stretch), antithetic, noise)


def draw_plain(centre: Centre, m: int, antithetic: bool, noise: Noise) -> Draws:
    """Draw m paths, or m pairs, from the Gaussian approximation with no heavy part."""
    paths = _stretched(centre, jnp.ones(m), antithetic, noise)
    return Draws(paths, centre.posterior.log_determinant() - paths.bends[0] / 2)


def draw_student(centre: Centre, df: float, m: int, antithetic: bool, noise: Noise) -> Draws:
    """The multivariate t whose scale matrix is the approximation's covariance."""
    stretch = jnp.sqrt(df / jax.random.chisquare(noise.key(), df, (m,), float))
    paths = _stretched(centre, stretch, antithetic, noise)
    half = centre.noise_size / 2
    constant = math.lgamma(df / 2 + half) - math.lgamma(df / 2) - half * math.log(df / 2)
    kernel = -(df / 2 + half) * jnp.log1p((paths.bends[0] + paths.length) / df)
    density = centre.posterior.log_determinant() + constant + kernel + paths.length / 2
    # Under the linear bound the target has Gaussian tails, so these weights are bounded.
    return Draws(paths, density, meets_condition=True)


def _mixed(centre: Centre, paths: Paths, log_heavy: Array, n_heavy: int, met: Array) -> Draws:
    share = n_heavy / len(log_heavy)
    if share == 1:
        return Draws(paths, log_heavy, meets_condition=met)
    log_light = centre.posterior.log_determinant() - paths.bends[0] / 2
    density = jnp.logaddexp(math.log(share) + log_heavy, math.log1p(-share) + log_light)
    return Draws(paths, density, n_heavy, met)


def draw_chain_mixture(
    centre: Centre,
    moments: float,
    repaired: Curvature,
    n_heavy: int,
    m: int,
    antithetic: bool,
    noise: Noise,
) -> Draws:
    """The heavy part is the chain with repaired sites."""
    heavy = with_curvature(centre.posterior.links, repaired)

    def steer(guide: tuple[Feedback, Feedback], previous: Array, noise: Noise) -> Array:
        normals = _normals(noise, m, guide[0])
        wide, narrow = (smoother_shocks(feedback, previous, normals) for feedback in guide)
        return jnp.where(jnp.arange(m)[:, None] < n_heavy, wide, narrow)

    guides = Staged(*zip(heavy.feedback, centre.posterior.feedback, strict=True))
    paths = draw_paths(centre, steer, guides, [centre.curvature, repaired], m, antithetic, noise)
    met = stays_definite(centre.posterior.links, (moments - 1) * repaired)
    return _mixed(centre, paths, heavy.log_determinant() - paths.bends[1] / 2, n_heavy, met)


def draw_dense_mixture(
    centre: Centre, moments: float, n_heavy: int, m: int, antithetic: bool, noise: Noise
) -> Draws:
    """The heavy part has the dense precision of all the noise, with its eigenvalues clipped."""
    size = centre.noise_size
    check_memory(
        8 * size * (4 * size + centre.mean.size + 2 * m),
        f"Clipping the eigenvalues of a matrix of {size:,} rows",
        "Leave `repair` at its default.",
    )
    root = _clipped_root(_noise_precision(centre), moments)
    inverse = linalg.solve_lower(root, jnp.eye(size))
    wide = matmul(noise.normal((n_heavy, size)), inverse)

    def steer(guide: tuple[Array, Feedback], previous: Array, noise: Noise) -> Array:
        wide, feedback = guide
        narrow = smoother_shocks(feedback, previous, _normals(noise, m, feedback))
        return jnp.concatenate([wide, narrow[n_heavy:]])

    guides = Staged(*zip(_by_step(centre, wide), centre.posterior.feedback, strict=True))
    paths = draw_paths(centre, steer, guides, [centre.curvature], m, antithetic, noise)
    shocks = jnp.hstack([paths.shocks.first, paths.shocks.rest.swapaxes(0, 1).reshape(m, -1)])
    bend = (matmul(shocks, root) ** 2).sum(axis=1) - paths.length
    slack = moments * jnp.eye(size) - (moments - 1) * linalg.gram(detach(root))
    met = all_finite(linalg.cholesky(slack))
    return _mixed(centre, paths, linalg.log_determinant(root) - bend / 2, n_heavy, met)


def _by_step(centre: Centre, shocks: Float[Array, "m size"]) -> Staged[Array]:
    first, rest = jnp.split(shocks, [centre.shocks.first.size], axis=1)
    return Staged(first, rest.reshape(len(shocks), *centre.shocks.rest.shape).swapaxes(0, 1))


def _noise_precision(centre: Centre) -> Float[Array, "size size"]:
    """I + Σ BₜᵀCₜBₜ, where Bₜ takes all the noise to the state at t."""

    def step(previous: Array, link: Link, shocks: Array) -> tuple[Any, Any]:
        return (advance(link, previous, shocks),) * 2

    identity = jnp.eye(centre.noise_size)
    start = jnp.zeros((len(identity), centre.mean.shape[1]))
    loadings = scan_forward(step, start, centre.posterior.links, _by_step(centre, identity)).join()
    bent = jax.vmap(matmul)(loadings, centre.curvature)
    left, right = (part.swapaxes(0, 1).reshape(len(identity), -1) for part in (bent, loadings))
    return identity + linalg.symmetrise(matmul(left, right.T))


def _clipped_root(precision: Float[Array, "n n"], moments: float) -> Float[Array, "n n"]:
    # Beside very sharp observations, rounding can turn a small eigenvalue negative. The prior's
    # precision then stands in: it always meets the condition.
    clipped = clip_relative(precision, moments)
    proper = all_finite(linalg.cholesky(detach(clipped)))
    return linalg.cholesky(jnp.where(proper, clipped, jnp.eye(len(clipped))))
