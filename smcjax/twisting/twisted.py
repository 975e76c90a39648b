"""The twisted particle filter with a Laplace or NAIS twist."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax

from smcjax.core.method import FilterRequest
from smcjax.core.model import Model
from smcjax.core.results import FilterResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import select
from smcjax.data.options import check_count
from smcjax.laws.rows import Data, example_state
from smcjax.laws.structure import structure
from smcjax.particle.collapse import for_states_alone, judge_diversity
from smcjax.particle.memory import check_history
from smcjax.particle.method import ParticleMethod, Plan, filter_recorder
from smcjax.runtime.noise import Noise
from smcjax.twisting.gaussian_filter import APPROXIMATE, gaussian_filter
from smcjax.twisting.proposal import TwistedProposal, twisted_rows
from smcjax.twisting.twist import Twist, fit_twist

UNTWISTED_SHARE = 0.2


class Twisted(ParticleMethod):
    """Steer the particles by a Gaussian approximation of all the data still to come.

    It serves any model with Gaussian initial and transition laws, and is exact for a linear
    Gaussian one. The twist is fitted by autodiff at each call, and derivatives pass through it.

    Twisted particles have seen the future. So `filter` takes its log-likelihood from them, but
    its moments, `ess` and particles from a second run that looks at one observation at a time.
    Where that run is left with one value of a part without noise, they come from the twist's
    Gaussian approximation.

    Args:
        twist: one from `smcjax.fit_twist`, to use in place of a new fit.
        refine: improve the Laplace twist by NAIS.
        skew: for a scalar state, also correct the moves for what a refined twist's quadratic
            leaves out.
        antithetic: move the particles in pairs with opposite noise.
        cautious: run untwisted, as a bootstrap filter, if the fit does not converge or an
            observation density is found not to be log-concave in the state.
        max_iterations: the most Newton steps to take.
    """

    _: dataclasses.KW_ONLY
    ess_threshold: float = eqx.field(static=True, default=0.9)
    twist: Twist | None = None
    refine: bool = eqx.field(static=True, default=True)
    skew: bool = eqx.field(static=True, default=True)
    antithetic: bool = eqx.field(static=True, default=True)
    cautious: bool = eqx.field(static=True, default=False)
    max_iterations: int = eqx.field(static=True, default=200)

    online: ClassVar[bool] = False
    _one_mode: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        if not isinstance(self.twist, Twist | None):
            raise TypeError(f"`twist` must come from smcjax.fit_twist, got {self.twist!r}.")

    def twist_for(self, model: Model, data: Data) -> Twist:
        if not structure(model, data).gaussian_states:
            raise self.refuse(model, "Gaussian initial and transition laws", "Bootstrap")
        if self.twist is None:
            return fit_twist(
                model,
                data,
                refine=self.refine,
                max_iterations=self.max_iterations,
                cautious=self.cautious,
                skew=self.skew,
            )
        expected = (len(data), example_state(model, data[0].step).size)
        if self.twist.centre.shape != expected:
            raise ValueError(
                f"`twist` was fitted for (steps, states) = {self.twist.centre.shape}, but this "
                f"call has {expected}. Fit a new one with smcjax.fit_twist."
            )
        return self.twist

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        return self._plan(model, data, self.twist_for(model, data))

    def _plan(self, model: Model, data: Data, twist: Twist) -> Plan:
        rows = twisted_rows(model, data, twist.centre, twist.psi)._replace(
            skew=twist.skew if self.skew else None
        )
        return Plan(TwistedProposal(model, self.antithetic), rows, twist.status)

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        if request.particles:
            check_history(model, data, self.n_particles)
        noise, twist = Noise.from_key(key), self.twist_for(model, data)
        twisted = self.run_plan(self._plan(model, data, twist), noise, lambda _, chosen: chosen.ess)

        # A site fits where the smoothed state lies, and the filtered state may lie elsewhere.
        exact = self.twist is None and structure(model, data).observation.linear_gaussian
        proposal = TwistedProposal(model, self.antithetic, 0.0 if exact else UNTWISTED_SHARE)
        plan = Plan(proposal, twisted_rows(model, data, twist.centre, twist.sites))
        run = self.run_plan(plan, noise.substream(3), filter_recorder(request))
        fields, status = run.records, for_states_alone(run.estimate.status)
        if twist.centre.shape[1] > 1:
            frozen = twist.active & ~status.failed & ~judge_diversity(model, data, run.visits).ok
            fields = jax.lax.cond(
                frozen,
                lambda: gaussian_filter(
                    model, data, twist, self.n_particles, noise.substream(4), request
                ),
                lambda: run.records,
            )
            status = select(frozen, Status.when(True, Code.OK, note=APPROXIMATE), status)
        status = twisted.estimate.status.merge(status)
        return FilterResult(
            status.settle(twisted.estimate.log_likelihood),
            status,
            levels=request.levels,
            details={"twisted_ess": twisted.records, "twist_active": twist.active},
            **fields,
        )

    def continuous_form(self) -> "Twisted":
        return dataclasses.replace(self, ess_threshold=0.0)
