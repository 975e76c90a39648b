"""The square-root Kalman recursions.

A state is `mean + factor @ z` with z standard normal. Prediction and update each rotate the
normals at hand into new ones. The smoother undoes those rotations, so nothing is ever inverted
but the innovation's factor: singular noise and a variance of 1e12 need no special case.

With a diffuse start, z has q more entries that are flat, and `factor` has a column for each. An
observation that sees one of them is solved for it, and that column is 0 from then on. This is the
exact initial filter of Koopman (1997), in the form of Gaussian elimination.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from smcjax.core.trees import append, take
from smcjax.laws.moments import moments
from smcjax.laws.normal import LOG_2PI, Diffuse
from smcjax.laws.rows import Data
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise


class Belief(NamedTuple):
    mean: Float[Array, "*time d"]
    factor: Float[Array, "*time d d+q"]

    @property
    def covariance(self) -> Float[Array, "d d"]:
        """Without the part that is still diffuse."""
        return linalg.gram(self.factor[:, : len(self.mean)])

    @property
    def unresolved(self) -> Bool[Array, "*time d"]:
        return (self.factor[..., self.mean.shape[-1] :] != 0).any(axis=-1)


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


def without_rounding(values: Array, sizes: Array) -> Array:
    """Sums as 0 where their terms, whose absolute values sum to `sizes`, seem to have cancelled.

    A wrong call either way gives the exact answer for a model that differs in its last digits.
    """
    cancelled = jnp.abs(values) <= jnp.finfo(values.dtype).eps ** 0.75 * sizes
    return values - jax.lax.stop_gradient(jnp.where(cancelled, values, 0))


def through(matrix: Float[Array, "p d"], belief: Belief) -> Float[Array, "p d+q"]:
    """The slope of `matrix @ state`."""
    slope, d = matmul(matrix, belief.factor), len(belief.mean)
    if slope.shape[1] == d:
        return slope
    sizes = matmul(jnp.abs(matrix), jnp.abs(belief.factor[:, d:]))
    return jnp.hstack([slope[:, :d], without_rounding(slope[:, d:], sizes)])


def opening(law: Any) -> Linearised:
    """An initial law, as if it followed an earlier belief."""
    mean, noise = moments(law)
    slope = jnp.zeros((len(mean), len(mean)))
    if isinstance(law, Diffuse):
        return Linearised(mean, jnp.hstack([slope, law.directions]), law.proper_factor)
    return Linearised(mean, slope, noise)


def _unexplained(basis: Float[Array, "n m"], d: int) -> Float[Array, "d m"]:
    return jnp.eye(d, basis.shape[1]) - matmul(basis[:, :d].T, basis)


def predict(state: Linearised) -> tuple[Belief, Rewind]:
    d, q = len(state.mean), state.slope.shape[1] - len(state.mean)
    factor, basis = linalg.triangularise(jnp.hstack([state.slope[:, :d], state.noise]))
    gain, spread = basis[:, :d].T, _unexplained(basis, d)
    if q:
        factor, gain = jnp.hstack([factor, state.slope[:, d:]]), block_diag(gain, jnp.eye(q))
        spread = jnp.pad(spread, ((0, q), (0, 0)))
    return Belief(state.mean, factor), Rewind(jnp.zeros(d + q), gain, spread)


def update(belief: Belief, seen: Linearised, row: Data) -> tuple[Belief, Rewind, Float[Array, ""]]:
    """Condition on a row; also returns its predictive log density."""
    observed, d = row.observed.ravel(), len(belief.mean)
    residual = jnp.where(observed, row.y.ravel() - seen.mean, 0)
    top = jnp.where(observed[:, None], jnp.hstack([seen.slope[:, :d], seen.noise]), 0)
    bottom = jnp.hstack([belief.factor[:, :d], jnp.zeros((d, seen.noise.shape[1]))])
    if belief.factor.shape[1] > d:
        flat = jnp.vstack(
            [jnp.where(observed[:, None], seen.slope[:, d:], 0), belief.factor[:, d:]]
        )
        table = jnp.concatenate([-residual, belief.mean]), jnp.vstack([top, bottom]), flat
        return _update_diffuse(*table, observed)
    shift, factor, white, basis, log_density = _condition(top, bottom, residual, observed)
    p = len(observed)
    rewind = Rewind(matmul(basis[:p, :d].T, white), basis[p:, :d].T, _unexplained(basis, d))
    return Belief(belief.mean + shift, factor), rewind, log_density


def _condition(top: Array, bottom: Array, residual: Array, observed: Array) -> tuple[Array, ...]:
    """The law of `bottom @ normals` given that `top @ normals` is the residual.

    Returns its mean and factor, the white residual, the rotation of the normals, and the density.
    """
    p = len(observed)
    lower, basis = linalg.triangularise(jnp.vstack([top, bottom]))
    root, null = linalg.fill_null_pivots(lower[:p, :p])
    white = linalg.solve_lower(root, residual)
    log_density = -jnp.where(observed, white**2 + LOG_2PI, 0).sum() / 2 - linalg.log_determinant(
        root
    )
    # An observed component without any variance has no density.
    log_density = jnp.where((null & observed).any(), jnp.nan, log_density)
    return matmul(lower[p:, :p], white), lower[p:, p:], white, basis, log_density


def _update_diffuse(
    offsets: Array, normal: Array, flat: Array, observed: Array
) -> tuple[Belief, Rewind, Float[Array, ""]]:
    """The table's rows are the p misfits and the d states: offset + normal @ (z, e) + flat @ δ."""
    p, (n, q) = len(observed), flat.shape
    d = n - p
    # Rows for δ itself record how it was solved for, which the smoother needs.
    table = jnp.pad(jnp.hstack([offsets[:, None], normal]), ((0, q), (0, 0)))

    def eliminate(carry: tuple[Array, Array], row: Array) -> tuple[Any, Any]:
        table, flat = carry
        column = jnp.argmax(jnp.abs(flat[row]))
        solves = flat[row, column] != 0
        pivot = jnp.where(solves, flat[row, column], 1)
        ratios = jnp.where(jnp.arange(n + q) == row, 1, flat[:, column] / pivot)
        ratios = jnp.where(solves, ratios, 0)
        change = jnp.outer(ratios, flat[row])
        flat = without_rounding(flat - change, jnp.abs(flat) + jnp.abs(change))
        return (table - jnp.outer(ratios, table[row]), flat), (solves, jnp.log(jnp.abs(pivot)))

    start = table, jnp.vstack([flat, jnp.eye(q)])
    (table, flat), (solved, log_pivots) = jax.lax.scan(
        eliminate, start, jnp.arange(p), unroll=p == 1
    )
    offsets, normal = table[:, 0], table[:, 1:]
    shift, factor, white, basis, log_density = _condition(
        normal[:p], normal[p:n], -offsets[:p], observed & ~solved
    )
    earlier = jnp.vstack([jnp.eye(d, normal.shape[1]), normal[n:]])
    rotated = matmul(earlier, basis.T)
    rewind = Rewind(
        jnp.pad(offsets[n:], (d, 0)) + matmul(rotated[:, :p], white),
        jnp.hstack([rotated[:, p:], jnp.pad(flat[n:], ((d, 0), (0, 0)))]),
        earlier - matmul(rotated, basis),
    )
    belief = Belief(offsets[p:n] + shift, jnp.hstack([factor, flat[p:n]]))
    return belief, rewind, log_density - log_pivots.sum()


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

    d, width = beliefs.factor.shape[1:]
    last = Belief(jnp.zeros(width), jnp.diag((jnp.arange(width) < d).astype(float)))
    return jax.vmap(in_state_space)(beliefs, _backwards(step, last, (rewinds,)))


def never_resolved(beliefs: Belief, rewinds: Rewind) -> Bool[Array, "time d"]:
    """The entries that are still diffuse given all the data."""
    d, width = beliefs.factor.shape[1:]

    def product(left: Array, right: Array) -> Array:
        return without_rounding(matmul(left, right), matmul(jnp.abs(left), jnp.abs(right)))

    def step(later: Array, rewind: Rewind) -> Array:
        return product(rewind.gain[d:, d:], later)

    left = _backwards(step, jnp.eye(width - d), (rewinds,))
    return (jax.vmap(product)(beliefs.factor[:, :, d:], left) != 0).any(axis=2)


def sample_states(
    beliefs: Belief, rewinds: Rewind, n: int, noise: Noise
) -> Float[Array, "time n d"]:
    """The simulation smoother."""

    def step(later: Array, rewind: Rewind, noise: Noise) -> Array:
        fresh = matmul(noise.normal((n, rewind.spread.shape[1])), rewind.spread.T)
        return rewind.shift[None] + matmul(later, rewind.gain.T) + fresh

    n_steps, d, width = beliefs.factor.shape
    noises = jax.vmap(noise.child)(jnp.arange(n_steps))
    last = jnp.pad(take(noises, -1).normal((n, d)), ((0, 0), (0, width - d)))
    normals = _backwards(step, last, (rewinds, take(noises, slice(None, -1))))
    return beliefs.mean[:, None] + jax.vmap(lambda z, f: matmul(z, f.T))(normals, beliefs.factor)
