"""Twisting in batches (Olsen, 2022, algorithm 9 and section 8.2).

Each batch gets a twist of its own, fitted from the population that enters it. The twist sees
nothing beyond the batch, so the particles at its end follow the filtering law.

With an overlap, a batch's window also holds the last rows of the batch before, and runs them again
now that their future is known. The window's head is then final; its tail will be run once more.
Rows that a window lacks, before the series or after its last row so far, are padded as missing.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from smcjax.core.method import FilterRequest, Key
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult
from smcjax.core.status import Status
from smcjax.core.trees import Tree, select, take
from smcjax.data.options import check_count
from smcjax.laws.rows import Data
from smcjax.particle.loop import Population, Recorder, Run
from smcjax.particle.method import ParticleMethod, Plan, check_history, filter_recorder
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.learned.iapf import IAPF
from smcjax.twisting.learned.method import (
    Learned,
    PilotTwisted,
    check_gaussian_states,
    filtering_plan,
)
from smcjax.twisting.proposal import TwistedProposal, TwistedRow
from smcjax.twisting.twisted import Twisted
from smcjax.twisting.window import Window, placeholder_population


class Stream(NamedTuple):
    """What a stream carries from piece to piece.

    Attributes:
        population: the filtering law at the last row so far.
        anchor: the filtering law at the end of the last whole batch.
        committed: the particles that enter the next window.
        settled: the log-likelihood of the rows up to `committed`.
        pending: that of the later rows, which will be estimated again.
        recent: the last rows, as many as a window can reach back.
    """

    population: Population
    anchor: Population
    committed: Population
    settled: Float[Array, ""]
    pending: Float[Array, ""]
    recent: Data


# The particles that enter the next window, the estimate up to them, and the last window's tail.
_Progress = tuple[Population, Estimate, Run]
# The stream, and the estimate that has become final in this piece.
_Piece = tuple[Stream, Estimate]


class BatchTwisted(ParticleMethod):
    """A twisted filter that looks ahead only to the end of the current batch of rows.

    Each batch gets a twist of its own (Olsen, 2022, algorithm 9), so the filter runs online, in
    constant memory. It serves Gaussian initial and transition laws, or any real state with a
    transition density if `fit` is a `KernelTwisted`.

    The likelihood is unbiased after any row. The filtering moments at the end of a batch come from
    the twisted particles; those inside it come from a run that starts at the previous end and sees
    one observation at a time.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        batch_size: the number of rows in a batch.
        overlap: how many earlier rows to run again with each batch.
        fit: the method whose twist is fitted to each batch, which is an `IAPF`, `KernelTwisted`,
            `Twisted` or `LaplaceTwisted`. Its particle count and threshold serve its pilot runs
            alone. By default it is `IAPF(n_particles, repeats=2)`.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(0.5, 1.0, initial_variance=1.0)
        >>> method = sj.BatchTwisted(256, batch_size=2, fit=sj.LaplaceTwisted())
        >>> value = sj.log_likelihood(model, [0.5, 0.9, 0.2], method, key=jax.random.key(0))
        >>> print(f"{value:.0f}")
        -4
    """

    _: dataclasses.KW_ONLY
    ess_threshold: float = eqx.field(static=True, default=0.9)
    batch_size: int = eqx.field(static=True, default=20)
    overlap: int = eqx.field(static=True, default=0)
    fit: PilotTwisted | Twisted | None = None

    _one_genealogy: ClassVar[bool] = False
    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("overlap", self.overlap, minimum=0)
        if not isinstance(self.fit, PilotTwisted | Twisted | None):
            raise TypeError(
                "`fit` must be an IAPF, KernelTwisted, Twisted or LaplaceTwisted, "
                f"got {self.fit!r}."
            )
        if getattr(self.fit, "defensive", 0) and isinstance(self.fit, Twisted):
            raise ValueError("A batch takes only the twist of `fit`. For `defensive`, use an IAPF.")
        if getattr(self.fit, "twist", None) is not None:
            raise ValueError("Each batch fits its own twist, so `fit` must not hold a `twist`.")

    @classmethod
    def lookahead(cls, n_particles: int, steps: int, **options: Any) -> "BatchTwisted":
        """Constant lookahead (section 4.7): ψₜ stands for p(yₜ, …, yₜ₊steps | xₜ) at every t."""
        check_count("steps", steps, minimum=0)
        return cls(n_particles, batch_size=1, overlap=steps, **options)

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        """The plan for `data` as a single batch."""
        return self._fit_for(model, data).plan(model, data, noise)

    def run(self, model: Model, data: Data, key: Key, record: Recorder | None = None) -> Run:
        noise, last = Noise.from_key(key), len(data) - 1
        self._fit_for(model, data)

        # jit keeps the trace, which is needed once for its shapes and once to run.
        @jax.jit
        def run_window(committed: Population, number: Array) -> tuple[Run, Run]:
            window = Window.of(model, self._rows(data, 0, last, number), committed)
            return self._run_window(window, number, noise, record)[:2]

        def step(carry: _Progress, number: Array) -> tuple[_Progress, PyTree]:
            head, tail = run_window(carry[0], number)
            return (head.population, _then(carry[1], head.estimate), tail), head.records

        start = placeholder_population(model, data, self.n_particles)
        numbers = jnp.arange(last // self.batch_size + 1)
        layout = jax.eval_shape(run_window, start, numbers[0])[1]
        carry = (start, _nothing(), jax.tree.map(jnp.zeros_like, layout))
        (_, so_far, tail), heads = jax.lax.scan(step, carry, numbers)
        records = take(_join(_flatten(heads), tail.records), self.overlap + jnp.arange(len(data)))
        return Run(_then(so_far, tail.estimate), tail.population, records)

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        return self.filter_piece(model, data, key, request, None)[0]

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: Stream | None
    ) -> tuple[FilterResult, Stream]:
        """An unfinished batch is run as far as it goes, and run again when more rows arrive."""
        self._fit_for(model, data)
        if request.particles:
            check_history(model, data, self.n_particles)
        size, reach = self.batch_size, self.batch_size + self.overlap - 1
        first, last = data.step.index[0], data.step.index[-1]
        # A later piece may start anywhere in a batch, and so touch one batch more.
        n_windows = (len(data) - 1 + (0 if carry is None else size - 1)) // size + 1
        if carry is None:
            start, zero = placeholder_population(model, data, self.n_particles), jnp.zeros(())
            carry = Stream(start, start, start, zero, zero, data[jnp.zeros(reach, int)])
        known, noise = _join(carry.recent, data), Noise.from_key(key)

        @jax.jit
        def advance(state: _Piece, number: Array) -> tuple[_Piece, dict[str, PyTree]]:
            rows = self._rows(known, first - reach, last, number)
            stream, gained, fields = self._filter_window(
                model, rows, number, last, noise, request, state[0]
            )
            return (stream, _then(state[1], gained)), fields

        def step(state: _Piece, number: Array) -> tuple[_Piece, dict[str, PyTree]]:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, state, number)[1])
            return jax.lax.cond(
                number * size <= last, advance, lambda *_: (state, blank), state, number
            )

        numbers = first // size + jnp.arange(n_windows)
        (stream, gained), fields = jax.lax.scan(step, (carry, _nothing()), numbers)
        fields = take(_flatten(fields), first % size + jnp.arange(len(data)))
        withdrawn = jnp.where(jnp.isfinite(carry.pending), carry.pending, 0)
        log_likelihood = gained.status.settle(gained.log_likelihood + stream.pending - withdrawn)
        result = FilterResult(log_likelihood, gained.status, levels=request.levels, **fields)
        return result, stream._replace(recent=known[len(data) :])

    def _filter_window(
        self,
        model: Model,
        rows: Data,
        number: Int[Array, ""],
        last: Int[Array, ""],
        noise: Noise,
        request: FilterRequest,
        stream: Stream,
    ) -> tuple[Stream, Estimate, dict[str, PyTree]]:
        """The new stream, the estimate that became final, and the fields of the batch's rows."""
        size, first = self.batch_size, number * self.batch_size
        whole, latest = first + size - 1 <= last, first + size > last
        window = Window.of(model, rows, stream.committed)
        head, tail, report = self._run_window(window, number, noise, lambda _, chosen: chosen.ess)
        plan = filtering_plan(Window.of(model, rows[self.overlap :], stream.anchor))

        own = noise.substream(streams.FILTERING_RUN)
        inside = self.run_plan(
            plan, own, lambda *both: both, resume=stream.anchor, first_index=first
        )
        populations, selections = inside.records
        end = select(whole, tail.population, take(populations, -1))
        populations = jax.tree.map(lambda stack, leaf: stack.at[-1].set(leaf), populations, end)
        fields = jax.vmap(filter_recorder(request))(populations, selections)
        fields["resampled"] &= first + jnp.arange(size) > 0

        opening, closing = head.estimate.log_likelihood, tail.estimate.log_likelihood
        ess = _join(head.records, tail.records)
        of_batch = {"log_likelihood": stream.settled + opening + closing, "entry_ess": ess[0]}
        if "iterations" in report:
            of_batch["iterations"] = report["iterations"]
        fields["details"] = {f"batch_{name}": jnp.full(size, x) for name, x in of_batch.items()}
        fields["details"]["twisted_ess"] = ess[self.overlap :]

        status = head.estimate.status.merge(select(latest, tail.estimate.status, Status.success()))
        gained = Estimate(jnp.where(whole, opening, 0), status.merge(inside.estimate.status))
        stream = stream._replace(
            population=take(populations, jnp.minimum(last - first, size - 1)),
            anchor=select(whole, tail.population, stream.anchor),
            committed=select(whole, head.population, stream.committed),
            settled=stream.settled + gained.log_likelihood,
            pending=closing + jnp.where(whole, 0, opening),
        )
        return stream, gained, fields

    def _run_window(
        self, window: Window, number: Int[Array, ""], noise: Noise, record: Recorder | None
    ) -> tuple[Run, Run, dict[str, PyTree]]:
        """The twisted run over a window's head and its tail, and the details of the fit."""
        size = self.batch_size
        plan, details = self._learn(window, noise.substream(streams.PLAN).child(number))
        first = number * size - self.overlap

        def over(rows: slice, status: Status | None, parents: Population | None) -> Run:
            part = Plan(plan.model, take(plan.rows, rows), status)
            place = {"first_index": first + rows.start, "final": not (self.overlap and rows.stop)}
            return self.run_plan(part, noise, record, resume=parents, **place)

        status = plan.status or Status.success()
        status = status.renumbered(lambda row: jnp.maximum(first + jnp.maximum(row, 0), 0))
        head = over(slice(0, size), status, window.population)
        tail = Run(_nothing(), head.population, take(head.records, slice(0)))
        if self.overlap:
            tail = over(slice(size, None), None, head.population)
        return head, tail, details

    def _rows(
        self, known: Data, origin: Array | int, last: Array | int, number: Int[Array, ""]
    ) -> Data:
        """The rows of a window, from rows whose first has the index `origin`."""
        wanted = number * self.batch_size + jnp.arange(-self.overlap, self.batch_size)
        nearest = jnp.clip(wanted, 0, last)
        rows = known[nearest - origin]
        observed = jax.vmap(jnp.logical_and)(rows.observed, wanted == nearest)
        return dataclasses.replace(rows, observed=observed)

    def _fit_for(self, model: Model, data: Data) -> PilotTwisted | Twisted:
        fit = self._fit
        if isinstance(fit, IAPF | Twisted):
            check_gaussian_states(self, model, data, "fit=KernelTwisted()")
        if isinstance(fit, PilotTwisted):
            fit.check_model(model, data[: self.batch_size + self.overlap])
        return fit

    @property
    def _fit(self) -> PilotTwisted | Twisted:
        return IAPF(self.n_particles, repeats=2) if self.fit is None else self.fit

    def _learn(self, window: Window, noise: Noise) -> Learned:
        fit = self._fit
        if isinstance(fit, PilotTwisted):
            return fit.learn(window, noise)
        twist = fit.twist_for(window.standalone(), window.data)
        rows = TwistedRow(window.data, twist.centre, twist.psi)
        plan = Plan(TwistedProposal(window.model, fit.antithetic), rows, twist.status)
        return Learned(plan, {})


def _nothing() -> Estimate:
    return Estimate(jnp.zeros(()), Status.success())


def _then(earlier: Estimate, later: Estimate) -> Estimate:
    status = earlier.status.merge(later.status)
    return Estimate(status.settle(earlier.log_likelihood + later.log_likelihood), status)


def _join(earlier: Tree, later: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), earlier, later)


def _flatten(batches: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), batches)
