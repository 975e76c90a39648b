"""The fixed point of efficient importance sampling (Richard and Zhang, 2007).

Draw from the sampler g with common random numbers, regress log φ - log g on the derivatives of
log g in its parameters, and move the parameters by the coefficients. In an exponential family the
derivatives are the sufficient statistics, and the step is the regression of Algorithm 1A of DeJong
et al. (2009). In any other family it is their Gauss-Newton step, 1B.

Whole steps can cycle or leave the family. So a step is shortened when the regression fits badly,
when it undoes the last one (Aitken's rule), or when its sampler is improper or clearly worse.
None of this moves the fixed point.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.trees import all_finite, detach, detach_unless, select, zeros_like_result
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.least_squares import LeastSquares
from smcjax.runtime.numerics.linalg import matmul

Points = Float[Array, "n d"]
Values = Float[Array, " n"]
Scalar = Float[Array, ""]
_LARGEST_MISFIT = 30.0


class _Movable(Protocol):
    def moved(self, step: Float[Array, " p"]) -> Self: ...


Family = TypeVar("Family")
Movable = TypeVar("Movable", bound=_Movable)


class RegressionStep(NamedTuple):
    """The proposed step, its effect on log g at the draws, the residuals' standard deviation, R²,
    and the mean log weight, which bounds the log integral from below.

    `restart` is a step to take instead if the fit has `failed`, for a family that has one.
    """

    direction: Float[Array, " p"]
    effect: Values
    misfit: Scalar
    r_squared: Scalar
    bound: Scalar
    restart: Float[Array, " p"] | None = None

    @property
    def failed(self) -> Bool[Array, ""]:
        if self.restart is None:
            return jnp.array(False)
        return ~(self.misfit < _LARGEST_MISFIT) & all_finite(self.restart)


def centred_design(
    regressors: Float[Array, "n p"], shares: Values, ridge: float = 0.0
) -> LeastSquares:
    """Regressors centred under the draws' shares, which sum to 1."""
    centred = regressors - (shares[:, None] * regressors).sum(axis=0, keepdims=True)
    return LeastSquares.of(centred, shares, relative_ridge=ridge**2)


def regress(design: LeastSquares, log_integrand: Values, log_sampler: Values) -> RegressionStep:
    """Regress the log weights on the design. Draws at which the integrand is zero do not count."""
    alive = log_integrand != -jnp.inf
    shares, lengths = jnp.where(alive, design.weights, 0), jnp.sqrt(design.weights)

    def centre(values: Values) -> tuple[Values, Scalar]:
        values = jnp.where(alive, values, 0)
        mean = (shares * values).sum() / shares.sum()
        return jnp.where(alive, values - mean, 0), mean

    response, bound = centre(log_integrand - log_sampler)
    direction = design.solve(response)
    effect = lengths * matmul(design.features, direction)
    misfit, total = norm(lengths * response - effect), norm(lengths * centre(log_integrand)[0])
    r_squared = 1 - (misfit / jnp.where(total > 0, total, 1)) ** 2
    return RegressionStep(direction, effect, misfit, r_squared, bound)


def norm(values: Values) -> Scalar:
    """Without overflow, and without a derivative: it only steers and reports."""
    values = jax.lax.stop_gradient(values)
    scale = jnp.maximum(jnp.abs(values).max(), 1)
    return scale * jnp.sqrt(((values / scale) ** 2).sum())


def r_squared(log_integrand: Values, log_ratios: Values) -> Scalar:
    """The share of the log integrand's variance that a sampler explains, where it is not zero."""
    alive = log_integrand != -jnp.inf
    misfit, total = (jnp.var(values, where=alive) for values in (log_ratios, log_integrand))
    return jax.lax.stop_gradient(1 - misfit / jnp.where(total > 0, total, 1))


class Fit(NamedTuple, Generic[Family]):
    """A fitted kernel. `repaired` says that some regression gave an improper sampler."""

    kernel: Family
    r_squared: Scalar
    converged: Bool[Array, ""]
    repaired: Bool[Array, ""]
    n_iterations: Int[Array, ""]

    def details(self) -> dict[str, Array]:
        return {name: value for name, value in self._asdict().items() if name != "kernel"}


class _Search(NamedTuple, Generic[Movable]):
    kernel: Movable
    best: RegressionStep
    length: Scalar
    converged: Bool[Array, ""]
    repaired: Bool[Array, ""]
    n_iterations: Int[Array, ""]


def fixed_point(
    step_at: Callable[[Movable], RegressionStep], start: Movable, max_iterations: int
) -> Fit[Movable]:
    """Iterate from the kernel `start`. Derivatives come from the implicit function theorem."""
    step_at = jax.jit(step_at)
    blank = zeros_like_result(step_at, start)
    eps = jnp.finfo(blank.bound.dtype).eps
    tolerance, rounding = (1e-7, 1e-4) if eps < 1e-10 else (1e-4, 3e-2)

    def iterate(search: _Search) -> _Search:
        best, length, first = search.best, search.length, search.n_iterations == 0
        step, fresh = length * best.direction, first | best.failed
        trial = search.kernel.moved(
            step if best.restart is None else jnp.where(best.failed, best.restart, step)
        )
        found = detach(step_at(trial))
        slack = best.misfit / 2 + 0.01 + 64 * eps * jnp.abs(best.bound)
        better = all_finite(found) & (found.bound > best.bound - slack)
        accept = jnp.where(fresh, all_finite(found) | found.failed, better)

        turn = found.effect - best.effect
        growth = -(best.effect * turn).sum() / (turn**2).sum()
        growth = jnp.where(growth > 0, jnp.clip(growth, 0.25, 4), 4)
        next_length = jnp.minimum(
            jnp.where(fresh, 1, growth * length), 1 / jnp.maximum(found.misfit, 1)
        )

        change = norm(found.effect)
        stalled = ~fresh & (change < rounding) & (change >= norm(best.effect))
        kernel, best = select(accept, (trial, found), (search.kernel, best))
        return _Search(
            kernel,
            best,
            jnp.where(accept, next_length, length / 4),
            accept & ((change < tolerance) | stalled),
            search.repaired | ~all_finite(trial),
            jnp.where(fresh & ~accept, max_iterations, search.n_iterations + 1),
        )

    no = jnp.array(False)
    search = jax.lax.while_loop(
        lambda search: ~search.converged & (search.n_iterations < max_iterations),
        iterate,
        _Search(detach(start), blank, jnp.ones_like(blank.bound), no, no, jnp.int32(0)),
    )
    kernel, converged = search.kernel, search.converged

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros_like(right))
        lower, basis = linalg.triangularise(jnp.where(converged, jacobian, jnp.eye(len(right))))
        return matmul(basis.T, linalg.solve_lower(linalg.fill_null_pivots(lower)[0], right))

    last_step = jax.lax.custom_root(
        lambda step: step_at(kernel.moved(step)).direction,
        jnp.where(converged, search.length * search.best.direction, 0),
        lambda _, step: step,
        solve_linear,
    )
    kernel = kernel.moved(detach_unless(converged, last_step))
    return Fit(kernel, search.best.r_squared, converged, search.repaired, search.n_iterations)
