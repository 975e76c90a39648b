"""Run any method on each group of a panel, and put the results together."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from smcjax.core.method import FilterRequest, Key, SmoothRequest, Wrapper
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult, StateSummary
from smcjax.core.status import Status
from smcjax.core.trees import Tree, take
from smcjax.laws.rows import Data
from smcjax.panels.data import PanelData
from smcjax.panels.table import Block
from smcjax.runtime.compile.memory import check_memory, size_in_bytes
from smcjax.runtime.compile.planner import map_items

Result = TypeVar("Result", bound=Estimate)
Summary = TypeVar("Summary", bound=StateSummary)

# A CPU takes groups in batches of about this many particle-steps. Memory, also that of a
# gradient, then does not grow with their number, and time grows in proportion.
_BATCH_WORK = 2**19
# The work of a step for a method that does not say how many particles it has.
_NOMINAL_PARTICLES = 64


class EachGroup(Wrapper):
    """The verbs put this around the caller's method when the data are a `Panel`.

    Each group has its own random numbers, so a product of unbiased estimates is unbiased.
    """

    def by_group(
        self, function: Callable[[Model, Data], PyTree], model: Model, data: PanelData
    ) -> PyTree:
        """The outputs of a function, behind an axis of groups."""

        def verb(model: Model, group: Data, key: None) -> Estimate:
            return Estimate(function(model, group), Status.success())

        return _by_group(data, self._run(verb, model, data, None)).log_likelihood

    def continuous_form(self) -> "EachGroup | None":
        continuous = self.method.continuous_form()
        return None if continuous is None else EachGroup(continuous)

    def log_likelihood(self, model: Model, data: PanelData, key: Key) -> Estimate:
        return _total(self.estimates(model, data, key))

    def estimates(self, model: Model, data: PanelData, key: Key) -> Estimate:
        """That of each group."""
        return _by_group(data, self._run(self.method.log_likelihood, model, data, key))

    def filter(
        self, model: Model, data: PanelData, key: Key, request: FilterRequest
    ) -> FilterResult:
        return self._summarise(self.method.filter, model, data, key, request)

    def smooth(
        self, model: Model, data: PanelData, key: Key, request: SmoothRequest
    ) -> SmoothResult:
        return self._summarise(self.method.smooth, model, data, key, request)

    def _run(
        self,
        verb: Callable[..., Result],
        model: Model,
        data: PanelData,
        key: Key,
        *request: FilterRequest | SmoothRequest,
    ) -> list[Result]:
        """For each block, its groups' results. A status's step becomes a row of the table."""

        def one(group: Block) -> Result:
            own_key = None if key is None else jax.random.fold_in(key, group.groups)
            result = verb(model, data.group(model, group), own_key, *request)
            status = result.status.renumbered(lambda step: group.rows[jnp.maximum(step, 0)])
            return dataclasses.replace(result, status=status)

        width = getattr(self.method, "n_particles", None) or _NOMINAL_PARTICLES
        results = [
            map_items(one, block, on_cpu=_BATCH_WORK // (width * block.rows.shape[1]))
            for block in data.layout.blocks
        ]
        check_memory(size_in_bytes(results), "The results of all groups", "Ask for fewer of them.")
        return results

    def _summarise(
        self,
        verb: Callable[..., Summary],
        model: Model,
        data: PanelData,
        key: Key,
        request: FilterRequest | SmoothRequest,
    ) -> Summary:
        results = self._run(verb, model, data, key, request)
        groups = _by_group(data, [Estimate(r.log_likelihood, r.status) for r in results])
        details = _by_group(data, [_scalar_details(result.details) for result in results])
        details |= {"group_log_likelihood": groups.log_likelihood, "group_status": groups.status}
        steps = [_swap_paths(result._tables(), 1, 2) for result in results]
        if model.constant_state:
            fields = take(_by_group(data, steps), (slice(None), 0))
        else:
            fields = _by_row(data, steps)
        total = _total(groups)
        return dataclasses.replace(
            results[0],
            log_likelihood=total.log_likelihood,
            status=total.status,
            details=details,
            **_swap_paths(fields, 0, 1),
        )


def _scatter(size: int, places: Sequence[Array | np.ndarray], parts: list[Tree]) -> Tree:
    """Put each part's entries in their places, and drop those placed past the end."""

    def join(*leaves: Array) -> Array:
        whole = jnp.zeros((size, *leaves[0].shape[places[0].ndim :]), leaves[0].dtype)
        for place, leaf in zip(places, leaves, strict=True):
            whole = whole.at[place].set(leaf, mode="drop")
        return whole

    return jax.tree.map(join, *parts)


def _by_group(data: PanelData, parts: list[Tree]) -> Tree:
    places = [block.groups for block in data.layout.blocks]
    return parts[0] if len(parts) == 1 else _scatter(sum(map(len, places)), places, parts)


def _by_row(data: PanelData, parts: list[Tree]) -> Tree:
    places = [
        jnp.where(jnp.arange(b.rows.shape[1])[None] < b.lengths[:, None], b.rows, len(data))
        for b in data.layout.blocks
    ]
    return _scatter(len(data), places, parts)


def _swap_paths(fields: dict[str, PyTree], *axes: int) -> dict[str, PyTree]:
    """Paths alone have their time axis second."""
    if "paths" not in fields:
        return fields
    return fields | {"paths": jax.tree.map(lambda leaf: leaf.swapaxes(*axes), fields["paths"])}


def _scalar_details(details: dict[str, PyTree]) -> dict[str, PyTree]:
    """Those with one value a group. The shapes of the rest would depend on the padding."""
    return {
        name: detail
        for name, detail in details.items()
        if all(eqx.is_array(leaf) and leaf.ndim == 1 for leaf in jax.tree.leaves(detail))
    }


def _total(groups: Estimate) -> Estimate:
    """The sum, with the status of the first group that failed, or else of the first caution."""
    severity = groups.status.failed.astype(int) + (~groups.status.ok).astype(int)
    status = take(groups.status, jnp.argmax(severity))
    return Estimate(status.settle(groups.log_likelihood.sum()), status)
