"""Run a method's pilots apart from the method, so that many calls can share their choice."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.data.reading import Series
from smcjax.panels.method import EachGroup, innermost
from smcjax.panels.table import GroupedSeries
from smcjax.runtime.programs import Bound, brief_program
from smcjax.twisting.evidence import SHARES, Finding
from smcjax.twisting.twisted import Twisted
from smcjax.verbs.checks import match_any
from smcjax.verbs.defaults import one_row_at_a_time

# Pilots err now and then, so in a panel this share of the groups may be overruled.
_DISSENT = 0.1


def runs_pilots(method: Method) -> bool:
    """Whether the method is a `Twisted` that chooses its defence by pilot runs."""
    inner = innermost(method)
    return isinstance(inner, Twisted) and inner.defensive == "auto"


class Pilots:
    """The pilots of a method that `runs_pilots`, for eager calls. They compile in a thread."""

    def __init__(self, model: Model, series: Series, method: Method) -> None:
        self.model, self.series, self.method = model, series, method
        self._program = Bound(
            _finding, *eqx.partition(model, eqx.is_array), series, innermost(method)
        )

    def run(self, model: Model) -> Finding:
        """At these parameter values."""
        return jax.device_get(self._program(eqx.filter(model, eqx.is_array)))

    def method_for(self, finding: Finding, *, hopeful: bool = False) -> Method:
        """With `hopeful`, twist fully unless the finding is that twisting hardly helps."""
        if (choice := int(finding.choice)) < len(SHARES) - 1:
            return self.twisted(0.0 if hopeful else SHARES[choice])
        # The twist's fit then costs more than it brings.
        myopic, n = _myopic(self.model, self.series), innermost(self.method).n_particles
        return self._wrapped(dataclasses.replace(myopic, n_particles=n))

    def twisted(self, share: float) -> Method:
        return self._wrapped(dataclasses.replace(innermost(self.method), defensive=share))

    def _wrapped(self, method: Method) -> Method:
        return EachGroup(method) if isinstance(self.method, EachGroup) else method


def _finding(arrays: Model, rest: Model, series: Series, method: Twisted) -> Finding:
    model = eqx.combine(arrays, rest)
    data = match_any(model, series)
    if not isinstance(series, GroupedSeries):
        return method._finding(model, data)
    choices, shortfalls = EachGroup(method).by_group(method._finding, model, data)
    return Finding(jnp.sort(choices)[-1 - int(_DISSENT * len(choices))], shortfalls.sum())


@brief_program
def _myopic(model: Model, series: Series) -> Any:
    return one_row_at_a_time(model, match_any(model, series))
