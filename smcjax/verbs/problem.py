"""A call, resolved once. Every verb resolves its call, runs the `Problem`, and finishes."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from smcjax.analysis.diffuse import n_diffuse
from smcjax.core.method import FilterRequest, Key, Method, ModelRefused, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.parameters import make_feasible, with_values
from smcjax.core.results import Estimate, StateSummary
from smcjax.core.status import Code, HasStatus, Status, warn_of
from smcjax.core.trees import is_traced, map_floats
from smcjax.data.reading import Series, row_layout
from smcjax.laws.rows import Data
from smcjax.panels.method import EachGroup
from smcjax.panels.table import GroupedSeries
from smcjax.runtime.compile.programs import is_staged, program, traced_once
from smcjax.validation.data_values import data_status
from smcjax.validation.samplers import check_samplers
from smcjax.verbs.advice import advising, alternatives
from smcjax.verbs.checks import check_values, match_any, read_key
from smcjax.verbs.cross_check import cross_checked
from smcjax.verbs.defaults import Choice, choose_method, own_default
from smcjax.verbs.padding import for_reuse

Result = TypeVar("Result", bound=Estimate)
# Any result that has a `status`.
Reported = TypeVar("Reported", bound=HasStatus)

# These filter the data first, so to a model and to a method they are `filter`.
_FILTERING = ("forecast", "predictions", "pit", "likelihood_variance")


# Not an equinox module, whose methods cost more to look up than a small filter takes to run.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model, its data and the method that will run.

    Attributes:
        series: the data, padded if that spares a compilation.
        method: for a panel, it is wrapped in one that runs it on each group.
        verb: what the method was chosen for.
        reason: why it is the default, or nothing if the caller gave it.
    """

    model: Model
    series: Series
    method: Method
    verb: str = dataclasses.field(metadata={"static": True})
    reason: str = dataclasses.field(default="", metadata={"static": True})

    def but(self, **changes: Model | Series | Method | str) -> "Problem":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def with_values(self, values: Mapping[str, PyTree]) -> "Problem":
        """The same problem at other values of the named parameters."""
        problem = self.but(model=with_values(self.model, values))
        # A model's own default may hold its parameters.
        own = own_default(problem.model, self.verb) if self.reason else None
        return problem if own is None else problem.but(method=self.method._around(own.method))

    def data(self, key: Key) -> Data:
        """The data matched to the model, after the checks that need tracing. Call it traced."""
        model, method = self.model, self.method
        data = match_any(model, self.series)
        check_samplers(model, data[0].step)
        if n_diffuse(model, data[0].step) and not method._inner._takes_diffuse:
            with advising(model, data, method, self.verb):
                raise ModelRefused(
                    f"{method._label} cannot serve {type(model).__name__}: its start is diffuse, "
                    "and no particle can be drawn from a flat prior.",
                    "a proper start, as Structural(initial_sd=...)",
                )
        if method.random or key is not None:
            read_key(key, type(method._inner).__name__)
        return data

    def guarded(self, work: Callable[[Model], Result], data: Data) -> Result:
        """Run `work` on the model; for invalid parameters or data, say so and blank its result."""
        model, valid = make_feasible(self.model)
        status = data_status(model, data).merge(Status.when(~valid, Code.INVALID_PARAMETER))
        with advising(model, data, self.method, self.verb):
            result = work(model)
        blanked = map_floats(lambda leaf: jnp.where(status.ok, leaf, jnp.nan), result)
        status = jax.tree.map(
            lambda own, bad: jnp.where(status.ok, own, bad), result.status, status
        )
        log_likelihood = status.settle(result.log_likelihood)
        return dataclasses.replace(blanked, log_likelihood=log_likelihood, status=status)

    def attempts(self, verb: str) -> tuple[Method, ...]:
        """The forms of the method, for an eager call to run in turn until one keeps its digits."""
        return self.method._attempts(verb, math.prod(self.series.y.shape[1:])) or (self.method,)

    def run(self, key: Key, request: FilterRequest | SmoothRequest | None = None) -> PyTree:
        """An `Estimate`, or the result that the request asks for. It never raises for a value."""
        verb = "log_likelihood" if request is None else request.verb
        *first, last = [self.method] if is_staged() else self.attempts(verb)
        # Without its reason, a default shares the program of the same method given by name.
        for method in first:
            result = compute(Problem(self.model, self.series, method, verb), key, request)
            if np.asarray(result.status.code) != Code.PRECISION_LOST:
                return result
        return compute(Problem(self.model, self.series, last, verb), key, request)

    def cross_checked(self, result: Result) -> Result:
        """The result of one run, or of several, with its status settled by any check filters."""
        return cross_checked(result, self.model, self.series, self.method._inner, self.verb)

    def advised(self, status: Status) -> Status:
        """Outside `jit`, the status with the methods that may cure it for this model."""
        if is_traced(status) or not (codes := np.asarray(status.code)).any():
            return status
        call = self.model, self.series, self.method, self.verb, Code(codes[codes != Code.OK][0])
        like = self.model, row_layout(self.series), *call[2:]
        cures = traced_once(_alternatives, *call, like=like)
        return status._advising(f"For this model, try {cures}.") if cures else status

    def reported(self, result: Reported) -> Reported:
        """Outside `jit` and `vmap`, raise for bad input and warn of any other status."""
        if is_traced(result.status) or not (codes := np.asarray(result.status.code)).any():
            return result
        if np.isin(codes, (Code.INVALID_PARAMETER, Code.INVALID_DATA)).all():
            check_values(self.model, self.series)
        warn_of(status := self.advised(result.status))
        return dataclasses.replace(result, status=status)  # type: ignore[type-var]

    def finish(self, result: Result) -> Result:
        return self.reported(self.cross_checked(result))


def resolve(
    model: Model, series: Series, method: Method | None, verb: str, *, pad: bool = True
) -> Problem:
    """Settle the method and the padding of a call that `read_call` has read, without compiling."""
    purpose, reason = "filter" if verb in _FILTERING else verb, ""
    if method is None:
        # A model's own default may hold its arrays. The library's depends only on shapes.
        method, reason = own_default(model, purpose) or traced_once(
            _choice, model, series, purpose, like=(model, row_layout(series), purpose)
        )
    if isinstance(series, GroupedSeries) and not isinstance(method, EachGroup):
        method = EachGroup(method)
    series = for_reuse(verb, model, series, method) if pad else series
    return Problem(model, series, method, purpose, reason)


@program
def compute(problem: Problem, key: Key, request: FilterRequest | SmoothRequest | None) -> Estimate:
    """The program of `Problem.run`."""
    data, verb = problem.data(key), getattr(problem.method, problem.verb)
    given = (data, key) if request is None else (data, key, request)
    result = problem.guarded(lambda model: verb(model, *given), data)
    return result._by(problem.method._label) if isinstance(result, StateSummary) else result


def _choice(model: Model, series: Series, verb: str) -> Choice:
    return choose_method(model, match_any(model, series), verb)


def _alternatives(model: Model, series: Series, ran: Method, verb: str, code: Code) -> str:
    return alternatives(model, match_any(model, series), ran, verb, code)
