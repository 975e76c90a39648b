"""The predictive density Σⱼ wⱼ p(x | xⱼ) of weighted points, in log space and in blocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import take
from smcjax.distributions.normal import LOG_2PI, Gaussian, as_gaussian
from smcjax.gaussian.square_root import Belief
from smcjax.laws.densities import log_density
from smcjax.laws.sampling import draw
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import log_sum, normalise
from smcjax.runtime.random.noise import Noise

# Pairs of points in one block on a CPU: few enough to stay in the cache.
_BLOCK = 2**16


def in_blocks(function: Callable[[PyTree], Array], points: PyTree, cost: int) -> Float[Array, " n"]:
    """Map over points that each take `cost` terms, in bounded memory under `grad` too."""
    return map_items(function, points, on_cpu=_BLOCK // cost)


def standard_log_density(white: Float[Array, " d"]) -> Float[Array, ""]:
    """The log density of a vector of independent standard normals."""
    return -(matmul(white, white) + len(white) * LOG_2PI) / 2


def covariance(weights: Array, points: Float[Array, "n d"], mean: Array) -> Float[Array, "d d"]:
    """Of points about their mean, for weights that sum to one."""
    centred = points - mean[None]
    return matmul(centred.T, weights[:, None] * centred)


def is_singular(law_at: Callable[[PyTree], Law], state: PyTree) -> bool:
    """Whether the law is Gaussian with fewer shocks than components."""
    gaussian = jax.eval_shape(lambda x: as_gaussian(law_at(x)), state)
    return gaussian is not None and gaussian.noise_size < gaussian.loc.size


def replace_dead(points: PyTree, log_weights: Float[Array, " n"]) -> PyTree:
    """Put the heaviest point for those without weight, at which the model may give NaN."""
    dead, best = log_weights == -jnp.inf, take(points, jnp.argmax(log_weights))
    return jax.tree.map(
        lambda leaf, one: jnp.where(dead.reshape(-1, *[1] * one.ndim), one[None], leaf),
        points,
        best,
    )


class PredictiveMixture(NamedTuple):
    """The laws `law_at(parent)`, mixed with the given weights."""

    law_at: Callable[[PyTree], Law]
    parents: PyTree
    log_weights: Float[Array, " n"]

    @staticmethod
    def first(model: Model, step: Step) -> "PredictiveMixture":
        return PredictiveMixture(lambda _: model.initial(step), jnp.zeros(1), jnp.zeros(1))

    @staticmethod
    def after(model: Model, step: Step, parents: PyTree, log_weights: Array) -> "PredictiveMixture":
        return PredictiveMixture(lambda x: model.transition(x, step), parents, log_weights)

    @property
    def gaussian(self) -> bool:
        return jax.eval_shape(lambda: as_gaussian(self.law_at(take(self.parents, 0)))) is not None

    def _gaussian_at(self, parent: PyTree) -> Gaussian:
        gaussian = as_gaussian(self.law_at(parent))
        assert gaussian is not None
        return gaussian

    def log_density(self, points: PyTree) -> Float[Array, " m"]:
        """At each point. NaN for a singular Gaussian, which has no density."""
        terms = self._gaussian_terms() if self.gaussian else self._terms
        return in_blocks(lambda x: log_sum(terms(x)), points, len(self.log_weights))

    def _terms(self, x: PyTree) -> Float[Array, " n"]:
        at_parents = jax.vmap(lambda parent: log_density(self.law_at(parent), x))
        return self.log_weights + at_parents(self.parents)

    def _gaussian_terms(self) -> Callable[[Array], Float[Array, " n"]]:
        def factorise(parent: PyTree) -> tuple[Array, Array, Array]:
            gaussian = self._gaussian_at(parent)
            lower = linalg.triangularise(gaussian.factor)[0]
            rounding = (8 * jnp.finfo(lower.dtype).eps) ** 2 * (lower**2).sum(axis=1)
            flat = (linalg.diagonal(lower) ** 2 <= rounding).any()
            inverse = linalg.solve_lower(lower, jnp.eye(len(lower)))
            log_volume = jnp.where(flat, jnp.nan, linalg.log_determinant(lower))
            return gaussian.loc.ravel(), inverse, log_volume

        # The parents' axis goes last, where the compiler vectorises.
        locs, inverses, log_volumes = jax.vmap(factorise, out_axes=-1)(self.parents)
        d = len(locs)
        offsets = self.log_weights - log_volumes - d * LOG_2PI / 2

        def terms(x: Array) -> Array:
            errors = x.reshape(-1, 1) - locs
            if d > linalg.SMALL:
                return offsets - ((inverses * errors[None]).sum(axis=1) ** 2).sum(axis=0) / 2
            whites = (sum(inverses[i, j] * errors[j] for j in range(i + 1)) for i in range(d))
            return offsets - sum(white**2 for white in whites) / 2

        return terms

    def moments(self, noise: Noise) -> Belief:
        """The mean and a covariance factor: exact for Gaussian laws, else roughly, from draws."""
        if self.gaussian:
            weights = normalise(self.log_weights)[0]
            locs = jax.vmap(lambda x: self._gaussian_at(x).loc.ravel())(self.parents)
            noises = jax.vmap(lambda x: linalg.gram(self._gaussian_at(x).factor))(self.parents)
            within = (weights[:, None, None] * noises).sum(axis=0)
        else:
            n = len(self.log_weights)
            rows = jnp.arange(n * -(-128 // n)) % n
            weights = normalise(self.log_weights[rows])[0]
            parents = take(self.parents, jnp.tile(rows, 2))
            draws = draw(self.law_at, parents, 2 * len(rows), noise)[0]
            one, other = draws.reshape(2, len(rows), -1)
            # Unweighted, so that one dominant parent cannot leave the covariance singular.
            locs, within = (one + other) / 2, linalg.gram((one - other).T) / (4 * len(rows))
        mean = matmul(weights, locs)
        return Belief(mean, linalg.semidefinite_cholesky(covariance(weights, locs, mean) + within))
