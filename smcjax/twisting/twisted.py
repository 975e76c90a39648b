"""The twisted particle filter with a Laplace or NAIS twist."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from smcjax.analysis.concavity import has_concave_observation
from smcjax.analysis.diffuse import flat_constant, n_diffuse
from smcjax.analysis.reparameterisation import reparameterised
from smcjax.core.method import FilterRequest, Key, Method
from smcjax.core.model import Model
from smcjax.core.notes import Note
from smcjax.core.results import Estimate, FilterResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach, select
from smcjax.data.options import check_count, check_number
from smcjax.gaussian.laplace import Laplace
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.quadratic import Quadratic
from smcjax.laws.rows import Data
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.collapse import check_diversity, for_states_alone
from smcjax.particle.loop import Recorder, Run
from smcjax.particle.method import ParticleMethod, Plan, check_history, filter_recorder
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.defensive import DefensiveProposal
from smcjax.twisting.filtering import (
    UNTWISTED_SHARE,
    combined_result,
    disagreement,
    gaussian_filter,
)
from smcjax.twisting.pilots import NOTES, SHARES, Finding, choose_share
from smcjax.twisting.proposal import TwistedRow, gaussian_plan
from smcjax.twisting.twist import Twist, check_shape, fit_twist

# In standard deviations of the filtering law: about what the twist's Gaussian can err by if
# the posterior is log-concave, and a gap from it that means trouble in any model.
_GAUSSIAN_ERROR, _LOST = 0.2, 1.0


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
    that run loses a fixed or slow part of the state, or has too many states for its particles, they
    come from the twist's Gaussian approximation, and `ess` is NaN.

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
    _cross_checked: ClassVar[bool] = True
    _twist_has_derivative: ClassVar[bool] = True
    _cures: ClassVar[tuple[Code, ...]] = (
        Code.WEIGHTS_COLLAPSED,
        Code.UNEVEN_WEIGHTS,
        Code.BIASED,
        Code.GRID_TOO_COARSE,
    )

    @property
    def _one_mode(self) -> bool:  # type: ignore[override]
        return not self.defensive

    @property
    def _takes_diffuse(self) -> bool:  # type: ignore[override]
        return not self.defensive

    @property
    def _takes_padding(self) -> bool:  # type: ignore[override]
        return self.twist is None

    @property
    def _runs_pilots(self) -> bool:  # type: ignore[override]
        return self.defensive == "auto"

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

    def twist_for(self, model: Model, data: Data) -> Twist:
        return self._prepare(model, data)[1]

    def _prepare(self, model: Model, data: Data) -> tuple[LogJoint, Twist]:
        log_joint = LogJoint(reparameterise_or_refuse(self, model, data), data)
        if self.twist is None:
            return log_joint, self._fit(log_joint)
        check_shape(self.twist.centre, log_joint.model, data, "fit_twist")
        return log_joint, self.twist

    def _fit(self, log_joint: LogJoint) -> Twist:
        return fit_twist(
            log_joint,
            refine=self.refine,
            max_iterations=self.max_iterations,
            cautious=self.cautious,
            skew=self.skew,
            rough=self._rough,
        )

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        return self._plan(*self._prepare(model, data))

    def run_plan(
        self, plan: Plan, noise: Noise, record: Recorder | None = None, **piece: Any
    ) -> Run:
        assert isinstance(plan.model, StateProposal)
        run = super().run_plan(plan, noise, record, **piece)
        constant = flat_constant(plan.model.model, plan.model.data_of(plan.rows)[0].step)
        estimate = Estimate(run.estimate.log_likelihood + constant, run.estimate.status)
        return run._replace(estimate=estimate)

    def _finding(self, model: Model, data: Data) -> Finding:
        """What the pilots of a run would find."""
        log_joint, twist = self._prepare(model, data)
        return choose_share(*self._defensive_mixture(log_joint, twist), self.loop, twist.status)

    def _defensive_mixture(
        self, log_joint: LogJoint, twist: Twist
    ) -> tuple[DefensiveProposal, TwistedRow]:
        sites = _exact_sites(log_joint, twist.centre) if self.defensive else None
        skew, continuous = twist.skew if self.skew else None, self.ess_threshold == 0
        rows = TwistedRow(log_joint.data, twist.centre, twist.psi, None, skew, sites)
        return DefensiveProposal(log_joint.model, None, self.antithetic, continuous, True), rows

    def _plan(self, log_joint: LogJoint, twist: Twist) -> Plan:
        proposal, rows = self._defensive_mixture(log_joint, twist)
        if not self.defensive and log_joint.form.gaussian_states:
            return gaussian_plan(log_joint, rows, self.antithetic)._replace(status=twist.status)
        if not self.defensive:
            return Plan(proposal, rows, twist.status)

        # A defensive mixture needs no caution about its twist, but may still want a cross-check.
        suspect = twist.status.in_doubt | ~twist.status.ok
        status = Status.success().doubting(suspect, jnp.maximum(twist.status._doubt, 0))
        share: ArrayLike
        if isinstance(self.defensive, str):
            choice = choose_share(proposal, rows, self.loop, twist.status).choice
            share, status = jnp.array(SHARES)[choice], status.noting(True, jnp.int32(NOTES)[choice])
        else:
            # Noise from the mixture would hide what a derivative of the twist saves.
            share, rows = self.defensive, detach(rows)._replace(data=log_joint.data)
        return Plan(dataclasses.replace(proposal, share=share), rows, status)

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        if request.particles:
            check_history(model, data, self.n_particles)
        noise, (log_joint, twist) = Noise.from_key(key), self._prepare(model, data)
        plan = self._plan(log_joint, twist)
        run = self.run_plan(plan, noise, lambda _, chosen: chosen.ess)
        status, fields = self._filtering_laws(log_joint, twist, plan, run, noise, request)
        details = {"twisted_ess": run.records, "twist_active": twist.active}
        return combined_result(run.estimate, status, fields | {"levels": request.levels}, **details)

    def _filtering_laws(
        self,
        log_joint: LogJoint,
        twist: Twist,
        twisted: Plan,
        first: Run,
        noise: Noise,
        request: FilterRequest,
    ) -> tuple[Status, dict[str, PyTree]]:
        def approximate(request: FilterRequest = request) -> dict[str, PyTree]:
            own = noise.substream(streams.GAUSSIAN_FILTER)
            return gaussian_filter(log_joint, twist, self.n_particles, own, request)

        model, data = log_joint.model, log_joint.data
        approximated = Status.when(True, Code.OK, note=Note.GAUSSIAN_FILTERING_LAWS)
        if n_diffuse(model, data[0].step):
            return approximated, approximate()
        sites, share = _exact_sites(log_joint, twist.centre), None
        if sites is None:
            # A site fits where the smoothed state lies, and the filtered state may lie elsewhere.
            sites, share = twist.sites, jnp.maximum(_share_of(twisted), UNTWISTED_SHARE)
        rows = TwistedRow(data, twist.centre, sites)
        if share is None and log_joint.form.gaussian_states:
            plan = gaussian_plan(log_joint, rows, self.antithetic)
        else:
            own = DefensiveProposal(model, share, self.antithetic, tempered=bool(self.defensive))
            plan = Plan(own, rows)
        run = self.run_plan(plan, noise.substream(streams.FILTERING_RUN), filter_recorder(request))
        status = for_states_alone(run.estimate.status)
        if twist.centre.shape[1] == 1:
            return status, run.records
        # The twist's Gaussian is of use only where the run that followed it went well.
        sound = twist.active & twist.status.ok & first.estimate.status.ok & ~status.failed
        sound &= _share_of(twisted) < max(SHARES)
        gap = disagreement(run.records, approximate(FilterRequest()), data)
        better = ~check_diversity(model, data, run.visits).ok
        if log_joint.form.linear_states and has_concave_observation(model, data[0].step):
            better |= gap > _GAUSSIAN_ERROR
        lost = Status.when(sound & (gap > _LOST), Code.WEIGHTS_COLLAPSED, note=Note.STATES_ONLY)
        fields = jax.lax.cond(sound & better, approximate, lambda: run.records)
        return select(sound & better, approximated, status.merge(lost)), fields

    def continuous_form(self) -> "Twisted | None":
        return None if self.defensive else dataclasses.replace(self, ess_threshold=0.0)

    def _serves(self, model: Model, data: Data) -> bool:
        return reparameterised(model, data) is not None

    def _approximation(self) -> Method:
        return Laplace(max_iterations=self.max_iterations)

    def _for_search(self) -> Method:
        return dataclasses.replace(self, refine=False)

    def _for_chain(self, *, tuned: bool, correlated: bool) -> Method:
        # A chain needs little precision, and a few more particles cost less than refining a twist.
        own = dataclasses.replace(self, refine=False, _rough=True) if tuned else self
        return ParticleMethod._for_chain(own, tuned=tuned, correlated=correlated)

    def _after_chain(self) -> Method:
        return dataclasses.replace(self, _rough=False)

    def _twist_fitter(self) -> "Twisted | None":
        # Without the options of a run, so that forms which differ only in those share a program.
        plain = dataclasses.replace(self, n_particles=1, ess_threshold=0.0, defensive=0.0)
        return plain if self.twist is None else None

    def _with_twist(self, twist: Twist) -> Method:
        return dataclasses.replace(self, twist=twist)


def reparameterise_or_refuse(method: Method, model: Model, data: Data) -> Model:
    """The model in coordinates where its states' laws have Gaussian approximations."""
    if (found := reparameterised(model, data)) is None:
        needs = "Gaussian initial and transition laws, or smooth ones on a fixed support"
        raise method.refuse(model, needs)
    return found


def _share_of(plan: Plan) -> Float[Array, ""]:
    share = getattr(plan.model, "share", None)
    return jnp.asarray(0.0 if share is None else share, float)


def _exact_sites(log_joint: LogJoint, centre: Float[Array, "time d"]) -> Quadratic | None:
    """The log densities of linear Gaussian observations, as quadratics around `centre`."""
    exact = log_joint.form.observation.linear_gaussian
    return jax.vmap(log_joint.site)(centre, log_joint.data) if exact else None
