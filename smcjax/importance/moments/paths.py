"""Whole paths around the mean of a Gaussian approximation, and the target's density on them.

A path is driven by the noises u = u* + v, where u* gives the mean path. Its deviation e from that
path is linear in v, so the antithetic partner is -e and shares every quadratic form. Densities are
taken relative to exp(-½ |v|²), which leaves a Gaussian of precision Q + C with -½ Σ eₜᵀCₜeₜ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.model import Model
from smcjax.core.status import Status
from smcjax.core.trees import derivative_of, detach
from smcjax.gaussian.chain import (
    Feedback,
    Item,
    Link,
    Posterior,
    Staged,
    condition,
    each_step,
    fold_forward,
    marginals,
)
from smcjax.gaussian.mode import LogJoint
from smcjax.importance.moments.existence import Curvature
from smcjax.laws.rows import Data
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.twist import Twist

# In standard deviations of the approximation: beyond any draw of its own.
_FAR = 12.0


class Approximation(NamedTuple):
    """The Gaussian approximation of the states, and the noises u* that give its mean."""

    log_joint: LogJoint
    posterior: Posterior
    curvature: Curvature
    mean: Float[Array, "time d"]
    variance: Float[Array, "time d"]
    shocks: Staged[Array]

    @staticmethod
    def of(model: Model, data: Data, twist: Twist) -> "Approximation":
        log_joint = LogJoint(model, data)
        links = log_joint.expand(log_joint.prior_path()._replace(states=twist.centre)).links
        posterior = condition(links, twist.sites)
        offsets, covariance, _ = marginals(posterior)
        shocks = each_step(
            lambda feedback, previous: feedback.shift + matmul(feedback.gain, previous),
            posterior.feedback,
            Staged(jnp.zeros_like(offsets[0]), offsets[:-1]),
        )
        variance = jnp.diagonal(covariance, axis1=1, axis2=2)
        mean = twist.centre + offsets
        return Approximation(log_joint, posterior, twist.sites.curvature, mean, variance, shocks)

    @property
    def noise_size(self) -> int:
        return self.shocks.first.size + self.shocks.rest.size


class Paths(NamedTuple):
    """m draws, then their partners if they are antithetic. What is not used is never stored.

    Attributes:
        log_scale: the part of the target's log density that all paths share.
        log_target: the rest.
        forms: Σ eₜᵀCₜeₜ for each of the curvatures given.
        squared_norm: |v|².
    """

    log_scale: Float[Array, ""]
    log_target: Float[Array, " n"]
    forms: list[Float[Array, " m"]]
    squared_norm: Float[Array, " m"]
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
    approx: Approximation,
    draw_shocks: Callable[[Item, Array, Noise], Array],
    inputs: Staged[Item],
    curvatures: list[Curvature],
    m: int,
    antithetic: bool,
    noise: Noise,
) -> Paths:
    """Run m paths forwards, with v = draw_shocks(this step's input, previous deviations, noise)."""

    def mirrored(values: Array) -> Array:
        return jnp.concatenate([values, -values]) if antithetic else values

    def step(carry: tuple, link: Link, own: Item, mean_shock: Array, rest: tuple) -> tuple:
        previous, log_target, forms, squared_norm = carry
        row, mean, variance, curvatures, noise = rest
        shocks = draw_shocks(own, previous, noise)
        deviations = advance(link, previous, shocks)
        states = mean[None] + mirrored(deviations)
        level, fit = _log_observations(approx.log_joint, row, states, mean, variance)
        alive = log_target != -jnp.inf
        log_target += jnp.where(alive, fit, 0) - mirrored(matmul(shocks, mean_shock))
        forms = [
            total + (matmul(deviations, curvature) * deviations).sum(axis=1)
            for total, curvature in zip(forms, curvatures, strict=True)
        ]
        carry = (deviations, log_target, forms, squared_norm + (shocks**2).sum(axis=1))
        level -= matmul(mean_shock, mean_shock) / 2
        return carry, (shocks, (level, detach(log_target).max(), states))

    n_steps, d = approx.mean.shape
    noises = jax.vmap(noise.child)(jnp.arange(n_steps))
    rows = Staged.split((approx.log_joint.data, approx.mean, approx.variance, curvatures, noises))
    zeros = jnp.zeros(m)
    start = (jnp.zeros((m, d)), mirrored(zeros), [zeros] * len(curvatures), zeros)
    (_, log_target, forms, squared_norm), (first, rest) = fold_forward(
        step, start, approx.posterior.links, inputs, approx.shocks, rows
    )
    levels, peaks, states = Staged(first[1], rest[1]).join()
    shocks = Staged(first[0], rest[0])
    status = Status.of_increments(peaks)
    return Paths(levels.sum(), log_target, forms, squared_norm, shocks, states, status)


def _log_observations(
    log_joint: LogJoint, row: Data, states: Float[Array, "n d"], mean: Array, variance: Array
) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """log p(y | x), as its value at the mean, which saves digits, and each state's excess.

    A heavy-tailed draw can lie so far out that the model overflows. It has no weight, and is
    kept out of the derivative, where it would give 0 × ∞.
    """
    evaluate = jax.vmap(LogJoint.log_observation, (None, 0, None))
    values = evaluate(*detach((log_joint, states, row)))
    level = LogJoint.log_observation(*detach((log_joint, mean, row)))
    level = jnp.where(jnp.isfinite(level), level, 0)
    far = ((states - mean[None]) ** 2 > _FAR**2 * variance[None]).any(axis=1)
    values = jnp.where(far & jnp.isnan(values), -jnp.inf, values)
    ordinary = values > -(jnp.finfo(values.dtype).max ** 0.5)
    stand_in = detach(states[jnp.argmax(ordinary)])
    live = evaluate(log_joint, jnp.where(ordinary[:, None], states, stand_in[None]), row)
    return level, values - level + derivative_of(jnp.where(ordinary, live, 0))
