"""A panel matched to a model, and the series that each of its groups becomes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from smcjax.core.model import Model, Step
from smcjax.core.trees import take
from smcjax.data.reading import Series
from smcjax.laws.rows import Data, match
from smcjax.panels.table import Block, GroupedSeries, Layout


class PanelData(Data):
    """The rows of the table, each with the step that it has in its own group.

    So whatever looks at one row at a time, such as the input check, needs no special case.
    """

    layout: Layout

    def __getitem__(self, rows: object) -> Any:
        return take(Data(self.y, self.observed, self.step), rows)

    def by_group(self) -> Data:
        """All rows, one group after another."""
        groups = jnp.zeros(len(self), int)
        for block in self.layout.blocks:
            groups = groups.at[block.rows].set(block.groups[:, None].astype(int))
        return self[jnp.lexsort((self.step.index, groups))]

    def group(self, model: Model, block: Block) -> Data:
        """One group, filled up with missing rows, which leave its likelihood as it is."""
        rows, length = block.rows, block.lengths
        data = self[rows]
        step, index = data.step, jnp.arange(len(rows))
        real = (index < length).reshape(-1, *[1] * (data.y.ndim - 1))
        observed = data.observed & real
        if model.constant_state:
            # The group is one step, whose observation is the vector of all its rows.
            shared = take((step.index, step.time, step.dt), 0)
            whole = Data(data.y, observed, Step(*shared, step.inputs, jnp.zeros_like(data.y)))
            return take(whole, None)
        # Where times may tie, the mere passing of time can carry likelihood, as between events.
        gap = 0.0 if model.allows_tied_times else jnp.where(length > 1, step.dt[-1], 1)
        filled = Step(
            index,
            step.time + gap * jnp.maximum(index + 1 - length, 0),
            jnp.where(index < length, step.dt, gap),
            step.inputs,
            jnp.where(real, step.previous_observation, jax.lax.stop_gradient(data.y)),
        )
        return Data(data.y, observed, filled)


def match_panel(model: Model, series: GroupedSeries) -> PanelData:
    """Match the table to the model, with steps that start afresh in each group."""
    table = match(model, Series(series.y, series.inputs, series.times, series.dt))
    layout = series.layout
    y = series.y.reshape(table.y.shape)
    first = (layout.position == 0).reshape(-1, *[1] * (y.ndim - 1))
    step = dataclasses.replace(
        table.step,
        index=jnp.asarray(layout.position, int),
        previous_observation=jnp.where(first, 0, y[layout.previous]),
    )
    return PanelData(table.y, table.observed, step, layout)
