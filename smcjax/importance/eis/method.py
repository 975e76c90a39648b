"""The EIS filter (DeJong, Dharmarajan, Liesenfeld and Richard, 2009, Algorithm 2)."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.analysis.structure import structure
from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.core.status import Code
from smcjax.data.options import check_choice, check_count
from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis.kernels import GaussianKernel, Integrand
from smcjax.importance.eis.predictive import (
    AffineMap,
    Memory,
    Predictive,
    from_normals,
    interpolation_nodes,
)
from smcjax.importance.eis.regression import Fit, Points, Scalar, Values
from smcjax.importance.eis.samplers import (
    Sample,
    Sampler,
    gaussian_sampler,
    misses_mass,
    mixture_sampler,
    piecewise_sampler,
)
from smcjax.importance.mixture import is_singular, standard_log_density
from smcjax.importance.sequential import Advance, SequentialMethod, StepResult, Weights
from smcjax.laws.moments import moments
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import log_sum
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

_PROBES = 256
_JOINT_NODES = 16
# The log-likelihood's typical error for each unit of the root of `Memory.unevenness`.
_ERROR_RATE = 0.15
_TOLERATED_ERROR = 0.1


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

    def diagnose(self, fit: Fit, weights: Weights, least_ess: float) -> tuple[Array, dict]:
        """A status code and the details. Very uneven weights count as a failure to converge."""
        poor = ~fit.converged | (weights.ess < least_ess * self.n_particles)
        dispersion = jnp.std(jax.lax.stop_gradient(weights.normalised)) * self.n_particles
        code = jnp.where(poor, Code.NOT_CONVERGED, Code.OK)
        return code, fit.details() | {"weight_dispersion": dispersion}


class EIS(RegressionFilter):
    """The efficient importance sampling filter, which fits a sampler to each filtering density.

    This is Algorithm 2 of DeJong, Dharmarajan, Liesenfeld and Richard (2009), whose equation
    numbers appear below. It fits by regression, and draws afresh at each step. It runs online, and
    does not smooth. The likelihood is unbiased only if the predictive density is the "mixture" of
    all the draws.

    It serves real states. With the Gaussian sampler their filtering density must have one mode, and
    for a fixed key the likelihood is smooth in the parameters. On a linear Gaussian model that
    sampler gives the Kalman filter, unless `predictive="mixture"`.

    The `details` of a result hold each step's `r_squared`, `weight_dispersion`, `converged`,
    `repaired` and `n_iterations`, as `efficient_importance_sampling` describes them. For a vector
    state, or with "inner" and a nonlinear transition, interpolation loses part of the weights.
    `details["approximation_error"]` is then the typical error that this has brought into the
    log-likelihood so far, and from 0.1 on the status is `BIASED`.

    Args:
        n_particles: the number of draws behind each step's likelihood and summaries.
        predictive: how to form the predictive density. "mixture" is the weighted mixture (49), the
            only unbiased choice. "constant" (50) ignores the weights, and its bias does not shrink
            with more draws. "inner" finds (50) by inner EIS, in closed form for a linear Gaussian
            transition, and restores the weights by interpolation. "joint" fits one Gaussian to the
            state and the last one together, with interpolated weights too. The default is "inner"
            for a Gaussian sampler and a linear Gaussian or singular transition, and otherwise
            "mixture".
        sampler: "gaussian"; "mixture", of `n_components` Gaussians; or "piecewise", which is
            log-linear between nodes and needs a scalar state. The last two follow several modes,
            take `predictive="mixture"` or "constant", and are constants to derivatives.
        n_components: the number of Gaussians for `sampler="mixture"`.
        n_regression: the number of draws behind each regression; by default 100, or six for each
            coefficient if that is more.
        n_predictive: the number of points that the predictive density is built from. By default a
            mixture takes all the draws, and the other choices take 64 points for a scalar state and
            256 for a vector.
        max_iterations: the most regressions at each step.
        antithetic: draw from the Gaussian sampler in pairs of opposite sign. The paper does not.
        fitted_components: the indices of the components of the state that the observation depends
            on. Only they enter the regression; the rest follow their Gaussian law given these, as
            in (55).
        positive_expectation: promise that the `expectation` given to `filter` is positive. Its
            numerator then gets a sampler of its own, as in (90).

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y, key = [1, 0, 3, 3], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.EIS(64), key=key)
        >>> print(f"{value:.0f}")
        -7
    """

    _: dataclasses.KW_ONLY
    predictive: str | None = eqx.field(static=True, default=None)
    fitted_components: tuple[int, ...] | None = eqx.field(
        static=True, default=None, converter=lambda given: given if given is None else tuple(given)
    )
    positive_expectation: bool = eqx.field(static=True, default=False)
    sampler: str = eqx.field(static=True, default="gaussian")
    n_components: int = eqx.field(static=True, default=2)

    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_choice("predictive", self.predictive, (None, "mixture", "constant", "inner", "joint"))
        check_choice("sampler", self.sampler, ("gaussian", "mixture", "piecewise"))
        check_count("n_components", self.n_components)
        if self.sampler != "gaussian" and self.predictive in ("inner", "joint"):
            raise ValueError(
                f"`predictive` cannot be {self.predictive!r} for sampler={self.sampler!r}, as it "
                "integrates over a Gaussian sampler. Leave it out."
            )
        if (chosen := self.fitted_components) is not None:
            if self.sampler != "gaussian" or self.predictive == "joint":
                raise ValueError(
                    "`fitted_components` needs a Gaussian sampler of the state alone. Leave it out."
                )
            for component in chosen:
                check_count("fitted_components", component, minimum=0)
            if not chosen or len(set(chosen)) < len(chosen):
                raise ValueError(f"`fitted_components` must name distinct indices, got {chosen}.")

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        mixes = self.predictive == "mixture" or (not self.predictive and self.sampler != "gaussian")
        return mixes and (self.n_predictive or math.inf) >= self.n_particles

    def continuous_form(self) -> Method | None:
        return self if self.sampler == "gaussian" else None

    def _upgraded(self, carry: dict[str, Array], version: int) -> dict[str, Array]:
        if version >= 4:
            return carry
        return {"unevenness": jnp.zeros_like(carry["log_shares"][..., 0])} | carry

    def recursion(self, model: Model, data: Data, request: FilterRequest) -> tuple[Memory, Advance]:
        predictive = self._choose(model, data)
        d = len(predictive.order)
        if predictive.by_mixture:
            size = min(self.n_predictive or self.n_particles, self.n_particles)
        else:
            size = self.n_predictive or (64 if d == 1 else 256)
        even = jnp.full(size, -math.log(size), float)
        standard = Belief(jnp.zeros(d), jnp.eye(d))
        blank = Memory(standard, jnp.zeros((size, d)), even, even, jnp.zeros(()))
        return blank, partial(self._advance, predictive, request)

    def _choose(self, model: Model, data: Data) -> Predictive:
        step = data[0].step
        state = example_state(model, step)
        if not eqx.is_inexact_array(state):
            raise self.refuse(model, "a state that is one array of real numbers")
        fitted = self.fitted_components or tuple(range(state.size))
        if max(fitted) >= state.size:
            raise ValueError(
                f"`fitted_components` is {fitted}, but the state has only {state.size} components."
            )
        linear = structure(model, data).transition.linear_gaussian
        singular = is_singular(lambda x: model.transition(x, step), state)
        gaussian = self.sampler == "gaussian"
        if self.sampler == "piecewise" and state.size > 1:
            raise self.refuse(model, "a scalar state for sampler='piecewise'", "sampler='mixture'")
        kind = self.predictive or ("inner" if gaussian and (linear or singular) else "mixture")
        order = fitted + tuple(k for k in range(state.size) if k not in fitted)
        predictive = Predictive(model, state.shape, kind, order, linear, singular, gaussian)
        if singular and (predictive.by_mixture or kind == "joint"):
            needs = f"a transition with a density for predictive={kind!r}, and this one is singular"
            instead = "predictive='inner'" + ("" if gaussian else " and sampler='gaussian'")
            raise self.refuse(model, needs, instead)
        if not predictive.by_mixture:
            try:
                jax.eval_shape(lambda x: moments(model.transition(x, step)), state)
            except (AttributeError, NotImplementedError) as error:
                needs = f"a transition that gives its mean and covariance for predictive={kind!r}"
                raise self.refuse(model, needs, "predictive='mixture'") from error
        return predictive

    def _advance(
        self,
        predictive: Predictive,
        request: FilterRequest,
        memory: Memory,
        row: Data,
        noise: Noise,
    ) -> tuple[Memory, StepResult]:
        affine, correction = predictive.at(memory, row.step, noise.substream(streams.PREDICTIVE))

        def target(u: Points) -> Values:
            log_predictive = jax.vmap(standard_log_density)(u) + correction(u)
            outside = log_predictive == -jnp.inf
            states = predictive.states(affine, jnp.where(outside[:, None], 0, u))
            log_observed = jax.vmap(lambda x: row.log_density(predictive.model, x))(states)
            return jnp.where(outside, -jnp.inf, log_predictive + log_observed)

        sampler, probes = self._sampler(predictive.width, noise)
        sample = sampler(target, None)
        weights, memory = _weigh(predictive, affine, sample, target, memory, row, noise)
        code, details, memory = self._judge(predictive, sample.fit, weights, memory)
        probes, probe_shares = interpolation_nodes(probes)
        missed = misses_mass(
            jax.vmap(sample.kernel.log_density)(probes),
            target(probes) - weights.log_mean,
            jax.vmap(standard_log_density)(probes) - probe_shares - math.log(_PROBES),
        )
        code = jnp.where(missed, Code.SEVERAL_MODES, code)

        states = predictive.states(affine, sample.points)
        fields = weights.fields(states, request, details)
        if self.antithetic and self.sampler == "gaussian":
            # The sampler's own moments are known, so the draws' errors in them can be taken out.
            (mean, factor), drawn = memory.sampler, states.var(axis=0)
            variance = linalg.diagonal(linalg.gram(factor)).reshape(predictive.shape)
            fields["mean"] += mean.reshape(predictive.shape) - states.mean(axis=0)
            fields["variance"] *= variance / jnp.where(drawn > 0, drawn, 1)
        if self.positive_expectation and request.expectation is not None:
            fields["expectation"], valid = _positive_expectation(
                request.expectation,
                predictive,
                affine,
                lambda product: sampler(product, sample.fit),
                target,
                weights.log_mean,
            )
            code = jnp.where(valid, code, Code.NOT_A_NUMBER)
        return memory, StepResult(weights.increment(row), code, fields)

    def _sampler(self, width: int, noise: Noise) -> tuple[Sampler, Points]:
        """The step's sampler, and the normals behind the probes for missed modes."""
        n, limit = self.n_particles, self.max_iterations
        if self.sampler == "gaussian":
            k = len(self.fitted_components or range(width))
            n_regression = GaussianKernel(jnp.zeros(k)).regression_size(self.n_regression)
            normals, regressed, probes = self.normals(noise, [n, n_regression, _PROBES], width)
            return gaussian_sampler(normals, regressed[:, :k], limit), probes
        probes, own = noise.antithetic_normal((_PROBES, width)), noise.substream(streams.SAMPLER)
        if self.sampler == "piecewise":
            return piecewise_sampler(n, own), probes
        return mixture_sampler(n, width, self.n_components, self.n_regression, limit, own), probes

    def _judge(
        self, predictive: Predictive, fit: Fit, weights: Weights, memory: Memory
    ) -> tuple[Array, dict[str, Array], Memory]:
        """The status code, the details, and the memory with this step's `unevenness` added."""
        # Gauss-Newton steps need not settle where a mixture has more components than it needs.
        judged = fit._replace(converged=fit.converged | (self.sampler == "mixture"))
        least_ess = 0.5 if predictive.kind == "constant" else 0.05
        code, details = self.diagnose(judged, weights, least_ess)
        details["converged"] = fit.converged
        if predictive.loses_weights:
            details["approximation_error"] = error = _ERROR_RATE * jnp.sqrt(memory.unevenness)
            code = jnp.where((code == Code.OK) & (error > _TOLERATED_ERROR), Code.BIASED, code)
            unevenness = memory.unevenness + jnp.nan_to_num(details["weight_dispersion"] ** 2)
            memory = memory._replace(unevenness=unevenness)
        return code, details, memory


def _weigh(
    predictive: Predictive,
    affine: AffineMap,
    sample: Sample,
    target: Integrand,
    memory: Memory,
    row: Data,
    noise: Noise,
) -> tuple[Weights, Memory]:
    """The draws' weights, and what the next step's predictive density is built from."""
    size, d = memory.nodes.shape
    if predictive.interpolates:
        nodes, log_shares, log_ratios, at_nodes = _with_nodes(sample, target, size, d, noise)
    else:
        log_ratios = target(sample.points) - sample.log_densities
        nodes = (sample.points if sample.normals is None else sample.normals)[:size]
        log_shares, at_nodes = memory.log_shares, log_ratios[:size]
    weights, law = Weights.of(log_ratios), Belief(affine.mean, affine.factor)
    if isinstance(sample.kernel, GaussianKernel):
        factor = matmul(affine.factor, sample.kernel.factor[:d, :d])
        law = Belief(from_normals(affine, sample.kernel.mean[None])[0], factor)

    if predictive.kind != "constant":
        on_nodes, total = Weights.of(log_shares + at_nodes), weights.log_mean
        if predictive.interpolates and d == 1:
            # An even grid integrates better than the draws, so the next step cancels their error.
            total = on_nodes.log_mean + math.log(size)
        rest = total - weights.increment(row)
        log_weights = on_nodes.log_weights + jnp.where(jnp.isfinite(rest), rest, 0)
    elif predictive.by_mixture:
        # The draws of a mixture stand for unequal shares of it.
        own = jax.vmap(sample.kernel.log_density)(sample.points) - sample.log_densities
        log_weights = Weights.of(jnp.where(at_nodes == -jnp.inf, at_nodes, own[:size])).carried(row)
    else:
        return weights, memory._replace(sampler=law)
    return weights, Memory(law, nodes, log_shares, log_weights, memory.unevenness)


def _with_nodes(
    sample: Sample, target: Integrand, size: int, d: int, noise: Noise
) -> tuple[Points, Values, Float[Array, " draw"], Values]:
    """Nodes to interpolate from, their log shares, and the log weights of the draws and of them.

    In joint EIS a node's weight is the mean over the last state, given the node.
    """
    kernel, (n, width) = sample.kernel, sample.points.shape
    assert isinstance(kernel, GaussianKernel)
    for_nodes, for_inner = map(noise.substream, (streams.NODES, streams.JOINT_NODES))
    nodes, log_shares = interpolation_nodes(for_nodes.antithetic_normal((size, d)))
    normals, inner_shares = nodes, jnp.zeros((size, 1))
    if width > d:
        inner = for_inner.antithetic_normal((_JOINT_NODES, size, d))
        inner, inner_shares = jax.vmap(interpolation_nodes, 1)(inner)
        normals = jnp.hstack([jnp.repeat(nodes, _JOINT_NODES, axis=0), inner.reshape(-1, d)])
    values = target(jnp.vstack([sample.points, kernel.from_normals(normals)]))
    at_nodes = values[n:] - kernel.log_density_of_normals(normals)
    if width > d:
        at_nodes = jax.vmap(log_sum)(inner_shares + at_nodes.reshape(size, -1))
    return nodes, log_shares, values[:n] - sample.log_densities, at_nodes


def _positive_expectation(
    function: Callable[[Array], PyTree],
    predictive: Predictive,
    affine: AffineMap,
    refit: Callable[[Integrand], Sample],
    target: Integrand,
    log_integral: Scalar,
) -> tuple[PyTree, Bool[Array, ""]]:
    """(90) for each entry of the expectation, and whether all were positive."""
    example, rebuild = ravel_pytree(function(affine.mean.reshape(predictive.shape)))

    def log_numerator(entry: Array) -> Scalar:
        log_entry = jax.vmap(lambda x: jnp.log(ravel_pytree(function(x))[0][entry]))

        def product(u: Points) -> Values:
            log_target, log_factor = target(u), log_entry(predictive.states(affine, u))
            return log_target + jnp.where(log_target == -jnp.inf, 0, log_factor)

        own = refit(product)
        return Weights.of(product(own.points) - own.log_densities).log_mean

    values = jnp.exp(jax.lax.map(log_numerator, jnp.arange(example.size)) - log_integral)
    values = jnp.where(log_integral == -jnp.inf, example, values)
    return rebuild(values.astype(example.dtype)), ~jnp.isnan(values).any()
