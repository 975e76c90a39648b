"""Posterior sampling by pseudo-marginal MCMC."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Collection
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from smcjax.core.method import Method, ModelRefused, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import Estimate
from smcjax.core.status import Code, Status, is_collapse, is_faulty_law
from smcjax.core.trees import is_traced, take
from smcjax.data.options import check_choice, check_count, check_number
from smcjax.data.reading import Series
from smcjax.data.types import Inputs, Observations, Times
from smcjax.gaussian.laplace import Laplace
from smcjax.inference.arrays import Position
from smcjax.inference.coordinates import model_at
from smcjax.inference.mcmc.chains import Checkpoint, Progress, Schedule
from smcjax.inference.mcmc.kernel import BATCH, Draw, Kernel
from smcjax.inference.mcmc.posterior import PosteriorResult
from smcjax.inference.mcmc.warmup import MIN_PARTICLES, start_sampler
from smcjax.inference.target import Prior, Target, read_target
from smcjax.panels.table import Panel
from smcjax.runtime.compile.devices import Devices, check_hosts_agree, map_runs, spans_hosts
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.storage import container
from smcjax.verbs.advice import advising
from smcjax.verbs.checks import match_any, read_key
from smcjax.verbs.defaults import earlier_default
from smcjax.verbs.fingerprint import steps_of
from smcjax.verbs.labels import entry_names
from smcjax.verbs.padding import real_rows
from smcjax.verbs.pilots import Pilots
from smcjax.verbs.problem import Problem

SAMPLERS = ("auto", "mixture", "random_walk", "hamiltonian")
_MAX_MIXTURE_SIZE = 10
_PILOT_PARTICLES = 128


def sample_posterior(
    model: Model,
    y: Observations | Panel,
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    prior: Prior,
    inputs: Inputs = None,
    times: Times = None,
    fixed: Collection[str] = (),
    n_samples: int = 1000,
    n_chains: int = 4,
    n_warmup: int | None = None,
    start_spread: float = 0.0,
    sampler: str = "auto",
    screen: bool = False,
    surrogate: Method | None = None,
    correlation: float = 0.0,
    tune_particles: bool | None = None,
    allow_biased: bool = False,
    n_paths: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 30.0,
    devices: Devices = None,
    progress: bool | None = None,
) -> PosteriorResult:
    """Draw from the exact posterior of the parameters, starting from the model's values.

    The sampler is pseudo-marginal Metropolis-Hastings (Andrieu and Roberts, 2009). It needs only an
    unbiased estimate of the likelihood, so the posterior is exact for any number of particles.

    Args:
        model: the model, whose parameter values are the starting point.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: the method that does the computing, such as `Kalman()` or `Bootstrap(1024)`. The
            default is the best one that is safe for the model, and `explain` tells which that is.
        key: a JAX random key.
        prior: a dict with a distribution for each free parameter, or a function from the model to
            its log prior. Either is a density of the constrained values.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        fixed: the names of the parameters to leave as they are in `model`.
        n_samples: the number of draws to keep from each chain.
        n_chains: the number of chains.
        n_warmup: the steps that each chain first spends adapting, rounded up to a multiple of 25.
            The default is 500, or 800 × free numbers / chains if that is more and the sampler is
            not "hamiltonian".
        start_spread: the standard deviation of the noise that gives each chain its own start, on
            the unconstrained scale. With a value such as 1, R-hat can reveal other modes.
        sampler: "random_walk"; "mixture", which adds independence proposals fitted in warm-up; or
            "hamiltonian", which follows the surrogate's gradient. "auto" is "mixture", or
            "hamiltonian" for over 10 free numbers where a deterministic surrogate serves.
        screen: whether to refuse most bad proposals by the surrogate alone (delayed acceptance).
        surrogate: a method that is a cheap stand-in for the likelihood, and changes only the
            efficiency. The default is `Laplace()`, or `method` itself if that draws no random
            numbers and `screen` is off.
        correlation: the share of the likelihood's random numbers that a proposal keeps, such as
            0.9.
        tune_particles: whether to set the particle count from the estimate's variance in warm-up.
            By default that is done only if `method` is None. It needs a call outside `jit` and
            `vmap`.
        allow_biased: whether to accept a method that is not `unbiased`, and so an approximate
            posterior.
        n_paths: how many state paths to draw for each chain, at evenly spaced draws.
        checkpoint: a file to save to and, if it exists, to resume from. The same call then gives
            the same draws as an unbroken run, and `n_samples` may have grown. It needs a call
            outside `jit` and `vmap`.
        checkpoint_seconds: the time between saves. An interrupt saves too.
        devices: a list of the JAX devices to spread the chains over; by default all.
        progress: whether to show a progress bar. By default a terminal or a notebook shows one.

    Returns:
        A `PosteriorResult`. Outside `jit` and `vmap`, each of its `problems` is also given as a
        `RuntimeWarning`.

    Example:
        >>> import jax
        >>> import numpyro.distributions as dist
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> posterior = sj.sample_posterior(
        ...     model, y, key=jax.random.key(0), n_chains=2,
        ...     prior={"state_variance": dist.LogNormal(0.0, 0.5)}, fixed=["observation_variance"],
        ... )
        >>> posterior.samples["state_variance"].shape
        (2, 1000)
    """
    check_count("n_samples", n_samples)
    check_count("n_chains", n_chains)
    check_count("n_warmup", 1 if n_warmup is None else n_warmup)
    check_count("n_paths", n_paths, minimum=0)
    check_choice("sampler", sampler, SAMPLERS)
    if n_paths > n_samples:
        raise ValueError(f"A draw has one path, so `n_paths` can be at most {n_samples}.")
    check_number("correlation", correlation, "at least 0 and below 1", lambda c: 0 <= c < 1)
    check_number("checkpoint_seconds", checkpoint_seconds, "at least 0", lambda s: s >= 0)
    check_number("start_spread", start_spread, "finite and at least 0", lambda s: 0 <= s < np.inf)
    read_key(key, "sample_posterior")
    if not isinstance(surrogate, Method | None):
        raise TypeError(
            f"`surrogate` must be a method such as smcjax.Laplace(), got {surrogate!r}."
        )
    # Padding depends on earlier calls, and a file or another host must see the same data.
    alone = checkpoint is None and not spans_hosts(devices)
    pad = alone and (surrogate is None or surrogate._takes_padding)
    target, problem, start = read_target(
        "sample_posterior", model, y, method, key, inputs, times, fixed, prior, pad=pad
    )
    _check_target(target, problem, allow_biased)
    eager, default = not is_traced((target, problem.method, surrogate, start, key)), method is None
    if not eager and (tune_particles or checkpoint is not None):
        raise ValueError("`tune_particles` and `checkpoint` need a call outside jit and vmap.")
    tune_particles = bool(eager and (default if tune_particles is None else tune_particles))
    stored = container.purpose(checkpoint)
    adjust = functools.partial(_for_chains, tuned=tune_particles, correlated=bool(correlation))
    chosen = earlier_default(stored.get("method"), problem.method, adjust) if default else None
    if chosen is None:
        pilots = Pilots.of(problem) if eager else None
        chosen = problem.method if pilots is None else pilots.method_for(pilots.run())
        chosen = adjust(chosen) if default else chosen
    stored_sampler = stored.get("setting", {}).get("entries", {}).get("sampler")
    if sampler == "auto" and stored_sampler == "mixture":
        # An earlier release may have had no surrogate for this model.
        sampler = "mixture"

    sampler, surrogate = _settle_sampler(target, start, chosen, sampler, screen, surrogate)
    kernel = Kernel(
        target, chosen, surrogate, sampler, bool(screen), float(correlation), n_paths > 0
    )
    if n_warmup is None:
        n_warmup = 500 if sampler == "hamiltonian" else max(500, 800 * len(start) // n_chains)
    n_batches = -(-n_warmup // BATCH)
    schedule = Schedule(n_batches, n_batches - (-n_samples // BATCH), tune_particles, devices)
    state = start_sampler(kernel, start, key, n_chains, n_batches, float(start_spread))
    if n_paths:
        # A method that cannot smooth says so before the run.
        eqx.filter_eval_shape(_draw_path, (start, state.chains.point.seeds[0]), kernel)

    if eager:

        def identity() -> dict[str, object]:
            return _identity(kernel, key, n_chains, schedule, float(start_spread))

        check_hosts_agree(lambda: identity() | {"n_samples": int(n_samples)}, devices)
        file = None
        if checkpoint is not None:
            steps = steps_of(target.coordinates.template, target.series)
            file = Checkpoint(Path(checkpoint), checkpoint_seconds, identity(), steps)
        done = schedule.run(Progress(kernel, state), file, progress)
        kernel, state, draws = done.kernel, done.sampler, done.draws()
    else:
        state, draws = schedule.run_traced(kernel, state)
    draws = take(draws, (slice(None), slice(n_samples)))
    problem = problem.but(method=kernel.method)
    status = _main_caution(problem, target, draws)
    result = _collect(kernel, draws, status, state.tuning.variance, n_paths, devices)
    result = dataclasses.replace(result, _entry_names=entry_names(problem.model, y, inputs))
    if eager and result.problems:
        result = dataclasses.replace(result, status=problem.advised(status))
        for message in result.problems:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def _for_chains(method: Method, *, tuned: bool, correlated: bool) -> Method:
    """A default method, with the options that suit a chain."""
    if tuned:
        smooth = method.continuous_form() is not None
        method = method._with_particles(MIN_PARTICLES if smooth else _PILOT_PARTICLES)
    return method._around(method._inner._for_chain(tuned=tuned, correlated=correlated))


def _check_target(target: Target, problem: Problem, allow_biased: bool) -> None:
    def refuse(model: Model, series: Series) -> None:
        with advising(model, match_any(model, series), problem.method, problem.verb):
            raise ModelRefused(
                f"The likelihood of {problem.method._label} is biased, so the draws would not come "
                "from the posterior; allow_biased=True accepts an approximation."
            )

    if not (problem.method.unbiased or allow_biased):
        eqx.filter_eval_shape(refuse, problem.model, problem.series)
    names = target.coordinates.names
    if not callable(target.prior) and (bare := [n for n in names if n not in target.prior]):
        raise ValueError(
            f"`prior` has no distribution for {bare}. Give each one, or name it in `fixed`."
        )


def _settle_sampler(
    target: Target,
    start: Position,
    method: Method,
    sampler: str,
    screen: bool,
    surrogate: Method | None,
) -> tuple[str, Method | None]:
    """The sampler to use, and its surrogate if it needs one."""
    if surrogate is None:
        surrogate = Laplace() if method.random or screen else method

    def objection(differentiate: bool) -> Exception | None:
        def value(position: Position) -> Array:
            return target.estimate(position, surrogate, jax.random.key(0)).log_likelihood

        try:
            jax.eval_shape(jax.grad(value) if differentiate else value, start)
        except (TypeError, ValueError) as error:
            return error
        return None

    if sampler == "auto":
        large = len(start) > _MAX_MIXTURE_SIZE and not surrogate.random
        if large and objection(True) is None:
            return "hamiltonian", surrogate
        sampler = "mixture"
    if not (screen or sampler == "hamiltonian"):
        return sampler, None
    if error := objection(sampler == "hamiltonian"):
        raise ValueError(
            f"Screening and the hamiltonian sampler need a surrogate that serves the model. "
            f'Pass another `surrogate`, or use sampler="mixture" without `screen`. {error}'
        ) from error
    return sampler, surrogate


def _identity(
    kernel: Kernel, key: PRNGKeyArray, n_chains: int, schedule: Schedule, spread: float
) -> dict[str, object]:
    """All that the draws depend on."""
    target = kernel.target
    return {
        "model": target.coordinates.template,
        "data": target.series,
        "prior": [f"{value:.5g}" for value in _probe_prior(target).tolist()],
        "method": kernel.method,
        "key": key,
        "setting": {
            "free parameters": target.coordinates.names,
            "n_chains": int(n_chains),
            "n_warmup": int(BATCH * schedule.n_warmup),
            "sampler": kernel.sampler,
            "screen": kernel.screen,
            "surrogate": kernel.surrogate,
            "correlation": kernel.correlation,
            "tune_particles": schedule.tune_particles,
            "paths": bool(kernel.keep_seeds),
            # Files of version 1 have no such entry.
            **({"start_spread": spread} if spread else {}),
        },
    }


@brief_program
def _probe_prior(target: Target) -> Float[Array, " point"]:
    """Know a prior by its values: a NumPyro law orders its leaves anew in each process."""
    start = target.coordinates.start()
    offsets = jnp.outer(jnp.array([0, 0.1, -0.4, 1, -3]), jnp.linspace(1, 2, len(start)))
    return jax.vmap(target.log_prior)(start[None] + offsets)


def _draw_path(draw: tuple[Position, UInt32[Array, "block 2"]], kernel: Kernel) -> PyTree:
    # The path comes from the very particles whose estimate the chain accepted. That makes it an
    # exact draw for any particle count (Andrieu, Doucet and Holenstein, 2010).
    position, seeds = draw
    request = SmoothRequest(n_paths=1, smoother="genealogy")
    smoothed = kernel.target.problem(position, kernel.method).run(kernel.key(seeds), request)
    return take(smoothed.paths, 0)


def _collect(
    kernel: Kernel,
    draws: Draw,
    status: Status,
    variance: Float[Array, ""],
    n_paths: int,
    devices: Devices,
) -> PosteriorResult:
    n_chains, n_samples = draws.accepted.shape
    paths = where = None
    if n_paths:
        where = (np.arange(1, n_paths + 1) * n_samples) // n_paths - 1
        runs = jax.tree.map(
            lambda leaf: leaf[:, where].reshape(-1, *leaf.shape[2:]), (draws.position, draws.seeds)
        )
        paths = map_runs(_draw_path, runs, kernel, devices=devices)
        paths = jax.tree.map(lambda leaf: leaf.reshape(n_chains, n_paths, *leaf.shape[1:]), paths)
        paths = jax.tree.map(lambda leaf: real_rows(leaf, kernel.target.series, 2), paths)
    return PosteriorResult(
        samples=_constrain(kernel.target, draws),
        log_likelihood=jnp.asarray(draws.log_likelihood),
        accepted=jnp.asarray(draws.accepted),
        n_failed=jnp.asarray(draws.failed.sum(axis=1)),
        n_multimodal=jnp.asarray(draws.multimodal.sum(axis=1)),
        n_collapsed=jnp.asarray(is_collapse(draws.status.code).sum(axis=1)),
        status=status,
        log_likelihood_variance=variance,
        paths=paths,
        path_draws=None if where is None else jnp.asarray(where),
        method=kernel.method._around(kernel.method._inner._after_chain()),
        sampler=kernel.sampler,
    )


def _main_caution(problem: Problem, target: Target, draws: Draw) -> Status:
    """A faulty law at a kept draw, else a cross-check of the last one, else any collapse."""
    xp = jnp if is_traced(draws) else np
    status, accepted = jax.tree.map(xp.ravel, (draws.status, draws.accepted))
    rank = xp.where(accepted & is_faulty_law(status.code), 2, is_collapse(status.code))
    worst = take(status, xp.argmax(rank))
    worst = jax.tree.map(lambda a, b: xp.where(rank.max() > 0, a, b), worst, Status.success())
    if xp is np and accepted.any() and rank.max() < 2:
        last = np.unravel_index(np.flatnonzero(accepted)[-1], draws.accepted.shape)
        if (draw := take(draws, last)).status.in_doubt:
            estimate = Estimate(draw.log_likelihood, draw.status)
            model = model_at(target.coordinates, draw.position)
            found = problem.but(model=model).cross_checked(estimate).status
            worst = found if found.code == Code.SEVERAL_MODES else worst
    return jax.tree.map(jnp.asarray, worst)


@brief_program
def _constrain(target: Target, draws: Draw) -> dict[str, PyTree]:
    positions = jnp.where(jnp.isfinite(draws.log_likelihood)[..., None], draws.position, jnp.nan)
    return jax.vmap(jax.vmap(target.coordinates.values))(positions)
