"""`EnsembleKalman`."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.analysis.reparameterisation import shown
from smcjax.core.method import FilterRequest, Key, Method, OneStep, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.notes import Note
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import append, detach, select, take
from smcjax.data.options import check_count, check_number
from smcjax.ensemble.analysis import analyse
from smcjax.ensemble.divergence import Sums
from smcjax.ensemble.localisation import Neighbourhoods, find_neighbourhoods
from smcjax.ensemble.members import FlatModel, Members
from smcjax.ensemble.scope import is_large, unmet_need
from smcjax.ensemble.smoother import backward_change
from smcjax.ensemble.spread import FIRST_MULTIPLE, adapted, inflated, rotated, sampling_inflation
from smcjax.laws.properties import is_discrete
from smcjax.laws.rows import Data
from smcjax.laws.scores import refuse_rounding
from smcjax.laws.shapes import is_simulated
from smcjax.runtime.compile.memory import check_memory
from smcjax.runtime.numerics.weighted import summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_arguments

_FEW_NEIGHBOURS = 30
# The couplings may change with time, so the neighbourhoods are found anew at these rows.
_SEARCH_ROWS = (0, *(16**k for k in range(8)))


class Ensemble(NamedTuple):
    """What one row hands to the next. A stream's file holds these names.

    Attributes:
        near: None without localisation.
        multiple: that of the default inflation.
    """

    members: Members
    near: Neighbourhoods | None
    multiple: Float[Array, " d"]
    sums: Sums


class Cycle(NamedTuple):
    """One row's forecast, the ensemble after its update, and the inflation in that."""

    forecast: Members
    ensemble: Ensemble
    inflation: Float[Array, " d"]
    log_density: Float[Array, ""]


class EnsembleKalman(Method):
    """The ensemble Kalman filter, for nonlinear models with tens to thousands of real states.

    It moves a few members through the model, and shifts them towards each observation by linear
    regression, in the serial square-root form of Whitaker and Hamill (2002). The transition may be
    a `Simulator`, and the observation any law with a mean and a variance. It runs online, and
    smooths by regressing backwards (Raanes, 2016). With localisation, its time and memory are
    linear in the number of states.

    The moments and the likelihood are approximations. They tend to the Kalman filter's on a linear
    Gaussian model, but on any other an error remains however many members there are. The status is
    `DIVERGED` if the data stay further from their predictions than the spread allows.

    Args:
        n_particles: the number of members, which is at least 2.
        inflation: the factor on the members' distances from their mean after each row with data,
            such as 1.02; 1 is none. By default each entry gets what makes up for the sampling error
            of its update, adapted to the innovations. That tends to 1 as the members grow.
        localisation: how many entries of the state each observed series updates, with a weight
            that falls with distance. Distance is found from the couplings in the transition. False
            updates every entry in full. That is the default if there are twice as many members as
            entries; otherwise it is 30 to 60 entries, or half the members if that is more.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.Lorenz96(20, state_sd=0.1, observation_sd=1.0)
        >>> truth = sj.simulate(model, 50, key=jax.random.key(0))
        >>> found = sj.filter(model, truth.observations, sj.EnsembleKalman(), key=jax.random.key(1))
        >>> print(found.status.name, abs(found.mean[-1] - truth.states[-1]).mean() < 1)
        OK True
    """

    n_particles: int = eqx.field(static=True, default=100)
    _: dataclasses.KW_ONLY
    inflation: float | None = None
    localisation: int | bool | None = eqx.field(static=True, default=None)

    _takes_padding: ClassVar[bool] = True
    _cures: ClassVar[tuple[Code, ...]] = (Code.WEIGHTS_COLLAPSED,)

    def __check_init__(self) -> None:
        check_count("n_particles", self.n_particles, minimum=2)
        if not (self.inflation is None or isinstance(self.inflation, jax.Array)):
            check_number("inflation", self.inflation, "at least 1", lambda x: 1 <= x < math.inf)
        if not (self.localisation is None or isinstance(self.localisation, bool)):
            check_count("localisation", self.localisation)

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Estimate:
        return self._run(self._flat(model, data), key, lambda *_: None)[0]

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        return self.filter_piece(model, data, key, request, None)[0]

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: PyTree
    ) -> tuple[FilterResult, PyTree]:
        flat = self._flat(model, data)
        if request.particles:
            self._check_history(flat, data, copies=1)

        def record(cycle: Cycle, row: Data) -> dict[str, PyTree]:
            return _summary(flat, cycle.ensemble.members, row, key, request)

        estimate, fields, last = self._run(flat, key, record, carry)
        fields["levels"] = request.levels
        return FilterResult(estimate.log_likelihood, estimate.status, **fields), last

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        flat = self._flat(model, data)
        self._check_history(flat, data, copies=4)
        estimate, cycles, _ = self._run(flat, key, lambda cycle, _: cycle)
        wanted = FilterRequest(request.levels, None, request.n_paths > 0)
        chosen = jnp.arange(request.n_paths) % self.n_particles

        def summary(members: Members, row: Data) -> dict[str, PyTree]:
            fields = _summary(flat, members, row, key, wanted)
            fields.pop("log_weights", None)
            fields["paths"] = take(fields.pop("particles", None), chosen)
            return fields

        @jax.checkpoint
        def step(smoothed: Members, number: Array) -> tuple[Members, dict[str, PyTree]]:
            own, later, row = take(cycles, number), take(cycles, number + 1), data[number + 1]
            smoothed = _rotated_if_seen(smoothed, row, key, back=True)
            parents = own.ensemble.members
            change = backward_change(parents, later.forecast, smoothed, later.ensemble.near)
            # Inflation stands for noise, which tells nothing about the state before it.
            change = row.without_padding(change / own.inflation[:, None] ** 2)
            return parents + change, summary(parents + change, data[number])

        last = cycles.ensemble.members[-1]
        earlier = jax.lax.scan(step, last, jnp.arange(len(data) - 1), reverse=True)[1]
        fields = append(earlier, summary(last, data[-1]))
        fields["paths"] = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), fields["paths"])
        fields["levels"] = request.levels
        return SmoothResult(estimate.log_likelihood, estimate.status, **fields)

    def _one_step_predictions(self, model: Model, data: Data, key: Key) -> OneStep:
        flat = self._flat(model, data)

        def record(cycle: Cycle, row: Data) -> tuple[Array, ...]:
            moments = flat.prediction(cycle.forecast, row.step)
            return *(moment.reshape(row.y.shape) for moment in moments), cycle.log_density

        estimate, (mean, variance, log_density), _ = self._run(flat, key, record)
        return OneStep(estimate, mean, variance, log_density + flat.log_jacobians)

    def _flat(self, model: Model, data: Data) -> FlatModel:
        if need := unmet_need(model, data):
            raise self.refuse(model, need)
        return FlatModel(model, data)

    def _serves(self, model: Model, data: Data) -> bool:
        return is_large(model, data) and not unmet_need(model, data)

    def _n_neighbours(self, d: int) -> int | None:
        k, n = self.localisation, self.n_particles
        if k is None or k is True:
            usual = max(_FEW_NEIGHBOURS, min(2 * n, 2 * _FEW_NEIGHBOURS), n // 2)
            return None if k is None and 2 * d <= n else usual
        return int(k) or None

    def _check_history(self, flat: FlatModel, data: Data, copies: int) -> None:
        check_memory(
            copies * len(data) * flat.size * self.n_particles * jnp.result_type(float).itemsize,
            f"Storing {self.n_particles:,} members for {len(data):,} steps",
            "Use fewer members, or filter and ask for quantiles or an expectation instead.",
        )

    def _run(
        self,
        flat: FlatModel,
        key: Key,
        record: Callable[[Cycle, Data], PyTree],
        resume: Ensemble | None = None,
    ) -> tuple[Estimate, PyTree, Ensemble]:
        """Run over the rows, from the start or from what earlier ones left."""
        data = flat.data

        @jax.checkpoint
        def step(ensemble: Ensemble, inputs: tuple[Data, Array]) -> tuple[Ensemble, PyTree]:
            row, first = inputs

            def moved() -> Members:
                return flat.move(ensemble.members, row.step, _noise(key, row))

            forecast = moved() if resume else jax.lax.cond(first, lambda: ensemble.members, moved)
            cycle = self._cycle(flat, ensemble._replace(members=forecast), row, key)
            cycle = cycle._replace(ensemble=row.unless_padding(cycle.ensemble, lambda: ensemble))
            checks = cycle.log_density, cycle.ensemble.sums.diverged, cycle.ensemble.sums.too_few
            visited = detach(cycle.ensemble.members[:, :2])
            return cycle.ensemble, (row.without_padding(checks), visited, record(cycle, row))

        last, ((increments, diverged, too_few), visited, records) = jax.lax.scan(
            step, resume or self._start(flat, data[0], key), (data, jnp.arange(len(data)) == 0)
        )
        increments, index = increments + flat.log_jacobians, data.step.index
        status = Status.of_increments(increments).renumbered(lambda row: row + index[0])
        status = status.merge(Status.first(diverged | too_few, Code.DIVERGED, index))
        status = status.noting(~status.failed, Note.ENSEMBLE_APPROXIMATION)
        status = status.noting(~status.failed & too_few.any(), Note.FEW_MEMBERS)
        status = status.noting(status.code == Code.NOT_A_NUMBER, Note.ENSEMBLE_OUT_OF_RANGE)
        visits = Visits(jax.vmap(flat.states)(visited), jnp.ones((len(data), 2), bool))
        status = status.after_audit(check_arguments(flat.model, data, visits))
        return Estimate(status.settle(increments.sum()), status), records, last

    def _start(self, flat: FlatModel, row: Data, key: Key) -> Ensemble:
        if is_simulated(flat.model, row.step):
            refuse_rounding(lambda: flat.model.initial(row.step))
        k = self._n_neighbours(flat.size)
        near = None if k is None else Neighbourhoods.blank(flat.size, k)
        members = flat.start(self.n_particles, row.step, _noise(key, row))
        return Ensemble(members, near, jnp.full(flat.size, FIRST_MULTIPLE), Sums.zero(row.y.size))

    def _cycle(self, flat: FlatModel, before: Ensemble, row: Data, key: Key) -> Cycle:
        forecast, near = before.members, before.near
        if (old := near) is not None and (k := self._n_neighbours(flat.size)):
            due = jnp.isin(row.step.index, jnp.array(_SEARCH_ROWS))
            near = jax.lax.cond(
                eqxi.unvmap_any(due),
                lambda: select(due, find_neighbourhoods(flat, forecast, row.step, k), old),
                lambda: old,
            )
        seen = flat.measurement(forecast, row)
        analysis = analyse(forecast, seen, near)
        multiple = adapted(before.multiple, analysis)
        if self.inflation is None:
            factor = sampling_inflation(forecast, analysis, multiple)
        else:
            factor = jnp.full(flat.size, jnp.where(seen.observed.any(), self.inflation, 1), float)
        members = _rotated_if_seen(inflated(analysis.members, factor), row, key)
        log_density = analysis.innovations.log_density.sum() + seen.log_jacobian
        # A missing row would hide a state that is not finite.
        log_density = jnp.where(jnp.isfinite(members).all(), log_density, jnp.nan)
        load = analysis.signal.mean() / (self.n_particles - 1)
        squares, load = detach((analysis.innovations.squares, load))
        counts = is_discrete(flat.observation(forecast[:, 0], row.step))
        sums = before.sums.after(squares, load, seen.observed, counts=counts)
        return Cycle(forecast, Ensemble(members, near, multiple, sums), factor, log_density)


def _noise(key: Key, row: Data) -> Noise:
    return Noise.from_key(key).child(row.step.index)


def _rotated_if_seen(members: Members, row: Data, key: Key, *, back: bool = False) -> Members:
    """Over a gap the members keep whatever shape the model gives their law."""
    turned = rotated(members, _noise(key, row).substream(streams.ROTATION), back=back)
    return jnp.where(row.observed.any(), turned, members)


def _summary(
    flat: FlatModel, members: Members, row: Data, key: Key, request: FilterRequest
) -> dict[str, PyTree]:
    d, n = members.shape
    # As equally weighted points, they must have the variance that the filter takes them to have.
    points = flat.states(inflated(members, jnp.full(d, math.sqrt(n / (n - 1)))))
    states, _ = shown(flat.model, points, row, _noise(key, row).substream(streams.SHOWN_STATES))
    return summarise(jnp.full(n, 1 / n), states, request)
