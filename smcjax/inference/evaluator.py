"""The objective as an eager search sees it: from NumPy to NumPy, on all cores."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from smcjax.core.method import Method, TwistFitter
from smcjax.core.parameters import make_feasible
from smcjax.core.trees import take
from smcjax.inference.arrays import Count, Position, Positions, Scalar, integer
from smcjax.inference.objective import (
    Evaluation,
    Objective,
    Query,
    Search,
    differences,
    pinned,
    stencil,
)
from smcjax.inference.target import Target, is_small
from smcjax.laws.rows import match
from smcjax.runtime.compile.devices import count_workers, in_threads
from smcjax.runtime.compile.planner import Planner, map_items
from smcjax.runtime.compile.programs import Bound, traced_once
from smcjax.verbs.checks import match_any

# In seconds: evaluations that take less are not worth handing to threads.
_BRIEF = 1e-3
# Those that take more are worth running before they are sure to be wanted.
_LONG = 0.05
_SHARE_OF_LINE = 1e-3


class Evaluator:
    """Every kind of differences runs the one program that gives a value.

    There a twist is fitted by a program of its own. The two then compile side by side, and runs
    that differ only in their noise share their twists.

    Args:
        hints: the last that each method has given on these data. It is updated.
    """

    def __init__(self, objective: Objective, hints: dict[str, PyTree] | None = None) -> None:
        self.gradient = objective.gradient
        like: Any = np.zeros(objective.anchor.shape)
        self._fit, method, at_once = None, objective.method, not Planner.of().takes_turns
        if self.gradient != "autodiff":
            objective = objective.with_gradient("none")
        fitter = None if at_once else method._twist_fitter()
        if fitter is not None and not (
            self.gradient == "autodiff" and fitter._twist_has_derivative
        ):
            given = like, objective.target, objective.anchor, fitter
            self._fit = Bound(_fit_twist, *given, small=not method._small_jumps)
        self._hints, self._name = {} if hints is None else hints, method._label
        if self._name not in self._hints:
            own = objective.target, method
            blank = traced_once(_first_hint, *own, like=own) if method._takes_hint else None
            self._hints[self._name] = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), blank)
        layout = self._fit and self._fit.layout, self._hints[self._name]
        self._run = Bound(
            _evaluate, (Query(like, integer(0), like), *layout), objective, small=is_small(method)
        )
        # An accelerator takes a whole stencil in one call.
        self._size, self._many = 2 * len(like) + 1, None
        if at_once:
            stack = np.zeros((self._size, len(like))), integer(0), self._hints[self._name]
            self._many = Bound(_evaluate_many, stack, objective)
        self._twists: dict[bytes, PyTree] = {}
        self._ahead: dict[tuple[bytes, int], Evaluation] = {}
        self._seconds: float | None = None

    def __call__(self, query: Query, with_gradient: bool = True) -> Evaluation:
        if not with_gradient or self.gradient in ("autodiff", "none"):
            known = self._ahead.pop((query.position.tobytes(), int(query.stream)), None)
            found = known or self._at(query.position[None], query.stream)[0]
            return found._replace(gradient=query.in_basis(found.gradient), hint=None)
        centre, *around = self._at(stencil(query), query.stream)
        values: Any = np.array([each.value for each in (centre, *around)])
        return centre._replace(gradient=differences(values, query.step_sizes))

    def look_ahead(self, search: Search) -> None:
        """Evaluate on all cores what the search will ask for, unless stencils do so already."""
        single = not search.needs_gradient or self.gradient in ("autodiff", "none")
        if single and (positions := search.batch()) is not None:
            stream = search.ask().stream
            found = zip(positions, self._at(positions, stream), strict=True)
            self._ahead = {(position.tobytes(), int(stream)): own for position, own in found}
        elif single and search.repeats and (self._seconds or 0) > _LONG:
            position, first = search.ask()[:2]
            if ((name := position.tobytes()), int(first)) not in self._ahead:
                streams = [
                    integer(first + k) for k in range(count_workers(jax.local_devices()[:1]))
                ]
                self._twist_at(position)
                runs = in_threads(lambda own: self._evaluate(position, own), streams, len(streams))
                self._ahead = {(name, int(k)): own for k, own in zip(streams, runs, strict=True)}

    def values(self, positions: Positions, stream: Count) -> list[Scalar]:
        return [each.value for each in self._at(positions, stream)]

    def along(
        self,
        points: Float[np.ndarray, "line k size"],
        lines: Float[np.ndarray, "line size"],
        stream: Count,
    ) -> tuple[Float[np.ndarray, "line k"], Float[np.ndarray, "line k"]]:
        """The values at the points, and the directional derivatives there along their lines."""
        shares = [0] if self.gradient == "autodiff" else [0, _SHARE_OF_LINE, -_SHARE_OF_LINE]
        points = points[:, :, None] + np.array(shares)[:, None] * lines[:, None, None]
        found = self._at(points.reshape(-1, lines.shape[1]), stream)
        values = np.reshape([each.value for each in found], points.shape[:3])
        if self.gradient != "autodiff":
            return values[..., 0], (values[..., 1] - values[..., 2]) / (2 * _SHARE_OF_LINE)
        gradients = np.reshape([each.gradient for each in found], points[:, :, 0].shape)
        return values[..., 0], (gradients * lines[:, None]).sum(axis=2)

    def _at(self, positions: Positions | np.ndarray, stream: Count) -> list[Evaluation]:
        distinct = {position.tobytes(): position for position in positions}
        self._twists = {name: self._twists[name] for name in distinct.keys() & self._twists}

        def evaluate(name: bytes) -> Evaluation:
            return self._evaluate(distinct[name], stream)

        def take_hint(found: Evaluation) -> None:
            if found.status.ok:
                self._hints[self._name] = found.hint

        for program in filter(None, (self._fit, self._run)):
            program.wait()
        names, found = list(distinct), {}
        if self._seconds is None:
            began = time.perf_counter()
            found[names[0]] = evaluate(names[0])
            self._seconds, names = time.perf_counter() - began, names[1:]
            take_hint(*found.values())
        n_threads = count_workers(jax.local_devices()[:1]) if self._seconds > _BRIEF else 1
        if self._many is not None and len(names) > 1:
            rest = self._at_once(self._many, np.array([distinct[name] for name in names]), stream)
        else:
            rest = in_threads(evaluate, names, n_threads)
        found.update(zip(names, rest, strict=True))
        take_hint(found[positions[0].tobytes()])
        return [found[position.tobytes()]._replace(hint=None) for position in positions]

    def _twist_at(self, position: Position) -> PyTree:
        if self._fit and (name := position.tobytes()) not in self._twists:
            self._twists[name] = self._fit(position)
        return self._twists.get(position.tobytes())

    def _evaluate(self, position: Position, stream: Count) -> Evaluation:
        query = Query(position, stream, position)
        found = self._run((query, self._twist_at(position), self._hints[self._name]))
        return jax.tree.map(on_host, found._replace(hint=None))._replace(hint=found.hint)

    def _at_once(self, program: Bound, positions: np.ndarray, stream: Count) -> list[Evaluation]:
        """In batches of one size, which share the program."""
        n, found = len(positions), []
        for places in (np.arange(-(-n // self._size) * self._size) % n).reshape(-1, self._size):
            batch = jax.device_get(program((positions[places], stream, self._hints[self._name])))
            rows = (take(batch, place) for place in range(self._size))
            found += [jax.tree.map(on_host, own)._replace(hint=own.hint) for own in rows]
        return found[:n]


def _fit_twist(position: Position, target: Target, anchor: Position, fitter: TwistFitter) -> PyTree:
    model = make_feasible(target.coordinates.model(pinned(position, anchor)))[0]
    return fitter.twist_for(model, match(model, target.series))


def _first_hint(target: Target, method: Method) -> PyTree:
    model = target.coordinates.template
    return method._first_hint(model, match_any(model, target.series))


def _evaluate(asked: tuple[Query, PyTree, PyTree], objective: Objective) -> Evaluation:
    query, twist, hint = asked
    if hint is not None:
        objective = dataclasses.replace(objective, method=objective.method._with_hint(hint))
    if twist is not None:
        objective = dataclasses.replace(objective, method=objective.method._with_twist(twist))
    return objective(query)


def _evaluate_many(asked: tuple[Positions, Count, PyTree], objective: Objective) -> Evaluation:
    positions, stream, hint = asked
    return map_items(
        lambda at: _evaluate((Query(at, stream, at), None, hint), objective), positions
    )


def on_host(leaf: ArrayLike) -> np.ndarray | np.generic:
    """The leaf as a NumPy array or scalar, with floats in float64."""
    array = np.asarray(leaf)
    return (array.astype(float) if array.dtype.kind == "f" else array)[()]
