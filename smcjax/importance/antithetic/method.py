"""The importance sampling filter with antithetic draws (Tanizaki, 1999).

Draw n points from an importance density q at each step, and carry weights on them:

    ω(xᵢ | Yₜ₋₁) = (1/n) Σⱼ p(xᵢ | x'ⱼ) ω(x'ⱼ | Yₜ₋₁) / q(xᵢ)        (11)
    ω(xᵢ | Yₜ)   = p(yₜ | xᵢ) ω(xᵢ | Yₜ₋₁) / p̂(yₜ | Yₜ₋₁)            (12)

The product of the normalisers averages the importance weight over all nᵀ paths through the points,
so it is unbiased however the draws of one step depend on each other and on earlier steps.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from smcjax.core.method import FilterRequest
from smcjax.core.model import Law, Model, Step
from smcjax.core.status import Code
from smcjax.core.trees import Tree, is_traced
from smcjax.data.options import check_choice, code_option
from smcjax.data.types import Rows
from smcjax.gaussian import square_root
from smcjax.gaussian.kalman import ExtendedKalman
from smcjax.gaussian.square_root import Belief, Linearised
from smcjax.importance.antithetic.draws import Draws, Scheme
from smcjax.importance.eis.kernels import GaussianKernel
from smcjax.importance.mixture import (
    PredictiveMixture,
    covariance,
    is_singular,
    replace_dead,
    standard_log_density,
)
from smcjax.importance.sequential import Advance, SequentialMethod, StepResult, Weights
from smcjax.laws.moments import expanded_moments
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

_MAX_REGRESSIONS = 100

Importance = str | Sequence[Rows] | Callable[[Model, Step, Array], Law]


class _Memory(NamedTuple):
    points: PyTree
    log_weights: Float[Array, " n"]
    kalman: Belief | None

    def predicted(self, model: Model, step: Step, of: Callable[[PredictiveMixture], Tree]) -> Tree:
        """A function of the predictive density, which at the first row is the initial law."""
        return jax.lax.cond(
            step.index == 0,
            lambda: of(PredictiveMixture.first(model, step)),
            lambda: of(PredictiveMixture.after(model, step, self.points, self.log_weights)),
        )


class ImportanceFilter(SequentialMethod):
    """The importance sampling filter, which weighs each draw against all those of the last step.

    This is the filter of Tanizaki (1999), whose equation numbers appear below. It serves states of
    few dimensions whose transition has a density, and copes with several modes. Nothing is
    resampled, so the likelihood is unbiased and, for a fixed key, smooth in the parameters. A step
    costs O(n²) time and O(n) memory. The filter runs online, and does not smooth.

    The `details` of a result hold `predicted_mean` and `predicted_variance`, and for a vector state
    `predicted_covariance`. With `particles=True` they also hold `log_predicted_density` and
    `log_filtered_density` at the draws.

    Args:
        n_particles: n, the number of draws at each step.
        importance: the density to draw from. "kalman" is the paper's even mixture of the extended
            Kalman filter's predictive and filtering laws. "adaptive" is that mixture with the
            filter's own predictive moments and a fitted update. `(lower, upper)` is uniform on that
            interval or box. A function `(model, step, y)` gives any other law; y is NaN where it is
            missing.
        inflation: the factor, at least 1, that multiplies the covariances in those two mixtures.
        antithetic: "across" mirrors each draw into the mixture's other component (20), "within"
            into its own (19), and None not at all (16). For any other density the first two both
            mirror the quantile (18).
        lattice: spread the draws evenly, on a randomly shifted lattice. The paper does not.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> method = sj.ImportanceFilter(64, importance=(-3, 3))
        >>> value = sj.log_likelihood(model, [1, 0, 3, 3], method, key=jax.random.key(0))
        >>> print(f"{value:.0f}")
        -7
    """

    _: dataclasses.KW_ONLY
    importance: Importance = code_option("adaptive")
    inflation: ArrayLike = 4.0
    antithetic: str | None = eqx.field(static=True, default="across")
    lattice: bool = eqx.field(static=True, default=True)

    unbiased: ClassVar[bool] = True
    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_choice("antithetic", self.antithetic, ("across", "within", None))
        check_choice("lattice", self.lattice, (True, False))
        if not is_traced(self.inflation) and not 1 <= np.asarray(self.inflation) < np.inf:
            raise ValueError(f"`inflation` must be finite and at least 1, got {self.inflation}.")
        given = self.importance
        if isinstance(given, tuple | list) and len(given) == 2:
            if not is_traced(given):
                width = np.asarray(given[1]) - np.asarray(given[0])
                if not np.all((width > 0) & np.isfinite(width)):
                    raise ValueError(f"`importance` needs finite bounds, lower first; got {given}.")
        elif isinstance(given, str):
            check_choice("importance", given, ("adaptive", "kalman"))
        elif not callable(given) or hasattr(given, "log_prob"):
            raise TypeError(
                "`importance` must be 'adaptive', 'kalman', (lower, upper), or a function "
                f"(model, step, y) that returns a distribution; got {given!r}."
            )

    def recursion(
        self, model: Model, data: Data, request: FilterRequest
    ) -> tuple[_Memory, Advance]:
        row, n = data[0], self.n_particles
        state = example_state(model, row.step)
        laws = (lambda _: model.initial(row.step), lambda x: model.transition(x, row.step))
        if any(is_singular(law_at, state) for law_at in laws):
            raise self.refuse(model, "state noise of full rank")
        if not (callable(self.importance) or eqx.is_inexact_array(state)):
            needs = "a state that is one array of real numbers"
            raise self.refuse(model, needs, "a function for `importance`")
        kalman = None
        if self.importance == "kalman":
            kalman = Belief(jnp.zeros(state.size), jnp.eye(state.size))
            try:
                jax.eval_shape(lambda: _extended_kalman_step(model, state.shape, kalman, row))
            except (AttributeError, NotImplementedError) as error:
                needs = "laws that give their mean and covariance for importance='kalman'"
                raise self.refuse(model, needs, "importance='adaptive'") from error
        points = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape), leaf.dtype), state)
        return _Memory(points, jnp.zeros(n), kalman), partial(self._advance, model, request)

    def _advance(
        self, model: Model, request: FilterRequest, memory: _Memory, row: Data, noise: Noise
    ) -> tuple[_Memory, StepResult]:
        (points, log_importance), kalman, converged = self._draw(model, memory, row, noise)
        points = jax.tree.map(lambda new, old: new.astype(old.dtype), points, memory.points)
        log_predicted = memory.predicted(model, row.step, lambda law: law.log_density(points))
        possible = replace_dead(points, log_predicted)
        log_observed = jax.vmap(lambda x: row.log_density(model, x))(possible)
        log_joint = jnp.where(log_predicted == -jnp.inf, -jnp.inf, log_predicted + log_observed)
        predicted, filtered = (
            Weights.of(top - log_importance) for top in (log_predicted, log_joint)
        )

        ahead = summarise(predicted.normalised, points, FilterRequest())
        details = {f"predicted_{name}": value for name, value in ahead.items()}
        fields = filtered.fields(points, request, details)
        if eqx.is_array(points) and points.ndim == 2:
            details["predicted_covariance"] = covariance(
                predicted.normalised, points, ahead["mean"]
            )
            fields["covariance"] = covariance(filtered.normalised, points, fields["mean"])
        if request.particles:
            details["log_predicted_density"] = log_predicted - jax.nn.logsumexp(
                jnp.where(row.step.index == 0, -math.log(self.n_particles), memory.log_weights)
            )
            total = jnp.where(filtered.log_mean == -jnp.inf, 0, filtered.log_mean)
            details["log_filtered_density"] = log_joint - total
        log_weights = filtered.carried(row)
        memory = _Memory(replace_dead(possible, log_weights), log_weights, kalman)
        # A failed fit is harmless, as between two modes, unless the weights have collapsed.
        lost = (filtered.ess < 0.02 * self.n_particles) & jnp.logical_not(converged)
        code = jnp.where(lost, Code.NOT_CONVERGED, Code.OK)
        return memory, StepResult(filtered.increment(row), code, fields)

    def _draw(
        self, model: Model, memory: _Memory, row: Data, noise: Noise
    ) -> tuple[Draws, Belief | None, ArrayLike]:
        """The draws, the Kalman filter's belief if there is one, and whether the fit converged."""
        scheme = Scheme(self.n_particles, self.antithetic, self.lattice)
        if callable(self.importance):
            law = self.importance(model, row.step, row.y_with_gaps)
            draws = scheme.from_law(law, noise)
            found, wanted = (jax.tree.map(lambda x: x.shape[1:], p[0]) for p in (draws, memory))
            if found != wanted:
                raise ValueError(f"`importance` draws shape {found}, but a state has {wanted}.")
            return draws, None, True
        shape = memory.points.shape[1:]
        if not isinstance(self.importance, str):
            bounds = (jnp.broadcast_to(jnp.asarray(end, float), shape) for end in self.importance)
            return scheme.from_law(dist.Uniform(*bounds), noise), None, True
        if memory.kalman is not None:
            gaussians = _extended_kalman_step(model, shape, memory.kalman, row)
            converged = jnp.array(False)
        else:
            for_moments, for_fit = map(noise.substream, (streams.PREDICTED_MOMENTS, streams.GUIDE))
            predicted = memory.predicted(model, row.step, lambda law: law.moments(for_moments))
            fitted, converged = _fitted_update(model, shape, predicted, row, for_fit)
            gaussians = predicted, fitted
        one, other = (Belief(mean, jnp.sqrt(self.inflation) * factor) for mean, factor in gaussians)
        points, log_importance = scheme.from_two_normals(one, other, noise)
        kalman = None if memory.kalman is None else gaussians[1]
        return (points.reshape(-1, *shape), log_importance), kalman, converged


def _extended_kalman_step(
    model: Model, shape: tuple[int, ...], last: Belief, row: Data
) -> tuple[Belief, Belief]:
    """One step of the extended Kalman filter. Unlike `ExtendedKalman` it takes an observation
    whose mean is free of the state, and then learns nothing."""
    d, kalman = len(last.mean), ExtendedKalman()

    def first() -> Belief:
        mean, noise = expanded_moments(model.initial(row.step))
        return square_root.predict(Linearised(mean, jnp.zeros((d, d)), noise))[0]

    def later() -> Belief:
        return square_root.predict(kalman.move(model, shape, last, row))[0]

    predicted = jax.lax.cond(row.step.index == 0, first, later)
    return predicted, kalman.observe(model, shape, predicted, row)[0]


def _fitted_update(
    model: Model, shape: tuple[int, ...], predicted: Belief, row: Data, noise: Noise
) -> tuple[Belief, Bool[Array, ""]]:
    """The Gaussian that efficient importance sampling fits to `predicted` times the observation
    density, and whether it converged. Unlike a linearisation it needs no moments of the
    observation, and does not overshoot."""

    def log_target(u: Array) -> Array:
        state = (predicted.mean + matmul(predicted.factor, u)).reshape(shape)
        value = standard_log_density(u) + row.log_density(model, state)
        # A Gaussian approximation may reach states that the model never does.
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    start = GaussianKernel(jnp.zeros(len(predicted.mean)))
    fit = start.fit(jax.vmap(log_target), noise, None, _MAX_REGRESSIONS)
    mean = predicted.mean + matmul(predicted.factor, fit.kernel.mean)
    return Belief(mean, matmul(predicted.factor, fit.kernel.factor)), fit.converged
