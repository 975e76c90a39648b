"""Fit one step's ψ to target values at a cloud of points (Olsen, 2022, section 4.6).

Minimised from a poor start, the iAPF distance finds a ψ that vanishes on the whole cloud (section
4.9). Three things prevent that here: the targets are scaled by their maximum in log space, λ is
profiled out in closed form, and the search starts from a regression on the log scale and can only
improve on it.

The distance depends on the largest targets alone, and in many dimensions these are too few to fix
the coefficients. So it compares ψ^κ with target^κ, for the largest κ of 1, ½, ¼, … that leaves
enough effective points. As κ → 0 it becomes least squares on the log scale.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from smcjax.core.trees import select
from smcjax.gaussian.quadratic import Quadratic, Scalar, Vector
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.least_squares import LeastSquares, weighted_gram
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import effective_sample_size
from smcjax.twisting.learned.mixture import TwistMixture

OBJECTIVES = ("distance", "regularised", "log")
POINTS_PER_COEFFICIENT = 8

_SMALLEST_POWER = 2.0**-80
# A log-scale fit ignores points this far below the best: stray draws from a very wide prior.
_DEPTH = 30.0
_MIXTURE_DAMPING = 1e-2
# The coefficients are whitened, so a step of 1 is a Gauss-Newton step.
_GAUSS_NEWTON = optax.chain(optax.clip_by_global_norm(0.5), optax.sgd(1.0))

Values = Float[Array, " n"]
Features = Float[Array, "n p"]
Coefficients = Float[Array, "k p"]


def n_coefficients(d: int, full: bool) -> int:
    """The number of terms in a quadratic of d variables, with a full or a diagonal curvature."""
    return 1 + d + (d * (d + 1) // 2 if full else d)


class _Basis(NamedTuple):
    """The monomials of degree up to two in z = whitener (x - centre)."""

    centre: Vector
    whitener: Float[Array, "d d"]
    full: bool

    @staticmethod
    def around(points: Float[Array, "n d"], weights: Values, full: bool) -> "_Basis":
        eps = jnp.finfo(points.dtype).eps
        centre = matmul(weights, points)
        offsets = points - centre[None]
        sd = jnp.sqrt(matmul(weights, offsets**2))
        scale = jnp.where(sd > 8 * eps * jnp.abs(centre), 1 / sd, 0)
        whitener = jnp.eye(len(sd)) * scale[None]
        if full and len(sd) > 1:
            correlation = weighted_gram(offsets * scale[None], weights) + 1e-4 * jnp.eye(len(sd))
            whitener = linalg.solve_lower(linalg.cholesky(correlation), whitener)
        return _Basis(centre, whitener, full)

    def features(self, points: Float[Array, "n d"]) -> Features:
        offsets = points - self.centre[None]
        if self.full:
            z = matmul(offsets, self.whitener.T)
            squares = [z[:, k, None] * z[:, k:] for k in range(z.shape[1])]
        else:
            z = offsets * linalg.diagonal(self.whitener)[None]
            squares = [z**2]
        return jnp.hstack([jnp.ones((len(z), 1)), z, *squares])

    def shape(self, coefficients: Float[Array, " p"]) -> Quadratic:
        """The concave quadratic in x that is nearest to these coefficients."""
        d = len(self.centre)
        slope, second = coefficients[1 : d + 1], -2 * coefficients[d + 1 :]
        axes = self.whitener
        if self.full and d > 1:
            upper = jnp.zeros((d, d)).at[np.triu_indices(d)].set(second)
            second, vectors = jnp.linalg.eigh(linalg.symmetrise(upper))
            slope, axes = matmul(slope, vectors), matmul(vectors.T, axes)
        # Along a convex direction nothing would stop a steep slope from throwing particles away.
        slope = jnp.where(second > 0, slope, jnp.clip(slope, -1, 1))
        root = jnp.sqrt(jnp.maximum(second, 0))[:, None] * axes
        return Quadratic(matmul(slope, axes), linalg.gram(root.T))


class TwistRegression(NamedTuple):
    """How to fit. See `IAPF` for the options."""

    full: bool
    n_components: int
    objective: str
    optimiser: optax.GradientTransformation | None
    n_steps: int | None

    def fit(self, points: Float[Array, "n d"], log_targets: Values) -> TwistMixture:
        """ψ, up to a factor and without a constant. It holds NaN if the fit is impossible."""
        usable = jnp.isfinite(log_targets)
        log_targets = jnp.where(usable, log_targets, -jnp.inf)
        log_targets -= log_targets.max()
        n_free = self.n_components * n_coefficients(points.shape[1], self.full)
        enough = max(len(points) / 10, POINTS_PER_COEFFICIENT * n_free)
        power, targets = _temper(log_targets, jnp.minimum(enough, usable.sum() / 2))

        # To first order, the distance is a log-scale regression with these weights.
        weights = targets**2
        if self.objective == "log":
            weights = (power * log_targets > -_DEPTH).astype(float)
        weights /= weights.sum()
        basis = _Basis.around(points, weights, self.full)
        features, response = basis.features(points), jnp.where(weights > 0, log_targets, 0)
        design = _design(features, weights)
        coefficients, root = jnp.stack([design.solve(response)] * self.n_components), design.root

        if self.objective != "log":
            problem = _Problem(features, targets, power, self.objective == "regularised")
            if self.n_components > 1:
                groups = _groups(points - basis.centre[None], weights, self.n_components)
                coefficients, root = problem.split(coefficients, response, weights, groups)
            n_steps = self.n_steps or (3 if self.n_components == 1 else 20)
            optimiser = self.optimiser or _GAUSS_NEWTON
            coefficients = problem.minimise(coefficients, root, optimiser, n_steps)
        shapes = jax.vmap(basis.shape)(coefficients)
        return TwistMixture(basis.centre, coefficients[:, 0], shapes, jnp.array(-jnp.inf))


class _Problem(NamedTuple):
    """The distance between ψ^power and `targets`, which hold that power already."""

    features: Features
    targets: Values
    power: Scalar
    regularised: bool

    def log_components(self, coefficients: Coefficients) -> Float[Array, "k n"]:
        return jnp.stack([matmul(self.features, row) for row in coefficients])

    def distance(self, coefficients: Coefficients) -> Scalar:
        """Half of (4.17), or of (4.16) with r = log²(‖ψ‖ / ‖targets‖), over ‖targets‖²."""
        terms, targets = self.log_components(coefficients), self.targets
        log_psi = terms[0] if len(terms) == 1 else jax.nn.logsumexp(terms, axis=0)
        psi = jnp.exp(self.power * log_psi)
        overlap, own, size = (psi * targets).sum(), (psi**2).sum(), (targets**2).sum()
        # At the best λ the distance is flat in λ.
        overlap, held = jax.lax.stop_gradient((overlap, own))
        if self.regularised:
            gap = ((psi - overlap / size * targets) ** 2).sum()
            return (gap / size + (jnp.log(own / size) / 2) ** 2) / 2
        return ((overlap / held * psi - targets) ** 2).sum() / size / 2

    def split(
        self, single: Coefficients, response: Values, weights: Values, groups: Array
    ) -> tuple[Coefficients, Array]:
        """A start for a mixture, from a regression on each group, and its Gauss-Newton factor."""
        residual = jnp.where(weights > 0, response - matmul(self.features, single[0]), 0)
        apart = single + jax.vmap(
            lambda group: _design(self.features, weights * group).solve(residual)
        )(groups)
        together = single.at[:, 0].add(-np.log(len(single)))
        start = jnp.where(self.distance(apart) < self.distance(together), apart, together)
        shares = jax.nn.softmax(self.log_components(start), axis=0)
        jacobian = jnp.hstack([share[:, None] * self.features for share in shares])
        damping = _MIXTURE_DAMPING * jnp.eye(start.size)
        return start, linalg.cholesky(weighted_gram(jacobian, weights) + damping)

    def minimise(
        self,
        start: Coefficients,
        root: Array,
        optimiser: optax.GradientTransformation,
        n_steps: int,
    ) -> Coefficients:
        """The best of the optimiser's iterates, the start included."""
        optimiser = optax.with_extra_args_support(optimiser)

        def coefficients(white: Array) -> Coefficients:
            change = linalg.solve_lower(root, white, transpose=True)
            return start + change.reshape(start.shape) / self.power

        def loss(white: Array) -> Scalar:
            return self.distance(coefficients(white))

        def step(_: Array, carry: tuple) -> tuple:
            white, state, best = carry
            value, slope = jax.value_and_grad(loss)(white)
            best = select(value < best[0], (value, white), best)
            updates, state = optimiser.update(
                slope, state, white, value=value, grad=slope, value_fn=loss
            )
            return optax.apply_updates(white, updates), state, best

        zero = jnp.zeros(start.size)
        carry = (zero, optimiser.init(zero), (jnp.full((), jnp.inf, float), zero))
        last, _, (lowest, best) = jax.lax.fori_loop(0, n_steps, step, carry)
        return coefficients(jnp.where(loss(last) < lowest, last, best))


def _temper(log_targets: Values, enough: Scalar) -> tuple[Scalar, Values]:
    def too_few(state: tuple[Scalar, Values]) -> Array:
        return (effective_sample_size(state[1] ** 2) < enough) & (state[0] > _SMALLEST_POWER)

    def halve(state: tuple[Scalar, Values]) -> tuple[Scalar, Values]:
        return state[0] / 2, jnp.exp(state[0] / 2 * log_targets)

    return jax.lax.while_loop(too_few, halve, (jnp.ones(()), jnp.exp(log_targets)))


def _design(features: Features, weights: Values) -> LeastSquares:
    return LeastSquares.of(features, weights, ridge=float(jnp.finfo(features.dtype).eps) ** 0.5)


def _groups(offsets: Float[Array, "n d"], weights: Values, k: int) -> Float[Array, "k n"]:
    """Cut the cloud into k slices across its longest axis."""
    variances, axes = jnp.linalg.eigh(weighted_gram(offsets, weights))
    position = matmul(offsets, axes[:, -1]) / jnp.sqrt(variances[-1])
    cuts = jnp.array([NormalDist().inv_cdf(j / k) for j in range(1, k)])
    return jax.nn.one_hot((position[:, None] > cuts[None]).sum(axis=1), k, dtype=float).T
