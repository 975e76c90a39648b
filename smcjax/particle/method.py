"""What all methods on the particle loop share: their options, and the three verbs."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from smcjax.core.method import FilterRequest, Key, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Status
from smcjax.core.trees import derivative_of, map_floats
from smcjax.data.options import check_choice, check_count, check_share
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.particle.collapse import for_states_alone
from smcjax.particle.loop import FeynmanKac, Loop, Population, Recorder, Run, Selection
from smcjax.particle.resampling import SCHEMES
from smcjax.particle.smoothers import History, smooth_history
from smcjax.runtime.compile.memory import check_memory, size_in_bytes
from smcjax.runtime.numerics.weighted import effective_sample_size, normalise, summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

# A stored particle's weight, ancestor and look-ahead.
_BYTES_BESIDE_STATE = 20


class Plan(NamedTuple):
    """A Feynman-Kac model, the rows it runs over, and how building the two went.

    `ParticleMethod.plan` returns one.

    Attributes:
        model: the `FeynmanKac` that starts, moves and weighs the particles.
        rows: a pytree with a leading axis of steps, over which the loop scans. It is usually the
            `data` that `plan` received.
        status: a `Status` to merge into that of the run, or None if there is nothing to report.
    """

    model: FeynmanKac
    rows: PyTree
    status: Status | None = None


class ParticleMethod(Method):
    """A method that builds a Feynman-Kac model and runs it on the particle loop.

    Subclass it and give `plan(model, data, noise)`, which returns a `Plan`. The subclass then
    serves `log_likelihood`, `filter`, `smooth` and online use. Set the class variable `online` to
    False if the plan for one row reads later rows. The likelihood is taken to be unbiased, so the
    potentials must be proper importance weights.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
    """

    n_particles: int = eqx.field(static=True, default=1024)
    _: dataclasses.KW_ONLY
    ess_threshold: float = eqx.field(static=True, default=0.5)
    resampling: str = eqx.field(static=True, default="systematic")

    unbiased: ClassVar[bool] = True
    # False for a method whose plan for one row depends on later rows.
    online: ClassVar[bool] = True
    _takes_lag: ClassVar[bool] = True
    _one_genealogy: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("n_particles", self.n_particles)
        check_choice("resampling", self.resampling, SCHEMES)
        check_share("ess_threshold", self.ess_threshold)

    @abc.abstractmethod
    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        """Build the Feynman-Kac model. `noise` is independent of the run that follows."""

    @property
    def _streams(self) -> bool:  # type: ignore[override]
        return self.online

    @property
    def loop(self) -> Loop:
        return Loop(int(self.n_particles), float(self.ess_threshold), self.resampling)

    def _for_chain(self, *, tuned: bool, correlated: bool) -> Method:
        # Two runs that resample at different steps lose their correlation.
        return dataclasses.replace(self, ess_threshold=1.0) if correlated else self

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Estimate:
        return self.run(model, data, key).estimate

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        if request.particles:
            check_history(model, data, self.n_particles)
        return filter_result(self.run(model, data, key, filter_recorder(request)), request)

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: PyTree
    ) -> tuple[FilterResult, PyTree]:
        if not self.online:
            return super().filter_piece(model, data, key, request, carry)
        run = self.run_piece(model, data, key, filter_recorder(request), carry)
        return filter_result(run, request), run.population

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        check_history(model, data, self.n_particles)
        run = self.run(model, data, key, History.record)
        noise = Noise.from_key(key).substream(streams.SMOOTHER)
        fields, of_density = smooth_history(model, data, run.records, noise, request)
        # A caution about the states comes before one about the log-likelihood alone.
        status = for_states_alone(run.estimate.status).merge(of_density).merge(run.estimate.status)
        fields = without_slopes_of_picks(fields, run.estimate)
        return SmoothResult(run.estimate.log_likelihood, status, levels=request.levels, **fields)

    def run(self, model: Model, data: Data, key: Key, record: Recorder | None = None) -> Run:
        noise = Noise.from_key(key)
        return self.run_plan(self.plan(model, data, noise.substream(streams.PLAN)), noise, record)

    def run_piece(
        self, model: Model, data: Data, key: Key, record: Recorder, carry: Population | None
    ) -> Run:
        noise = Noise.from_key(key)
        plan = self.plan(model, data, noise.substream(streams.PLAN))
        return self.run_plan(plan, noise, record, resume=carry, first_index=data.step.index[0])

    def run_plan(
        self, plan: Plan, noise: Noise, record: Recorder | None = None, **piece: Any
    ) -> Run:
        run = self.loop.run(plan.model, plan.rows, noise, record, **piece)
        status = run.estimate.status
        status = status if plan.status is None else plan.status.merge(status)
        status = status.after_audit(plan.model.audit(plan.rows, run.visits))
        return run._replace(estimate=Estimate(status.settle(run.estimate.log_likelihood), status))


def check_history(model: Model, data: Data, n_particles: int) -> None:
    """Refuse to store every step's particles if they would not fit."""
    each = size_in_bytes(example_state(model, data[0].step)) + _BYTES_BESIDE_STATE
    check_memory(
        len(data) * n_particles * each,
        f"Storing {n_particles:,} particles for {len(data):,} steps",
        "Use fewer particles, or filter and ask for quantiles or an expectation instead.",
    )


def filter_recorder(request: FilterRequest) -> Recorder:
    """A recorder of the summaries that `filter` reports for each row."""

    def record(population: Population, selection: Selection) -> dict[str, PyTree]:
        weights, log_total = normalise(population.log_weights)
        ess = jnp.where(log_total == -jnp.inf, 0, effective_sample_size(weights))
        fields = summarise(weights, population.particles, request)
        return fields | {"ess": ess, "resampled": selection.resampled}

    return record


def filter_result(run: Run, request: FilterRequest) -> FilterResult:
    """The result of `filter`, from a run that used `filter_recorder`."""
    estimate, fields = run.estimate, without_slopes_of_picks(run.records, run.estimate)
    return FilterResult(estimate.log_likelihood, estimate.status, levels=request.levels, **fields)


def without_slopes_of_picks(fields: dict[str, PyTree], estimate: Estimate) -> dict[str, PyTree]:
    """Quantiles and paths are picked by weight, which their derivative would miss. It is NaN."""
    picked = {name: fields[name] for name in ("quantiles", "paths") if name in fields}
    undefined = jnp.nan * estimate.log_likelihood
    return fields | map_floats(lambda leaf: leaf + derivative_of(undefined), picked)
