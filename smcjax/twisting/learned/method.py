"""What the methods that learn a twist from pilot runs share."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from smcjax.analysis.structure import structure
from smcjax.core.method import FilterRequest, Key, Method
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult
from smcjax.gaussian.forward import forward_sites
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state, is_simulated
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.collapse import for_states_alone
from smcjax.particle.loop import Recorder, Run
from smcjax.particle.method import ParticleMethod, Plan, check_history, filter_recorder
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.defensive import DefensiveProposal
from smcjax.twisting.filtering import UNTWISTED_SHARE, combined_result
from smcjax.twisting.proposal import TwistedProposal, TwistedRow
from smcjax.twisting.window import Window, placeholder_population


class Learned(NamedTuple):
    """A twisted Feynman-Kac model for a window, and a report of its fit."""

    plan: Plan
    details: dict[str, PyTree]


def filtering_plan(window: Window) -> Plan:
    """A filter that never looks past the current row, so that its particles give the moments."""
    if not window.form.gaussian_states:
        return Plan(StateProposal(window.model), window.data)
    rows = TwistedRow(window.data, *forward_sites(window.standalone(), window.data))
    if window.form.observation.linear_gaussian:
        return Plan(TwistedProposal(window.model, antithetic=True), rows)
    return Plan(DefensiveProposal(window.model, UNTWISTED_SHARE, antithetic=True), rows)


def check_gaussian_states(method: Method, model: Model, data: Data, instead: str) -> None:
    """Refuse any other model. `instead` says how to ask for `KernelTwisted`, if that serves it."""
    if not structure(model, data).gaussian_states:
        real = eqx.is_inexact_array(example_state(model, data[0].step))
        served = real and not is_simulated(model, data[0].step)
        needs = "Gaussian initial and transition laws to fit this twist"
        raise method.refuse(model, needs, instead if served else "")


class PilotTwisted(ParticleMethod):
    """Fit a twist to pilot runs, and then run once more with fresh random numbers."""

    online: ClassVar[bool] = False

    @abc.abstractmethod
    def check_model(self, model: Model, data: Data) -> None:
        """Raise for a model that the method cannot serve."""

    @abc.abstractmethod
    def learn(self, window: Window, noise: Noise) -> Learned:
        """Fit the twist. It is a constant to derivatives."""

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        self.check_model(model, data)
        return self.learn(Window.of(model, data), noise).plan

    def run_plan(
        self, plan: Plan, noise: Noise, record: Recorder | None = None, **piece: Any
    ) -> Run:
        # Entering row 0 by a transition saves compiling a first step.
        assert isinstance(plan.model, StateProposal)
        model, data = plan.model.model, plan.model.data_of(plan.rows)
        piece.setdefault("resume", placeholder_population(model, data, self.n_particles))
        return super().run_plan(plan, noise, record, **piece)

    def final_run(self, learned: Learned, noise: Noise) -> tuple[Estimate, Float[Array, " time"]]:
        """The estimate, and the effective sample size on the way into each step."""
        run = self.run_plan(learned.plan, noise, lambda _, selection: selection.ess)
        return run.estimate, run.records

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Estimate:
        self.check_model(model, data)
        noise = Noise.from_key(key)
        learned = self.learn(Window.of(model, data), noise.substream(streams.PLAN))
        return self.final_run(learned, noise)[0]

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        self.check_model(model, data)
        if request.particles:
            check_history(model, data, self.n_particles)
        noise, window = Noise.from_key(key), Window.of(model, data)
        learned = self.learn(window, noise.substream(streams.PLAN))
        estimate, ess = self.final_run(learned, noise)
        plan = filtering_plan(window)
        run = self.run_plan(plan, noise.substream(streams.FILTERING_RUN), filter_recorder(request))
        resampled = run.records["resampled"].at[0].set(False)
        fields = run.records | {"levels": request.levels, "resampled": resampled}
        status = for_states_alone(run.estimate.status)
        return combined_result(estimate, status, fields, twisted_ess=ess, **learned.details)
