"""What the verbs return."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.core.pandas_types import DataFrame, Index
from smcjax.core.status import Status, what_ran

_NOT_BY_STEP = ("log_likelihood", "status", "details")
_DETAILS_BY_STEP = ("twisted_ess", "unresolved", "diffuse_rows")
_FEW_STATES = 16


class Estimate(eqx.Module):
    """A log-likelihood, and how its computation ended."""

    log_likelihood: Float[Array, "..."]
    status: Status


@dataclasses.dataclass(frozen=True, eq=False)
class RowLabels:
    """Holds a pandas index, which is not hashable, as static data of a pytree."""

    index: Index

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowLabels) and self.index.equals(other.index)

    def __hash__(self) -> int:
        return len(self.index)


class Names(NamedTuple):
    """Of a vector state's entries, of the observed series, and of the entries to plot."""

    states: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    shown: tuple[str, ...] = ()


class ByStep(Estimate):
    """A result whose other arrays have a time axis, which the data's index may label."""

    labels: RowLabels | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def index(self) -> Index | None:
        """The pandas index of the data, or None."""
        return None if self.labels is None else self.labels.index

    def with_index(self, index: Index | None) -> Self:
        return self if index is None else dataclasses.replace(self, labels=RowLabels(index))

    def _tables(self) -> dict[str, PyTree]:
        """The fields that have a time axis. It is the second of `paths`, and else the first."""
        names = [f.name for f in dataclasses.fields(self) if not f.metadata.get("static")]
        return {name: getattr(self, name) for name in names if name not in _NOT_BY_STEP}

    def _by_step(self, change: Callable[[Array, int], Array]) -> Self:
        """With `change(array, axis)` in place of each array that has a time axis."""

        def changed(name: str, tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: change(leaf, int(name == "paths")), tree)

        fields = {name: changed(name, table) for name, table in self._tables().items()}
        if details := getattr(self, "details", None):
            fields["details"] = details | {
                name: changed(name, details[name]) for name in _DETAILS_BY_STEP if name in details
            }
        return dataclasses.replace(self, **fields)


class StateSummary(ByStep):
    """The law of the state at each step. `FilterResult` describes these attributes."""

    mean: PyTree
    variance: PyTree
    _: dataclasses.KW_ONLY
    covariance: Float[Array, "... d d"] | None = None
    levels: tuple[float, ...] = eqx.field(static=True, default=())
    quantiles: PyTree = None
    details: dict[str, PyTree] = eqx.field(default_factory=dict)
    probabilities: Float[Array, "... state"] | None = None
    _method: str = eqx.field(static=True, default="")
    _names: Names = eqx.field(static=True, default=Names())

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the state's entries, or an empty tuple if the model gives none."""
        return self._names.states

    @property
    def series_names(self) -> tuple[str, ...]:
        """The names of the data's columns, or an empty tuple if they had none."""
        return self._names.series

    def component(self, name: str) -> "StateSummary":
        """Pick out the summary of one named entry of the state.

        Args:
            name: one of `state_names`, such as "seasonal", or a key of a state that is a dict. The
                part of a state's name up to its dot may be left out if the rest is unique.

        Returns:
            A summary with that entry's `mean`, `variance` and `quantiles`.
        """
        if isinstance(self.mean, dict) and name in self.mean:
            picked = [
                None if table is None else table[name]
                for table in (self.mean, self.variance, self.quantiles)
            ]
        else:
            place = self._place(name)
            picked = jax.tree.map(
                lambda table: table[..., place], [self.mean, self.variance, self.quantiles]
            )
        mean, variance, quantiles = picked
        summary = StateSummary(
            self.log_likelihood,
            self.status,
            mean,
            variance,
            levels=self.levels,
            quantiles=quantiles,
        )
        return summary.with_index(self.index)._by(self._method)

    def _place(self, name: str) -> int:
        """The name may leave out what comes before its dot, if no other entry then has it."""
        names = self.state_names
        found = [k for k, own in enumerate(names) if own == name]
        found = found or [k for k, own in enumerate(names) if own.partition(".")[2] == name]
        if len(found) != 1:
            raise ValueError(f"The state has no one entry {name!r}. Its names are {list(names)}.")
        return found[0]

    @property
    def method(self) -> str:
        """The method that ran, in words. `smcjax.explain` tells why a default was chosen."""
        return what_ran(self._method, self.status)

    def _by(self, method: str) -> Self:
        return dataclasses.replace(self, _method=method)

    def to_pandas(self) -> DataFrame:
        """Return the means, variances and quantiles as a data frame with the data's index.

        For a state with up to 16 values, it has the probability of each too.
        """
        import pandas as pd

        tables = {"mean": self.mean, "variance": self.variance}
        for position, level in enumerate(self.levels):
            tables[f"q{level:g}"] = jax.tree.map(lambda q, k=position: q[:, k], self.quantiles)
        columns = {}
        for label, table in tables.items():
            for path, leaf in jax.tree_util.tree_leaves_with_path(table):
                for entry in np.ndindex(leaf.shape[1:]):
                    name = label + jax.tree_util.keystr(path) + (str(list(entry)) if entry else "")
                    if self.state_names:
                        name = f"{label}[{self.state_names[entry[-1]]}]"
                    columns[name] = np.asarray(leaf)[:, *entry]
        if self.probabilities is not None and self.probabilities.shape[-1] <= _FEW_STATES:
            chances = zip(self._state_labels(), np.asarray(self.probabilities).T, strict=True)
            columns |= {f"probability[{label}]": column for label, column in chances}
        return pd.DataFrame(columns, index=self.index)

    def _state_labels(self) -> list[str]:
        """For each column of `probabilities`, the value of a scalar state, or else its number."""
        size, states = np.asarray(self.probabilities).shape[-1], self.details.get("states")
        listed = getattr(states, "shape", None) == (size,)
        return [str(value) for value in (np.asarray(states).tolist() if listed else range(size))]


class Lagged(NamedTuple):
    """For each row, the law of the state `lag` rows before it. NaN until there is such a row."""

    mean: PyTree
    variance: PyTree
    quantiles: PyTree = None


class FilterResult(StateSummary):
    """The law of each state given the observations up to its step.

    `filter` and `update` return it. In the shapes below, the dots stand for the shape of a state.
    The result of an `update` with a single observation has no time axis.

    Attributes:
        log_likelihood: the log-likelihood of the data, a scalar. From `update` it is that of the
            new rows given the earlier ones.
        status: the `Status` that tells how the run ended.
        mean: the mean of the state, (time, ...). It is a pytree if the state is one.
        variance: the variance of each entry of the state, shaped like `mean`.
        covariance: the covariance matrix of the state, (time, d, d), from the Gaussian methods.
            Otherwise it is None.
        levels: the quantile levels that were asked for, as a tuple.
        quantiles: the quantiles at those levels, (time, level, ...), or None if there are no
            levels.
        probabilities: the probability of each state, (time, state), from `FiniteState`, which lists
            the states in `details["states"]`. Otherwise it is None.
        details: a dict of diagnostics that belong to the method that ran.
        ess: the effective sample size behind each step's summary, (time,). It is None for a method
            without particles, and NaN where a particle method gave a Gaussian approximation.
        resampled: whether the particles were resampled on the way into each step, (time,), or None.
        expectation: the filtered mean of the function that was passed as `expectation`, behind a
            time axis, or None.
        particles: the particles, (time, particle, ...), if they were asked for.
        log_weights: the logs of the particles' normalised weights, (time, particle), if the
            particles were asked for.
        lagged: the `mean`, `variance` and `quantiles` of the state `lag` rows before each row, from
            a stream that was started with a `lag`. They are NaN until there is such a row.
    """

    _: dataclasses.KW_ONLY
    ess: Float[Array, "..."] | None = None
    resampled: Bool[Array, "..."] | None = None
    expectation: PyTree = None
    particles: PyTree = None
    log_weights: Float[Array, "... particle"] | None = None
    lagged: Lagged | None = None


class SmoothResult(StateSummary):
    """The law of each state given all the observations.

    `smooth` returns it. In the shapes below, the dots stand for the shape of a state.

    Attributes:
        log_likelihood: the log-likelihood of the data, a scalar.
        status: the `Status` that tells how the run ended.
        mean: the mean of the state, (time, ...). It is a pytree if the state is one.
        variance: the variance of each entry of the state, shaped like `mean`.
        covariance: the covariance matrix of the state, (time, d, d), from the Gaussian methods.
            Otherwise it is None.
        levels: the quantile levels that were asked for, as a tuple.
        quantiles: the quantiles at those levels, (time, level, ...), or None if there are no
            levels.
        probabilities: the probability of each state, (time, state), from `FiniteState`, which lists
            the states in `details["states"]`. Otherwise it is None.
        details: a dict of diagnostics that belong to the method that ran.
        paths: equally weighted draws of the whole path, (path, time, ...). It is None if no paths
            were drawn, as without a key.
        most_likely_path: the most probable sequence of states, (time, ...), from `FiniteState`.
            Otherwise it is None.
    """

    _: dataclasses.KW_ONLY
    paths: PyTree = None
    most_likely_path: PyTree = None


class Simulation(eqx.Module):
    """One draw of the states and observations of a model, as `simulate` returns it.

    Attributes:
        states: the hidden states, (time, ...). They are a pytree if the state is one.
        observations: the observations, (time, ...), which any verb takes as `y`.
    """

    states: PyTree
    observations: Array
