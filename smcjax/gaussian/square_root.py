"""The square-root Kalman recursions.

A state is `mean + factor @ z` with z standard normal. Prediction and update each rotate the
normals at hand into new ones. The smoother undoes those rotations, so nothing is ever inverted
but the innovation's factor: singular noise and a variance of 1e12 need no special case.

With a diffuse start, z is followed by the q flat entries δ, and `factor` has a column for each.
The recursions run given δ, and return what they learn about it as `DiffuseInformation`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law
from smcjax.core.trees import Tree, append, take
from smcjax.distributions.normal import LOG_2PI, Diffuse
from smcjax.gaussian.diffuse_information import DiffuseInformation, Resolved
from smcjax.laws.moments import expanded_moments
from smcjax.laws.rows import Data
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.random.noise import Noise


class Belief(NamedTuple):
    """A Gaussian law of the state, as its mean and a square root of its covariance."""

    mean: Float[Array, "*time d"]
    factor: Float[Array, "*time d d+q"]


class Linearised(NamedTuple):
    """A variable as `mean + slope @ z + noise @ e`, for the z of a belief and fresh normals e."""

    mean: Float[Array, " p"]
    slope: Float[Array, "p d"]
    noise: Float[Array, "p r"]


class BackwardKernel(NamedTuple):
    """The law of the earlier z given the later one: `shift + gain @ z + spread @ e`."""

    shift: Float[Array, "*time d"]
    gain: Float[Array, "*time d d"]
    spread: Float[Array, "*time d m"]

    def identity(self) -> "BackwardKernel":
        """One of this shape for a step in which nothing happens."""
        return BackwardKernel(
            jnp.zeros_like(self.shift), jnp.eye(len(self.gain)), jnp.zeros_like(self.spread)
        )

    def after(self, later: "BackwardKernel") -> "BackwardKernel":
        spread = jnp.hstack([matmul(self.gain, later.spread), self.spread])
        return BackwardKernel(
            self.shift + matmul(self.gain, later.shift), matmul(self.gain, later.gain), spread
        )


def opening(law: Law) -> Linearised:
    """An initial law, as if it followed an earlier belief."""
    mean, noise = expanded_moments(law)
    slope = jnp.zeros((len(mean), len(mean)))
    if isinstance(law, Diffuse):
        return Linearised(mean, jnp.hstack([slope, law.directions]), law.proper_factor)
    return Linearised(mean, slope, noise)


def _unexplained(basis: Float[Array, "n m"], d: int) -> Float[Array, "d m"]:
    return jnp.eye(d, basis.shape[1]) - matmul(basis[:, :d].T, basis)


def predict(state: Linearised) -> tuple[Belief, BackwardKernel]:
    """The belief that a linearised transition gives, and the backward kernel for a smoother."""
    d = len(state.mean)
    factor, basis = linalg.triangularise(jnp.hstack([state.slope[:, :d], state.noise]))
    kernel = BackwardKernel(jnp.zeros(d), basis[:, :d].T, _unexplained(basis, d))
    if flat := state.slope.shape[1] - d:
        factor, kernel = (
            jnp.hstack([factor, state.slope[:, d:]]),
            _with_flat(kernel, jnp.zeros((d, flat))),
        )
    return Belief(state.mean, factor), kernel


def _with_flat(kernel: BackwardKernel, slopes: Float[Array, "d q"]) -> BackwardKernel:
    """The same for z and δ together. δ stays as it is, and moves the earlier z by `slopes`."""
    d, q = slopes.shape
    gain = jnp.vstack([jnp.hstack([kernel.gain, slopes]), jnp.eye(q, d + q, d)])
    return BackwardKernel(
        jnp.pad(kernel.shift, (0, q)), gain, jnp.pad(kernel.spread, ((0, q), (0, 0)))
    )


def update(belief: Belief, seen: Linearised, row: Data) -> tuple[Belief, BackwardKernel, Any]:
    """Condition on a row; also returns its predictive log density.

    With a diffuse start that is a pair: the part that is free of δ, and the row's information.
    """
    observed, p, d = row.observed.ravel(), len(seen.mean), len(belief.mean)
    top = jnp.where(observed[:, None], jnp.hstack([seen.slope[:, :d], seen.noise]), 0)
    bottom = jnp.hstack([belief.factor[:, :d], jnp.zeros((d, seen.noise.shape[1]))])
    lower, basis = linalg.triangularise(jnp.vstack([top, bottom]))
    root, null = linalg.fill_null_pivots(lower[:p, :p])
    white = linalg.solve_lower(root, jnp.where(observed, row.y.ravel() - seen.mean, 0))
    kernel = BackwardKernel(matmul(basis[:p, :d].T, white), basis[p:, :d].T, _unexplained(basis, d))
    mean, factor, exact = belief.mean + matmul(lower[p:, :p], white), lower[p:, p:], null & observed
    if belief.factor.shape[1] == d:
        log_density = -jnp.where(
            observed, white**2 + LOG_2PI, 0
        ).sum() / 2 - linalg.log_determinant(root)
        # An observed component without any variance has no density.
        return Belief(mean, factor), kernel, jnp.where(exact.any(), jnp.nan, log_density)

    slopes = -linalg.solve_lower(root, jnp.where(observed[:, None], seen.slope[:, d:], 0))
    factor = jnp.hstack([factor, belief.factor[:, d:] + matmul(lower[p:, :p], slopes)])
    rows = jnp.hstack([slopes, white[:, None]])
    information = DiffuseInformation(
        jnp.where(null[:, None], 0, rows),
        jnp.where(exact[:, None], rows, 0),
        exact.sum(dtype=float),
    )
    constant = -(~null).sum() * LOG_2PI / 2 - linalg.log_determinant(root)
    return (
        Belief(mean, factor),
        _with_flat(kernel, matmul(basis[:p, :d].T, slopes)),
        (constant, information),
    )


def given(belief: Belief, start: Resolved) -> Belief:
    """The belief with δ at its law: normals take the places of the flat entries."""
    own, flat = jnp.split(belief.factor, [len(belief.mean)], axis=1)
    return Belief(
        belief.mean + matmul(flat, start.mean), jnp.hstack([own, matmul(flat, start.factor)])
    )


def _last_law(d: int, start: Resolved | None) -> Belief:
    if start is None:
        return Belief(jnp.zeros(d), jnp.eye(d))
    return Belief(jnp.pad(start.mean, (d, 0)), block_diag(jnp.eye(d), start.factor))


def _backwards(step: Callable[..., Tree], last: Tree, inputs: PyTree) -> Tree:
    def body(later: Tree, row: PyTree) -> tuple[Tree, Tree]:
        earlier = step(later, *row)
        return earlier, earlier

    return append(jax.lax.scan(body, last, inputs, reverse=True)[1], last)


def smoothed_moments(
    beliefs: Belief, kernels: BackwardKernel, start: Resolved | None = None
) -> tuple[Float[Array, "time d"], Float[Array, "time d d"]]:
    """There is a kernel for each step but the first."""

    def step(later: Belief, kernel: BackwardKernel) -> Belief:
        wide = jnp.hstack([matmul(kernel.gain, later.factor), kernel.spread])
        return Belief(kernel.shift + matmul(kernel.gain, later.mean), linalg.triangularise(wide)[0])

    def in_state_space(belief: Belief, z: Belief) -> tuple[Array, Array]:
        covariance = linalg.gram(matmul(belief.factor, z.factor))
        return belief.mean + matmul(belief.factor, z.mean), covariance

    normals = _backwards(step, _last_law(beliefs.mean.shape[1], start), (kernels,))
    return jax.vmap(in_state_space)(beliefs, normals)


def smoothed_slopes(beliefs: Belief, kernels: BackwardKernel) -> Float[Array, "time d q"]:
    """How each smoothed state moves with δ."""
    d, width = beliefs.factor.shape[1:]
    slopes = _backwards(
        lambda later, kernel: matmul(kernel.gain, later), jnp.eye(width)[:, d:], (kernels,)
    )
    return jax.vmap(matmul)(beliefs.factor, slopes)


def sample_states(
    beliefs: Belief, kernels: BackwardKernel, n: int, noises: Noise, start: Resolved | None = None
) -> Float[Array, "time n d"]:
    """The simulation smoother. `noises` has a source for each row."""

    def step(later: Array, kernel: BackwardKernel, noise: Noise) -> Array:
        fresh = matmul(noise.normal((n, kernel.spread.shape[1])), kernel.spread.T)
        return kernel.shift[None] + matmul(later, kernel.gain.T) + fresh

    _, d, width = beliefs.factor.shape
    last = take(noises, -1).normal((n, width))
    if start is not None:
        mean, factor = _last_law(d, start)
        last = mean[None] + matmul(last, factor.T)
    normals = _backwards(step, last, (kernels, take(noises, slice(None, -1))))
    return beliefs.mean[:, None] + jax.vmap(lambda z, f: matmul(z, f.T))(normals, beliefs.factor)
