"""The extended and unscented Kalman filters, which differ in how they linearise."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.analysis.diffuse import n_diffuse
from smcjax.analysis.structure import structure
from smcjax.core.method import FilterRequest, Key, Method, OneStep, SmoothRequest
from smcjax.core.model import Law, Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import prepend, take
from smcjax.gaussian import square_root
from smcjax.gaussian.diffuse import Unknown, filtered_moments, mark_diffuse
from smcjax.gaussian.diffuse_information import DiffuseInformation, Resolved
from smcjax.gaussian.square_root import BackwardKernel, Belief, Linearised
from smcjax.gaussian.summaries import as_paths, check_request, gaussian_fields
from smcjax.laws.moments import Moments, expanded_moments, is_angle, nearest_turn
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.runtime.jaxpr.rewriting import true_slopes
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_arguments

# A variance that stands for ignorance, and the share of a variance that rounding may make up.
_VAGUE, _MOST_ROUNDING = 1e6, 1e-3


class ExtendedKalman(Method):
    """The extended Kalman filter, which linearises each law's mean at the current estimate.

    It takes each law's variance at that estimate too (see Jazwinski, 1970). It serves real states
    and any laws that have a mean and a variance, provided that the observation's mean depends on
    the state. Noise need not be additive: a `TransformedDistribution` without moments of its own is
    linearised in its base noise too, at that noise's mean.

    The likelihood is not random, and is an approximation whose error is not known. The filter runs
    online.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.TanizakiARCH(delta=0.5)
        >>> y = [0.5, 2.0, -1.0]
        >>> value = sj.log_likelihood(model, y, sj.ExtendedKalman())
        >>> print(f"{value:.2f}")
        -5.25
    """

    random: ClassVar[bool] = False
    _takes_diffuse: ClassVar[bool] = True
    _gaussian_laws: ClassVar[bool] = True
    _takes_padding: ClassVar[bool] = True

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
    ) -> tuple[Belief, BackwardKernel, Any]:
        def law_at(x: Array) -> Law:
            return model.observation(x.reshape(shape), row.step)

        law, seen = law_at(predicted.mean), self._through(law_at, predicted)
        y = nearest_turn(row.y, seen.mean.reshape(row.y.shape)) if is_angle(law) else row.y
        row = Data(y, unwrap(law).counted(row.observed), row.step)
        return square_root.update(predicted, seen, row)

    def _through(self, law_at: Callable[[Array], Law], belief: Belief) -> Linearised:
        centre = law_at(belief.mean)

        def moments_at(x: Array) -> Moments:
            mean, factor = expanded_moments(law_at(x))
            # Sigma points on both sides of a cut must not be averaged across the circle.
            if is_angle(centre):
                mean = nearest_turn(mean, expanded_moments(centre)[0])
            return mean, factor

        return self.linearise(moments_at, belief)

    def check(self, model: Model, data: Data) -> None:
        step = data[0].step
        state = example_state(model, step)
        needs = "real states, and laws that give their mean and covariance"
        if not eqx.is_inexact_array(state):
            raise self.refuse(model, needs)
        if n_diffuse(model, step) and not structure(model, data).linear_gaussian:
            raise self.refuse(model, "a proper start to linearise at")
        try:
            jax.eval_shape(lambda: expanded_moments(model.initial(step)))
            jax.eval_shape(lambda x: expanded_moments(model.transition(x, step)), state)
            informative = degree(lambda x: expanded_moments(model.observation(x, step))[0], state)
        except (AttributeError, NotImplementedError) as error:
            raise self.refuse(model, needs) from error
        if informative == Degree.CONSTANT:
            needs = "an observation whose mean depends on the state, or it learns nothing"
            raise self.refuse(model, needs)

    def advance(
        self, model: Model, belief: Belief | None, row: Data
    ) -> tuple[Belief, BackwardKernel, Any]:
        """Predict, and then `square_root.update` by one row. `belief` is None before the first."""
        shape = example_state(model, row.step).shape
        predicted, to_previous = self._predict(model, shape, belief, row)
        filtered, to_predicted, log_density = self.observe(model, shape, predicted, row)
        # A missing row would hide a NaN state.
        undefined = jnp.isnan(filtered.factor.sum() + filtered.mean.sum())
        log_density = jax.tree.map(lambda term: jnp.where(undefined, jnp.nan, term), log_density)
        return filtered, to_previous.after(to_predicted), log_density

    def _predict(
        self, model: Model, shape: tuple[int, ...], belief: Belief | None, row: Data
    ) -> tuple[Belief, BackwardKernel]:
        if belief is None:
            return square_root.predict(square_root.opening(model.initial(row.step)))
        return square_root.predict(self.move(model, shape, belief, row))

    def _one_step_predictions(self, model: Model, data: Data, key: Key) -> OneStep | None:
        run, shape = self._run(model, data), example_state(model, data[0].step).shape
        log_densities, starts = run.increments, None
        if run.before is not None and run.information is not None:
            starts = jax.vmap(DiffuseInformation.resolved)(
                prepend(run.before, run.before.running(run.information))
            )
            log_densities += jnp.diff(starts.log_integral)

        def at(belief: Belief | None, row: Data, start: Resolved | None) -> tuple[Array, ...]:
            predicted = self._predict(model, shape, belief, row)[0]
            mean, slope, noise = self._through(
                lambda x: model.observation(x.reshape(shape), row.step), predicted
            )
            diffuse = jnp.zeros(len(mean), bool)
            if start is not None:
                own, flat = jnp.split(slope, [len(predicted.mean)], axis=1)
                mean, diffuse = mean + matmul(flat, start.mean), start.undetermined(flat)
                slope = jnp.hstack([own, matmul(flat, start.factor)])
            variance = (slope**2).sum(axis=1) + (noise**2).sum(axis=1)
            moments = jnp.where(diffuse, jnp.nan, mean), jnp.where(diffuse, jnp.inf, variance)
            undefined = (diffuse & row.observed.ravel()).any()
            return *(m.reshape(row.y.shape) for m in moments), undefined

        later = jax.vmap(at)(
            take(run.beliefs, slice(None, -1)), data[1:], take(starts, slice(1, -1))
        )
        mean, variance, undefined = prepend(at(None, data[0], take(starts, 0)), later)
        log_densities = jnp.where(undefined, jnp.nan, log_densities)
        return OneStep(run.whole_estimate(), mean, variance, log_densities)

    def _run(
        self, model: Model, data: Data, resume: PyTree = None, log_jacobians: Array | float = 0.0
    ) -> "_Run":
        """Run over all rows, from the start or from what earlier ones left."""
        self.check(model, data)
        before = information = after = None
        if q := n_diffuse(model, data[0].step):
            resume, before = (None, DiffuseInformation.none(q)) if resume is None else resume

        @jax.checkpoint
        def step(belief: Belief, row: Data) -> tuple[Belief, PyTree]:
            moved, kernel, log_density = self.advance(model, belief, row)
            belief, kernel = row.unless_padding(
                (moved, kernel), lambda: (belief, kernel.identity())
            )
            return belief, ((belief, row.without_padding(log_density)), kernel)

        if resume is None:
            first, _, log_density = self.advance(model, None, data[0])
            _, (rest, kernels) = jax.lax.scan(step, first, data[1:])
            beliefs, increments = prepend((first, log_density), rest)
        else:
            _, ((beliefs, increments), kernels) = jax.lax.scan(step, resume, data)
        of_start: Array | float = 0.0
        if before is not None:
            increments, information = increments
            after = before.joined(information)
            of_start = after.resolved().log_integral
            of_start -= 0 if resume is None else before.resolved().log_integral
        increments += log_jacobians
        status = Status.of_increments(increments).renumbered(lambda row: row + data.step.index[0])
        if before is not None:
            status = status.merge(Status.when(status.ok & jnp.isnan(of_start), Code.NOT_A_NUMBER))
        means = beliefs.mean.reshape(-1, *example_state(model, data[0].step).shape)
        status = status.after_audit(check_arguments(model, data, Visits.along(means)))
        estimate = Estimate(status.settle(increments.sum() + of_start), status)
        return _Run(estimate, beliefs, kernels, increments, before, information, after)

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        result, run = self._filter(model, data, request, None)
        return dataclasses.replace(result, status=run.whole_estimate().status)

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: PyTree
    ) -> tuple[FilterResult, PyTree]:
        result, run = self._filter(model, data, request, carry)
        last = take(run.beliefs, -1)
        return result, last if run.after is None else (last, run.after.without_misfit())

    def _filter(
        self, model: Model, data: Data, request: FilterRequest, carry: PyTree
    ) -> tuple[FilterResult, "_Run"]:
        model, data, log_jacobians = self._in_own_form(model, data)
        check_request(self, model, data, request)
        run = self._run(model, data, carry, log_jacobians)
        mean, covariance, unknown = filtered_moments(run.beliefs, run.before, run.information)
        fields = gaussian_fields(model, data, mean, covariance, request)
        fields = mark_diffuse(fields, unknown, model, data, request)
        return FilterResult(run.estimate.log_likelihood, run.estimate.status, **fields), run

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        model, data, log_jacobians = self._in_own_form(model, data)
        run = self._run(model, data, None, log_jacobians)
        result = run.smoothed().as_smooth_result(model, data, request)
        if not request.n_paths:
            return result
        noise, start = Noise.from_key(key), run.after and run.after.resolved()
        noises = jax.vmap(noise.child)(data.step.index)
        states = square_root.sample_states(run.beliefs, run.kernels, request.n_paths, noises, start)
        return dataclasses.replace(result, paths=as_paths(model, data, states, noise))

    def _in_own_form(self, model: Model, data: Data) -> tuple[Model, Data, Array | float]:
        """The model and data to run on, and what that takes from each row's log density."""
        return model, data, 0.0


class Laws(NamedTuple):
    """The moments of each row's state, and with a diffuse start the entries that stay diffuse."""

    estimate: Estimate
    mean: Float[Array, "time d"]
    covariance: Float[Array, "time d d"]
    undetermined: Bool[Array, "time d"] | None = None

    def as_smooth_result(self, model: Model, data: Data, request: SmoothRequest) -> SmoothResult:
        wanted = FilterRequest(request.levels)
        fields = gaussian_fields(model, data, self.mean, self.covariance, wanted)
        if (entries := self.undetermined) is not None:
            unknown = Unknown(entries, entries.any(axis=1))
            fields = mark_diffuse(fields, unknown, model, data, wanted) | {"details": {}}
        return SmoothResult(self.estimate.log_likelihood, self.estimate.status, **fields)


class _Run(NamedTuple):
    """With a diffuse start, the beliefs are given δ, and the last three are not None.

    Attributes:
        information: each row's. `before` and `after` are all that was known at the two ends.
    """

    estimate: Estimate
    beliefs: Belief
    kernels: BackwardKernel
    increments: Float[Array, " time"]
    before: DiffuseInformation | None
    information: DiffuseInformation | None
    after: DiffuseInformation | None

    def whole_estimate(self) -> Estimate:
        """For a series that ends here, with a caution if it has not determined its start."""
        if self.after is None:
            return self.estimate
        left = Status.when(self.after.resolved().n_free > 0, Code.STILL_DIFFUSE)
        return Estimate(self.estimate.log_likelihood, self.estimate.status.merge(left))

    def smoothed(self) -> Laws:
        estimate, start = self.whole_estimate(), self.after and self.after.resolved()
        mean, covariance = square_root.smoothed_moments(self.beliefs, self.kernels, start)
        if start is None:
            status = estimate.status.merge(_judge_precision(self.beliefs, covariance))
            return Laws(Estimate(estimate.log_likelihood, status), mean, covariance)
        slopes = square_root.smoothed_slopes(self.beliefs, self.kernels)
        return Laws(estimate, mean, covariance, jax.vmap(start.undetermined)(slopes))


def _judge_precision(beliefs: Belief, smoothed: Float[Array, "time d d"]) -> Status:
    """The smoother's rounding error is relative to the filter's spread, which may be far wider."""
    if beliefs.mean.shape[1] == 1:
        return Status.success()
    wide = (beliefs.factor**2).sum(axis=2)
    narrow = jnp.maximum(jnp.diagonal(smoothed, axis1=1, axis2=2), wide[-1:])
    lost = (wide > _VAGUE) & (jnp.finfo(wide.dtype).eps ** 2 * wide > _MOST_ROUNDING * narrow)
    return Status.first(lost.any(axis=1), Code.PRECISION_LOST)


class UnscentedKalman(ExtendedKalman):
    """The unscented Kalman filter, which linearises by regression on 2d + 1 sigma points.

    Here d is the size of the state. The filter (Julier and Uhlmann, 1997) serves real states and
    any laws that have a mean and a variance, provided that the observation's mean depends on the
    state. It does not take a `Diffuse` start. The likelihood is not random, and is an approximation
    whose error is not known. The filter runs online.

    Args:
        kappa: the points lie √(d + kappa) standard deviations out. It must not be negative, and the
            default is max(3 - d, 0).

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.TanizakiARCH(delta=0.5)
        >>> y = [0.5, 2.0, -1.0]
        >>> value = sj.log_likelihood(model, y, sj.UnscentedKalman())
        >>> print(f"{value:.2f}")
        -5.19
    """

    _: dataclasses.KW_ONLY
    kappa: float | None = eqx.field(static=True, default=None)

    _takes_diffuse: ClassVar[bool] = False
    _takes_padding: ClassVar[bool] = True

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
