"""Run a method's pilots apart from the method, so that many calls can share their choice."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.data.reading import Series, row_layout
from smcjax.panels.data import PanelData
from smcjax.panels.method import EachGroup
from smcjax.runtime.compile.programs import Bound, traced_once
from smcjax.twisting.pilots import SHARES, Finding
from smcjax.twisting.twisted import Twisted
from smcjax.verbs.checks import match_any
from smcjax.verbs.defaults import one_row_at_a_time
from smcjax.verbs.problem import Problem

# Pilots err now and then, so in a panel this share of the groups may be overruled.
_OVERRULED_SHARE = 0.1


class Pilots:
    """The pilots of a method that `_runs_pilots`, for eager calls. They compile in a thread."""

    def __init__(self, problem: Problem) -> None:
        self.problem, inner = problem, problem.method._inner
        self._program = Bound(
            _finding, *eqx.partition(problem.model, eqx.is_array), problem.series, inner
        )

    @staticmethod
    def of(problem: Problem) -> "Pilots | None":
        """None if the problem's method runs none."""
        return Pilots(problem) if problem.method._inner._runs_pilots else None

    def run(self, model: Model | None = None) -> Finding:
        """At these parameter values, or at the problem's own."""
        model = self.problem.model if model is None else model
        return jax.device_get(self._program(eqx.filter(model, eqx.is_array)))

    def method_for(self, finding: Finding, *, hopeful: bool = False) -> Method:
        """With `hopeful`, twist fully unless the finding is that twisting hardly helps."""
        if (choice := int(finding.choice)) < len(SHARES) - 1:
            return self.twisted(0.0 if hopeful else SHARES[choice])
        # The twist's fit then costs more than it brings.
        model, series, method = self.problem.model, self.problem.series, self.problem.method
        guided = traced_once(_without_twist, model, series, like=(model, row_layout(series)))
        return method._around(guided)._with_particles(method._particle_count or 0)

    def twisted(self, share: float) -> Method:
        method = self.problem.method
        return method._around(dataclasses.replace(method._inner, defensive=share))  # type: ignore[call-arg]


def _finding(arrays: Model, rest: Model, series: Series, method: Twisted) -> Finding:
    model = eqx.combine(arrays, rest)
    data = match_any(model, series)
    if not isinstance(data, PanelData):
        return method._finding(model, data)
    choices, shortfalls = EachGroup(method).by_group(method._finding, model, data)
    return Finding(jnp.sort(choices)[-1 - int(_OVERRULED_SHARE * len(choices))], shortfalls.sum())


def _without_twist(model: Model, series: Series) -> Method:
    return one_row_at_a_time(model, match_any(model, series))
