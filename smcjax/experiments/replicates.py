"""`replicate`."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.pandas_types import DataFrame
from smcjax.core.results import Estimate, FilterResult
from smcjax.core.status import Status, what_ran
from smcjax.core.trees import Numeric, is_traced
from smcjax.data.options import check_choice, check_count
from smcjax.data.types import Inputs, Observations, Rows, Times
from smcjax.experiments.runner import Runner
from smcjax.experiments.study import Models, Stack, Study, read_study, run_one
from smcjax.panels.table import Panel
from smcjax.runtime.compile.devices import Devices, map_runs
from smcjax.runtime.compile.programs import is_staged, jitted
from smcjax.runtime.storage import container
from smcjax.runtime.storage.container import FilePath
from smcjax.verbs.cross_check import needs_cross_check
from smcjax.verbs.defaults import earlier_default
from smcjax.verbs.padding import for_reuse, trimmed


class Replicates(eqx.Module):
    """The results of many runs of one method, as `replicate` returns them.

    The results have the axes (model, data, run), of which the first two are there only for a stack.
    Paired stacks share the axis "model".

    `mean`, `variance` and `log_mean_likelihood` are over the runs. They leave no run out, so a
    failure can make them infinite or NaN. `status.failed` tells which runs failed.

    Attributes:
        log_likelihood: the log-likelihood of each run, (..., run).
        status: the `Status` of each run, with arrays of the same shape.
        filtered: each run's `FilterResult`, behind the same axes, if `verb` was "filter". Otherwise
            it is None.
        axes: the names of the axes, as a tuple.
    """

    log_likelihood: Float[Numeric, "... run"]
    status: Status
    filtered: FilterResult | None
    axes: tuple[str, ...] = eqx.field(static=True)
    _method: str = eqx.field(static=True, default="")

    @property
    def method(self) -> str:
        """The method that ran, in words."""
        return what_ran(self._method, self.status)

    @property
    def mean(self) -> Float[Array, "..."]:
        """The mean of the log-likelihood over the runs."""
        return self.log_likelihood.mean(axis=-1)

    @property
    def variance(self) -> Float[Array, "..."]:
        """The sample variance of the log-likelihood over the runs. It is NaN for one run."""
        # Shifting first makes equal runs give exactly zero.
        return (self.log_likelihood - self.log_likelihood[..., :1]).var(axis=-1, ddof=1)

    @property
    def log_mean_likelihood(self) -> Float[Array, "..."]:
        """The log of the mean likelihood, which is how to pool the runs of an unbiased method."""
        n_runs = self.log_likelihood.shape[-1]
        return jax.nn.logsumexp(self.log_likelihood, axis=-1) - math.log(n_runs)

    def to_pandas(self) -> DataFrame:
        """Return a data frame with the log-likelihood and the status of each run as a row."""
        columns = {"log_likelihood": self.log_likelihood, "status": self.status.name}
        return grid_frame(self.axes, map(range, self.log_likelihood.shape), columns)


def grid_frame(
    names: Sequence[str], grids: Iterable[Rows], columns: Mapping[str, Rows | None]
) -> DataFrame:
    """A data frame with a row for each point of a grid, and those columns that are not None."""
    import pandas as pd

    index = pd.MultiIndex.from_product(grids, names=names)
    return pd.DataFrame(
        {name: np.ravel(np.asarray(own)) for name, own in columns.items() if own is not None},
        index if index.nlevels > 1 else index.get_level_values(0),
    )


def replicate(
    model: Models,
    y: Observations | Panel | Stack,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs | Stack = None,
    times: Times | Stack = None,
    n_runs: int = 1,
    paired: bool = False,
    verb: str = "log_likelihood",
    devices: Devices = None,
    memory: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> Replicates:
    """Run a method many times, on every core, device and host.

    Run i has the key `jax.random.fold_in(key, i)`, however the work is cut. Data set j of a stack
    folds j into that key, and the models of a stack share their keys. A run that fails spoils no
    other run.

    Args:
        model: a model, or a list or `Stack` of models that differ only in their arrays' values.
        y: the observations, as for `log_likelihood`, or a `Stack` of data sets.
        method: the method that does the computing, such as `Kalman()` or `Bootstrap(1024)`. The
            default is the best one that is safe for the model, and `explain` tells which that is.
        key: a JAX random key. It is needed only if the method draws random numbers.
        inputs: the covariates, as for `log_likelihood`, or a `Stack` with those of each data set.
        times: the time of each row, as for `log_likelihood`, or a `Stack` of such times.
        n_runs: the number of runs for each model and data set.
        paired: whether to run model j on data set j only, and not every model on every data set.
        verb: "log_likelihood", or "filter" to keep each run's filtered moments as well.
        devices: a list of the JAX devices to use; by default all.
        memory: the bytes that a chunk of runs may take on a device, if one run fits. The default is
            that of `use_plan`.
        chunk_size: the number of runs between updates of the bar and the checkpoint. The default is
            about a second's worth on a CPU, and as many as fit elsewhere.
        progress: whether to show a progress bar. By default a terminal or a notebook shows one
            after two seconds.
        checkpoint: a file for the finished runs. The same call, made again, does only the runs that
            the file lacks. It cannot be used under `jit`, `vmap` or `grad`.

    Returns:
        A `Replicates` with the log-likelihood and the status of every run.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> runs = sj.replicate(model, y, sj.Bootstrap(64), key=jax.random.key(0), n_runs=8)
        >>> print(runs.log_likelihood.shape, runs.variance > 0)
        (8,) True
    """
    check_count("n_runs", n_runs)
    check_choice("verb", verb, ("log_likelihood", "filter"))
    study = read_study(model, (y, inputs, times), method, key, n_runs, paired, verb)
    if not is_staged():
        if method is None and (stored := container.purpose(checkpoint).get("method")):
            earlier = earlier_default(stored, study.first_problem().method, lambda same: same)
            study = dataclasses.replace(study, method=earlier)
        if checkpoint is None and not study.n_series:
            series = for_reuse(
                f"replicate {verb}", study.model, study.series, study.first_problem().method
            )
            study = dataclasses.replace(study, series=series)
        return collect(Runner(study, devices, memory, chunk_size), progress, checkpoint)
    if checkpoint is not None:
        raise TypeError("A `checkpoint` cannot be written under jit, vmap or grad.")
    results = map_runs(run_one, jnp.arange(study.size), study, devices=devices, memory=memory)
    return _shaped(study, _cross_checked(study, results))


def collect(
    runner: Runner, progress: bool | None, checkpoint: FilePath | None = None, label: str = "runs"
) -> Replicates:
    """Run a study. Bad input that all runs share raises; any other failure is a warning."""
    study = runner.study
    results = _cross_checked(study, runner.run(progress, checkpoint, label))
    result = jax.device_put(_shaped(study, results))
    return study.first_problem().reported(result) if np.any(results.status.code) else result


def _cross_checked(study: Study, results: Estimate) -> Estimate:
    """The runs on one model and data set share their check filters."""
    if not is_traced(results.status) and not np.any(needs_cross_check(results.status, study.verb)):
        return results
    by_case = jax.tree.map(
        lambda leaf: leaf.reshape(-1, study.shape[-1]),
        Estimate(results.log_likelihood, results.status),
    )
    status = jax.tree.map(jnp.ravel, _cross_check_each(study, by_case))
    return dataclasses.replace(results, status=status)


@jitted
def _cross_check_each(study: Study, by_case: Estimate) -> Status:
    def check(case: tuple[Array, Estimate]) -> Status:
        return study.problem(case[0] * study.n_runs)[0].cross_checked(case[1]).status

    return jax.lax.map(check, (jnp.arange(len(by_case.log_likelihood)), by_case))


def _shaped(study: Study, results: Any) -> Replicates:
    results = jax.tree.map(lambda leaf: leaf.reshape(*study.shape, *leaf.shape[1:]), results)
    filtered = trimmed(results, study.series, len(study.shape)) if study.verb == "filter" else None
    axes, label = (*study.axes, "run"), study.first_problem().method._label
    return Replicates(results.log_likelihood, results.status, filtered, axes, label)
