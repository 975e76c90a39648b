"""The marginalised particle filter, and its verbs."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import PyTree

from smcjax.analysis.conditional import Split, has_affine_moves, split_state
from smcjax.analysis.structure import structure
from smcjax.core.method import FilterRequest, Key, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.notes import Note
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import zeros_like_result
from smcjax.gaussian.linear.univariate import State
from smcjax.laws.rows import Data
from smcjax.marginal.online import filter_rows
from smcjax.marginal.proposal import MarginalProposal, MarginalRow
from smcjax.marginal.smoother import smoothed_fields
from smcjax.marginal.twist import MarginalTwist, fit_marginal_twist
from smcjax.particle.collapse import for_states_alone
from smcjax.particle.loop import Run
from smcjax.particle.method import ParticleMethod, Plan, check_history, without_slopes_of_picks
from smcjax.particle.smoothers import History
from smcjax.runtime.compile.memory import check_memory, size_in_bytes
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.filtering import combined_result

_FEWEST_PATHS = 8


class Marginalised(ParticleMethod):
    """A particle filter that sums out the part of the state that is linear and Gaussian.

    It finds that part from the model's laws: the most entries that are a linear Gaussian model
    given the rest, such as a trend or coefficients given their log volatilities. Each particle runs
    a Kalman filter for them (Doucet, Godsill and Andrieu, 2000), and they may start `Diffuse`. The
    laws of the other entries must not depend on them. Those entries are drawn, and twisted towards
    all the data.

    The linear part and the observations may also have noise that is Student's, Cauchy's, Laplace's
    or a finite mixture of Gaussians. Each particle then draws its scales or components from the
    data. The likelihood is unbiased, and its gradient is consistent.

    `filter` takes its log-likelihood from the twisted run, and its moments, `ess` and particles
    from a second run that sees one row at a time. A stream has only that second run.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import numpyro.distributions as dist
        >>> import smcjax as sj
        >>> class Level(sj.Model):  # A level, and the log variance of the noise on it.
        ...     def initial(self, step):
        ...         return dist.Normal(jnp.zeros(2), 1.0)
        ...
        ...     def transition(self, x, step):
        ...         return dist.Normal(x, 0.3)
        ...
        ...     def observation(self, x, step):
        ...         return dist.Normal(x[0], jnp.exp(x[1] / 2))
        >>> y, key = [0.5, 0.9, 0.2], jax.random.key(0)
        >>> value = sj.log_likelihood(Level(), y, sj.Marginalised(64), key=key)
        >>> print(f"{value:.0f}")
        -4
    """

    _takes_diffuse: ClassVar[bool] = True
    _takes_padding: ClassVar[bool] = True
    _cross_checked: ClassVar[bool] = True
    _small_jumps: ClassVar[bool] = True
    _twist_has_derivative: ClassVar[bool] = False
    _cures: ClassVar[tuple[Code, ...]] = (Code.WEIGHTS_COLLAPSED, Code.SEVERAL_MODES)

    def _split(self, model: Model, data: Data) -> Split:
        if (split := split_state(model, data)) is None:
            needs = (
                "entries of the state that are linear Gaussian given the others, with observations "
                "that are Gaussian or a mixture of such"
            )
            raise self.refuse(model, needs)
        return split

    def _serves(self, model: Model, data: Data) -> bool:
        split = split_state(model, data)
        if split is None or len(split.is_drawn) == 1 or split.moves_means:
            return False
        return not structure(split.model, data).linear_gaussian

    def _twist(self, split: Split, data: Data) -> MarginalTwist:
        return fit_marginal_twist(split, data)

    def twist_for(self, model: Model, data: Data) -> MarginalTwist:
        return self._twist(self._split(model, data), data)

    def _twist_fitter(self) -> "Marginalised":
        return Marginalised()

    def _with_twist(self, twist: MarginalTwist) -> Method:
        options = {"ess_threshold": self.ess_threshold, "resampling": self.resampling}
        return _WithTwist(self.n_particles, twist=twist, **options)  # type: ignore[arg-type]

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        split, status = self._split(model, data), Status.success()
        if split.n_drawn:
            # The twist follows one mode, and only in a mean is u likely to have several.
            status = status.doubting(split.moves_means or not has_affine_moves(split, data))
        rows = MarginalRow(data, self._twist(split, data))
        return Plan(MarginalProposal.of(split, data), rows, status)

    def run(self, model: Model, data: Data, key: Key, record: PyTree = None) -> Run:
        run = super().run(model, data, key, record)
        flat = run.population.particles.linear.flat
        left = Status.when(flat is not None and flat.any(), Code.STILL_DIFFUSE)
        status = run.estimate.status.merge(left)
        return run._replace(estimate=Estimate(run.estimate.log_likelihood, status))

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        if request.particles:
            check_history(model, data, self.n_particles)
        twisted = self.run(model, data, key).estimate
        noise = Noise.from_key(key).substream(streams.FILTERING_RUN)
        split = self._split(model, data)
        estimate, fields, _ = filter_rows(self.loop, split, data, noise, request, None)
        return combined_result(twisted, for_states_alone(estimate.status), fields)

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: PyTree
    ) -> tuple[FilterResult, PyTree]:
        split, noise = self._split(model, data), Noise.from_key(key)
        estimate, fields, carry = filter_rows(self.loop, split, data, noise, request, carry)
        return FilterResult(estimate.log_likelihood, estimate.status, **fields), carry

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        split, noise, n = self._split(model, data), Noise.from_key(key), self.n_particles
        check_memory(
            len(data)
            * n
            * size_in_bytes(zeros_like_result(lambda: State.of(split.initial(data[0].step)))),
            f"Storing {n:,} Kalman filters for {len(data):,} steps",
            "Use fewer particles.",
        )
        run = self.run(model, data, key, lambda *step: (History.record(*step), step[1].resampled))
        (history, resampled), estimate = run.records, run.estimate
        moves = data.without_padding(resampled) & (request.smoother != "genealogy")
        fields, n_paths = smoothed_fields(split, data, history, moves, noise, request)
        few = Status.first(n_paths < min(_FEWEST_PATHS, n / 16), Code.WEIGHTS_COLLAPSED)
        # A caution about the states comes before one about the log-likelihood alone.
        status = for_states_alone(estimate.status).merge(few.noting(~few.ok, Note.FEW_DRAWN_PATHS))
        fields = without_slopes_of_picks(fields, estimate) | {"levels": request.levels}
        return SmoothResult(estimate.log_likelihood, status.merge(estimate.status), **fields)


class _WithTwist(Marginalised):
    """For one call of many. Its twist was fitted by a program of its own."""

    twist: MarginalTwist = eqx.field(kw_only=True)

    _takes_padding: ClassVar[bool] = True

    def _twist(self, split: Split, data: Data) -> MarginalTwist:
        return self.twist
