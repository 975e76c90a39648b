"""Propose mixing variables from what the other data say about their noises.

A continuous one is drawn from a lattice with a random offset. The sum over such a lattice is an
unbiased integral, and for these smooth densities an almost exact one. So the weights are as even as
those of an exact draw, with no rejection loop and no special function.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.analysis.mixtures import FiniteMixture, Mixture, NoiseMoments, ScaleMixture
from smcjax.core.trees import detach
from smcjax.gaussian.quadratic import Scalar
from smcjax.runtime.numerics.linalg import matmul

# The share of the draws that ignore the data. It keeps every value within reach.
_BLIND = 3e-4
# Nodes in each of the two windows, and how many of the first lie below the prior's mode.
_WINDOW, _BELOW = 8, 3
# In standard deviations of the sharpest posterior.
_SPACING = 1.6
# The squared score beyond which a residual may be an outlier.
_SUSPECT = 9.0
_TAIL_NODES = 4.0


class Cavity(NamedTuple):
    """The log-likelihood's slope and negative curvature in the mean of each noise.

    They give its exact change under any other mean and variance of one noise (de Jong and Penzer,
    1998). They hold where the noises have the moments `at`.
    """

    slope: Float[Array, " r"]
    curvature: Float[Array, " r"]
    at: NoiseMoments

    def spread(self, variances: Float[Array, "_ k"]) -> Float[Array, "r k"]:
        """The residual's variance under other variances of the noise, relative to its present."""
        of_state = jnp.maximum(1 - self.at.variance * self.curvature, 0)
        return of_state[:, None] + variances * self.curvature[:, None]

    def log_fit(self, shifts: Array | float, variances: Float[Array, "_ k"]) -> Float[Array, "r k"]:
        """Up to a constant."""
        curvature, spread = self.curvature[:, None], self.spread(variances)
        error = self.slope[:, None] - (shifts - self.at.shift[:, None]) * curvature
        return -(jnp.log(spread) + error**2 / (curvature * spread)) / 2


class _Options(NamedTuple):
    """Values that each mixing variable may take, with their posterior chances."""

    chances: Float[Array, "group k"]
    shifts: Float[Array, "r k"] | float
    variances: Float[Array, "_ k"]


def _weighed(
    log_priors: Float[Array, "group k"], shifts: Array | float, variances: Array, cavity: Cavity
) -> _Options:
    # Any chances make a valid proposal, and only float32 has a vectorised logarithm.
    log_priors, *given, cavity = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.float32), (log_priors, shifts, variances, cavity)
    )
    fits = jnp.where(cavity.curvature[:, None] > 0, cavity.log_fit(*given), 0)
    fits = fits if len(fits) == len(log_priors) else fits.sum(axis=0, keepdims=True)
    fits = jnp.nan_to_num(fits, nan=-1e30, posinf=-1e30, neginf=-1e30)
    chances = jax.nn.softmax(log_priors + (fits - fits.max(axis=1, keepdims=True)))
    return _Options(chances, shifts, variances)


def _largest() -> float:
    """The most that a log variance may be, so that squares of variances stay finite."""
    return math.log(jnp.finfo(jnp.result_type(float)).max) / 3


class _Lattice(NamedTuple):
    """Node j is at the log variance (j + offset) · spacing. Two windows of nodes are weighed."""

    spacing: Float[Array, " group"]
    offset: Float[Array, " group"]
    nodes: Float[Array, "group k"]

    @staticmethod
    def of(law: ScaleMixture, cavity: Cavity, offset: Float[Array, " group"]) -> "_Lattice":
        """One window holds the prior's bulk, and the other lies above it or around an outlier."""
        k = len(cavity.slope) // law.n_groups
        suspect = (
            cavity.slope**2 > _SUSPECT * cavity.curvature * cavity.spread(jnp.ones((1, 1)))[:, 0]
        )
        squares = jnp.where(suspect, cavity.slope / cavity.curvature, 0) ** 2
        squares = squares.reshape(law.n_groups, k).sum(axis=1)
        size = math.ceil(math.sqrt(k + 2) / 2)
        if law.df is None:
            spacing = jnp.ones_like(offset)
            upper = jnp.maximum(jnp.floor(jnp.log(squares) / 2) - _WINDOW // 2, -_BELOW)
            lower = upper - _WINDOW
        else:
            spacing = _SPACING * jax.lax.rsqrt((law.df + k) / 2)
            peak = jnp.minimum(jnp.log((law.df + squares) / (law.df + k)), _largest())
            lower = jnp.full_like(offset, -_BELOW * size)
            upper = jnp.maximum(jnp.floor(peak / spacing) + lower, lower + _WINDOW * size)
        steps = jnp.arange(_WINDOW * size, dtype=float)[None]
        nodes = jnp.hstack(
            [start[:, None] + steps for start in jnp.nan_to_num(jnp.stack([lower, upper]))]
        )
        return _Lattice(spacing, offset, nodes)

    def at(self, nodes: Float[Array, "group k"]) -> Float[Array, "group k"]:
        return (nodes + self.offset[:, None]) * self.spacing[:, None]

    def options(self, law: ScaleMixture, cavity: Cavity) -> _Options:
        g = self.at(self.nodes).astype(jnp.float32)
        return _weighed(law.log_kernel(g), 0.0, jnp.exp(g), cavity)


def _finite_options(law: FiniteMixture, cavity: Cavity) -> _Options:
    return _weighed(law.log_chances, law.locs - law.sharpest.loc[:, None], law.scales**2, cavity)


def matched_moments(law: Mixture, cavity: Cavity) -> NoiseMoments:
    """The Gaussian noise that gives the residual its posterior mean precision."""
    if isinstance(law, FiniteMixture):
        chances, shifts, variances = _finite_options(law, cavity)
    else:
        lattice = _Lattice.of(law, cavity, jnp.full(law.n_groups, 0.5))
        chances, shifts, variances = lattice.options(law, cavity)
    weights = chances / cavity.spread(variances)
    weights /= weights.sum(axis=1, keepdims=True)
    shift = (weights * shifts).sum(axis=1)
    variance = (weights * (variances + (shifts - shift[:, None]) ** 2)).sum(axis=1)
    usable = jnp.isfinite(shift) & jnp.isfinite(variance)
    return jax.tree.map(
        lambda new, old: jnp.where(usable, new, old), NoiseMoments(shift, variance), law.typical()
    )


def _pick(chances: Float[Array, "group k"], uniform: Float[Array, " group"]) -> tuple[Array, Array]:
    """A choice, and the chances with which it is really made after rounding."""
    # As a product, since XLA's cumulative sum is several times slower on short rows.
    below = matmul(chances.astype(float), jnp.tri(chances.shape[1]).T)
    choice = (below[:, :-1] < (uniform * below[:, -1])[:, None]).sum(axis=1)
    return choice, chances.astype(float) / below[:, -1:]


def draw_mixing(
    law: Mixture, cavity: Cavity, uniforms: Float[Array, "3 group"]
) -> tuple[Array, Float[Array, " group"]]:
    """The mixing variables, and the log of their prior density over the proposal's."""
    (fixed, cavity), (offset, level, coin) = detach((law, cavity)), uniforms
    if isinstance(fixed, FiniteMixture):
        told = _finite_options(fixed, cavity).chances
        choice, chances = _pick((1 - _BLIND) * told + _BLIND * jnp.exp(fixed.log_chances), level)
        own = jnp.take_along_axis(chances, choice[:, None], axis=1)[:, 0]
        return choice, law.log_chance(choice) - jnp.log(own)

    lattice = _Lattice.of(fixed, cavity, offset)
    choice, chances = _pick(lattice.options(fixed, cavity).chances, level)
    # Blind draws fall off as 1 / j² on both sides of the last node.
    top, far = lattice.nodes[:, -1], jnp.abs(2 * level - 1)
    away = jnp.floor(_TAIL_NODES * far / (1 - far))
    blind = top + jnp.where(level > 0.5, 1 + away, -away)
    told = jnp.take_along_axis(lattice.nodes, choice[:, None], axis=1)[:, 0]
    node = jnp.where(coin < _BLIND, blind, told)

    away = _TAIL_NODES + jnp.where(node > top, node - top - 1, top - node)
    own = (1 - _BLIND) * jnp.where(lattice.nodes == node[:, None], chances, 0).sum(axis=1)
    own += _BLIND * _TAIL_NODES / (2 * away * (away + 1))
    g = lattice.at(node[:, None])[:, 0]
    beyond = jnp.abs(g) > _largest() + 5
    g = jnp.where(beyond, 0, g)
    return g, jnp.where(beyond, -jnp.inf, law.log_chance(g) + jnp.log(lattice.spacing / own))


def total_log_chance(laws: tuple, values: tuple) -> Scalar:
    """Of the mixing variables of each piece that has any."""
    terms = [
        law.log_chance(own).sum() for law, own in zip(laws, values, strict=True) if own is not None
    ]
    return sum(terms, jnp.zeros(()))
