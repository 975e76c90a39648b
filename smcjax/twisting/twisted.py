"""The twisted particle filter with a Laplace or NAIS twist."""

import dataclasses
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.method import FilterRequest
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach, select
from smcjax.data.options import check_count, check_number
from smcjax.gaussian.mode import Landscape
from smcjax.gaussian.quadratic import Quadratic, expand
from smcjax.laws.diffuse import flat_constant, n_diffuse
from smcjax.laws.restated import restated
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import structure
from smcjax.particle.collapse import for_states_alone, judge_diversity
from smcjax.particle.loop import Recorder, Run
from smcjax.particle.memory import check_history
from smcjax.particle.method import ParticleMethod, Plan, filter_recorder
from smcjax.runtime.noise import Noise
from smcjax.twisting.blend import UNTWISTED_SHARE, BlendedProposal, myopic_plan
from smcjax.twisting.evidence import NOTES, SHARES, Finding, choose_share
from smcjax.twisting.gaussian_filter import APPROXIMATE, gaussian_filter
from smcjax.twisting.proposal import TwistedProposal, TwistedRow, twisted_rows
from smcjax.twisting.twist import Twist, fit_twist


class Twisted(ParticleMethod):
    """A particle filter steered by a Gaussian approximation of all the data still to come.

    That approximation is the twist (see Olsen, 2022). It is fitted by autodiff at each call, and
    derivatives pass through it. The likelihood is unbiased for any twist, and exact for a linear
    Gaussian model. The method needs the whole series, so it does not run online.

    It serves real states whose laws are Gaussian, transforms of Gaussians, or have another smooth
    density, and a `Joint` of those. A small discrete part that is drawn afresh at each step is
    summed out. The twist follows one mode of the posterior; for several, set `defensive`.

    Twisted particles have seen the future. So `filter` takes its log-likelihood from them, but its
    moments, `ess` and particles from a second run that looks at one observation at a time. Where
    that run is left with one value of a part without noise, they come from the twist's Gaussian
    approximation.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        refine: improve the Laplace twist by numerically accelerated importance sampling (NAIS;
            Koopman, Lucas and Scharth, 2015).
        twist: a twist from `smcjax.fit_twist`, to use in place of a new fit.
        skew: for a scalar state, also correct the moves for what a refined twist's quadratic leaves
            out.
        antithetic: move the particles in pairs with opposite noise.
        cautious: run untwisted, as a bootstrap filter, if the fit does not converge or an
            observation density is found not to be log-concave in the state.
        max_iterations: the most Newton steps to take in the search for the mode.
        defensive: the share of the particles that ignore the twist, which guards against modes that
            it misses. "auto" chooses 0, 0.25 or 0.9 by pilot runs, which take several times as long
            as the run itself.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(0.5, 1.0, initial_variance=1.0)
        >>> y, key = [0.5, 0.9, 0.2], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.Twisted(16), key=key)
        >>> print(f"{value:.2f}")
        -4.00
    """

    _: dataclasses.KW_ONLY
    ess_threshold: float = eqx.field(static=True, default=0.9)
    twist: Twist | None = None
    refine: bool = eqx.field(static=True, default=True)
    skew: bool = eqx.field(static=True, default=True)
    antithetic: bool = eqx.field(static=True, default=True)
    cautious: bool = eqx.field(static=True, default=False)
    max_iterations: int = eqx.field(static=True, default=200)
    defensive: float | str = eqx.field(static=True, default=0.0)
    # Any twist is unbiased, so a chain can do with a mode that is found roughly.
    _rough: bool = eqx.field(static=True, default=False, repr=False, metadata={"described": False})

    online: ClassVar[bool] = False

    @property
    def _one_mode(self) -> bool:  # type: ignore[override]
        return not self.defensive

    @property
    def _takes_diffuse(self) -> bool:  # type: ignore[override]
        return not self.defensive

    @property
    def _label(self) -> str:
        fixed = self.defensive not in (0, "auto")
        return super()._label + (f" with defensive={self.defensive:g}" if fixed else "")

    def __check_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        if not isinstance(self.twist, Twist | None):
            raise TypeError(f"`twist` must come from smcjax.fit_twist, got {self.twist!r}.")
        if self.defensive != "auto":
            check_number(
                "defensive", self.defensive, 'from 0 to 1, or "auto"', lambda s: 0 <= s <= 1
            )

    def _restated(self, model: Model, data: Data) -> Model:
        if (found := restated(model, data)) is None:
            needs = "Gaussian initial and transition laws, or smooth ones on a fixed support"
            raise self.refuse(model, needs, "Bootstrap")
        return found

    def twist_for(self, model: Model, data: Data) -> Twist:
        model = self._restated(model, data)
        if self.twist is None:
            return fit_twist(
                model,
                data,
                refine=self.refine,
                max_iterations=self.max_iterations,
                cautious=self.cautious,
                skew=self.skew,
                rough=self._rough,
            )
        expected = (len(data), example_state(model, data[0].step).size)
        if self.twist.centre.shape != expected:
            raise ValueError(
                f"`twist` was fitted for (steps, states) = {self.twist.centre.shape}, but this "
                f"call has {expected}. Fit a new one with smcjax.fit_twist."
            )
        return self.twist

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        model = self._restated(model, data)
        return self._plan(model, data, self.twist_for(model, data))

    def run_plan(
        self, plan: Plan, noise: Noise, record: Recorder | None = None, **piece: Any
    ) -> Run:
        run, proposal = super().run_plan(plan, noise, record, **piece), cast(Any, plan.model)
        constant = flat_constant(proposal.model, proposal.data_of(plan.rows)[0].step)
        return run._replace(
            estimate=Estimate(run.estimate.log_likelihood + constant, run.estimate.status)
        )

    def _finding(self, model: Model, data: Data) -> Finding:
        """What the pilots of a run would find."""
        model = self._restated(model, data)
        twist = self.twist_for(model, data)
        return self._pilots(*self._blend(model, data, twist), twist.status)

    def _pilots(self, proposal: BlendedProposal, rows: TwistedRow, fit: Status) -> Finding:
        troubled, several_peaks = fit.in_doubt | ~fit.ok, fit.code == Code.SEVERAL_MODES
        return choose_share(proposal, rows, self.loop, troubled, several_peaks)

    def _blend(self, model: Model, data: Data, twist: Twist) -> tuple[BlendedProposal, TwistedRow]:
        guard = _exact_sites(model, data, twist.centre) if self.defensive else None
        rows = TwistedRow(
            data, twist.centre, twist.psi, None, twist.skew if self.skew else None, guard
        )
        return BlendedProposal(model, None, self.antithetic, self.ess_threshold == 0, True), rows

    def _plan(self, model: Model, data: Data, twist: Twist) -> Plan:
        if not self.defensive and structure(model, data).gaussian_states:
            rows = twisted_rows(model, data, twist.centre, twist.psi)
            rows = rows._replace(skew=twist.skew if self.skew else None)
            return Plan(TwistedProposal(model, self.antithetic), rows, twist.status)
        proposal, rows = self._blend(model, data, twist)
        if not self.defensive:
            return Plan(proposal, rows, twist.status)

        # A defended run needs no caution about its twist, but may still want a second opinion.
        troubled = twist.status.in_doubt | ~twist.status.ok
        status = Status.success().doubting(troubled, jnp.maximum(twist.status._doubt, 0))
        share: Any = self.defensive
        if share == "auto":
            choice = self._pilots(proposal, rows, twist.status).choice
            share, status = jnp.array(SHARES)[choice], status.noting(True, jnp.int32(NOTES)[choice])
        else:
            # Noise from the mixture would hide what a derivative of the twist saves.
            rows = detach(rows)._replace(data=data)
        return Plan(dataclasses.replace(proposal, share=share), rows, status)

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        if request.particles:
            check_history(model, data, self.n_particles)
        model = self._restated(model, data)
        noise, twist = Noise.from_key(key), self.twist_for(model, data)
        plan = self._plan(model, data, twist)
        twisted = self.run_plan(plan, noise, lambda _, chosen: chosen.ess)
        fields, status = self._filtering_laws(model, data, twist, _share_of(plan), noise, request)
        details = fields.pop("details", {})
        status = twisted.estimate.status.merge(status)
        return FilterResult(
            status.settle(twisted.estimate.log_likelihood),
            status,
            levels=request.levels,
            details=details | {"twisted_ess": twisted.records, "twist_active": twist.active},
            **fields,
        )

    def _filtering_laws(
        self,
        model: Model,
        data: Data,
        twist: Twist,
        own_share: Array,
        noise: Noise,
        request: FilterRequest,
    ) -> tuple[dict[str, Any], Status]:
        def approximate() -> dict[str, Any]:
            return gaussian_filter(
                model, data, twist, self.n_particles, noise.substream(4), request
            )

        approximated = Status.when(True, Code.OK, note=APPROXIMATE)
        if n_diffuse(model, data[0].step):
            return approximate(), approximated
        sites, share = _exact_sites(model, data, twist.centre), None
        if sites is None:
            # A site fits where the smoothed state lies, and the filtered state may lie elsewhere.
            sites, share = twist.sites, jnp.maximum(own_share, UNTWISTED_SHARE)
        options = {"antithetic": self.antithetic, "searches": bool(self.defensive)}
        plan = myopic_plan(model, data, twist.centre, sites, share, **options)
        run = self.run_plan(plan, noise.substream(3), filter_recorder(request))
        status = for_states_alone(run.estimate.status)
        if twist.centre.shape[1] == 1:
            return run.records, status
        frozen = twist.active & ~status.failed & ~judge_diversity(model, data, run.visits).ok
        fields = jax.lax.cond(frozen, approximate, lambda: run.records)
        return fields, select(frozen, approximated, status)

    def continuous_form(self) -> "Twisted | None":
        return None if self.defensive else dataclasses.replace(self, ess_threshold=0.0)


def _share_of(plan: Plan) -> Float[Array, ""]:
    share = getattr(plan.model, "share", None)
    return jnp.asarray(0.0 if share is None else share, float)


def _exact_sites(model: Model, data: Data, centre: Float[Array, "time d"]) -> Quadratic | None:
    """The log densities of linear Gaussian observations, as quadratics around `centre`."""
    landscape = Landscape(model, data)
    if not landscape.form.observation.linear_gaussian:
        return None
    return jax.vmap(lambda x, row: expand(lambda z: landscape.log_observation(z, row), x)[1])(
        centre, data
    )
