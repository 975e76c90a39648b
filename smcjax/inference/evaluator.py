"""The objective as an eager search sees it: from NumPy to NumPy, on all cores."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from smcjax.core.parameters import make_feasible
from smcjax.inference.objective import Evaluation, Objective, Query, differences, integer, stencil
from smcjax.inference.target import Position, is_small
from smcjax.laws.rows import match
from smcjax.runtime.devices import count_workers, in_threads
from smcjax.runtime.programs import Bound
from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted

# In seconds: evaluations that take less are not worth handing to threads.
_BRIEF = 1e-3
_SHARE_OF_LINE = 1e-3


class Evaluator:
    """Every kind of differences runs the one program that gives a value.

    There a twist is fitted by a program of its own. The two then compile side by side, and runs
    that differ only in their noise share their twists.
    """

    def __init__(self, objective: Objective) -> None:
        self.gradient = objective.gradient
        like: Any = np.zeros(objective.anchor.shape)
        self._fit, method = None, objective.method
        if self.gradient != "autodiff":
            objective = dataclasses.replace(objective, gradient="none")
            if isinstance(method, Twisted) and method.twist is None:
                plain = dataclasses.replace(method, n_particles=1, ess_threshold=0.0, defensive=0.0)
                self._fit = Bound(
                    _fit_twist, like, dataclasses.replace(objective, method=plain), small=True
                )
        layout = self._fit and self._fit.layout
        self._run = Bound(
            _evaluate, (Query(like, integer(0), like), layout), objective, small=is_small(method)
        )
        self._twists: dict[bytes, Twist] = {}
        self._seconds: float | None = None

    def __call__(self, query: Query, with_gradient: bool = True) -> Evaluation:
        if not with_gradient or self.gradient in ("autodiff", "none"):
            return self._at(query.position[None], query.stream)[0]
        found = self._at(stencil(query), query.stream)
        values: Any = np.array([each.value for each in found])
        slope, bends = differences(values, query.gaps)
        return found[0]._replace(gradient=slope, bends=bends if self.gradient == "fine" else None)

    def along(
        self,
        points: Float[np.ndarray, "line k size"],
        lines: Float[np.ndarray, "line size"],
        stream: Any,
    ) -> tuple[Float[np.ndarray, "line k"], Float[np.ndarray, "line k"]]:
        """The values at the points, and the slopes there along their lines."""
        shares = [0] if self.gradient == "autodiff" else [0, _SHARE_OF_LINE, -_SHARE_OF_LINE]
        points = points[:, :, None] + np.array(shares)[:, None] * lines[:, None, None]
        found = self._at(points.reshape(-1, lines.shape[1]), stream)
        values = np.reshape([each.value for each in found], points.shape[:3])
        if self.gradient != "autodiff":
            return values[..., 0], (values[..., 1] - values[..., 2]) / (2 * _SHARE_OF_LINE)
        gradients = np.reshape([each.gradient for each in found], points[:, :, 0].shape)
        return values[..., 0], (gradients * lines[:, None]).sum(axis=2)

    def _at(self, positions: Any, stream: Any) -> list[Evaluation]:
        distinct = {position.tobytes(): position for position in positions}
        self._twists = {name: self._twists[name] for name in distinct.keys() & self._twists}

        def evaluate(name: bytes) -> Evaluation:
            if self._fit and name not in self._twists:
                self._twists[name] = self._fit(distinct[name])
            query = Query(distinct[name], stream, distinct[name])
            return jax.tree.map(on_host, self._run((query, self._twists.get(name))))

        for program in filter(None, (self._fit, self._run)):
            program.wait()
        names, found = list(distinct), {}
        if self._seconds is None:
            began = time.perf_counter()
            found[names[0]] = evaluate(names[0])
            self._seconds, names = time.perf_counter() - began, names[1:]
        n_threads = count_workers(jax.local_devices()[:1]) if self._seconds > _BRIEF else 1
        found.update(zip(names, in_threads(evaluate, names, n_threads), strict=True))
        return [found[position.tobytes()] for position in positions]


def _fit_twist(position: Position, objective: Objective) -> Twist:
    target, method = objective.target, objective.method
    assert isinstance(method, Twisted)
    model = make_feasible(target.coordinates.model(objective.pinned(position)))[0]
    return method.twist_for(model, match(model, target.series))


def _evaluate(asked: tuple[Query, Twist | None], objective: Objective) -> Evaluation:
    query, twist = asked
    if twist is not None:
        method: Any = objective.method
        objective = dataclasses.replace(objective, method=dataclasses.replace(method, twist=twist))
    return objective(query)


def on_host(leaf: Any) -> Any:
    """The leaf as a NumPy array or scalar, with floats in float64."""
    leaf = np.asarray(leaf)
    return (leaf.astype(float) if leaf.dtype.kind == "f" else leaf)[()]
