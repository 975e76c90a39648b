"""Importance sampling of whole paths from the SPDK or NAIS approximation."""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.analysis.diffuse import flat_constant
from smcjax.analysis.structure import structure
from smcjax.core.method import FilterRequest, Key, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.data.options import check_choice, check_count, check_number
from smcjax.distributions.normal import Diffuse
from smcjax.gaussian.summaries import as_paths
from smcjax.importance.moments.bounds import is_linearly_bounded
from smcjax.importance.moments.diagnostics import ess_and_error
from smcjax.importance.moments.existence import MomentCheck, check_order, stays_definite
from smcjax.importance.moments.paths import Approximation
from smcjax.importance.moments.proposals import (
    Draws,
    draw_chain_mixture,
    draw_dense_mixture,
    draw_plain,
    draw_student,
)
from smcjax.importance.moments.repairs import CHAIN_REPAIRS, repair_sites
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.particle.resampling import categorical
from smcjax.runtime.compile.memory import check_memory, size_in_bytes
from smcjax.runtime.numerics.weighted import normalise, summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted

# Up to this many noises in a path, eigenvalues cost little beside the draws.
_MOST_DENSE = 64
# An effective sample size under both of these draws a caution.
_FEW_PATHS, _FEW_SHARE = 10, 0.05
_OF_THE_START = ("unresolved", "diffuse_rows")


class _Sample(NamedTuple):
    estimate: Estimate
    weights: Float[Array, " n"]
    states: Float[Array, "time n d"]
    twist: Twist
    details: dict[str, Array | MomentCheck]


class PathImportance(Method):
    """What the two samplers share. A subclass chooses the proposal."""

    n_particles: int = eqx.field(static=True, default=1024)
    _: dataclasses.KW_ONLY
    refine: bool = eqx.field(static=True, default=True)
    antithetic: bool = eqx.field(static=True, default=True)
    max_iterations: int = eqx.field(static=True, default=200)

    unbiased: ClassVar[bool] = True
    _one_mode: ClassVar[bool] = True
    _takes_diffuse: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("n_particles", self.n_particles)
        check_count("max_iterations", self.max_iterations)

    @abc.abstractmethod
    def draw(self, approx: Approximation, m: int, noise: Noise) -> Draws:
        """m paths, or m antithetic pairs."""

    @property
    def _order(self) -> float:
        """The number of moments that the `details` report on."""
        return 2

    def continuous_form(self) -> Self:
        return self

    def _for_search(self) -> Method:
        return dataclasses.replace(self, refine=False)

    def _for_chain(self, *, tuned: bool, correlated: bool) -> Method:
        return self._for_search() if tuned else self

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Estimate:
        return self._sample(model, data, Noise.from_key(key)).estimate

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        # Whole paths have seen the future, so the moments come from a particle filter.
        noise = Noise.from_key(key)
        sample = self._sample(model, data, noise)
        result = self._twisted(sample.twist).filter(
            model, data, noise.substream(streams.PLAN).key(), request
        )
        status = sample.estimate.status.merge(result.status)
        value = status.settle(sample.estimate.log_likelihood)
        details = sample.details | {k: v for k, v in result.details.items() if k in _OF_THE_START}
        return dataclasses.replace(result, log_likelihood=value, status=status, details=details)

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        state = example_state(model, data[0].step)
        check_memory(
            2 * len(data) * self.n_particles * size_in_bytes(state),
            f"Storing {self.n_particles:,} paths of {len(data):,} steps",
            "Use fewer draws, or Laplace.",
        )
        noise = Noise.from_key(key)
        estimate, weights, states, _, details = self._sample(model, data, noise)
        fields = jax.vmap(lambda points: summarise(weights, points, FilterRequest(request.levels)))(
            states.reshape(*states.shape[:2], *state.shape)
        )
        if request.n_paths:
            chosen = categorical(weights, noise.uniform((request.n_paths,)))
            fields["paths"] = as_paths(model, data, states[:, chosen], noise)
        value, status = estimate.log_likelihood, estimate.status
        return SmoothResult(value, status, levels=request.levels, details=details, **fields)

    def _twisted(self, twist: Twist | None = None) -> Twisted:
        return Twisted(
            self.n_particles,
            twist=twist,
            refine=self.refine,
            skew=False,
            antithetic=self.antithetic,
            max_iterations=self.max_iterations,
        )

    def _sample(self, model: Model, data: Data, noise: Noise) -> _Sample:
        form = structure(model, data)
        if not form.linear_states:
            needs = "Gaussian states with a linear mean, and noise that does not depend on them"
            raise self.refuse(model, needs)
        twist = self._twisted().twist_for(model, data)
        approx = Approximation.of(model, data, twist)
        copies = 2 if self.antithetic else 1
        paths, log_proposal, n_heavy, met = self.draw(approx, -(-self.n_particles // copies), noise)
        log_weights = paths.log_target - jnp.tile(log_proposal, copies)
        weights, log_total = normalise(log_weights)
        log_scale = paths.log_scale + flat_constant(model, data[0].step)
        value = log_scale + log_total - math.log(len(weights))
        status = paths.status.merge(twist.status)
        status = status.merge(Status.when(~status.failed & ~(value < jnp.inf), Code.NOT_A_NUMBER))
        ess, error = ess_and_error(log_weights, copies, n_heavy)
        uneven = ess < min(_FEW_PATHS, _FEW_SHARE * len(weights))
        status = status.merge(Status.when(uneven, Code.UNEVEN_WEIGHTS))
        status = status.after_audit(approx.log_joint.audit(approx.mean))

        order, bounded = self._order, is_linearly_bounded(model, data)
        plain: Bool[Array, ""] = stays_definite(
            approx.posterior.links, (order - 1) * approx.curvature
        )
        # The approximation of a linear Gaussian model is exact, so its weights are constant.
        plain |= form.linear_gaussian & twist.active
        details: dict[str, Array | MomentCheck] = {
            "log_weights": log_scale + log_weights,
            "ess": ess,
            "standard_error": error,
            "moments": MomentCheck(plain | met, bounded, order),
            "plain_moments": MomentCheck(plain, bounded, order),
        }
        estimate = Estimate(status.settle(value), status)
        return _Sample(estimate, weights, paths.states, twist, details)


class GaussianImportance(PathImportance):
    """Importance sampling of whole paths from a Gaussian approximation of their posterior.

    The states must be linear and Gaussian. The likelihood is unbiased, and for a fixed key it is
    continuous in the parameters. A path of T steps costs O(T). Nothing is resampled, so prefer
    `Twisted` for a long series. The method does not run online.

    The plain sampler's weights seldom have a variance. So a share of the draws comes from a wider
    Gaussian with the same mean, which makes their first `moments` moments finite, provided that log
    p(y | x) lies under a linear function of x (Pitt, Tran, Scharth and Kohn, 2013).

    `filter` takes its log-likelihood from these paths, but its moments, `ess` and particles from a
    particle filter. The `details` of `filter` and `smooth` describe the paths' weights.

    Args:
        n_particles: the number of paths; an odd number is rounded up if they are antithetic.
        moments: how many moments to guarantee. None gives the plain sampler.
        heavy_share: the share of the draws from the wider Gaussian, which gets at least one.
        repair: how to widen that Gaussian. It is "eigenvalues", which costs O(T³), or a choice of
            `repair_chain`. The default is the first for a path with up to 64 noises, and otherwise
            that function's default.
        refine: improve the expansion at the mode (the SPDK approximation) by numerically
            accelerated importance sampling (NAIS; Koopman, Lucas and Scharth, 2015).
        antithetic: draw the paths in pairs, mirrored in the mean.
        max_iterations: the most Newton steps to take in the search for the mode.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y, key = [1, 0, 3, 3], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.GaussianImportance(128, refine=False), key=key)
        >>> print(f"{value:.0f}")
        -7
    """

    _: dataclasses.KW_ONLY
    moments: float | None = eqx.field(static=True, default=2)
    heavy_share: float = eqx.field(static=True, default=0.1)
    repair: str | None = eqx.field(static=True, default=None)

    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.moments is not None:
            check_order(self.moments)
        check_choice("repair", self.repair, (None, "eigenvalues", *CHAIN_REPAIRS))
        wanted = "above 0 and at most 1 (for no heavy part use moments=None)"
        check_number("heavy_share", self.heavy_share, wanted, lambda share: 0 < share <= 1)

    @property
    def _order(self) -> float:
        return self.moments or 2

    def draw(self, approx: Approximation, m: int, noise: Noise) -> Draws:
        # No Gaussian has tails as heavy as a flat prior's.
        flat = isinstance(approx.log_joint.start(), Diffuse)
        exact = approx.log_joint.form.linear_gaussian
        if self.moments is None or self.moments == 1 or flat or exact:
            return draw_plain(approx, m, self.antithetic, noise)
        counts = (max(1, round(self.heavy_share * m)), m, self.antithetic)
        short = self.repair is None and approx.noise_size <= _MOST_DENSE
        if short or self.repair == "eigenvalues":
            return draw_dense_mixture(approx, self.moments, *counts, noise)
        links = approx.posterior.links
        repaired = repair_sites(links, approx.curvature, self.moments, self.repair)
        return draw_chain_mixture(approx, self.moments, repaired, *counts, noise)


class StudentImportance(PathImportance):
    """Importance sampling of whole paths from a multivariate Student's t.

    The t has the mean and scale matrix of the approximation that `GaussianImportance` uses. It is
    the usual remedy for light tails, and the rival in Pitt, Tran, Scharth and Kohn (2013). One
    random factor stretches a whole path, which wastes more draws the longer the series is.

    The states must be linear and Gaussian, and the likelihood is unbiased. The method does not run
    online. Its results are as for `GaussianImportance`.

    Args:
        n_particles: the number of paths; an odd number is rounded up if they are antithetic.
        df: the degrees of freedom, which are at least 1.
        refine: improve the expansion at the mode (the SPDK approximation) by numerically
            accelerated importance sampling (NAIS; Koopman, Lucas and Scharth, 2015).
        antithetic: draw the paths in pairs, mirrored in the mean.
        max_iterations: the most Newton steps to take in the search for the mode.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y, key = [1, 0, 3, 3], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.StudentImportance(256, refine=False), key=key)
        >>> print(f"{value:.0f}")
        -7
    """

    _: dataclasses.KW_ONLY
    df: float = eqx.field(static=True, default=5.0)

    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_number("df", self.df, "finite and at least 1", lambda df: 1 <= df < math.inf)

    def draw(self, approx: Approximation, m: int, noise: Noise) -> Draws:
        return draw_student(approx, float(self.df), m, self.antithetic, noise)
