"""The EIS filter (DeJong, Dharmarajan, Liesenfeld and Richard, 2009, Algorithm 2)."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.core.status import Code
from smcjax.data.options import check_choice, check_count
from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis.kernels import GaussianKernel, Integrand
from smcjax.importance.eis.predictive import Frame, Memory, Points, Predictive, interpolation_nodes
from smcjax.importance.eis.regression import Fit, Values
from smcjax.importance.eis.samplers import (
    Sample,
    Sampler,
    gaussian_sampler,
    misses_mass,
    mixture_sampler,
    piecewise_sampler,
)
from smcjax.importance.mixture import is_singular, standard_log_density
from smcjax.importance.sequential import Advance, SequentialMethod, Stage, Weighed
from smcjax.laws.moments import moments
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import structure
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise
from smcjax.runtime.weighted import log_sum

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

    def diagnose(self, fit: Fit, weighed: Weighed, least_ess: float) -> tuple[Array, dict]:
        """A status code and the details. Very uneven weights count as a failure to converge."""
        poor = ~fit.converged | (weighed.ess < least_ess * self.n_particles)
        dispersion = jnp.std(jax.lax.stop_gradient(weighed.weights)) * self.n_particles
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

    def recursion(self, model: Model, data: Data, request: FilterRequest) -> tuple[Any, Advance]:
        predictive = self._choose(model, data)
        d = len(predictive.order)
        if predictive.by_mixture:
            size = min(self.n_predictive or self.n_particles, self.n_particles)
        else:
            size = self.n_predictive or (64 if d == 1 else 256)
        even = jnp.full(size, -math.log(size), float)
        standard = Belief(jnp.zeros(d), jnp.eye(d))
        blank = Memory(standard, jnp.zeros((size, d)), even, even, jnp.zeros(()))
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
    ) -> tuple[Memory, Stage]:
        size, d = memory.nodes.shape
        frame, correction = predictive.at(memory, row.step, noise.substream(1))

        def target(u: Points) -> Values:
            log_predictive = jax.vmap(standard_log_density)(u) + correction(u)
            outside = log_predictive == -jnp.inf
            states = predictive.states(frame.points(jnp.where(outside[:, None], 0, u)))
            log_fit = jax.vmap(lambda x: row.log_density(predictive.model, x))(states)
            return jnp.where(outside, -jnp.inf, log_predictive + log_fit)

        sampler, normals, probes = self._sampler(predictive, noise)
        sample = sampler(target, None)
        if predictive.interpolates:
            nodes, log_shares, log_ratios, at_nodes = _with_nodes(sample, target, size, d, noise)
        else:
            log_ratios = target(sample.points) - sample.log_densities
            nodes = (sample.points if normals is None else normals)[:size]
            log_shares, at_nodes = memory.log_shares, log_ratios[:size]
        weighed = Weighed.of(log_ratios)

        law = Belief(frame.mean, frame.factor)
        if normals is not None:
            factor = matmul(frame.factor, sample.kernel.factor[:d, :d])
            law = Belief(frame.points(sample.kernel.mean[None])[0], factor)
        if predictive.kind == "constant" and not predictive.by_mixture:
            memory = memory._replace(sampler=law)
        else:
            if predictive.kind == "constant":
                # The draws of a mixture stand for unequal shares of it.
                own = jax.vmap(sample.kernel.log_density)(sample.points) - sample.log_densities
                alive = jnp.where(at_nodes == -jnp.inf, at_nodes, own[:size])
                log_weights = Weighed.of(alive).carried(row)
            else:
                on_grid = predictive.interpolates and d == 1
                log_weights = _node_weights(log_shares, at_nodes, weighed, row, on_grid)
            memory = Memory(law, nodes, log_shares, log_weights, memory.unevenness)

        # Gauss-Newton steps need not settle where a mixture has more components than it needs.
        judged = sample.fit._replace(converged=sample.fit.converged | (self.sampler == "mixture"))
        code, details = self.diagnose(
            judged, weighed, 0.5 if predictive.kind == "constant" else 0.05
        )
        details["converged"] = sample.fit.converged
        if predictive.loses_weights:
            error = _ERROR_RATE * jnp.sqrt(memory.unevenness)
            details["approximation_error"] = error
            code = jnp.where((code == Code.OK) & (error > _TOLERATED_ERROR), Code.BIASED, code)
            unevenness = memory.unevenness + jnp.nan_to_num(details["weight_dispersion"] ** 2)
            memory = memory._replace(unevenness=unevenness)
        probes, probe_shares = interpolation_nodes(probes)
        missed = misses_mass(
            jax.vmap(sample.kernel.log_density)(probes),
            target(probes) - weighed.log_mean,
            jax.vmap(standard_log_density)(probes) - probe_shares - math.log(_PROBES),
        )
        code = jnp.where(missed, Code.SEVERAL_MODES, code)
        states = predictive.states(frame.points(sample.points))
        fields = self._summarise(states, weighed, law, request) | {"details": details}
        if self.positive_expectation and request.expectation is not None:

            def log_numerator(factor: Integrand) -> Float[Array, ""]:
                def product(u: Points) -> Values:
                    log_target = target(u)
                    return log_target + jnp.where(log_target == -jnp.inf, 0, factor(u))

                own = sampler(product, sample.fit)
                return Weighed.of(product(own.points) - own.log_densities).log_mean

            fields["expectation"], valid = _refine(
                predictive, frame, request, log_numerator, weighed
            )
            code = jnp.where(valid, code, Code.NOT_A_NUMBER)
        return memory, Stage(weighed.increment(row), code, fields)

    def _sampler(
        self, predictive: Predictive, noise: Noise
    ) -> tuple[Sampler, Points | None, Points]:
        """The step's sampler, the normals behind its draws if it is Gaussian, and the probes."""
        n, width = self.n_particles, predictive.width
        if self.sampler == "gaussian":
            k = len(self.fitted_components or range(width))
            n_regression = GaussianKernel(jnp.zeros(k)).regression_size(self.n_regression)
            normals, regressed, probes = self.normals(noise, [n, n_regression, _PROBES], width)
            return gaussian_sampler(normals, regressed[:, :k], self.max_iterations), normals, probes
        probes, own = noise.antithetic_normal((_PROBES, width)), noise.substream(2)
        if self.sampler == "piecewise":
            return piecewise_sampler(n, own), None, probes
        fitting = self.n_regression, self.max_iterations
        return mixture_sampler((n, width), self.n_components, own, *fitting), None, probes

    def _summarise(
        self, states: Array, weighed: Weighed, sampler: Belief, request: FilterRequest
    ) -> dict[str, Any]:
        fields = weighed.fields(states, request)
        if self.antithetic and self.sampler == "gaussian":
            # The sampler's own moments are known, so the draws' errors in them can be taken out.
            shape = states.shape[1:]
            variance = linalg.diagonal(linalg.gram(sampler.factor)).reshape(shape)
            drawn = states.var(axis=0)
            fields["mean"] += sampler.mean.reshape(shape) - states.mean(axis=0)
            fields["variance"] *= variance / jnp.where(drawn > 0, drawn, 1)
        return fields


def _with_nodes(
    sample: Sample, target: Integrand, size: int, d: int, noise: Noise
) -> tuple[Points, Values, Values, Values]:
    """Nodes to interpolate from, their log shares, and the log weights of the draws and of them.

    In joint EIS a node's weight is the mean over the last state, given the node.
    """
    n, width = sample.points.shape
    nodes, log_shares = interpolation_nodes(noise.substream(2).antithetic_normal((size, d)))
    normals, inner_shares = nodes, jnp.zeros((size, 1))
    if width > d:
        inner = noise.substream(3).antithetic_normal((_JOINT_NODES, size, d))
        inner, inner_shares = jax.vmap(interpolation_nodes, 1)(inner)
        normals = jnp.hstack([jnp.repeat(nodes, _JOINT_NODES, axis=0), inner.reshape(-1, d)])
    values = target(jnp.vstack([sample.points, sample.kernel.from_normals(normals)]))
    at_nodes = values[n:] - sample.kernel.log_density_of_normals(normals)
    if width > d:
        at_nodes = jax.vmap(log_sum)(inner_shares + at_nodes.reshape(size, -1))
    return nodes, log_shares, values[:n] - sample.log_densities, at_nodes


def _node_weights(
    log_shares: Values, log_ratios: Values, weighed: Weighed, row: Data, on_grid: bool
) -> Values:
    at_nodes = Weighed.of(log_shares + log_ratios)
    total = weighed.log_mean
    if on_grid:
        # An even grid integrates better than the draws, so let the next step cancel their error.
        total = at_nodes.log_mean + math.log(len(log_shares))
    rest = total - weighed.increment(row)
    return at_nodes._replace(log_mean=jnp.zeros(())).carried(row) + jnp.where(
        jnp.isfinite(rest), rest, 0
    )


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
