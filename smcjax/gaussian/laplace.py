"""The Laplace approximation of the likelihood and of the smoothing law."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from smcjax.core.method import FilterRequest, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach_unless
from smcjax.data.options import check_count
from smcjax.gaussian.chain import marginals, sample_offsets
from smcjax.gaussian.diffuse import filtered_offsets, judge_start, marked
from smcjax.gaussian.mode import Expansion, Landscape, Path, find_mode, polish
from smcjax.gaussian.shape import probe
from smcjax.gaussian.summaries import as_paths, check_request, gaussian_fields
from smcjax.laws.concavity import has_concave_observation
from smcjax.laws.diffuse import flat_constant
from smcjax.laws.restated import restated
from smcjax.laws.rows import Data
from smcjax.laws.structure import structure
from smcjax.runtime.noise import Noise


class Approximation(NamedTuple):
    """The Laplace estimate, with the mode, the expansion there and the model that was expanded."""

    estimate: Estimate
    mode: Path
    expansion: Expansion
    model: Model


class Laplace(Method):
    """The Laplace approximation: the Gaussian that matches the states' posterior at its mode.

    It needs Gaussian initial and transition laws, or transforms of them, whose noise does not
    depend on the state. The mean may be nonlinear. The likelihood is not random, and is an
    approximation unless the model is linear Gaussian (see Durbin and Koopman, 2012). If no mode is
    found, the log-likelihood is NaN.

    The mode is that of all the states together, so the method does not run online. `filter` runs a
    Gaussian filter on the expansions at that mode, whose positions have seen all the data.

    Args:
        max_iterations: the most Newton steps to take in the search for the mode.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y = [1, 0, 3, 3]
        >>> value = sj.log_likelihood(model, y, sj.Laplace())
        >>> print(f"{value:.1f}")
        -7.0
    """

    _: dataclasses.KW_ONLY
    max_iterations: int = eqx.field(static=True, default=200)

    random: ClassVar[bool] = False
    _takes_diffuse: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)

    def approximate(self, model: Model, data: Data) -> Approximation:
        written, model = model, restated(model, data) or model
        form = structure(model, data)
        if not (form.gaussian_states and form.transition.constant_noise):
            needs = "Gaussian initial and transition laws whose noise does not depend on the state"
            raise self.refuse(written, needs, "Twisted if they are smooth, otherwise Bootstrap")
        landscape = Landscape(model, data)
        mode, converged = find_mode(landscape, self.max_iterations)
        landscape = detach_unless(converged, landscape)
        mode = polish(landscape, mode, 2)
        expansion = landscape.expand(mode)
        posterior = expansion.posterior()
        value = landscape.log_terms(mode).sum() - posterior.log_determinant()
        value += flat_constant(model, data[0].step)
        converged &= jnp.isfinite(value)
        status = judge_start(landscape.start(), posterior, converged)
        status = status.merge(Status.when(~converged, Code.NO_MODE))
        if not has_concave_observation(model, data[0].step, surely=True):
            peaks = probe(landscape, mode.states, marginals(posterior).covariance).several_peaks
            status = status.merge(Status.first(peaks, Code.SEVERAL_MODES))
        status = status.after_audit(landscape.audit(mode.states))
        estimate = Estimate(status.settle(value), status)
        mode = mode._replace(states=jnp.where(~status.failed, mode.states, jnp.nan))
        return Approximation(estimate, mode, expansion, model)

    def log_likelihood(self, model: Model, data: Data, key: Any) -> Estimate:
        return self.approximate(model, data).estimate

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        estimate, mode, (links, sites, _), model = self.approximate(model, data)
        check_request(self, model, data, request)
        start = Landscape(model, data).start()
        offsets, covariance, unknown = filtered_offsets(start, links, sites)
        fields = gaussian_fields(model, data, mode.states + offsets, covariance, request)
        fields = marked(fields, unknown, model, data, request)
        return FilterResult(estimate.log_likelihood, estimate.status, **fields)

    def smooth(self, model: Model, data: Data, key: Any, request: SmoothRequest) -> SmoothResult:
        estimate, mode, expansion, model = self.approximate(model, data)
        posterior = expansion.posterior()
        covariance, wanted = marginals(posterior).covariance, FilterRequest(request.levels)
        fields = gaussian_fields(model, data, mode.states, covariance, wanted)
        if request.n_paths:
            noise = Noise.from_key(key)
            offsets = sample_offsets(posterior, request.n_paths, noise)
            fields["paths"] = as_paths(model, data, mode.states[:, None] + offsets, noise)
        return SmoothResult(estimate.log_likelihood, estimate.status, **fields)
