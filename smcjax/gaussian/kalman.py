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
from smcjax.laws.moments import Moments, moments
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import structure
from smcjax.runtime import linalg
from smcjax.runtime.degree import Degree, degree
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise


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

        jacobian, (mean, noise) = jax.jacfwd(mean_at, has_aux=True)(belief.mean)
        return Linearised(mean, matmul(jacobian, belief.factor), noise)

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

        def through(law_at: Callable[..., Law], belief: Belief) -> Linearised:
            return self.linearise(lambda x: moments(law_at(x.reshape(shape), row.step)), belief)

        if belief is None:
            mean, noise = moments(model.initial(row.step))
            state = Linearised(mean, jnp.zeros((len(mean), len(mean))), noise)
        else:
            state = through(model.transition, belief)
        predicted, to_previous = square_root.predict(state)
        seen = through(model.observation, predicted)
        filtered, to_predicted, log_density = square_root.update(predicted, seen, row)
        # A missing row would hide a NaN state.
        log_density = jnp.where(
            jnp.isnan(filtered.factor.sum() + filtered.mean.sum()), jnp.nan, log_density
        )
        return filtered, to_previous.after(to_predicted), log_density

    def run(
        self, model: Model, data: Data, resume: Belief | None = None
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
        status = Status.of_increments(increments)
        status = Status.when(~status.ok, status.code, data.step.index[status.step])
        return Estimate(status.settle(increments.sum()), status), beliefs, rewinds

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        return self.filter_piece(model, data, key, request, None)[0]

    def filter_piece(
        self, model: Model, data: Data, key: Any, request: FilterRequest, carry: Belief | None
    ) -> tuple[FilterResult, Belief]:
        check_request(self, request)
        estimate, beliefs, _ = self.run(model, data, carry)
        shape = example_state(model, data[0].step).shape
        covariance = jax.vmap(linalg.gram)(beliefs.factor)
        fields = gaussian_fields(beliefs.mean, covariance, shape, request.levels)
        return FilterResult(estimate.log_likelihood, estimate.status, **fields), take(beliefs, -1)

    def smooth(self, model: Model, data: Data, key: Any, request: SmoothRequest) -> SmoothResult:
        estimate, beliefs, rewinds = self.run(model, data)
        shape = example_state(model, data[0].step).shape
        fields = gaussian_fields(
            *square_root.smoothed_moments(beliefs, rewinds), shape, request.levels
        )
        if request.n_paths:
            states = square_root.sample_states(
                beliefs, rewinds, request.n_paths, Noise.from_key(key)
            )
            fields["paths"] = as_paths(states, shape)
        return SmoothResult(estimate.log_likelihood, estimate.status, **fields)


class Kalman(ExtendedKalman):
    """The exact filter, smoother and simulation smoother for linear Gaussian models."""

    unbiased: ClassVar[bool] = True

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
