"""What the methods that learn a twist from pilot runs share."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Float

from smcjax.core.method import FilterRequest
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult
from smcjax.gaussian.forward import forward_sites
from smcjax.laws.rows import Data
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.collapse import for_states_alone
from smcjax.particle.loop import Recorder, Run
from smcjax.particle.memory import check_history
from smcjax.particle.method import ParticleMethod, Plan, filter_recorder, filter_result
from smcjax.runtime.noise import Noise
from smcjax.twisting.blend import UNTWISTED_SHARE, myopic_plan
from smcjax.twisting.proposal import TwistedProposal, TwistedRow
from smcjax.twisting.window import Window, placeholder_population


class Steering(NamedTuple):
    """A twisted Feynman-Kac model for a window, and a report of its fit."""

    plan: Plan
    details: dict[str, Any]


def filtering_plan(window: Window) -> Plan:
    """A filter that never looks past the current row, so that its particles give the moments."""
    if not window.form.gaussian_states:
        return Plan(StateProposal(window.model), window.data)
    sites = forward_sites(window.standalone(), window.data)
    if window.form.observation.linear_gaussian:
        return Plan(TwistedProposal(window.model, True), TwistedRow(window.data, *sites))
    return myopic_plan(window.model, window.data, *sites, UNTWISTED_SHARE, antithetic=True)


class PilotTwisted(ParticleMethod):
    """Fit a twist to pilot runs, and then run once more with fresh random numbers."""

    online: ClassVar[bool] = False

    @abc.abstractmethod
    def check_model(self, model: Model, data: Data) -> None:
        """Raise for a model that the method cannot serve."""

    @abc.abstractmethod
    def steer(self, window: Window, noise: Noise) -> Steering:
        """Fit the twist. It is a constant to derivatives."""

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        self.check_model(model, data)
        return self.steer(Window.of(model, data), noise).plan

    def run_plan(
        self, plan: Plan, noise: Noise, record: Recorder | None = None, **piece: Any
    ) -> Run:
        # Entering row 0 by a transition saves compiling a first step.
        proposal: Any = plan.model
        data = proposal.data_of(plan.rows)
        piece.setdefault("resume", placeholder_population(proposal.model, data, self.n_particles))
        return super().run_plan(plan, noise, record, **piece)

    def final_run(self, steering: Steering, noise: Noise) -> tuple[Estimate, Float[Array, " time"]]:
        """The estimate, and the effective sample size on the way into each step."""
        run = self.run_plan(steering.plan, noise, lambda _, selection: selection.ess)
        return run.estimate, run.records

    def log_likelihood(self, model: Model, data: Data, key: Any) -> Estimate:
        self.check_model(model, data)
        noise = Noise.from_key(key)
        return self.final_run(self.steer(Window.of(model, data), noise.substream(1)), noise)[0]

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        self.check_model(model, data)
        if request.particles:
            check_history(model, data, self.n_particles)
        noise, window = Noise.from_key(key), Window.of(model, data)
        steering = self.steer(window, noise.substream(1))
        estimate, ess = self.final_run(steering, noise)
        run = self.run_plan(filtering_plan(window), noise.substream(3), filter_recorder(request))
        status = estimate.status.merge(for_states_alone(run.estimate.status))
        return dataclasses.replace(
            filter_result(run, request),
            log_likelihood=status.settle(estimate.log_likelihood),
            status=status,
            resampled=run.records["resampled"].at[0].set(False),
            details=steering.details | {"twisted_ess": ess},
        )
