"""The square-root Kalman recursions.

A state is `mean + factor @ z` with z standard normal. Prediction and update each rotate the
normals at hand into new ones. The smoother undoes those rotations, so nothing is ever inverted
but the innovation's factor: singular noise and a variance of 1e12 need no special case.

With a diffuse start, z is followed by the q flat entries δ, and `factor` has a column for each.
The recursions run given δ, and hand what they learn about it to `evidence`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from smcjax.core.trees import append, take
from smcjax.gaussian.evidence import Evidence, Resolved
from smcjax.laws.moments import expanded_moments
from smcjax.laws.normal import LOG_2PI, Diffuse
from smcjax.laws.rows import Data
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise


class Belief(NamedTuple):
    """A Gaussian law of the state, as its mean and a square root of its covariance."""

    mean: Float[Array, "*time d"]
    factor: Float[Array, "*time d d+q"]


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

    def still(self) -> "Rewind":
        """One of this shape for a step in which nothing happens."""
        return Rewind(
            jnp.zeros_like(self.shift), jnp.eye(len(self.gain)), jnp.zeros_like(self.spread)
        )

    def after(self, later: "Rewind") -> "Rewind":
        spread = jnp.hstack([matmul(self.gain, later.spread), self.spread])
        return Rewind(
            self.shift + matmul(self.gain, later.shift), matmul(self.gain, later.gain), spread
        )


def opening(law: Any) -> Linearised:
    """An initial law, as if it followed an earlier belief."""
    mean, noise = expanded_moments(law)
    slope = jnp.zeros((len(mean), len(mean)))
    if isinstance(law, Diffuse):
        return Linearised(mean, jnp.hstack([slope, law.directions]), law.proper_factor)
    return Linearised(mean, slope, noise)


def _unexplained(basis: Float[Array, "n m"], d: int) -> Float[Array, "d m"]:
    return jnp.eye(d, basis.shape[1]) - matmul(basis[:, :d].T, basis)


def predict(state: Linearised) -> tuple[Belief, Rewind]:
    """The belief that a linearised transition gives, and the way back for a smoother."""
    d = len(state.mean)
    factor, basis = linalg.triangularise(jnp.hstack([state.slope[:, :d], state.noise]))
    rewind = Rewind(jnp.zeros(d), basis[:, :d].T, _unexplained(basis, d))
    if flat := state.slope.shape[1] - d:
        factor, rewind = (
            jnp.hstack([factor, state.slope[:, d:]]),
            _with_flat(rewind, jnp.zeros((d, flat))),
        )
    return Belief(state.mean, factor), rewind


def _with_flat(rewind: Rewind, slopes: Float[Array, "d q"]) -> Rewind:
    """The same for z and δ together. δ stays as it is, and moves the earlier z by `slopes`."""
    d, q = slopes.shape
    gain = jnp.vstack([jnp.hstack([rewind.gain, slopes]), jnp.eye(q, d + q, d)])
    return Rewind(jnp.pad(rewind.shift, (0, q)), gain, jnp.pad(rewind.spread, ((0, q), (0, 0))))


def update(belief: Belief, seen: Linearised, row: Data) -> tuple[Belief, Rewind, Any]:
    """Condition on a row; also returns its predictive log density.

    With a diffuse start that is a pair: the part that is free of δ, and the row's `Evidence`.
    """
    observed, p, d = row.observed.ravel(), len(seen.mean), len(belief.mean)
    top = jnp.where(observed[:, None], jnp.hstack([seen.slope[:, :d], seen.noise]), 0)
    bottom = jnp.hstack([belief.factor[:, :d], jnp.zeros((d, seen.noise.shape[1]))])
    lower, basis = linalg.triangularise(jnp.vstack([top, bottom]))
    root, null = linalg.fill_null_pivots(lower[:p, :p])
    white = linalg.solve_lower(root, jnp.where(observed, row.y.ravel() - seen.mean, 0))
    rewind = Rewind(matmul(basis[:p, :d].T, white), basis[p:, :d].T, _unexplained(basis, d))
    mean, factor, exact = belief.mean + matmul(lower[p:, :p], white), lower[p:, p:], null & observed
    if belief.factor.shape[1] == d:
        log_density = -jnp.where(
            observed, white**2 + LOG_2PI, 0
        ).sum() / 2 - linalg.log_determinant(root)
        # An observed component without any variance has no density.
        return Belief(mean, factor), rewind, jnp.where(exact.any(), jnp.nan, log_density)

    slopes = -linalg.solve_lower(root, jnp.where(observed[:, None], seen.slope[:, d:], 0))
    factor = jnp.hstack([factor, belief.factor[:, d:] + matmul(lower[p:, :p], slopes)])
    rows = jnp.hstack([slopes, white[:, None]])
    evidence = Evidence(
        jnp.where(null[:, None], 0, rows),
        jnp.where(exact[:, None], rows, 0),
        exact.sum(dtype=float),
    )
    constant = -(~null).sum() * LOG_2PI / 2 - linalg.log_determinant(root)
    return (
        Belief(mean, factor),
        _with_flat(rewind, matmul(basis[:p, :d].T, slopes)),
        (constant, evidence),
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


def _backwards(step: Callable[..., Any], last: Any, inputs: Any) -> Any:
    def body(later: Any, row: Any) -> tuple[Any, Any]:
        earlier = step(later, *row)
        return earlier, earlier

    return append(jax.lax.scan(body, last, inputs, reverse=True)[1], last)


def smoothed_moments(
    beliefs: Belief, rewinds: Rewind, start: Resolved | None = None
) -> tuple[Float[Array, "time d"], Float[Array, "time d d"]]:
    """`rewinds` leads back from each step but the first."""

    def step(later: Belief, rewind: Rewind) -> Belief:
        wide = jnp.hstack([matmul(rewind.gain, later.factor), rewind.spread])
        return Belief(rewind.shift + matmul(rewind.gain, later.mean), linalg.triangularise(wide)[0])

    def in_state_space(belief: Belief, z: Belief) -> tuple[Array, Array]:
        covariance = linalg.gram(matmul(belief.factor, z.factor))
        return belief.mean + matmul(belief.factor, z.mean), covariance

    normals = _backwards(step, _last_law(beliefs.mean.shape[1], start), (rewinds,))
    return jax.vmap(in_state_space)(beliefs, normals)


def smoothed_slopes(beliefs: Belief, rewinds: Rewind) -> Float[Array, "time d q"]:
    """How each smoothed state moves with δ."""
    d, width = beliefs.factor.shape[1:]
    slopes = _backwards(
        lambda later, rewind: matmul(rewind.gain, later), jnp.eye(width)[:, d:], (rewinds,)
    )
    return jax.vmap(matmul)(beliefs.factor, slopes)


def sample_states(
    beliefs: Belief, rewinds: Rewind, n: int, noises: Noise, start: Resolved | None = None
) -> Float[Array, "time n d"]:
    """The simulation smoother. `noises` has a source for each row."""

    def step(later: Array, rewind: Rewind, noise: Noise) -> Array:
        fresh = matmul(noise.normal((n, rewind.spread.shape[1])), rewind.spread.T)
        return rewind.shift[None] + matmul(later, rewind.gain.T) + fresh

    _, d, width = beliefs.factor.shape
    last = take(noises, -1).normal((n, width))
    if start is not None:
        mean, factor = _last_law(d, start)
        last = mean[None] + matmul(last, factor.T)
    normals = _backwards(step, last, (rewinds, take(noises, slice(None, -1))))
    return beliefs.mean[:, None] + jax.vmap(lambda z, f: matmul(z, f.T))(normals, beliefs.factor)
