"""`compare`."""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.pandas_types import DataFrame
from smcjax.data.options import check_count
from smcjax.data.types import Inputs, Observations, Times
from smcjax.experiments.replicates import Replicates, collect
from smcjax.experiments.runner import Runner
from smcjax.experiments.study import read_study
from smcjax.panels.table import Panel
from smcjax.particle.bootstrap import Bootstrap
from smcjax.runtime.compile.devices import Devices
from smcjax.runtime.compile.programs import is_staged

_COLUMNS = {
    "mean": ("mean", ".4f"),
    "variance": ("variance", ".3g"),
    "time": ("time (s)", ".3g"),
    "variance_time": ("variance × time", ".3g"),
    "n_failed": ("failed", "d"),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The precision and speed of several methods, as `compare` returns them.

    Print it for a table. Each array has an entry for each method, in the order of `names`.

    Attributes:
        runs: a dict of each method's `Replicates`, by name.
        time: the seconds that one core or device takes for a run, without compilation, (method,).
    """

    runs: dict[str, Replicates]
    time: np.ndarray

    @property
    def names(self) -> list[str]:
        """The names of the methods, in the order in which they were given."""
        return list(self.runs)

    @property
    def log_likelihood(self) -> np.ndarray:
        """The log-likelihood of every run, (method, run)."""
        return np.stack([runs.log_likelihood for runs in self.runs.values()])

    @property
    def mean(self) -> np.ndarray:
        """The mean of each method's log-likelihoods. It is not finite if a run failed."""
        return np.array([runs.mean for runs in self.runs.values()])

    @property
    def variance(self) -> np.ndarray:
        """The variance of each method's log-likelihoods. It is not finite if a run failed."""
        return np.array([runs.variance for runs in self.runs.values()])

    @property
    def variance_time(self) -> np.ndarray:
        """The variance that one second of each method's runs would leave.

        Lower is better, but it says nothing of bias.
        """
        return self.variance * self.time

    @property
    def n_failed(self) -> np.ndarray:
        """The number of each method's runs that failed."""
        return np.array([runs.status.failed.sum() for runs in self.runs.values()])

    def to_pandas(self) -> DataFrame:
        """Return the printed table as a data frame, with a row for each method."""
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
    y: Observations | Panel,
    methods: Sequence[Method | None] | Mapping[str, Method | None] | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs = None,
    times: Times = None,
    n_runs: int = 100,
    devices: Devices = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Replicate and time the log-likelihood of several methods on one model and data set.

    Fitting a twist counts towards a method's time, and compiling does not. This function cannot run
    under `jit` or `vmap`.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        methods: a list of methods, or a dict that names them. An entry of None is the default
            method. Without any, the default method is set beside `Bootstrap()`.
        key: a JAX random key. It is needed if any of the methods draws random numbers.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        n_runs: the number of runs of each method, at least 2.
        devices: a list of the JAX devices to use; by default all.
        memory: the bytes that a chunk of runs may take on a device, if one run fits. The default is
            that of `use_plan`.
        progress: whether to show a progress bar. By default a terminal or a notebook shows one.

    Returns:
        A `Comparison`, which prints as a table of each method's mean, variance and time.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> methods = {"exact": sj.Kalman(), "particles": sj.Bootstrap(64)}
        >>> found = sj.compare(model, y, methods, key=jax.random.key(0), n_runs=4)
        >>> found.names, (found.variance > 0).tolist()
        (['exact', 'particles'], [False, True])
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


def _by_name(methods: object) -> dict[str, Method | None]:
    if methods is None:
        methods = [None, Bootstrap()]
    if isinstance(methods, Method):
        methods = [methods]
    if not (isinstance(methods, Mapping | list | tuple) and methods):
        raise TypeError(f"`methods` must be a list or dict of methods, got {methods!r}.")
    if isinstance(methods, Mapping):
        return {str(name): method for name, method in methods.items()}
    named: dict[str, Method | None] = {}
    for place, method in enumerate(methods):
        name = "default" if method is None else _as_written(method)
        named[f"{name} #{place}" if name in named else name] = method
    return named


def _as_written(thing: object) -> str:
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
