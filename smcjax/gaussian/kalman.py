"""The Kalman filter and its extended and unscented forms. They differ in how they linearise."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.method import FilterRequest, Method, SmoothRequest
from smcjax.core.model import Law, Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Status
from smcjax.core.trees import prepend, take
from smcjax.gaussian import square_root
from smcjax.gaussian.square_root import Belief, Linearised, Rewind
from smcjax.gaussian.summaries import as_paths, check_request, gaussian_fields
from smcjax.laws.audit import Visits, check_arguments
from smcjax.laws.moments import Moments, is_angle, moments, nearest_turn
from smcjax.laws.restated import in_linear_form
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import structure
from smcjax.laws.wrappers import unwrap
from smcjax.runtime import linalg
from smcjax.runtime.degree import Degree, degree
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise
from smcjax.runtime.rewriting import true_slopes


class ExtendedKalman(Method):
    """Linearise each law's mean at the current estimate, and take its variance there.

    It serves real states and any laws that have a mean and a variance. The result is an
    approximation whose error is not known.
    """

    random: ClassVar[bool] = False

    def linearise(self, moments_at: Callable[[Array], Moments], belief: Belief) -> Linearised:
        def mean_at(x: Array) -> tuple[Array, Moments]:
            found = moments_at(x)
            return found[0], found

        jacobian, (mean, noise) = jax.jacfwd(true_slopes(mean_at), has_aux=True)(belief.mean)
        return Linearised(mean, matmul(jacobian, belief.factor), noise)

    def move(self, model: Model, shape: tuple[int, ...], belief: Belief, row: Data) -> Linearised:
        return self._through(lambda x: model.transition(x.reshape(shape), row.step), belief)

    def observe(
        self, model: Model, shape: tuple[int, ...], predicted: Belief, row: Data
    ) -> tuple[Belief, Rewind, Float[Array, ""]]:
        def law_at(x: Array) -> Law:
            return model.observation(x.reshape(shape), row.step)

        law, seen = law_at(predicted.mean), self._through(law_at, predicted)
        y = nearest_turn(row.y, seen.mean.reshape(row.y.shape)) if is_angle(law) else row.y
        row = Data(y, unwrap(law).counted(row.observed), row.step)
        return square_root.update(predicted, seen, row)

    def _through(self, law_at: Callable[[Array], Law], belief: Belief) -> Linearised:
        centre = law_at(belief.mean)

        def moments_at(x: Array) -> Moments:
            mean, factor = moments(law_at(x))
            # Sigma points on both sides of a cut must not be averaged across the circle.
            return nearest_turn(mean, moments(centre)[0]) if is_angle(centre) else mean, factor

        return self.linearise(moments_at, belief)

    def check(self, model: Model, data: Data) -> None:
        step = data[0].step
        state = example_state(model, step)
        needs = "real states, and laws that give their mean and covariance"
        if not eqx.is_inexact_array(state):
            raise self.refuse(model, needs, "Bootstrap")
        try:
            jax.eval_shape(lambda: moments(model.initial(step)))
            jax.eval_shape(lambda x: moments(model.transition(x, step)), state)
            informative = degree(lambda x: moments(model.observation(x, step))[0], state)
        except (AttributeError, NotImplementedError) as error:
            raise self.refuse(model, needs, "Bootstrap") from error
        if informative == Degree.CONSTANT:
            needs = "an observation whose mean depends on the state, or it learns nothing"
            raise self.refuse(model, needs, "Laplace, Twisted or Bootstrap")

    def advance(
        self, model: Model, belief: Belief | None, row: Data
    ) -> tuple[Belief, Rewind, Float[Array, ""]]:
        """Take in one row. `belief` is None before the first."""
        shape = example_state(model, row.step).shape

        if belief is None:
            mean, noise = moments(model.initial(row.step))
            state = Linearised(mean, jnp.zeros((len(mean), len(mean))), noise)
        else:
            state = self.move(model, shape, belief, row)
        predicted, to_previous = square_root.predict(state)
        filtered, to_predicted, log_density = self.observe(model, shape, predicted, row)
        # A missing row would hide a NaN state.
        log_density = jnp.where(
            jnp.isnan(filtered.factor.sum() + filtered.mean.sum()), jnp.nan, log_density
        )
        return filtered, to_previous.after(to_predicted), log_density

    def run(
        self, model: Model, data: Data, resume: Belief | None = None, gains: Any = 0.0
    ) -> tuple[Estimate, Belief, Rewind]:
        """Run over all rows, from the start or from the belief after earlier ones."""
        self.check(model, data)

        @jax.checkpoint
        def step(belief: Belief, row: Data) -> tuple[Belief, Any]:
            belief, rewind, log_density = self.advance(model, belief, row)
            return belief, ((belief, log_density), rewind)

        if resume is None:
            first, _, log_density = self.advance(model, None, data[0])
            _, (rest, rewinds) = jax.lax.scan(step, first, data[1:])
            beliefs, increments = prepend((first, log_density), rest)
        else:
            _, ((beliefs, increments), rewinds) = jax.lax.scan(step, resume, data)
        increments += gains
        status = Status.of_increments(increments).renumbered(lambda row: row + data.step.index[0])
        means = beliefs.mean.reshape(-1, *example_state(model, data[0].step).shape)
        status = status.after_audit(check_arguments(model, data, Visits.along(means)))
        return Estimate(status.settle(increments.sum()), status), beliefs, rewinds

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        return self.filter_piece(model, data, key, request, None)[0]

    def filter_piece(
        self, model: Model, data: Data, key: Any, request: FilterRequest, carry: Belief | None
    ) -> tuple[FilterResult, Belief]:
        model, data, gains = self._in_own_form(model, data)
        check_request(self, model, data, request)
        estimate, beliefs, _ = self.run(model, data, carry, gains)
        covariance = jax.vmap(linalg.gram)(beliefs.factor)
        fields = gaussian_fields(model, data, beliefs.mean, covariance, request)
        return FilterResult(estimate.log_likelihood, estimate.status, **fields), take(beliefs, -1)

    def smooth(self, model: Model, data: Data, key: Any, request: SmoothRequest) -> SmoothResult:
        model, data, gains = self._in_own_form(model, data)
        estimate, beliefs, rewinds = self.run(model, data, None, gains)
        smoothed = square_root.smoothed_moments(beliefs, rewinds)
        fields = gaussian_fields(model, data, *smoothed, FilterRequest(request.levels))
        if request.n_paths:
            noise = Noise.from_key(key)
            states = square_root.sample_states(beliefs, rewinds, request.n_paths, noise)
            fields["paths"] = as_paths(model, data, states, noise)
        return SmoothResult(estimate.log_likelihood, estimate.status, **fields)

    def _in_own_form(self, model: Model, data: Data) -> tuple[Model, Data, Any]:
        """The model and data to run on, and what that takes from each row's log density."""
        return model, data, 0.0


class Kalman(ExtendedKalman):
    """The exact filter, smoother and simulation smoother for linear Gaussian models.

    The laws may be transforms of Gaussians, such as `LogNormal`, if the model is linear in their
    base coordinates. Results are then in the model's own coordinates, and have no `covariance`.
    """

    unbiased: ClassVar[bool] = True

    def _in_own_form(self, model: Model, data: Data) -> tuple[Model, Data, Any]:
        return in_linear_form(model, data) or (model, data, 0.0)

    def check(self, model: Model, data: Data) -> None:
        if not structure(model, data).linear_gaussian:
            needs = "Gaussian laws with means affine in the state, and noise that is free of it"
            raise self.refuse(
                model, needs, "Twisted or Bootstrap, or ExtendedKalman to approximate"
            )


class UnscentedKalman(ExtendedKalman):
    """Linearise by regression on 2d + 1 sigma points (Julier and Uhlmann, 1997).

    Args:
        kappa: the points lie √(d + kappa) standard deviations out. The default is max(3 - d, 0).
    """

    _: dataclasses.KW_ONLY
    kappa: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.kappa is not None and not self.kappa >= 0:
            raise ValueError(
                f"`kappa` must not be negative, or a variance may be; got {self.kappa}."
            )

    def linearise(self, moments_at: Callable[[Array], Moments], belief: Belief) -> Linearised:
        d = len(belief.mean)
        kappa = max(3 - d, 0) if self.kappa is None else self.kappa
        radius = (d + kappa) ** 0.5
        offsets = radius * jnp.vstack([jnp.zeros((1, d)), belief.factor.T, -belief.factor.T])
        weights = jnp.array([kappa] + [0.5] * (2 * d)) / (d + kappa)
        means, noises = jax.vmap(moments_at)(belief.mean[None] + offsets)
        centre, plus, minus = means[0], means[1 : d + 1].T, means[d + 1 :].T
        mean = matmul(weights, means)
        columns = [
            (kappa**0.5 / radius) * (centre - mean)[:, None],
            ((plus + minus) / 2 - mean[:, None]) / radius,
        ]
        if degree(lambda x: moments_at(x)[1], belief.mean) == Degree.CONSTANT:
            columns.append(noises[0])
        else:
            columns.extend(jnp.sqrt(weights)[:, None, None] * noises)
        return Linearised(mean, (plus - minus) / (2 * radius), jnp.hstack(columns))
