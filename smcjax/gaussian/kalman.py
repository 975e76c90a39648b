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
from smcjax.core.status import Code, Status
from smcjax.core.trees import prepend, take
from smcjax.gaussian import square_root
from smcjax.gaussian.diffuse import Unknown, marked
from smcjax.gaussian.square_root import Belief, Linearised, Rewind
from smcjax.gaussian.summaries import as_paths, check_request, gaussian_fields
from smcjax.laws.audit import Visits, check_arguments
from smcjax.laws.moments import Moments, is_angle, moments, nearest_turn
from smcjax.laws.restated import in_linear_form
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import structure
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.degree import Degree, degree
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise
from smcjax.runtime.rewriting import true_slopes

# A variance that stands for ignorance, and the share of a variance that rounding may make up.
_VAGUE, _MOST_ROUNDING = 1e6, 1e-3


class ExtendedKalman(Method):
    """Linearise each law's mean at the current estimate, and take its variance there.

    It serves real states and any laws that have a mean and a variance. The result is an
    approximation whose error is not known.
    """

    random: ClassVar[bool] = False
    _takes_diffuse: ClassVar[bool] = True

    def linearise(self, moments_at: Callable[[Array], Moments], belief: Belief) -> Linearised:
        def mean_at(x: Array) -> tuple[Array, Moments]:
            found = moments_at(x)
            return found[0], found

        jacobian, (mean, noise) = jax.jacfwd(true_slopes(mean_at), has_aux=True)(belief.mean)
        return Linearised(mean, square_root.through(jacobian, belief), noise)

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
        predicted, to_previous = self._predict(model, shape, belief, row)
        filtered, to_predicted, log_density = self.observe(model, shape, predicted, row)
        # A missing row would hide a NaN state.
        log_density = jnp.where(
            jnp.isnan(filtered.factor.sum() + filtered.mean.sum()), jnp.nan, log_density
        )
        return filtered, to_previous.after(to_predicted), log_density

    def _predict(
        self, model: Model, shape: tuple[int, ...], belief: Belief | None, row: Data
    ) -> tuple[Belief, Rewind]:
        if belief is None:
            return square_root.predict(square_root.opening(model.initial(row.step)))
        return square_root.predict(self.move(model, shape, belief, row))

    def _one_step(self, model: Model, data: Data) -> tuple[Estimate, tuple[Array, ...]]:
        """Each observation's predicted mean and variance, and its row's log density."""
        estimate, beliefs, _ = self.run(model, data)
        shape = example_state(model, data[0].step).shape

        def at(belief: Belief | None, row: Data) -> tuple[Array, ...]:
            predicted = self._predict(model, shape, belief, row)[0]
            seen = self._through(lambda x: model.observation(x.reshape(shape), row.step), predicted)
            finite, flat = jnp.split(seen.slope, [len(predicted.mean)], axis=1)
            variance = (finite**2).sum(axis=1) + (seen.noise**2).sum(axis=1)
            diffuse = (flat != 0).any(axis=1)
            mean, variance = (
                jnp.where(diffuse, jnp.nan, seen.mean),
                jnp.where(diffuse, jnp.inf, variance),
            )
            log_density = self.observe(model, shape, predicted, row)[2]
            log_density = jnp.where((diffuse & row.observed.ravel()).any(), jnp.nan, log_density)
            return mean.reshape(row.y.shape), variance.reshape(row.y.shape), log_density

        later = jax.vmap(at)(take(beliefs, slice(None, -1)), data[1:])
        return estimate, prepend(at(None, data[0]), later)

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
        result, last = self.filter_piece(model, data, key, request, None)
        if "unresolved" not in result.details:
            return result
        left = Status.when(last.unresolved.any(), Code.STILL_DIFFUSE)
        return dataclasses.replace(result, status=result.status.merge(left))

    def filter_piece(
        self, model: Model, data: Data, key: Any, request: FilterRequest, carry: Belief | None
    ) -> tuple[FilterResult, Belief]:
        model, data, gains = self._in_own_form(model, data)
        check_request(self, model, data, request)
        estimate, beliefs, _ = self.run(model, data, carry, gains)
        covariance = jax.vmap(lambda belief: belief.covariance)(beliefs)
        fields = gaussian_fields(model, data, beliefs.mean, covariance, request)
        fields = marked(fields, Unknown.of(beliefs, carry), model, data, request)
        return FilterResult(estimate.log_likelihood, estimate.status, **fields), take(beliefs, -1)

    def smooth(self, model: Model, data: Data, key: Any, request: SmoothRequest) -> SmoothResult:
        model, data, gains = self._in_own_form(model, data)
        estimate, beliefs, rewinds = self.run(model, data, None, gains)
        smoothed = square_root.smoothed_moments(beliefs, rewinds)
        wanted, status = FilterRequest(request.levels), estimate.status
        fields = gaussian_fields(model, data, *smoothed, wanted)
        if (unknown := Unknown.of(beliefs)) is None:
            status = status.merge(_judge_digits(beliefs, smoothed[1]))
        else:
            unknown = unknown._replace(entries=square_root.never_resolved(beliefs, rewinds))
            fields, status = (
                marked(fields, unknown, model, data, wanted),
                status.merge(unknown.status()),
            )
        if request.n_paths:
            noise = Noise.from_key(key)
            states = square_root.sample_states(beliefs, rewinds, request.n_paths, noise)
            fields["paths"] = as_paths(model, data, states, noise)
        return SmoothResult(estimate.log_likelihood, status, **fields)

    def _in_own_form(self, model: Model, data: Data) -> tuple[Model, Data, Any]:
        """The model and data to run on, and what that takes from each row's log density."""
        return model, data, 0.0


def _judge_digits(beliefs: Belief, smoothed: Float[Array, "time d d"]) -> Status:
    """The smoother's rounding error is relative to the filter's spread, which may be far wider."""
    if beliefs.mean.shape[1] == 1:
        return Status.success()
    wide = (beliefs.factor**2).sum(axis=2)
    narrow = jnp.maximum(jnp.diagonal(smoothed, axis1=1, axis2=2), wide[-1:])
    lost = (wide > _VAGUE) & (jnp.finfo(wide.dtype).eps ** 2 * wide > _MOST_ROUNDING * narrow)
    return Status.first(lost.any(axis=1), Code.PRECISION_LOST)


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

    _takes_diffuse: ClassVar[bool] = False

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
