"""The Kalman filter and its extended and unscented forms. They differ in how they linearise."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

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
from smcjax.gaussian.diffuse import Unknown, filtered_moments, marked
from smcjax.gaussian.evidence import Evidence, Resolved
from smcjax.gaussian.square_root import Belief, Linearised, Rewind
from smcjax.gaussian.summaries import as_paths, check_request, gaussian_fields
from smcjax.laws.audit import Visits, check_arguments
from smcjax.laws.diffuse import n_diffuse
from smcjax.laws.moments import Moments, expanded_moments, is_angle, nearest_turn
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
            mean, factor = expanded_moments(law_at(x))
            # Sigma points on both sides of a cut must not be averaged across the circle.
            return nearest_turn(mean, expanded_moments(centre)[0]) if is_angle(
                centre
            ) else mean, factor

        return self.linearise(moments_at, belief)

    def check(self, model: Model, data: Data) -> None:
        step = data[0].step
        state = example_state(model, step)
        needs = "real states, and laws that give their mean and covariance"
        if not eqx.is_inexact_array(state):
            raise self.refuse(model, needs, "Bootstrap")
        if n_diffuse(model, step) and not structure(model, data).linear_gaussian:
            raise self.refuse(model, "a proper start to linearise at", "Laplace or method=None")
        try:
            jax.eval_shape(lambda: expanded_moments(model.initial(step)))
            jax.eval_shape(lambda x: expanded_moments(model.transition(x, step)), state)
            informative = degree(lambda x: expanded_moments(model.observation(x, step))[0], state)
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
        undefined = jnp.isnan(filtered.factor.sum() + filtered.mean.sum())
        log_density = jax.tree.map(lambda term: jnp.where(undefined, jnp.nan, term), log_density)
        return filtered, to_previous.after(to_predicted), log_density

    def _predict(
        self, model: Model, shape: tuple[int, ...], belief: Belief | None, row: Data
    ) -> tuple[Belief, Rewind]:
        if belief is None:
            return square_root.predict(square_root.opening(model.initial(row.step)))
        return square_root.predict(self.move(model, shape, belief, row))

    def _one_step(self, model: Model, data: Data) -> tuple[Estimate, tuple[Array, ...]]:
        """Each observation's predicted mean and variance, and its row's log density."""
        run, shape = self._run(model, data), example_state(model, data[0].step).shape
        log_densities, starts = run.increments, None
        if run.before is not None and run.evidence is not None:
            starts = jax.vmap(Evidence.resolved)(
                prepend(run.before, run.before.running(run.evidence))
            )
            log_densities += jnp.diff(starts.level)

        def at(belief: Belief | None, row: Data, start: Resolved | None) -> tuple[Array, ...]:
            predicted = self._predict(model, shape, belief, row)[0]
            mean, slope, noise = self._through(
                lambda x: model.observation(x.reshape(shape), row.step), predicted
            )
            diffuse = jnp.zeros(len(mean), bool)
            if start is not None:
                own, flat = jnp.split(slope, [len(predicted.mean)], axis=1)
                mean, diffuse = mean + matmul(flat, start.mean), start.leaves_open(flat)
                slope = jnp.hstack([own, matmul(flat, start.factor)])
            variance = (slope**2).sum(axis=1) + (noise**2).sum(axis=1)
            moments = jnp.where(diffuse, jnp.nan, mean), jnp.where(diffuse, jnp.inf, variance)
            return *(m.reshape(row.y.shape) for m in moments), (
                diffuse & row.observed.ravel()
            ).any()

        later = jax.vmap(at)(
            take(run.beliefs, slice(None, -1)), data[1:], take(starts, slice(1, -1))
        )
        mean, variance, undefined = prepend(at(None, data[0], take(starts, 0)), later)
        return run.whole_estimate(), (mean, variance, jnp.where(undefined, jnp.nan, log_densities))

    def _run(self, model: Model, data: Data, resume: Any = None, gains: Any = 0.0) -> "_Run":
        """Run over all rows, from the start or from what earlier ones left."""
        self.check(model, data)
        before = evidence = after = None
        if q := n_diffuse(model, data[0].step):
            resume, before = (None, Evidence.none(q)) if resume is None else resume

        @jax.checkpoint
        def step(belief: Belief, row: Data) -> tuple[Belief, Any]:
            moved, rewind, log_density = self.advance(model, belief, row)
            belief, rewind = row.unless_padding((moved, rewind), lambda: (belief, rewind.still()))
            return belief, ((belief, row.without_padding(log_density)), rewind)

        if resume is None:
            first, _, log_density = self.advance(model, None, data[0])
            _, (rest, rewinds) = jax.lax.scan(step, first, data[1:])
            beliefs, increments = prepend((first, log_density), rest)
        else:
            _, ((beliefs, increments), rewinds) = jax.lax.scan(step, resume, data)
        of_start: Any = 0.0
        if before is not None:
            increments, evidence = increments
            after = before.joined(evidence)
            of_start = after.resolved().level - (0 if resume is None else before.resolved().level)
        increments += gains
        status = Status.of_increments(increments).renumbered(lambda row: row + data.step.index[0])
        if before is not None:
            status = status.merge(Status.when(status.ok & jnp.isnan(of_start), Code.NOT_A_NUMBER))
        means = beliefs.mean.reshape(-1, *example_state(model, data[0].step).shape)
        status = status.after_audit(check_arguments(model, data, Visits.along(means)))
        estimate = Estimate(status.settle(increments.sum() + of_start), status)
        return _Run(estimate, beliefs, rewinds, increments, before, evidence, after)

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        result, run = self._filter(model, data, request, None)
        return dataclasses.replace(result, status=run.whole_estimate().status)

    def filter_piece(
        self, model: Model, data: Data, key: Any, request: FilterRequest, carry: Any
    ) -> tuple[FilterResult, Any]:
        result, run = self._filter(model, data, request, carry)
        last = take(run.beliefs, -1)
        return result, last if run.after is None else (last, run.after.without_misfit())

    def _filter(
        self, model: Model, data: Data, request: FilterRequest, carry: Any
    ) -> tuple[FilterResult, "_Run"]:
        model, data, gains = self._in_own_form(model, data)
        check_request(self, model, data, request)
        run = self._run(model, data, carry, gains)
        mean, covariance, unknown = filtered_moments(run.beliefs, run.before, run.evidence)
        fields = gaussian_fields(model, data, mean, covariance, request)
        fields = marked(fields, unknown, model, data, request)
        return FilterResult(run.estimate.log_likelihood, run.estimate.status, **fields), run

    def smooth(self, model: Model, data: Data, key: Any, request: SmoothRequest) -> SmoothResult:
        model, data, gains = self._in_own_form(model, data)
        run = self._run(model, data, None, gains)
        beliefs, rewinds, start = run.beliefs, run.rewinds, run.after and run.after.resolved()
        smoothed = square_root.smoothed_moments(beliefs, rewinds, start)
        wanted, status = FilterRequest(request.levels), run.whole_estimate().status
        fields = gaussian_fields(model, data, *smoothed, wanted)
        if start is None:
            status = status.merge(_judge_digits(beliefs, smoothed[1]))
        else:
            entries = jax.vmap(start.leaves_open)(square_root.smoothed_slopes(beliefs, rewinds))
            fields = marked(fields, Unknown(entries, entries.any(axis=1)), model, data, wanted) | {
                "details": {}
            }
        if request.n_paths:
            noise = Noise.from_key(key)
            noises = jax.vmap(noise.child)(data.step.index)
            states = square_root.sample_states(beliefs, rewinds, request.n_paths, noises, start)
            fields["paths"] = as_paths(model, data, states, noise)
        return SmoothResult(run.estimate.log_likelihood, status, **fields)

    def _in_own_form(self, model: Model, data: Data) -> tuple[Model, Data, Any]:
        """The model and data to run on, and what that takes from each row's log density."""
        return model, data, 0.0


class _Run(NamedTuple):
    """With a diffuse start, the beliefs are given δ, and the last three are not None.

    Attributes:
        evidence: each row's. `before` and `after` are all that was known at the two ends.
    """

    estimate: Estimate
    beliefs: Belief
    rewinds: Rewind
    increments: Float[Array, " time"]
    before: Evidence | None
    evidence: Evidence | None
    after: Evidence | None

    def whole_estimate(self) -> Estimate:
        """For a series that ends here, with a caution if it has not determined its start."""
        if self.after is None:
            return self.estimate
        left = Status.when(self.after.resolved().n_free > 0, Code.STILL_DIFFUSE)
        return Estimate(self.estimate.log_likelihood, self.estimate.status.merge(left))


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

    The likelihood of this filter (Kalman, 1960) is exact. It needs a key only to draw paths, and it
    runs online. It works with square roots of covariances, so any noise may be singular, and the
    initial law may be `Diffuse`.

    The laws may be transforms of Gaussians, such as `LogNormal`, if the model is linear in their
    base coordinates. Results are then in the model's own coordinates, and have no `covariance`.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(0.5, 1.0, initial_variance=1.0)
        >>> y = [0.5, 0.9, 0.2]
        >>> value = sj.log_likelihood(model, y, sj.Kalman())
        >>> print(f"{value:.2f}")
        -4.00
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
