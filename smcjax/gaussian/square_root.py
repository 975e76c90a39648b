"""The square-root Kalman recursions.

A state is `mean + factor @ z` with z standard normal. Prediction and update each rotate the
normals at hand into new ones. The smoother undoes those rotations, so nothing is ever inverted
but the innovation's factor: singular noise and a variance of 1e12 need no special case.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.trees import append, take
from smcjax.laws.normal import LOG_2PI
from smcjax.laws.rows import Data
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise


class Belief(NamedTuple):
    mean: Float[Array, "*time d"]
    factor: Float[Array, "*time d d"]


class Linearised(NamedTuple):
    """A variable as `mean + slope @ z + noise @ e`, for the z of a belief and fresh normals e."""

    mean: Float[Array, " p"]
    slope: Float[Array, "p d"]
    noise: Float[Array, "p r"]


class Rewind(NamedTuple):
    """The law of the earlier z given the later one: `shift + gain @ z + spread @ e`."""

    shift: Float[Array, "*time d"]
    gain: Float[Array, "*time d d"]
    spread: Float[Array, "*time d m"]

    def after(self, later: "Rewind") -> "Rewind":
        spread = jnp.hstack([matmul(self.gain, later.spread), self.spread])
        return Rewind(
            self.shift + matmul(self.gain, later.shift), matmul(self.gain, later.gain), spread
        )


def _unexplained(basis: Float[Array, "n m"], d: int) -> Float[Array, "d m"]:
    return jnp.eye(d, basis.shape[1]) - matmul(basis[:, :d].T, basis)


def predict(state: Linearised) -> tuple[Belief, Rewind]:
    d = len(state.mean)
    factor, basis = linalg.triangularise(jnp.hstack([state.slope, state.noise]))
    return Belief(state.mean, factor), Rewind(jnp.zeros(d), basis[:, :d].T, _unexplained(basis, d))


def update(belief: Belief, seen: Linearised, row: Data) -> tuple[Belief, Rewind, Float[Array, ""]]:
    """Condition on a row; also returns its predictive log density."""
    observed, (p, d) = row.observed.ravel(), seen.slope.shape
    top = jnp.where(observed[:, None], jnp.hstack([seen.slope, seen.noise]), 0)
    bottom = jnp.hstack([belief.factor, jnp.zeros((d, seen.noise.shape[1]))])
    lower, basis = linalg.triangularise(jnp.vstack([top, bottom]))
    root, null = linalg.fill_null_pivots(lower[:p, :p])
    white = linalg.solve_lower(root, jnp.where(observed, row.y.ravel() - seen.mean, 0))
    log_density = -jnp.where(observed, white**2 + LOG_2PI, 0).sum() / 2 - linalg.log_determinant(
        root
    )
    # An observed component without any variance has no density.
    log_density = jnp.where((null & observed).any(), jnp.nan, log_density)
    rewind = Rewind(matmul(basis[:p, :d].T, white), basis[p:, :d].T, _unexplained(basis, d))
    return Belief(belief.mean + matmul(lower[p:, :p], white), lower[p:, p:]), rewind, log_density


def _backwards(step: Callable[..., Any], last: Any, inputs: Any) -> Any:
    def body(later: Any, row: Any) -> tuple[Any, Any]:
        earlier = step(later, *row)
        return earlier, earlier

    return append(jax.lax.scan(body, last, inputs, reverse=True)[1], last)


def smoothed_moments(
    beliefs: Belief, rewinds: Rewind
) -> tuple[Float[Array, "time d"], Float[Array, "time d d"]]:
    """`rewinds` leads back from each step but the first."""

    def step(later: Belief, rewind: Rewind) -> Belief:
        wide = jnp.hstack([matmul(rewind.gain, later.factor), rewind.spread])
        return Belief(rewind.shift + matmul(rewind.gain, later.mean), linalg.triangularise(wide)[0])

    def in_state_space(belief: Belief, z: Belief) -> tuple[Array, Array]:
        covariance = linalg.gram(matmul(belief.factor, z.factor))
        return belief.mean + matmul(belief.factor, z.mean), covariance

    d = beliefs.mean.shape[1]
    normals = _backwards(step, Belief(jnp.zeros(d), jnp.eye(d)), (rewinds,))
    return jax.vmap(in_state_space)(beliefs, normals)


def sample_states(
    beliefs: Belief, rewinds: Rewind, n: int, noise: Noise
) -> Float[Array, "time n d"]:
    """The simulation smoother."""

    def step(later: Array, rewind: Rewind, noise: Noise) -> Array:
        fresh = matmul(noise.normal((n, rewind.spread.shape[1])), rewind.spread.T)
        return rewind.shift[None] + matmul(later, rewind.gain.T) + fresh

    n_steps, d = beliefs.mean.shape
    noises = jax.vmap(noise.child)(jnp.arange(n_steps))
    last = take(noises, -1).normal((n, d))
    normals = _backwards(step, last, (rewinds, take(noises, slice(None, -1))))
    return beliefs.mean[:, None] + jax.vmap(lambda z, f: matmul(z, f.T))(normals, beliefs.factor)
