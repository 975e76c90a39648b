"""Whole paths around the mean of a Gaussian approximation, and the target's density on them.

A path is driven by the noises u = u* + v, where u* gives the mean path. Its deviation e from that
path is linear in v, so the antithetic partner is -e and shares every quadratic form. Densities are
taken relative to exp(-½ |v|²), which leaves a Gaussian of precision Q + C with -½ Σ eₜᵀCₜeₜ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.model import Model
from smcjax.core.status import Status
from smcjax.core.trees import derivative_of, detach
from smcjax.gaussian.chain import (
    Feedback,
    Link,
    Posterior,
    Staged,
    condition,
    each_step,
    fold_forward,
    marginals,
)
from smcjax.gaussian.mode import Landscape
from smcjax.importance.moments.existence import Curvature
from smcjax.laws.rows import Data
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise
from smcjax.twisting.twist import Twist

# In standard deviations of the approximation: beyond any draw of its own.
_FAR = 12.0


class Centre(NamedTuple):
    """The Gaussian approximation of the states, and the noises u* that give its mean."""

    landscape: Landscape
    posterior: Posterior
    curvature: Curvature
    mean: Float[Array, "time d"]
    variance: Float[Array, "time d"]
    shocks: Staged[Array]

    @staticmethod
    def of(model: Model, data: Data, twist: Twist) -> "Centre":
        landscape = Landscape(model, data)
        links = landscape.expand(landscape.prior_path()._replace(states=twist.centre)).links
        posterior = condition(links, twist.sites)
        offsets, covariance, _ = marginals(posterior)
        shocks = each_step(
            lambda feedback, previous: feedback.shift + matmul(feedback.gain, previous),
            posterior.feedback,
            Staged(jnp.zeros_like(offsets[0]), offsets[:-1]),
        )
        variance = jnp.diagonal(covariance, axis1=1, axis2=2)
        mean = twist.centre + offsets
        return Centre(landscape, posterior, twist.sites.curvature, mean, variance, shocks)

    @property
    def noise_size(self) -> int:
        return self.shocks.first.size + self.shocks.rest.size


class Paths(NamedTuple):
    """m draws, then their partners if they are antithetic. What is not used is never stored.

    Attributes:
        log_scale: the part of the target's log density that all paths share.
        log_target: the rest.
        bends: Σ eₜᵀCₜeₜ for each of the curvatures given.
        length: |v|².
    """

    log_scale: Float[Array, ""]
    log_target: Float[Array, " n"]
    bends: list[Float[Array, " m"]]
    length: Float[Array, " m"]
    shocks: Staged[Array]
    states: Float[Array, "time n d"]
    status: Status


def smoother_shocks(
    feedback: Feedback, previous: Float[Array, "m d"], normals: Float[Array, "m r"]
) -> Float[Array, "m r"]:
    """One step of the simulation smoother, less its mean."""
    return matmul(previous, feedback.gain.T) + matmul(normals, feedback.tilt.inverse_root)


def advance(
    link: Link, previous: Float[Array, "m d"], shocks: Float[Array, "m r"]
) -> Float[Array, "m d"]:
    """Move a batch of offsets through one link, leaving out its constant term."""
    return matmul(previous, link.matrix.T) + matmul(shocks, link.factor.T)


def draw_paths(
    centre: Centre,
    steer: Callable[[Any, Array, Noise], Array],
    guides: Staged,
    curvatures: list[Curvature],
    m: int,
    antithetic: bool,
    noise: Noise,
) -> Paths:
    """Run m paths forwards, with v = steer(this step's guide, previous deviations, noise)."""

    def mirrored(values: Array) -> Array:
        return jnp.concatenate([values, -values]) if antithetic else values

    def step(carry: Any, link: Link, guide: Any, mean_shock: Array, rest: Any) -> tuple[Any, Any]:
        previous, log_target, bends, length = carry
        row, mean, variance, curvatures, noise = rest
        shocks = steer(guide, previous, noise)
        deviations = advance(link, previous, shocks)
        states = mean[None] + mirrored(deviations)
        level, fit = _log_observations(centre.landscape, row, states, mean, variance)
        alive = log_target != -jnp.inf
        log_target += jnp.where(alive, fit, 0) - mirrored(matmul(shocks, mean_shock))
        bends = [
            total + (matmul(deviations, curvature) * deviations).sum(axis=1)
            for total, curvature in zip(bends, curvatures, strict=True)
        ]
        carry = (deviations, log_target, bends, length + (shocks**2).sum(axis=1))
        level -= matmul(mean_shock, mean_shock) / 2
        return carry, (shocks, (level, detach(log_target).max(), states))

    n_steps, d = centre.mean.shape
    noises = jax.vmap(noise.child)(jnp.arange(n_steps))
    rows = Staged.split((centre.landscape.data, centre.mean, centre.variance, curvatures, noises))
    zeros = jnp.zeros(m)
    start = (jnp.zeros((m, d)), mirrored(zeros), [zeros] * len(curvatures), zeros)
    (_, log_target, bends, length), (first, rest) = fold_forward(
        step, start, centre.posterior.links, guides, centre.shocks, rows
    )
    levels, peaks, states = Staged(first[1], rest[1]).join()
    shocks = Staged(first[0], rest[0])
    status = Status.of_increments(peaks)
    return Paths(levels.sum(), log_target, bends, length, shocks, states, status)


def _log_observations(
    landscape: Landscape, row: Data, states: Float[Array, "n d"], mean: Array, variance: Array
) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """log p(y | x), as its value at the mean, which saves digits, and each state's excess.

    A heavy-tailed draw can lie so far out that the model overflows. It has no weight, and is
    kept out of the derivative, where it would give 0 × ∞.
    """
    evaluate = jax.vmap(Landscape.log_observation, (None, 0, None))
    values = evaluate(*detach((landscape, states, row)))
    level = Landscape.log_observation(*detach((landscape, mean, row)))
    level = jnp.where(jnp.isfinite(level), level, 0)
    far = ((states - mean[None]) ** 2 > _FAR**2 * variance[None]).any(axis=1)
    values = jnp.where(far & jnp.isnan(values), -jnp.inf, values)
    ordinary = values > -(jnp.finfo(values.dtype).max ** 0.5)
    stand_in = detach(states[jnp.argmax(ordinary)])
    live = evaluate(landscape, jnp.where(ordinary[:, None], states, stand_in[None]), row)
    return level, values - level + derivative_of(jnp.where(ordinary, live, 0))
