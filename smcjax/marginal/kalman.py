"""The Kalman filter for x, given the drawn entries u and a setting for each mixture."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.analysis.conditional import Drawn, Linear, Split
from smcjax.analysis.mixtures import Mixture, NoiseMoments, Piece, gaussian_given
from smcjax.core.model import Step
from smcjax.distributions.normal import DiagonalNormal, Gaussian, SingularNormal
from smcjax.gaussian.linear import univariate
from smcjax.gaussian.linear.univariate import Scalars, State
from smcjax.gaussian.quadratic import Scalar
from smcjax.laws.rows import Data
from smcjax.marginal.mixing import Cavity
from smcjax.runtime.jaxpr.rewriting import true_slopes
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

# A proposal takes each observation to have at least this share of its signal's variance as noise.
_LEAST_NOISE = 1e-4


class Settings(NamedTuple):
    """For each piece of a row's two laws: its mixing variables or its `NoiseMoments`, or None."""

    transition: tuple[PyTree, ...]
    observation: PyTree

    @staticmethod
    def typical(split: Split, u: Drawn, x: Linear, row: Data) -> "Settings":
        def of(piece: Piece) -> NoiseMoments | None:
            return piece.typical() if isinstance(piece, Mixture) else None

        moves = split.transition(u, x, row.step)
        return Settings(tuple(map(of, moves)), of(split.observation(u, x, row)[0]))


class Particle(NamedTuple):
    """u, the law of x, and the mixing variables of each piece of the transition that led here."""

    drawn: Float[Array, "*n m"] | None
    linear: State
    mixing: tuple[Array | None, ...]


def _with_mean(law_at: Callable[[Linear], Gaussian]) -> Callable[[Linear], tuple[Array, Gaussian]]:
    return true_slopes(lambda x: ((law := law_at(x)).loc.ravel(), law))


def _moved(split: Split, u: Drawn, settings: Sequence[PyTree], step: Step) -> Callable:
    return _with_mean(lambda x: gaussian_given(split.transition(u, x, step), settings))


def predict(split: Split, u: Drawn, state: State, settings: Sequence[PyTree], step: Step) -> State:
    """The next row's x. The dynamics run as they were written, so a shift costs no product."""
    _, times, law = jax.linearize(_moved(split, u, settings, step), state.mean, has_aux=True)
    return univariate.predict(state, law, times)


def entering(
    split: Split, parent: Particle | None, settings: Sequence[PyTree], step: Step
) -> State:
    """The law of a row's x before its observation. The first row has no parent."""
    if parent is None:
        return State.of(split.initial(step))
    return predict(split, parent.drawn, parent.linear, settings, step)


def dynamics(
    split: Split, u: Drawn, x: Linear, settings: Sequence[PyTree], step: Step
) -> tuple[Float[Array, "d d"], Gaussian]:
    """The transition's matrix, and its law at x."""
    return jax.jacfwd(_moved(split, u, settings, step), has_aux=True)(x)


def _emission(
    split: Split, u: Drawn, x: Linear, setting: PyTree, row: Data
) -> tuple[Float[Array, "p d"], Gaussian, Bool[Array, " p"]]:
    law_at = _with_mean(lambda x: gaussian_given(split.observation(u, x, row)[:1], [setting]))
    loadings, law = jax.jacfwd(law_at, has_aux=True)(x)
    return loadings, law, split.observation(u, x, row)[1]


def observe(
    split: Split, u: Drawn, state: State, setting: PyTree, row: Data
) -> tuple[State, Scalar]:
    """The filtered x, and the row's predictive log density."""
    loadings, law, seen = _emission(split, u, state.mean, setting, row)
    scalars = univariate.independent(law, state.mean, loadings, row.y.ravel(), seen)
    state, fit = univariate.update(state, scalars)
    # An observation without any variance has no density.
    return state, jnp.where(fit.singular, jnp.nan, fit.log_density)


def whitened_row(
    split: Split, u: Drawn, state: State, setting: PyTree, row: Data
) -> tuple[Scalars, Float[Array, "p r"]]:
    """The row with unit noise, for a proposal, and the directions of a mixture's noises in it."""
    loadings, law, seen = _emission(split, u, state.mean, setting, row)
    least = _LEAST_NOISE * jnp.abs((matmul(loadings, state.covariance) * loadings).sum(axis=1))
    piece = split.observation(u, state.mean, row)[0]
    directions = piece.directions if isinstance(piece, Mixture) else loadings[:, :0]
    table = jnp.column_stack([row.y.ravel() - law.loc.ravel(), loadings, directions])
    if isinstance(law, DiagonalNormal):
        scales = jnp.sqrt(law.scale**2 + least)
        seen &= scales > 0
        white, log_scale = table / scales[:, None], jnp.log(jnp.where(seen, scales, 1)).sum()
    else:
        wider = SingularNormal(law.loc, jnp.hstack([law.factor, jnp.diag(jnp.sqrt(least))]))
        root, null = univariate.noise_root(wider, seen)
        white = linalg.solve_lower(root, jnp.where(seen[:, None], table, 0))
        seen, log_scale = ~null, linalg.log_determinant(root)
    errors, loadings, directions = jnp.split(
        jnp.where(seen[:, None], white, 0), [1, 1 + len(state.mean)], axis=1
    )
    ones = jnp.ones(len(seen))
    return Scalars(state.mean, loadings, errors[:, 0], ones, seen, log_scale), directions


def with_later(row: Scalars, later: Scalars | None) -> Scalars:
    """A whitened row, and then what stands for all the later ones."""
    if later is None:
        return row
    errors = later.errors - matmul(later.loadings, row.centre - later.centre)
    both = zip(row[1:5], later._replace(errors=errors)[1:5], strict=True)
    return Scalars(row.centre, *map(jnp.concatenate, both), row.log_scale)  # type: ignore[call-arg]


def cavities(
    split: Split,
    moves: Sequence[Piece] | None,
    u: Drawn,
    predicted: State,
    reference: Settings,
    later: Scalars | None,
    row: Data,
) -> Settings:
    """A `Cavity` for each mixture, where all have their `reference` moments.

    `moves` are the pieces of the law that led to `predicted`, or None for the first row.
    """
    own, of_row = whitened_row(split, u, predicted, reference.observation, row)
    scalars = with_later(own, later)
    smoothed, loadings = univariate.update(predicted.folded(), scalars)[0], scalars.loadings
    residuals = scalars.errors - matmul(loadings, smoothed.mean - scalars.centre)

    def cavity(white: Float[Array, "k r"], at: NoiseMoments) -> Cavity:
        most = (white**2).sum(axis=0)
        curvature = most - smoothed.variances_along(matmul(white.T, loadings[: len(white)]))
        least = 16 * jnp.finfo(most.dtype).eps * most
        return Cavity(matmul(residuals[: len(white)], white), jnp.maximum(curvature, least), at)

    of_moves, start = [], 0
    for piece, at in zip(moves or (), reference.transition, strict=False):
        size = len(piece.directions) if isinstance(piece, Mixture) else piece.loc.size
        place = loadings[:, start : (start := start + size)]
        of_moves.append(at and cavity(matmul(place, piece.directions), at))  # type: ignore[union-attr]
    return Settings(
        tuple(of_moves), reference.observation and cavity(of_row, reference.observation)
    )
