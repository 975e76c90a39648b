"""`iterated_filter`."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.model import Model
from smcjax.core.results import Estimate
from smcjax.core.status import Status
from smcjax.core.trees import is_traced, take
from smcjax.data.options import check_count, check_number
from smcjax.data.types import Inputs, Observations, Times
from smcjax.inference.arrays import Positions
from smcjax.inference.coordinates import Coordinates
from smcjax.inference.curvature import PooledEstimate, Repeats
from smcjax.inference.driver import Driver, driving
from smcjax.inference.if2.passes import PASSES_AT_ONCE, If2State, Settings, advance, start_searches
from smcjax.inference.objective import Objective, scatter
from smcjax.inference.response_surface import BATCH, values_at
from smcjax.inference.tables import format_table
from smcjax.inference.target import Prior, read_target
from smcjax.panels.table import Panel
from smcjax.particle.bootstrap import Bootstrap
from smcjax.runtime.compile.devices import Devices, check_hosts_agree, map_runs, spans_hosts
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.random import streams
from smcjax.verbs.checks import read_key
from smcjax.verbs.problem import Problem

N_STARTS, N_ITERATIONS, COOLING = 4, 100, 0.15
_FEWEST_RUNS = 8


class Traces(NamedTuple):
    """How each start's search went.

    Attributes:
        parameters: by name, (start, iteration, ...). Iteration 0 is the start itself.
        log_likelihood: (start, iteration), from iteration 1. It is that of the model whose
            parameters are perturbed, and so is usually below that of the model itself.
    """

    parameters: dict[str, PyTree]
    log_likelihood: Float[Array, "start iteration"]


class IteratedResult(eqx.Module):
    """Where the searches of `iterated_filter` ended. Print it for a table.

    Attributes:
        model: the model at the end of the best search.
        estimates: that model's free parameters by name, each in its own shape.
        log_likelihood: that model's log-likelihood, a scalar. It comes from fresh filters, and
            includes no prior.
        log_likelihood_error: the Monte Carlo standard error of `log_likelihood`, a scalar.
        log_likelihoods: the log-likelihood at the end of every search, (start,). The values agree
            if all the searches found one maximum.
        traces: the course of each search, for `smcjax.plot.traces`. Its `parameters` are shaped
            (start, iteration + 1, ...) and its `log_likelihood` (start, iteration).
        status: the `Status` of the likelihood at `model`.
    """

    model: Model
    estimates: dict[str, PyTree]
    log_likelihood: Float[Array, ""]
    log_likelihood_error: Float[Array, ""]
    log_likelihoods: Float[Array, " start"]
    traces: Traces
    status: Status

    def __str__(self) -> str:
        if is_traced(self) or self.log_likelihood.ndim:
            return repr(self)
        ends = ", ".join(f"{value:.2f}" for value in sorted(self.log_likelihoods.tolist())[::-1])
        return (
            f"{format_table({'estimate': self.estimates})}\n"
            f"log-likelihood {self.log_likelihood:.2f} ± {self.log_likelihood_error:.2f}; "
            f"the starts ended at {ends}"
        )


def iterated_filter(
    model: Model,
    y: Observations | Panel,
    method: Bootstrap | None = None,
    *,
    key: PRNGKeyArray,
    inputs: Inputs = None,
    times: Times = None,
    fixed: Collection[str] = (),
    prior: Prior | None = None,
    n_starts: int = N_STARTS,
    start_spread: float = 1.0,
    n_iterations: int = N_ITERATIONS,
    perturbation: float | Mapping[str, float] | None = None,
    cooling: float = COOLING,
    devices: Devices = None,
    progress: bool | None = None,
) -> IteratedResult:
    """Search for the maximum likelihood by iterated filtering (IF2), which only simulates states.

    Each particle carries its own parameters, which take random steps that shrink from one pass over
    the data to the next (Ionides, Nguyen, Atchadé, Stoev and King, 2015). A parameter that only
    `initial` reads is perturbed at the first row alone.

    `fit` runs this search where it has no usable gradient, and then refines the result and gives
    standard errors. Call it yourself to search widely or to set the perturbations.

    Args:
        model: the model, whose parameter values are the starting point.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: a `Bootstrap`, which gives the particle count and the resampling scheme. The default
            is `Bootstrap()`.
        key: a JAX random key.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        fixed: the names of the parameters to leave as they are in `model`.
        prior: a dict of distributions by parameter name, or a function from the model to its log
            prior. The search is then for the posterior mode.
        n_starts: how many independent searches to run, spread over the cores and devices.
        start_spread: the standard deviation of the normal noise that scatters the starts on the
            unconstrained scale. The first search starts at the model's own values.
        n_iterations: how many times each search passes over the data.
        perturbation: the standard deviation of a parameter's step at each row, on the unconstrained
            scale, such as 0.02; or a dict with one for each free parameter. By default the steps
            and their correlations are learned from the particles.
        cooling: the share of that standard deviation which is left at the last iteration.
        devices: a list of the JAX devices to use; by default all.
        progress: whether to show a progress bar. By default a terminal or a notebook shows one.

    Returns:
        An `IteratedResult` with the best model and the course of every search.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> found = sj.iterated_filter(
        ...     model, y, sj.Bootstrap(64), key=jax.random.key(0),
        ...     fixed=["observation_variance"], n_starts=2, n_iterations=5,
        ... )
        >>> list(found.estimates), found.traces.log_likelihood.shape
        (['state_variance'], (2, 5))
    """
    check_count("n_starts", n_starts)
    check_count("n_iterations", n_iterations)
    check_number("start_spread", start_spread, "finite and at least 0", lambda s: 0 <= s < math.inf)
    check_number("cooling", cooling, "above 0 and at most 1", lambda share: 0 < share <= 1)
    read_key(key, "iterated_filter")
    method = Bootstrap() if method is None else method
    # Each host would pad in its own way, after its own earlier calls.
    call = model, y, method, key, inputs, times, fixed, prior
    target, problem, start = read_target("fit", *call, pad=not spans_hosts(devices))
    if not can_iterate(problem):
        raise ValueError(
            "Iterated filtering needs method=None or a Bootstrap, and a state that moves from row "
            "to row. Use smcjax.fit."
        )
    steps = _read_steps(perturbation, target.coordinates)
    with driving("iterated_filter", (target, start), progress) as (driver, (target, start)):
        starts = scatter(start, n_starts, key, start_spread)
        if driver.eager:
            given = {"model": model, "data": target.series, "starts": starts, "key": key}
            check_hosts_agree(lambda: given, devices)
        objective = Objective.of(target, problem.method, key, start, "none")
        ends = iterate(driver, objective, starts, int(n_iterations), steps, cooling, devices)
    result = _collect(target.coordinates, ends)
    return problem.but(model=result.model).reported(result)


def can_iterate(problem: Problem) -> bool:
    """Whether the method is a plain `Bootstrap` and the state moves from row to row."""
    model = problem.model
    moves = not model.constant_state and model._has_transition
    return moves and problem.method._inner._iterable


def _read_steps(
    perturbation: float | Mapping[str, float] | None, coordinates: Coordinates
) -> Array | None:
    if perturbation is None:
        return None
    names = coordinates.names
    sizes = (
        perturbation if isinstance(perturbation, Mapping) else dict.fromkeys(names, perturbation)
    )
    if set(sizes) != set(names):
        raise ValueError(
            f"`perturbation` names {list(sizes)}, but the free parameters are {list(names)}."
        )
    for size in sizes.values():
        check_number("perturbation", size, "finite and above 0", lambda s: 0 < s < math.inf)
    return coordinates.by_name({name: float(size) for name, size in sizes.items()})


class If2Result(NamedTuple):
    """The best search and its log-likelihood, and what is kept of all."""

    best: If2State
    pooled: PooledEstimate
    log_likelihoods: Float[Array, " start"]
    traces: Traces


def iterate(
    driver: Driver,
    objective: Objective,
    starts: Positions,
    n_iterations: int,
    steps: Array | None = None,
    cooling: float = COOLING,
    devices: Devices = None,
) -> If2Result:
    """Run IF2 from each start, and measure the objective where each one ends."""
    target = objective.target
    loop = dataclasses.replace(objective.method._inner.loop, ess_threshold=1.0)  # type: ignore[attr-defined]
    settings = Settings(target, loop, steps, jnp.asarray(cooling, float))

    def some_passes(searches: If2State) -> If2State:
        if driver.eager:
            driver.bar.set_postfix_str("iterated filtering", refresh=False)
            driver.bar.update(PASSES_AT_ONCE * len(starts))
        return map_runs(advance, searches, settings, devices=devices)

    searches = start_searches(settings, starts, objective.key, n_iterations)
    searches = driver.loop(
        lambda searches: searches.n_done[0] < n_iterations, some_passes, searches
    )
    ends = jnp.repeat(searches.means[:, -1], max(_FEWEST_RUNS, BATCH // len(starts)), axis=0)
    values, estimates = values_at(driver, objective, ends, streams.IF2_ENDS, devices)
    return _compare(target.coordinates, searches, values, estimates)


@brief_program
def _compare(
    coordinates: Coordinates, searches: If2State, values: Array, estimates: Estimate
) -> If2Result:
    n_starts = len(searches.means)
    values, estimates = jax.tree.map(lambda leaf: leaf.reshape(n_starts, -1), (values, estimates))
    pooled = jax.vmap(Repeats.pool_runs)(estimates)
    best = jnp.argmax(jnp.nan_to_num(jax.nn.logsumexp(values, axis=1), nan=-jnp.inf))
    traces = Traces(
        jax.vmap(jax.vmap(coordinates.values))(searches.means), searches.log_likelihoods
    )
    return If2Result(take(searches, best), take(pooled, best), pooled.log_likelihood, traces)


@brief_program
def _collect(coordinates: Coordinates, ends: If2Result) -> IteratedResult:
    position, pooled = ends.best.means[-1], ends.pooled
    return IteratedResult(
        model=coordinates.model(position),
        estimates=coordinates.values(position),
        log_likelihood=pooled.log_likelihood,
        log_likelihood_error=pooled.error,
        log_likelihoods=ends.log_likelihoods,
        traces=ends.traces,
        status=pooled.status,
    )
