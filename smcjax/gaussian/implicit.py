"""The derivative of the posterior mode, by the implicit function theorem.

At the mode the gradient of the Lagrangian vanishes. A change of the parameters upsets that, and one
solve with the Hessian that the chain has factored restores it. No search is differentiated.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.trees import append, prepend
from smcjax.gaussian.chain import (
    Feedback,
    Link,
    Posterior,
    Staged,
    each_step,
    recondition,
    scan_forward,
)
from smcjax.gaussian.mode import LogJoint, Path
from smcjax.gaussian.quadratic import Quadratic, Vector
from smcjax.laws.rows import Data
from smcjax.runtime.numerics.linalg import matmul


@eqx.filter_custom_jvp
def as_mode(log_joint: LogJoint, mode: Path) -> Path:
    """A mode that is a constant, with its derivatives of all orders. The noise must be constant."""
    return mode


@as_mode.def_jvp
def _derivative(
    primals: tuple[LogJoint, Path], tangents: tuple[LogJoint, Path]
) -> tuple[Path, Path]:
    log_joint, mode = primals[0], as_mode(*primals)
    if not jax.tree.leaves(tangents[0]):
        return mode, jax.tree.map(jnp.zeros_like, mode)
    changes = eqx.filter_jvp(
        lambda own: _lagrangian_gradient(own, mode), (log_joint,), tangents[:1]
    )
    zeros = jax.tree.map(jnp.zeros_like, changes[0])
    given = jax.tree.map(lambda zero, change: zero if change is None else change, zeros, changes[1])
    return mode, _restored(log_joint.expand(mode).posterior(), *given)


def _lagrangian_gradient(log_joint: LogJoint, mode: Path) -> Path:
    """In the states, the noises and the costate, without the terms that no parameter reaches."""

    def move(previous: Vector, shock: Array, costate: Vector, row: Data) -> tuple[Array, ...]:
        moved, pull = jax.vjp(lambda x, u: log_joint.advance(x, u, row.step), previous, shock)
        return row.without_padding((*pull(costate), moved))

    data, (states, shocks, costate) = log_joint.data, mode
    pulls, of_shocks, moved = jax.vmap(move)(states[:-1], shocks.rest, costate[1:], data[1:])
    first, pull = jax.vjp(lambda u: log_joint.start().from_noise(u).ravel(), shocks.first)
    slopes = jax.vmap(jax.grad(log_joint.log_observation))(states, data)
    slopes += append(pulls, jnp.zeros_like(first))
    return Path(slopes, Staged(pull(costate[0])[0], of_shocks), prepend(first, moved))


def _restored(
    posterior: Posterior,
    slopes: Float[Array, "time d"],
    pushes: Staged[Array],
    gaps: Float[Array, "time d"],
) -> Path:
    """The mode of the same chain with other slopes, means of the noise, and offsets."""

    def offset(link: Link, push: Array, gap: Vector) -> Vector:
        return gap + matmul(link.factor, push)

    def step(
        previous: Vector, link: Link, feedback: Feedback
    ) -> tuple[Vector, tuple[Array, Array]]:
        shock = feedback.shift + matmul(feedback.gain, previous)
        state = link.apply(previous, shock)
        return state, (state, shock)

    offsets = each_step(offset, posterior.links, pushes, Staged.split(gaps))
    links, feedback, psi = recondition(posterior, offsets, slopes)
    first, rest = scan_forward(step, jnp.zeros(gaps.shape[1]), links, feedback)
    states, shocks = prepend(first[0], rest[0]), Staged(first[1], rest[1])
    return Path(
        states, jax.tree.map(jnp.add, shocks, pushes), jax.vmap(Quadratic.gradient)(psi, states)
    )
