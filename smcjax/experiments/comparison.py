"""`compare`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.data.options import check_count
from smcjax.experiments.replicates import Replicates, collect
from smcjax.experiments.runner import DEFAULT_MEMORY, Runner
from smcjax.experiments.study import read_study
from smcjax.particle.bootstrap import Bootstrap
from smcjax.runtime.devices import Devices
from smcjax.runtime.programs import is_staged

_COLUMNS = {
    "mean": ("mean", ".4f"),
    "variance": ("variance", ".3g"),
    "time": ("time (s)", ".3g"),
    "variance_time": ("variance × time", ".3g"),
    "n_failed": ("failed", "d"),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Methods side by side. Each array has an entry for each method; print it for a table.

    Attributes:
        runs: each method's `Replicates`, by name.
        time: the seconds that one core or device takes for a run, without compilation.
        mean: of the log-likelihood. This and `variance` are not finite if a run failed.
        variance_time: the variance that one second would leave. Lower is better, but it says
            nothing of bias.
    """

    runs: dict[str, Replicates]
    time: np.ndarray

    @property
    def names(self) -> list[str]:
        return list(self.runs)

    @property
    def log_likelihood(self) -> np.ndarray:
        """(method, run)."""
        return np.stack([runs.log_likelihood for runs in self.runs.values()])

    @property
    def mean(self) -> np.ndarray:
        return np.array([runs.mean for runs in self.runs.values()])

    @property
    def variance(self) -> np.ndarray:
        return np.array([runs.variance for runs in self.runs.values()])

    @property
    def variance_time(self) -> np.ndarray:
        return self.variance * self.time

    @property
    def n_failed(self) -> np.ndarray:
        return np.array([runs.status.failed.sum() for runs in self.runs.values()])

    def to_pandas(self) -> Any:
        import pandas as pd

        columns = {name: getattr(self, name) for name in _COLUMNS}
        return pd.DataFrame(columns, pd.Index(self.names, name="method"))

    def __repr__(self) -> str:
        width = max(map(len, ["method", *self.names]))
        lines = [name.ljust(width) for name in ("method", *self.names)]
        for name, (title, style) in _COLUMNS.items():
            cells = [title, *(format(value, style) for value in getattr(self, name))]
            width = max(map(len, cells)) + 3
            lines = [line + cell.rjust(width) for line, cell in zip(lines, cells, strict=True)]
        return "\n".join(lines)


def compare(
    model: Model,
    y: Any,
    methods: Sequence[Method | None] | Mapping[str, Method | None] | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
    n_runs: int = 100,
    devices: Devices = None,
    memory: float = DEFAULT_MEMORY,
    progress: bool | None = None,
) -> Comparison:
    """Replicate and time each method's log-likelihood. Fitting a twist counts towards its time.

    Args:
        methods: a list, or a dict that names them; None in it is the default method. Without any,
            the default method is set beside `Bootstrap`.

    The other arguments are those of `replicate`.
    """
    check_count("n_runs", n_runs, minimum=2)
    runners = {}
    for name, method in _by_name(methods).items():
        study = read_study(model, (y, inputs, times), method, key, n_runs)
        if study.axes or is_staged():
            raise TypeError(
                "compare times one model on one data set, outside jit and vmap. Use replicate."
            )
        # Tracing every method first lets one that cannot serve the model fail at once.
        runners[name] = Runner(study, devices, memory)
    runs, seconds = {}, []
    for name, runner in runners.items():
        runner.compile()
        runs[name] = collect(runner, progress, label=name)
        seconds.append(runner.seconds_per_run())
    return Comparison(runs, np.array(seconds))


def _by_name(methods: Any) -> dict[str, Any]:
    if methods is None:
        methods = [None, Bootstrap()]
    if isinstance(methods, Method):
        methods = [methods]
    if not (isinstance(methods, Mapping | list | tuple) and methods):
        raise TypeError(f"`methods` must be a list or dict of methods, got {methods!r}.")
    if isinstance(methods, Mapping):
        return {str(name): method for name, method in methods.items()}
    named: dict[str, Any] = {}
    for place, method in enumerate(methods):
        name = "default" if method is None else _as_written(method)
        named[f"{name} #{place}" if name in named else name] = method
    return named


def _as_written(thing: Any) -> str:
    """A method with those of its options that are not the default."""
    if not isinstance(thing, eqx.Module):
        return "..." if eqx.is_array(thing) else getattr(thing, "__name__", repr(thing))
    if not isinstance(thing, Method):
        return type(thing).__name__
    options = []
    for place, field in enumerate(dataclasses.fields(thing)):
        value = getattr(thing, field.name)
        if place == 0 and not field.kw_only:
            options.append(_as_written(value))
        elif not eqx.tree_equal(value, field.default):
            options.append(f"{field.name}={_as_written(value)}")
    return f"{type(thing).__name__}({', '.join(options)})"
