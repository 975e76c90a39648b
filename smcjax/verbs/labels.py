"""Between a model's names and the data's: columns on the way in, and labels on the way out."""

import dataclasses
from collections.abc import Mapping
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from smcjax.core.model import Model
from smcjax.core.pandas_types import Index
from smcjax.core.parameters import parameters
from smcjax.core.results import Names, StateSummary
from smcjax.data.reading import read_index
from smcjax.data.tables import picked, series_names
from smcjax.data.types import Inputs, Observations
from smcjax.panels.table import GroupedSeries, Panel

Summary = TypeVar("Summary", bound=StateSummary)
# For each parameter that has them, the names of its entries.
EntryNames = tuple[tuple[str, tuple[str, ...]], ...]


def declared(model: Model, kind: str) -> tuple[str, ...] | None:
    """The names that the model gives to its "state", "input" or "observation" entries."""
    names = getattr(model, f"{kind}_names", None)
    return tuple(map(str, names)) if isinstance(names, list | tuple) else None


def own_y(model: Model, y: Observations | None) -> Observations | None:
    """The columns in the model's `observation_names`, or all of `y` if it has none."""
    names = declared(model, "observation")
    return picked(y, names, "y", needed=True) if names else y


def own_inputs(model: Model, inputs: Inputs, argument: str = "inputs") -> Inputs:
    """The columns that the model names, if it does."""
    if (names := declared(model, "input")) is None or inputs is None:
        return inputs
    return picked(inputs, names, argument, needed=True) if names else None


def own_panel(model: Model, panel: Panel) -> GroupedSeries:
    """A panel has read its tables without a model, so here their columns are picked as arrays."""

    def pick(table: PyTree, names: tuple[str, ...] | None, kind: str, argument: str) -> PyTree:
        if not (wanted := declared(model, kind)):
            return table
        if names:
            table = {name: table[:, place] for place, name in enumerate(names)}
        return picked(table, wanted, argument, needed=True)

    series, columns = panel.series, panel.columns
    y = pick(series.y, columns.y, "observation", "y")
    inputs = pick(series.inputs, dict(columns.inputs).get(""), "input", "inputs")
    return dataclasses.replace(series, y=y, inputs=inputs)


def named(
    result: Summary, model: Model, index: Index | None, series: tuple[str, ...] = ()
) -> Summary:
    """The result with the data's index, and with the names of the states and the series."""
    states = declared(model, "state") or ()
    if not (eqx.is_array(result.mean) and result.mean.shape[-1:] == (len(states),)):
        states = ()
    shown = getattr(model, "_shown_states", states) if states else ()
    names = Names(states, declared(model, "observation") or series, shown)
    return dataclasses.replace(result.with_index(index), _names=names)


def labelled(result: Summary, model: Model, y: Observations | Panel) -> Summary:
    """The result with the index and the names of its data and its model."""
    if not isinstance(y, Panel):
        return named(result, model, read_index(y), series_names(y))
    index = y.row_labels and y.row_labels.index
    if index is not None and model.constant_state:
        import pandas as pd

        index = pd.Index(y.labels)
    return named(result, model, index, y.columns.y)


def entry_names(model: Model, y: Observations | Panel, inputs: Inputs) -> EntryNames:
    """Coefficients take the covariates' names, and a model's `_by_series` those of the series."""
    if isinstance(y, Panel):
        series, tables = y.columns.y, dict(y.columns.inputs)
        covariates = tables.get("") or tables.get("['covariates']") or tables.get("['fixed']")
    else:
        series = declared(model, "observation") or series_names(y)
        table = inputs.get("covariates") if isinstance(inputs, Mapping) else inputs
        covariates = declared(model, "input") or series_names(table)
    offered = {"coefficients": covariates or ()} | dict.fromkeys(
        getattr(model, "_by_series", ()), series
    )
    return tuple(
        (name, offered[name])
        for name, found in parameters(model).items()
        if offered.get(name)
        and eqx.is_array(found.value)
        and np.shape(found.value) == (len(offered[name]),)
    )
