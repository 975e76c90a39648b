"""The EIS filter (DeJong, Dharmarajan, Liesenfeld and Richard, 2009, Algorithm 2)."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from smcjax.core.method import FilterRequest
from smcjax.core.model import Model
from smcjax.core.status import Code
from smcjax.data.options import check_choice, check_count
from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis.kernels import GaussianKernel, Integrand, gaussian_regression
from smcjax.importance.eis.predictive import Frame, Memory, Points, Predictive, interpolation_nodes
from smcjax.importance.eis.regression import Fit, Values, fixed_point
from smcjax.importance.mixture import is_singular, log_sum, standard_log_density
from smcjax.importance.sequential import Advance, SequentialMethod, Stage, Weighed
from smcjax.laws.moments import moments
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import structure
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise

_PROBES = 64


class RegressionFilter(SequentialMethod):
    """The options that `EIS` and `PolarEIS` share."""

    _: dataclasses.KW_ONLY
    n_regression: int | None = eqx.field(static=True, default=None)
    n_predictive: int | None = eqx.field(static=True, default=None)
    max_iterations: int = eqx.field(static=True, default=100)
    antithetic: bool = eqx.field(static=True, default=True)

    _one_mode: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_choice("antithetic", self.antithetic, (True, False))
        for name in ("n_regression", "n_predictive"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), minimum=2)

    def normals(self, noise: Noise, sizes: list[int], d: int) -> list[Points]:
        """Independent sets of normal draws, from one call to the generator."""
        counts = [-(-size // 2) for size in sizes] if self.antithetic else sizes
        ends = [sum(counts[:k]) for k in range(1, len(counts))]
        sets = jnp.split(noise.normal((sum(counts), d)), ends)
        if self.antithetic:
            sets = [jnp.stack([half, -half], axis=1).reshape(-1, d) for half in sets]
        return [normals[:size] for normals, size in zip(sets, sizes, strict=True)]

    def diagnose(self, fit: Fit, weighed: Weighed, least_ess: float) -> tuple[Array, dict]:
        """A status code and the details. Very uneven weights count as a failure to converge."""
        poor = ~fit.converged | (weighed.ess < least_ess * self.n_particles)
        dispersion = jnp.std(jax.lax.stop_gradient(weighed.weights)) * self.n_particles
        code = jnp.where(poor, Code.NOT_CONVERGED, Code.OK)
        return code, fit.details() | {"weight_dispersion": dispersion}


class EIS(RegressionFilter):
    """Fit a Gaussian sampler to each filtering density by regression, and draw from it.

    It serves real states whose filtering density has one mode. On a linear Gaussian model it is
    the Kalman filter, unless `predictive="mixture"`. For a fixed key the likelihood is smooth in
    the parameters. `details` holds each step's `r_squared`, `weight_dispersion`, `converged`,
    `repaired` and `n_iterations`.

    Args:
        n_particles: the draws behind each step's likelihood and summaries.
        predictive: "mixture" is the weighted mixture (49), the only unbiased choice. "constant"
            (50) ignores the weights, and its bias does not shrink with more draws. "inner" finds
            (50) by inner EIS, in closed form for a linear Gaussian transition, and restores the
            weights by interpolation. The default is "inner" for a linear Gaussian or singular
            transition, and otherwise "mixture".
        n_regression: the draws behind each regression; by default 100, or six a coefficient.
        n_predictive: the points that the predictive density is built from. By default all draws
            for a mixture; for "inner", 64 for a scalar state and otherwise 256.
        max_iterations: the most regressions a step.
        antithetic: draw in pairs of opposite sign. The paper does not.
        fitted_components: the components of the state that the observation depends on. Only they
            enter the regression; the rest follow their Gaussian law given these, as in (55).
        positive_expectation: promise that the `expectation` given to `filter` is positive. Its
            numerator then gets a sampler of its own, as in (90).
    """

    _: dataclasses.KW_ONLY
    predictive: str | None = eqx.field(static=True, default=None)
    fitted_components: tuple[int, ...] | None = eqx.field(
        static=True, default=None, converter=lambda given: given if given is None else tuple(given)
    )
    positive_expectation: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_choice("predictive", self.predictive, (None, "mixture", "constant", "inner"))
        if (chosen := self.fitted_components) is not None:
            for component in chosen:
                check_count("fitted_components", component, minimum=0)
            if not chosen or len(set(chosen)) < len(chosen):
                raise ValueError(f"`fitted_components` must name distinct indices, got {chosen}.")

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return self.predictive == "mixture" and (self.n_predictive or math.inf) >= self.n_particles

    def recursion(self, model: Model, data: Data, request: FilterRequest) -> tuple[Any, Advance]:
        predictive = self._choose(model, data)
        d = len(predictive.order)
        if predictive.by_mixture:
            size = min(self.n_predictive or self.n_particles, self.n_particles)
        else:
            size = self.n_predictive or (64 if d == 1 else 256)
        even = jnp.full(size, -math.log(size), float)
        blank = Memory(Belief(jnp.zeros(d), jnp.eye(d)), jnp.zeros((size, d)), even, even)
        return blank, lambda *arguments: self._advance(predictive, request, *arguments)

    def _choose(self, model: Model, data: Data) -> Predictive:
        step = data[0].step
        state = example_state(model, step)
        if not eqx.is_inexact_array(state):
            raise self.refuse(model, "a state that is one array of real numbers", "Bootstrap")
        fitted = self.fitted_components or tuple(range(state.size))
        if max(fitted) >= state.size:
            raise ValueError(
                f"`fitted_components` is {fitted}, but the state has only {state.size} components."
            )
        linear = structure(model, data).transition.linear_gaussian
        singular = is_singular(lambda x: model.transition(x, step), state)
        kind = self.predictive or ("inner" if linear or singular else "mixture")
        order = fitted + tuple(k for k in range(state.size) if k not in fitted)
        predictive = Predictive(model, state.shape, kind, order, linear, singular)
        if predictive.by_mixture and singular:
            needs = f"a transition with a density for predictive={kind!r}, and this one is singular"
            raise self.refuse(model, needs, "predictive='inner'")
        if not predictive.by_mixture:
            try:
                jax.eval_shape(lambda x: moments(model.transition(x, step)), state)
            except (AttributeError, NotImplementedError) as error:
                needs = "a transition that gives its mean and covariance for predictive='inner'"
                raise self.refuse(model, needs, "predictive='mixture'") from error
        return predictive

    def _advance(
        self,
        predictive: Predictive,
        request: FilterRequest,
        memory: Memory,
        row: Data,
        noise: Noise,
    ) -> tuple[Memory, Stage]:
        (size, d), n = memory.nodes.shape, self.n_particles
        frame, correction = predictive.at(memory, row.step, noise.substream(1))

        def target(u: Points) -> Values:
            log_predictive = jax.vmap(standard_log_density)(u) + correction(u)
            outside = log_predictive == -jnp.inf
            states = predictive.states(frame.points(jnp.where(outside[:, None], 0, u)))
            log_fit = jax.vmap(lambda x: row.log_density(predictive.model, x))(states)
            return jnp.where(outside, -jnp.inf, log_predictive + log_fit)

        k = len(self.fitted_components or predictive.order)
        start = GaussianKernel(jnp.zeros(k))
        n_regression = start.regression_size(self.n_regression)
        normals, crn, probes, spare = self.normals(noise, [n, n_regression, _PROBES, size], d)
        regression = gaussian_regression(crn[:, :k])

        def fit_to(integrand: Integrand, start: GaussianKernel) -> tuple[Fit, GaussianKernel]:
            regress = regression(lambda u: integrand(jnp.pad(u, ((0, 0), (0, d - k)))))
            fit = fixed_point(regress, start, self.max_iterations)
            mean = jnp.pad(fit.kernel.mean, (0, d - k))
            factor = jnp.eye(d).at[:k, :k].set(fit.kernel.factor)
            return fit, GaussianKernel.from_factor(mean, factor)

        fit, kernel = fit_to(target, start)
        interpolates = predictive.kind == "inner"
        nodes, log_shares = normals[:size], memory.log_shares
        if interpolates:
            nodes, log_shares = interpolation_nodes(spare)
        everywhere = jnp.vstack([normals, nodes]) if interpolates else normals
        log_ratios = kernel.log_weights(target, everywhere)
        weighed = Weighed.of(log_ratios[:n])

        sampler = Belief(frame.points(kernel.mean[None])[0], matmul(frame.factor, kernel.factor))
        if predictive.kind == "constant" and predictive.linear:
            memory = memory._replace(sampler=sampler)
        else:
            at_nodes = log_ratios[n:] if interpolates else log_ratios[:size]
            log_weights = _node_weights(predictive.kind, log_shares, at_nodes, weighed, row, d)
            memory = Memory(sampler, nodes, log_shares, log_weights)

        code, details = self.diagnose(fit, weighed, 0.5 if predictive.kind == "constant" else 0.05)
        missed = _misses_mass(kernel, probes, target(probes) - weighed.log_mean)
        code = jnp.where(missed, Code.SEVERAL_MODES, code)
        states = predictive.states(frame.points(kernel.from_normals(normals)))
        fields = self._summarise(states, weighed, sampler, request) | {"details": details}
        if self.positive_expectation and request.expectation is not None:

            def log_numerator(factor: Integrand) -> Float[Array, ""]:
                def product(u: Points) -> Values:
                    log_target = target(u)
                    return log_target + jnp.where(log_target == -jnp.inf, 0, factor(u))

                return Weighed.of(fit_to(product, fit.kernel)[1].log_weights(product, normals))[1]

            fields["expectation"], valid = _refine(
                predictive, frame, request, log_numerator, weighed
            )
            code = jnp.where(valid, code, Code.NOT_A_NUMBER)
        return memory, Stage(weighed.increment(row), code, fields)

    def _summarise(
        self, states: Array, weighed: Weighed, sampler: Belief, request: FilterRequest
    ) -> dict[str, Any]:
        fields = weighed.fields(states, request)
        if self.antithetic:
            # The sampler's own moments are known, so the draws' errors in them can be taken out.
            shape = states.shape[1:]
            variance = linalg.diagonal(linalg.gram(sampler.factor)).reshape(shape)
            drawn = states.var(axis=0)
            fields["mean"] += sampler.mean.reshape(shape) - states.mean(axis=0)
            fields["variance"] *= variance / jnp.where(drawn > 0, drawn, 1)
        return fields


def _node_weights(
    kind: str, log_shares: Values, log_ratios: Values, weighed: Weighed, row: Data, d: int
) -> Values:
    if kind == "constant":
        return Weighed.of(jnp.where(log_ratios == -jnp.inf, log_ratios, 0)).carried(row)
    at_nodes = Weighed.of(log_shares + log_ratios)
    total = weighed.log_mean
    if kind == "inner" and d == 1:
        # An even grid integrates better than the draws, so let the next step cancel their error.
        total = at_nodes.log_mean + math.log(len(log_shares))
    rest = total - weighed.increment(row)
    return at_nodes._replace(log_mean=jnp.zeros(())).carried(row) + jnp.where(
        jnp.isfinite(rest), rest, 0
    )


def _misses_mass(kernel: GaussianKernel, probes: Points, log_posterior: Values) -> Bool[Array, ""]:
    """Whether draws from the frame find over 5% of the posterior where the sampler never goes."""
    unseen = log_posterior - jax.vmap(kernel.log_density)(probes) > 12
    log_ratios = log_posterior - jax.vmap(standard_log_density)(probes)
    return log_sum(jnp.where(unseen, log_ratios, -jnp.inf)) > math.log(0.05 * len(probes))


def _refine(
    predictive: Predictive,
    frame: Frame,
    request: FilterRequest,
    log_numerator: Any,
    weighed: Weighed,
) -> tuple[Any, Bool[Array, ""]]:
    """(90) for each entry of the expectation, and whether all were positive."""
    function: Any = request.expectation
    example, rebuild = ravel_pytree(function(frame.mean.reshape(predictive.shape)))

    def of_entry(entry: Array) -> Array:
        def log_factor(x: Array) -> Array:
            return jnp.log(ravel_pytree(function(x))[0][entry])

        return log_numerator(lambda u: jax.vmap(log_factor)(predictive.states(frame.points(u))))

    values = jnp.exp(jax.lax.map(of_entry, jnp.arange(example.size)) - weighed.log_mean)
    values = jnp.where(weighed.log_mean == -jnp.inf, example, values)
    return rebuild(values.astype(example.dtype)), ~jnp.isnan(values).any()
