"""The exact filter for finitely many states (Baum et al., 1970; Hamilton, 1989).

All masses are held as logarithms, so a state that is all but ruled out can still come back.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from smcjax.analysis.finite import finite_parts
from smcjax.core.method import FilterRequest, Key, Method, SmoothRequest
from smcjax.core.model import Law, Model, Step
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import append, detach, prepend, take
from smcjax.distributions.joint import nested
from smcjax.grid.recursions import backward_pass
from smcjax.laws.densities import log_density, with_finite_gradient
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.compile.memory import check_memory
from smcjax.runtime.jaxpr.degree import hoisted
from smcjax.runtime.numerics.weighted import exp_of_gaps, log_sum, rescale, summarise
from smcjax.validation.visited_laws import Visits, check_arguments

LogMasses = Float[Array, " state"]
_N_AUDITED = 4
# The share of the mass that may go to states that are not listed, beside rounding.
_LEAK = 1e-7


class FiniteState(Method):
    """The exact filter, smoother and path sampler for a state with finitely many values.

    Its likelihood is exact, it needs a key only to draw paths, and it runs online. The recursions
    are those of Baum et al. (1970) and Hamilton (1989). A step costs O(K²) for K states.

    Results hold the `probabilities` of the states, which `details["states"]` lists, and `smooth`
    also gives the `most_likely_path`.

    Args:
        states: all the values of the state, along a leading axis. They are found by default for
            `Categorical`, `Bernoulli`, `Binomial` and `DiscreteUniform` laws, for a `Joint` of
            those, and for a `Delta` that copies a part of the previous state. If the model reaches
            a state that is not listed, the status says so.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.MarkovRegression([[0.9, 0.1], [0.2, 0.8]], [0.0, 3.0], variance=1.0)
        >>> y = [0.1, 2.8, 3.3]
        >>> value = sj.log_likelihood(model, y, sj.FiniteState())
        >>> print(f"{value:.1f}")
        -5.7
    """

    _: dataclasses.KW_ONLY
    states: PyTree = eqx.field(default=None, converter=lambda states: _as_arrays(states))

    unbiased: ClassVar[bool] = True
    random: ClassVar[bool] = False
    _takes_padding: ClassVar[bool] = True

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Estimate:
        return self._chain(model, data).forward()[0]

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        return self.filter_piece(model, data, key, request, None)[0]

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: LogMasses | None
    ) -> tuple[FilterResult, LogMasses]:
        chain = self._chain(model, data)
        estimate, filtered = chain.forward(carry)
        fields = chain.fields(jnp.exp(filtered), request)
        if request.particles:
            fields["log_weights"] = filtered
        return FilterResult(estimate.log_likelihood, estimate.status, **fields), filtered[-1]

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        chain = self._chain(model, data)
        (estimate, filtered), kernel_at = chain.forward(), chain.kernels()

        def reverse_at(log_masses: LogMasses, step: Step) -> Array:
            joint = log_masses[:, None] + kernel_at(step)
            predicted = log_sum(joint)[None]
            return exp_of_gaps(joint - jnp.where(predicted == -jnp.inf, 0, predicted))

        last = jnp.exp(filtered[-1])
        masses, chosen = backward_pass(reverse_at, filtered[:-1], last, data, request.n_paths, key)
        return SmoothResult(
            estimate.log_likelihood,
            estimate.status,
            paths=take(chain.states, chosen.T) if request.n_paths else None,
            most_likely_path=take(chain.states, detach(chain).most_likely()),
            **chain.fields(masses, FilterRequest(request.levels)),
        )

    def _chain(self, model: Model, data: Data) -> "_Chain":
        step = data[0].step
        state, states, sure = example_state(model, step), self.states, False
        if states is None:
            if not (finite := finite_parts(model, step)).whole:
                needs = "a state with finitely many values, or a list of them as `states`"
                raise self.refuse(model, needs)
            _check_size(finite.size, len(data))
            states, sure = nested(finite.values()), finite.sure
        shapes = jax.tree.map(lambda leaf: leaf.shape[1:], states)
        if shapes != (expected := jax.tree.map(jnp.shape, state)):
            raise ValueError(
                f"Each of `states` has the shape {shapes}, but a state of {type(model).__name__} "
                f"has {expected}. List the states along the first axis."
            )
        states = jax.tree.map(lambda own, like: jnp.asarray(own, like.dtype), states, state)
        _check_size(len(jax.tree.leaves(states)[0]), len(data))
        return _Chain(model, data, states, sure)


def _as_arrays(states: PyTree) -> PyTree:
    if isinstance(states, dict):
        return {name: _as_arrays(part) for name, part in states.items()}
    return states if states is None or isinstance(states, jax.Array) else np.asarray(states)


def _check_size(n_states: int, n_rows: int) -> None:
    n_bytes = jnp.result_type(float).itemsize * n_states * (n_states + n_rows)
    check_memory(n_bytes, f"A chain of {n_states:,} states", "Use Bootstrap.")


class _Chain(NamedTuple):
    """`sure` says that the model cannot leave `states`."""

    model: Model
    data: Data
    states: PyTree
    sure: bool

    def masses(self, law_at: Callable[[], Law]) -> LogMasses:
        return jax.vmap(lambda x: with_finite_gradient(lambda law: log_density(law, x), law_at))(
            self.states
        )

    def kernels(self) -> Callable[[Step], Float[Array, "state state"]]:
        def kernel(step: Step) -> Array:
            rows = jax.vmap(lambda x: self.masses(lambda: self.model.transition(x, step)))
            return rows(self.states).astype(float)

        return hoisted(kernel, self.data[-1].step)

    def fits(self) -> Float[Array, "time state"]:
        def of_row(row: Data) -> LogMasses:
            return jax.vmap(lambda x: row.log_density(self.model, x))(self.states)

        return jax.vmap(of_row)(self.data)

    def opening(self) -> LogMasses:
        return self.masses(lambda: self.model.initial(self.data[0].step)).astype(float)

    def forward(
        self, resume: LogMasses | None = None
    ) -> tuple[Estimate, Float[Array, "time state"]]:
        """From the initial law, or from the law after earlier rows."""
        kernel_at, fits, steps = self.kernels(), self.fits(), self.data.step

        def update(predicted: LogMasses, fit: LogMasses) -> tuple[LogMasses, Array, LogMasses]:
            increment = log_sum(joint := _times(predicted, fit))
            return rescale(joint, increment), increment, predicted

        @jax.checkpoint
        def step(
            log_masses: LogMasses, row: tuple[Data, LogMasses]
        ) -> tuple[LogMasses, tuple[Array, ...]]:
            found = update(log_sum(_times(log_masses[:, None], kernel_at(row[0].step))), row[1])
            found = row[0].unless_padding(found, lambda: (log_masses, jnp.zeros(()), log_masses))
            return found[0], found

        if resume is None:
            first = update(self.opening(), fits[0])
            found = prepend(
                first, jax.lax.scan(step, first[0], take((self.data, fits), slice(1, None)))[1]
            )
        else:
            found = jax.lax.scan(step, resume, (self.data, fits))[1]
        filtered, increments, predicted = found
        status = Status.of_increments(increments)
        if not self.sure:
            slack = _LEAK + 64 * jnp.finfo(predicted.dtype).eps
            lost = jnp.abs(jnp.exp(predicted).sum(axis=1) - 1) > slack
            status = Status.first(lost, Code.STATE_NOT_LISTED).merge(status)
        status = status.renumbered(lambda row: row + steps.index[0])
        # A faulty law may make a state look impossible, so the likeliest before the row count.
        top, likeliest = jax.lax.top_k(detach(predicted), min(_N_AUDITED, predicted.shape[1]))
        visits = Visits(take(self.states, likeliest), top > -jnp.inf)
        status = status.after_audit(check_arguments(self.model, self.data, visits))
        return Estimate(status.settle(increments.sum()), status), filtered

    def most_likely(self) -> Int[Array, " time"]:
        """The path of Viterbi (1967)."""
        kernel_at, fits = self.kernels(), self.fits()

        def step(best: LogMasses, row: tuple[Data, LogMasses]) -> tuple[LogMasses, Array]:
            joint = _times(best[:, None], kernel_at(row[0].step))
            ends = _times(joint.max(axis=0), row[1])
            found = rescale(ends, ends.max()), joint.argmax(axis=0)
            return row[0].unless_padding(found, lambda: (best, jnp.arange(len(best))))

        start = _times(self.opening(), fits[0])
        best, parents = jax.lax.scan(step, start, (self.data[1:], fits[1:]))
        last = best.argmax()
        earlier = jax.lax.scan(lambda k, row: (row[k], row[k]), last, parents, reverse=True)[1]
        return append(earlier, last)

    def fields(
        self, masses: Float[Array, "time state"], request: FilterRequest
    ) -> dict[str, PyTree]:
        fields = jax.vmap(lambda row: summarise(row, self.states, request))(masses)
        details = {"states": self.states}
        return fields | {"probabilities": masses, "levels": request.levels, "details": details}


def _times(log_masses: Array, log_factors: Array) -> Array:
    """The model need not be defined at a state without mass."""
    return jnp.where(log_masses == -jnp.inf, -jnp.inf, log_masses + log_factors)
