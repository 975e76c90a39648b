"""List the values of a state, or of those of its parts that have finitely many."""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike, PyTree

from smcjax.core.model import Model, Step
from smcjax.core.trees import is_traced
from smcjax.distributions.joint import Route, at_route, by_route
from smcjax.laws.classes import class_of
from smcjax.laws.properties import has_user_class
from smcjax.laws.shapes import example_state
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.jaxpr.degree import only_copies


class Finite(NamedTuple):
    """The parts of a state that have finitely many values.

    Attributes:
        ranges: the whole numbers that each part's entries may be.
        layouts: the shape and dtype of each part.
        whole: whether the state has no other parts.
        sure: False if a fixed part might lie outside its range, which only a run can show.
    """

    ranges: dict[Route, range]
    layouts: dict[Route, jax.ShapeDtypeStruct]
    whole: bool
    sure: bool

    @property
    def size(self) -> int:
        return math.prod(len(self.ranges[r]) ** part.size for r, part in self.layouts.items())

    def values(self) -> dict[Route, np.ndarray]:
        """Every combination, along a leading axis. The last entry changes fastest."""
        entries = [self.ranges[r] for r, part in self.layouts.items() for _ in range(part.size)]
        table = np.array(list(itertools.product(*entries)))
        ends = np.cumsum([part.size for part in self.layouts.values()])[:-1]
        return {
            route: columns.reshape(-1, *part.shape).astype(part.dtype)
            for (route, part), columns in zip(
                self.layouts.items(), np.split(table, ends, axis=1), strict=True
            )
        }


def finite_parts(model: Model, step: Step) -> Finite:
    """Find the parts of the model's state that have finitely many values, and their ranges."""
    state = example_state(model, step)

    def read(x: PyTree) -> tuple[dict[Route, tuple[int, ...] | None], ...]:
        laws = by_route(model.initial(step)), by_route(model.transition(x, step))
        return tuple({route: _bounds(law) for route, law in parts.items()} for parts in laws)

    first, later = eqx.filter_eval_shape(lambda: read(example_state(model, step)))
    if first.keys() != later.keys():
        return Finite({}, {}, False, False)
    found = {r: (first[r], later[r]) for r in first if None not in (first[r], later[r])}
    drawn = [r for r, (_, bounds) in found.items() if bounds]
    sources = {route: at_route(state, route) for route in drawn}

    def is_lag(route: Route) -> bool:
        """Whether a part only takes over entries of the previous state, and those are whole."""

        def value(x: PyTree) -> ArrayLike:
            return unwrap(by_route(model.transition(x, step))[route]).base.v

        whole = jax.eval_shape(value, state).dtype.kind in "biu"
        return whole and only_copies(value, state)

    found = {route: both for route, both in found.items() if route in sources or is_lag(route)}
    anywhere = [bound for both in found.values() for bounds in both for bound in bounds]
    ranges = {}
    for route, (start, move) in found.items() if anywhere else ():
        bounds = (*start, *move) if move else anywhere
        ranges[route] = range(min(bounds), max(bounds) + 1)
    layouts = {route: jax.eval_shape(lambda r=route: at_route(state, r)) for route in ranges}  # type: ignore[misc]
    sure = all(all(both) for both in found.values())
    return Finite(ranges, layouts, len(ranges) == len(first), sure)


def _bounds(law: object) -> tuple[int, ...] | None:
    """The least and greatest value; () for a point mass whose place is traced; None if unknown."""
    base, _, mask = unwrap(law)
    if mask is not None or has_user_class(law) or (ends := class_of(base).ends) is None:
        return None
    lower, upper = ends(base)
    if is_traced((lower, upper)):
        return () if type(base) is dist.Delta else None
    both = np.append(np.asarray(lower), np.asarray(upper))
    whole = np.isfinite(both).all() and (both == np.round(both)).all()
    return (int(both.min()), int(both.max())) if whole else None
