"""The Laplace approximation of the likelihood and of the smoothing law."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.analysis.concavity import has_concave_observation
from smcjax.analysis.diffuse import flat_constant
from smcjax.analysis.reparameterisation import reparameterised
from smcjax.analysis.structure import Structure, structure
from smcjax.core.method import FilterRequest, Hinted, Key, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach, detach_unless, select
from smcjax.data.options import check_count
from smcjax.gaussian.chain import Staged, marginals, sample_offsets
from smcjax.gaussian.diffuse import filtered_offsets, judge_start, mark_diffuse
from smcjax.gaussian.implicit import as_mode
from smcjax.gaussian.mode import Expansion, LogJoint, Path, find_mode, newton_step
from smcjax.gaussian.shape import probe
from smcjax.gaussian.summaries import as_paths, check_request, gaussian_fields
from smcjax.gaussian.unbounded import check_bounded
from smcjax.laws.rows import Data
from smcjax.runtime.random.noise import Noise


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
    _gaussian_laws: ClassVar[bool] = True
    _takes_padding: ClassVar[bool] = True
    _takes_hint: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)

    @property
    def _near(self) -> Staged[Array] | None:
        return None

    def _first_hint(self, model: Model, data: Data) -> Staged[Array] | None:
        # Among several modes, the likelihood would depend on the order of the calls.
        log_joint = LogJoint(reparameterised(model, data) or model, data)
        concave = has_concave_observation(log_joint.model, data[0].step, surely=True)
        unique = log_joint.form.linear_states and concave
        return log_joint.no_shocks() if unique else None

    def _with_hint(self, hint: Staged[Array]) -> Method:
        return _FromLastMode(hint, max_iterations=self.max_iterations)

    def _serves(self, model: Model, data: Data) -> bool:
        return _is_suitable(structure(reparameterised(model, data) or model, data))

    def _approximate(
        self, written: Model, data: Data
    ) -> tuple[Estimate, LogJoint, Path, Expansion]:
        """The estimate, the reparameterised model, its mode, and the expansion there."""
        model = reparameterised(written, data) or written
        given = LogJoint(model, data)
        if not _is_suitable(given.form):
            needs = "Gaussian initial and transition laws whose noise does not depend on the state"
            raise self.refuse(written, needs)
        mode, converged = find_mode(given, self.max_iterations, near=self._near)
        if mode.states.dtype != jnp.float64:
            # The search stops sooner there, and the determinant is not stationary at the mode.
            mode = newton_step(detach(given), mode)
        log_joint = detach_unless(converged, given)
        mode = as_mode(log_joint, mode)
        expansion = log_joint.expand(mode)
        posterior = expansion.posterior()
        value = log_joint.log_terms(mode).sum() - posterior.log_determinant()
        value += flat_constant(model, data[0].step)
        converged &= jnp.isfinite(value)
        status = check_bounded(log_joint, mode, expansion.sites, posterior, converged)
        status = select(status.ok, judge_start(log_joint.start(), posterior, converged), status)
        status = status.merge(Status.when(~converged, Code.NO_MODE))
        if not has_concave_observation(model, data[0].step, surely=True):
            peaks = probe(log_joint, mode.states, marginals(posterior).covariance).several_peaks
            status = status.merge(Status.first(peaks, Code.SEVERAL_MODES))
        status = status.after_audit(log_joint.audit(mode.states))
        states = jnp.where(~status.failed, mode.states, jnp.nan)
        return (
            Estimate(status.settle(value), status),
            given,
            mode._replace(states=states),
            expansion,
        )

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Estimate:
        return self._approximate(model, data)[0]

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        estimate, log_joint, (mode, _, _), (links, sites, _) = self._approximate(model, data)
        check_request(self, log_joint.model, data, request)
        offsets, covariance, unknown = filtered_offsets(log_joint.start(), links, sites)
        fields = gaussian_fields(log_joint.model, data, mode + offsets, covariance, request)
        fields = mark_diffuse(fields, unknown, log_joint.model, data, request)
        return FilterResult(estimate.log_likelihood, estimate.status, **fields)

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        estimate, log_joint, (mode, _, _), expansion = self._approximate(model, data)
        model, posterior = log_joint.model, expansion.posterior()
        covariance, wanted = marginals(posterior).covariance, FilterRequest(request.levels)
        fields = gaussian_fields(model, data, mode, covariance, wanted)
        if request.n_paths:
            noise = Noise.from_key(key)
            offsets = sample_offsets(posterior, request.n_paths, noise)
            fields["paths"] = as_paths(model, data, mode[:, None] + offsets, noise)
        return SmoothResult(estimate.log_likelihood, estimate.status, **fields)


class _FromLastMode(Laplace):
    """For one call of many. Its search starts from the noises of another call's mode."""

    shocks: Staged[Array]

    _takes_padding: ClassVar[bool] = True

    @property
    def _near(self) -> Staged[Array]:
        return self.shocks

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Hinted:
        estimate, _, mode, _ = self._approximate(model, data)
        return Hinted(estimate.log_likelihood, estimate.status, detach(mode.shocks))


def _is_suitable(form: Structure) -> bool:
    return form.gaussian_states and form.transition.constant_noise
