"""Models of individuals who move between compartments, in Euler-multinomial sub-steps.

Rates may carry gamma noise (Bretó, He, Ionides and King, 2009). The states have no density, but
each sub-step's counts do, and the sum of their scores gives a consistent gradient.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from smcjax.core.model import Model, Step
from smcjax.core.status import warn_of_data
from smcjax.core.trees import derivative_of, is_traced
from smcjax.data.reading import Series, row_layout
from smcjax.distributions.flows import (
    Counts,
    Flow,
    Rates,
    are_valid,
    check_flows,
    draw_moves,
    flow_shape,
    log_probability,
    perturbed,
)
from smcjax.distributions.joint import Joint
from smcjax.laws.draws import sample
from smcjax.laws.rows import match
from smcjax.laws.shapes import example_state
from smcjax.runtime.compile.programs import traced_once
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.runtime.random import count_draws, streams
from smcjax.runtime.random.noise import Noise

# Up to this many numbers are differentiated forwards, which keeps one flow's NaN from the others.
_FEW_PARAMETERS = 64
# Months differ by a ninth.
_UNEVEN = 1.2


class Compartments(Model):
    """A model of counts in named compartments. Subclass it: give `start`, `flows`, `observation`.

    The state is a dict of integers: the compartments, and each flow's `count`. A compartment may be
    an array, such as one entry for each age group.

    Time passes in Euler-multinomial sub-steps (Bretó, He, Ionides and King, 2009). In a sub-step of
    length dt, each individual leaves its compartment with the chance 1 - exp(-r dt), where r is the
    sum of the rates out of it, and picks a flow in proportion to its rate. The transition has no
    density, so use a method that only simulates it, such as `Bootstrap`.

    Attributes:
        substep: the longest sub-step, in the unit of `times`, or in rows if there are none. Each
            gap between rows is cut into equal parts no longer than this. None takes it whole.
        lead_time: how long before the first row `start` holds. A flow's `count` in the first row
            covers this time, so if the data observe one, make it the gap between rows.

    Example:
        >>> import jax
        >>> import numpyro.distributions as dist
        >>> import smcjax as sj
        >>> class Decay(sj.Compartments):
        ...     rate: jax.Array = sj.parameter(dist.constraints.positive)
        ...     substep, lead_time = 0.1, 1.0
        ...
        ...     def start(self, step):
        ...         return {"atoms": 1000}
        ...
        ...     def flows(self, x, step):
        ...         return [sj.Flow("atoms", None, self.rate, count="decays")]
        ...
        ...     def observation(self, x, step):
        ...         return dist.Binomial(x["decays"], 0.8)
        >>> states = sj.simulate(Decay(rate=0.3), 3, key=jax.random.key(0)).states
        >>> print(states["atoms"][-1] + states["decays"].sum())
        1000
    """

    # Neither is a field, so that a subclass may set it as a plain attribute or as a field.
    substep = None  # type: Any
    lead_time = 0.0  # type: Any

    def start(self, step: Step) -> Mapping[str, Any]:
        """Each compartment's count, or its distribution. `step` is that of the first row."""
        raise self._undefined("start(self, step)", "a dict of counts")

    def flows(self, x: Mapping[str, Array], step: Step) -> Sequence[Flow]:
        """The flows during one sub-step.

        `x` holds the compartments, as floats. `step.time` is when the sub-step begins, `step.dt`
        is its length, and `step.inputs` are those of the row that it leads to.
        """
        raise self._undefined("flows(self, x, step)", "a list of smcjax.Flow")

    def initial(self, step: Step) -> Any:
        start = self.start(step)
        if not (isinstance(start, Mapping) and start):
            raise TypeError(
                f'`start` must return a dict such as {{"S": 99, "I": 1}}, got {start!r}.'
            )
        drawn = {name: law for name, law in start.items() if hasattr(law, "sample")}
        counts = {name: count_draws.whole(start[name]) for name in start if name not in drawn}
        span = _Span.of(self, step, self.lead_time)
        return _EulerMultinomial(span, counts, Joint(drawn) if drawn else None)

    def transition(self, x: Mapping[str, ArrayLike], step: Step) -> Any:
        tallies = {flow.count for flow in self.flows(_as_floats(x), step)}
        counts = {name: count_draws.whole(x[name]) for name in x if name not in tallies}
        return _EulerMultinomial(_Span.of(self, step, step.dt), counts, None)

    def _for_data(self, series: Series | None) -> "Compartments":
        if series is None or is_traced((self.lead_time, series.y, series.dt)):
            return self
        # Each group of a panel has a first row, whose gap is 0.
        lead, gaps, y = float(self.lead_time), np.asarray(series.dt), np.asarray(series.y)
        later = gaps[gaps > 0]
        if not len(later) or np.isnan(y[gaps == 0]).all():
            return self
        usual = later.min() / _UNEVEN <= lead <= later.max() * _UNEVEN
        if not usual and traced_once(_sees_flows, self, series, like=(self, row_layout(series))):
            gap = np.median(later)
            warn_of_data(
                f"The first row counts the flows of a `lead_time` of {lead:g}, and the others "
                f"those of about {gap:g}. Give {type(self).__name__} lead_time={gap:g}, or make "
                "the first row NaN."
            )
        return self


def _sees_flows(model: Compartments, series: Series) -> bool:
    """Whether the observation depends on any flow's `count`."""
    row = match(model, Series(series.y, series.inputs, series.times, series.dt))[0]
    state, compartments = example_state(model, row.step), model.start(row.step)
    tallies = {name: count for name, count in state.items() if name not in compartments}
    return degree(lambda own: row.log_density(model, state | own), tallies) != Degree.CONSTANT


class _Span(NamedTuple):
    """The time that leads up to a row, in equal sub-steps."""

    model: Compartments
    step: Step
    length: Float[Array, ""]
    n_substeps: Int[Array, ""]

    @staticmethod
    def of(model: Compartments, step: Step, length: ArrayLike) -> "_Span":
        for name, least in (("substep", jnp.finfo(float).tiny), ("lead_time", 0)):
            if isinstance(value := getattr(model, name), int | float) and not value >= least:
                raise ValueError(
                    f"`{name}` must be {'above' if least else 'at least'} 0, got {value}."
                )
        length = jnp.asarray(length, float)
        # Rounding must not add a sub-step to a gap that holds a whole number of them.
        parts = 1 if model.substep is None else jnp.ceil(length / model.substep * (1 - 1e-4))
        parts = jnp.where(jnp.isfinite(parts) & (parts > 0), parts, 1)
        return _Span(model, step, length, jnp.where(length == 0, 0, parts).astype(int))

    def flows(self, counts: Counts, index: ArrayLike) -> tuple[Sequence[Flow], Float[Array, ""]]:
        """The flows of one sub-step, and its length."""
        dt = self.length / jnp.maximum(self.n_substeps, 1)
        step = dataclasses.replace(self.step, time=self.step.time - self.length + index * dt, dt=dt)
        flows = self.model.flows(_as_floats(counts), step)
        check_flows(flows, counts)
        return flows, dt

    def rates(
        self, counts: Counts, index: ArrayLike, noise: Noise
    ) -> tuple[Rates, Float[Array, ""]]:
        """Each flow's rate with its noise, and the length of the sub-step."""
        flows, dt = self.flows(counts, index)
        rates = []
        for place, flow in enumerate(flows):
            rate = jnp.broadcast_to(jnp.asarray(flow.rate, float), flow_shape(flow, counts))
            if flow.noise is not None:
                own = noise.shifted(index * len(flows) + place).substream(streams.RATE_NOISE)
                rate = perturbed(rate, jnp.broadcast_to(flow.noise, rate.shape), dt, own)
            rates.append(rate)
        return rates, dt


class _EulerMultinomial(eqx.Module):
    """The law of the state at the end of a span. `drawn` is that of any counts not yet known."""

    span: _Span
    counts: Counts
    drawn: Joint | None

    def sample(self, key: PRNGKeyArray) -> Counts:
        drawn = {} if self.drawn is None else sample(self.drawn, jax.random.fold_in(key, 0))
        return _advance(self.span, self._with(drawn), Noise.within(key))[0]

    def _scored_sample(self, key: PRNGKeyArray) -> tuple[Counts, Float[Array, ""]]:
        drawn, score = {}, jnp.zeros(())  # type: ignore[var-annotated]
        if self.drawn is not None:
            drawn, score = self.drawn._scored_sample(jax.random.fold_in(key, 0))
        state, own = _advance(self.span, self._with(drawn), Noise.within(key))
        return state, score + own

    def _with(self, drawn: dict[str, Array]) -> Counts:
        if real := [name for name, count in drawn.items() if count.dtype.kind == "f"]:
            raise TypeError(f"The distribution of {real[0]!r} in `start` must be one of counts.")
        return self.counts | {name: count.astype(int) for name, count in drawn.items()}


@eqx.filter_custom_jvp
def _advance(span: _Span, counts: Counts, noise: Noise) -> tuple[Counts, Float[Array, ""]]:
    """The new state, and a term for its log weight: 0 with its score, or NaN if it is invalid."""
    return _run(span, counts, noise, False)[:2]


@_advance.def_jvp
def _advance_derivative(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    # Summing the scores on the way needs no backward pass, which a loop of any length cannot have.
    span, counts, noise = primals
    moving = jax.tree.map(lambda _, t: t is not None, span, tangents[0])
    state, term, slope = _run(span, counts, noise, moving)
    position, tangent = (ravel_pytree(tree)[0] for tree in (eqx.filter(span, moving), tangents[0]))
    term += derivative_of((jax.lax.stop_gradient(slope) * position).sum())
    return (state, term), (dict.fromkeys(state), (slope * tangent).sum())


def _run(span: _Span, counts: Counts, noise: Noise, moving: PyTree) -> tuple[Counts, Array, Array]:
    """Also gives the score in the leaves of `span` that are `moving`."""
    flows = eqx.filter_eval_shape(lambda: span.flows(counts, 0)[0])
    varied, held = eqx.partition(span, moving)
    position, unravel = ravel_pytree(varied)

    def substep(index: Array, carry: tuple) -> tuple:
        counts, tallies, valid, slope = carry

        def rates_at(position: Array) -> tuple[Rates, Array]:
            return eqx.combine(unravel(position), held).rates(counts, index, noise)

        rates, dt = span.rates(counts, index, noise)
        moved = draw_moves(
            flows, counts, rates, dt, lambda k: noise.shifted(index * len(flows) + k)
        )
        if position.size:
            slope += _score(
                lambda at: log_probability(flows, counts, moved, *rates_at(at)), position
            )
        valid &= (dt >= 0) & are_valid(flows, counts, rates)
        counts, tallies = dict(counts), dict(tallies)
        for flow, count in zip(flows, moved, strict=True):
            changes = (counts, flow.source, -1), (counts, flow.target, 1), (tallies, flow.count, 1)
            for totals, name, sign in changes:
                if name is not None:
                    totals[name] += sign * count
        return counts, tallies, valid, slope

    tallies = {f.count: jnp.zeros(flow_shape(f, counts), int) for f in flows if f.count is not None}
    carry = (counts, tallies, jnp.array(True), jnp.zeros(position.shape))
    counts, tallies, valid, slope = jax.lax.fori_loop(0, span.n_substeps, substep, carry)
    # An integer that overflows turns negative.
    for count in (counts | tallies).values():
        valid &= (count >= 0).all()
    state = {name: count_draws.invalid_unless(valid, c) for name, c in (counts | tallies).items()}
    return state, jnp.where(valid, jnp.zeros(()), jnp.nan), slope


def _score(
    function: Callable[[Array], Array], position: Float[Array, " size"]
) -> Float[Array, " size"]:
    return (jax.jacfwd if position.size <= _FEW_PARAMETERS else jax.grad)(function)(position)


def _as_floats(counts: Mapping[str, ArrayLike]) -> dict[str, Float[Array, "..."]]:
    """A product of two counts would overflow as an integer."""
    return {name: jnp.asarray(count, float) for name, count in counts.items()}
