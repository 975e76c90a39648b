"""Maximum likelihood and maximum a posteriori estimates."""

import dataclasses
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.results import Estimate
from smcjax.core.status import what_ran
from smcjax.core.trees import is_traced, namespace
from smcjax.data.options import check_count
from smcjax.data.padding import length_class, unpadded
from smcjax.inference.averaging import Averaging, default_optimiser
from smcjax.inference.coordinates import model_at
from smcjax.inference.driver import Driver, driving
from smcjax.inference.edges import at_bounds
from smcjax.inference.evaluator import Evaluator
from smcjax.inference.fit_result import FitResult, assemble
from smcjax.inference.iterated import N_ITERATIONS, N_STARTS, Traces, can_iterate, iterate
from smcjax.inference.lbfgs import Lbfgs
from smcjax.inference.objective import Objective, integer, scatter
from smcjax.inference.refining import MOST_REFINED, refine, with_enough_particles
from smcjax.inference.slopes import MAX_DIFFERENCES_SIZE, is_biased, steadier, with_differences
from smcjax.inference.survey import LIKELIHOOD_ERROR, Level, Repeats, Summit, find_summit
from smcjax.inference.target import (
    Position,
    Prior,
    Target,
    particle_count,
    read_target,
    with_option,
    with_particles,
)
from smcjax.laws.compartments import Compartments
from smcjax.runtime.host import epsilon
from smcjax.runtime.programs import brief_program
from smcjax.verbs.checks import read_key, report
from smcjax.verbs.labels import entry_names
from smcjax.verbs.pilots import Pilots, runs_pilots
from smcjax.verbs.review import reviewed, wants_review

# A search in many parameters takes many more evaluations, so each must cost less.
_SEARCH_PARTICLES, _LEAN_PARTICLES, _MANY_PARAMETERS = 128, 32, 40
_MAX_CURVATURE_SIZE = 100
# Up to this many free numbers differences run as fast as autodiff, and up to this many observations
# their further runs take less time than autodiff takes to compile.
_FEW_PARAMETERS, _FEW_OBSERVATIONS = 4, 2048
# Standard deviations of the log-likelihood beyond which a smooth form is of no use.
_SPREAD_AT_START, _SPREAD_AT_END = 3.0, 1.0
# In nats, of the log-likelihood at the end of a fit.
_HARMLESS = 0.1


def fit(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
    fixed: Collection[str] = (),
    prior: Prior | None = None,
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int = 300,
    n_starts: int = 1,
    standard_errors: bool | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood over the model's parameters, starting from their values.

    A likelihood that is smooth for a fixed key is climbed by L-BFGS, and any other by Adam with
    averaging. Newton steps on gradients averaged over fresh keys then finish the search. Where a
    bootstrap filter has no usable gradient, as for simulated counts, `iterated_filter` searches and
    a regression on the log-likelihood near its end finishes. A parameter that ends at a bound of
    its constraint is reported so, without a standard error.

    Args:
        model: the model, whose parameter values are the starting point.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: the method that does the computing, such as `Kalman()` or `Bootstrap(1024)`. The
            default is the best one that is safe for the model, and `explain` tells which that is.
        key: a JAX random key. It is needed if the method draws random numbers, or for several
            starts.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        fixed: the names of the parameters to leave as they are in `model`.
        prior: a dict of distributions by parameter name, or a function from the model to its log
            prior. The result is then the posterior mode of the constrained parameters.
        optimiser: an optax optimiser to use in place of the default search. It runs for `max_steps`
            steps, with fresh random numbers at each.
        max_steps: the most steps for the optimiser to take.
        n_starts: the number of points to search from, of which the best result is kept. The first
            is the model's own, and the others add standard normal noise on the unconstrained scale.
        standard_errors: whether to measure the curvature, on which the Newton steps and `converged`
            rest too. By default it is measured for up to 100 free numbers. Iterated filtering gives
            standard errors for at most 24.
        progress: whether to show a progress bar. By default a terminal or a notebook shows one.

    Returns:
        A `FitResult`, whose `model` holds the estimates. Outside `jit` and `vmap`, a fit that is
        found not to have converged also gives a `RuntimeWarning`.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [1.2, -1.4, 1.9, 2.8, -0.1, 3.9, 1.2, 4.6]
        >>> fitted = sj.fit(model, y, fixed=["state_variance"])
        >>> print(fitted.converged, f"{fitted.model.observation_variance:.1f}")
        True 2.8
    """
    check_count("max_steps", max_steps)
    check_count("n_starts", n_starts)
    if not isinstance(optimiser, optax.GradientTransformation | None):
        raise TypeError(f"`optimiser` must be one such as optax.adam(0.01), got {optimiser!r}.")
    if n_starts > 1:
        read_key(key, "A fit from several starts")
    target, chosen, start = read_target(
        "fit", model, y, method, key, inputs, times, fixed, prior, reuse=True
    )
    if can_iterate(target, chosen):
        # Iterated filtering would perturb the parameters at padded rows too.
        target = dataclasses.replace(target, series=unpadded(target.series))
    if standard_errors is None:
        standard_errors = len(start) <= _MAX_CURVATURE_SIZE

    with driving("fit", (target, start), progress) as (driver, (target, start)):
        plan = _Plan(driver, target, key, optimiser, max_steps, standard_errors, method is None)
        search = plan.fit_by_evidence if driver.eager and runs_pilots(chosen) else plan.fit
        result = search(driver.own(scatter(driver.own(start), n_starts, key)), chosen)
    result = dataclasses.replace(result, _entry_names=entry_names(result.model, y, inputs))
    if driver.eager:
        report(result.status, result.model, target.series)
        if (standard_errors and not result.converged) or result._cut_short:
            warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result


class _Ascent(NamedTuple):
    position: Position
    level: Level | None
    summit: Summit | None
    held: Array | None
    n_steps: Array
    method: Method
    search: str
    traces: Traces | None = None
    cut_short: Any = np.False_


@dataclasses.dataclass(frozen=True)
class _Plan:
    driver: Driver
    target: Target
    key: Any
    optimiser: Any
    max_steps: int
    survey: bool
    default: bool

    def fit_by_evidence(self, starts: Array, method: Method) -> FitResult:
        """Run the method's pilots at the start and at the end, and not at every step between."""
        coordinates = self.target.coordinates
        pilots = Pilots(model := model_at(coordinates, starts[0]), self.target.series, method)
        if (likely := self._smooth_form(pilots.twisted(0.0), starts.shape[1])) is not None:
            # Compile the likeliest choice while the pilots compile.
            Evaluator(self._smooth_objective(likely, starts[0]))
        first = pilots.method_for(pilots.run(model), hopeful=True)
        result = self.fit(starts, first)
        finding = pilots.run(result.model)
        # Pilots that merely prefer a defence do not undo a fit that is precise.
        sound = result.log_likelihood_error < _HARMLESS and finding.shortfall < _HARMLESS
        if (last := pilots.method_for(finding)) == first or (
            sound and first == pilots.twisted(0.0)
        ):
            return result
        # A twist that missed part of the posterior may have led the search astray.
        options = [eqx.tree_at(lambda c: c.template, coordinates, result.model).start(), starts[0]]
        options = self.driver.own(options)
        objective = self._objective(last, starts[0], "none")
        heights = [self._measure(objective, option, 8).log_likelihood for option in options]
        return self.fit(options[int(not heights[0] >= heights[1])][None], last)

    def _smooth_form(self, method: Method, size: int) -> Method | None:
        smooth = method.continuous_form() if self.optimiser is None or not method.random else None
        if smooth is None or not self.default:
            return smooth
        most = _SEARCH_PARTICLES
        if size > _MANY_PARAMETERS:
            smooth, most = with_option(smooth, "refine", False), _LEAN_PARTICLES
        return with_particles(smooth, min(particle_count(smooth) or 0, most))

    def fit(self, starts: Array, method: Method) -> FitResult:
        smooth = self._smooth_form(method, starts.shape[1])
        # Traced code cannot branch on a measurement without compiling both ways.
        may_switch = self.driver.eager and method.random
        ascent, biased = None, False
        if self._must_iterate(method, starts[0]):
            ascent = self._iterate(method, starts)
            method = ascent.method
        if smooth is not None:
            objective = self._smooth_objective(smooth, starts[0])
            level = self._level_at_start(objective, starts[0])
            if not may_switch or (level is not None and level.spread < _SPREAD_AT_START):
                self._check_start(level, starts)
                if objective.gradient == "fine":
                    ascent = self._climb_finely(objective, starts)
                    if ascent is None:
                        objective = self._differentiated(smooth, starts[0])
                if ascent is None:
                    checked = self._checked(objective, starts[0], smooth=True)
                    # What jumps for a fixed key is no smooth form.
                    biased = may_switch and checked is not objective
                    ascent = None if biased else self._climb(checked, starts, smooth=True)
                if may_switch and ascent is not None:
                    level = ascent.level or self._measure(objective, ascent.position, 8)
                    if not level.spread < _SPREAD_AT_END:
                        starts, ascent = ascent.position[None], None
        if ascent is None:
            objective = self._differentiated(method, starts[0])
            self._check_start(self._level_at_start(objective, starts[0]), starts)
            if biased:
                objective = with_differences(objective)
            ascent = self._climb(self._checked(objective, starts[0], False), starts, smooth=False)

        position, level, target = ascent.position, ascent.level, self.target
        if level is None or (may_switch and not level.error <= LIKELIHOOD_ERROR):
            level = self._measure(self._objective(method, position, "none"), position)
        if is_traced(level) or wants_review(jax.device_get(level.status), "fit"):
            estimate = Estimate(level.log_likelihood, level.status)
            model = model_at(target.coordinates, position)
            level = level._replace(
                status=reviewed(estimate, model, target.series, method, "fit").status
            )
        name = what_ran(ascent.method._label, level.status)
        summit, held, steps = ascent.summit, ascent.held, (ascent.n_steps, ascent.cut_short)
        algorithm = f"{name} by {ascent.search}"
        result = assemble(target.coordinates, position, level, summit, held, *steps, algorithm)
        return dataclasses.replace(result, traces=ascent.traces)

    def _must_iterate(self, method: Method, start: Position) -> bool:
        if self.optimiser is not None or not can_iterate(self.target, method):
            return False
        # The score of every sub-step's counts is consistent, but too noisy to climb on.
        counted = isinstance(self.target.coordinates.template, Compartments)
        return counted or not _has_gradient(self._objective(method, start), start)

    def _iterate(self, method: Method, starts: Array) -> _Ascent:
        objective = self._objective(method, starts[0], "none")
        n_steps = min(self.max_steps, N_ITERATIONS)
        starts = starts[np.arange(max(len(starts), N_STARTS)) % len(starts)]
        ends = iterate(self.driver, objective, starts, n_steps, devices=jax.local_devices())
        position, level, summit, held = ends.best.means[-1], None, None, None
        if self.driver.eager and not np.isfinite(ends.level.log_likelihood):
            level = ends.level
        elif self.survey and len(position) <= MOST_REFINED:
            if self.driver.eager and self.default:
                method = with_enough_particles(method, float(ends.level.spread))
                objective = self._objective(method, position, "none")
            summit, held = refine(self.driver, objective, ends)
            position = summit.position + jnp.where(summit.settled, summit.step, 0)
        return _Ascent(
            position,
            level,
            summit,
            held,
            integer(n_steps),
            method,
            "iterated filtering",
            ends.traces,
        )

    def _objective(self, method: Method, like: Position, gradient: str = "autodiff") -> Objective:
        free: Any = np.full(like.shape, np.nan)
        return Objective(self.target, method, self.key, free, gradient)

    def _differentiated(self, method: Method, start: Position) -> Objective:
        """The objective with the gradient that it has."""
        objective = self._objective(method, start)
        return objective if _has_gradient(objective, start) else with_differences(objective)

    def _smooth_objective(self, method: Method, start: Position) -> Objective:
        """Fine differences need only the likelihood, which compiles in a third of the time."""
        y = self.target.series.y
        short = length_class(len(y)) * (y.size // len(y)) <= _FEW_OBSERVATIONS
        few = len(start) <= (MAX_DIFFERENCES_SIZE if short else _FEW_PARAMETERS)
        if self.driver.eager and self.optimiser is None and few and epsilon() < 1e-10:
            return self._objective(method, start, "fine")
        return self._differentiated(method, start)

    def _level_at_start(self, objective: Objective, start: Position) -> Level | None:
        return self._measure(objective, start, 4) if self.driver.eager else None

    def _climb_finely(self, objective: Objective, starts: Array) -> _Ascent | None:
        """None unless the survey shows that the differences were as good as autodiff."""
        if is_biased(objective, starts[0], True):
            return None
        ascent = dataclasses.replace(self, survey=True)._climb(objective, starts, smooth=True)
        summit: Any = ascent.summit
        # What is too noisy, or was told to stop, would be no better with autodiff.
        excused = summit.level.spread >= _SPREAD_AT_END or ascent.cut_short
        if not (summit.settled or excused):
            return None
        return ascent if self.survey else ascent._replace(summit=None, held=None)

    def _check_start(self, level: Level | None, starts: Array) -> None:
        if level is not None and len(starts) == 1 and not np.isfinite(level.log_likelihood):
            raise ValueError(
                f"The log-likelihood is {level.log_likelihood} at the model's own values, so fit "
                f"cannot start there. {level.status.message}"
            )

    def _measure(self, objective: Objective, position: Position, n_draws: int = 32) -> Level:
        repeats = Repeats.at(self.driver.own(position), n_draws if objective.method.random else 1)
        return self.driver.run(repeats, objective, "likelihood").level()

    def _steadier(self, objective: Objective, position: Position) -> Objective:
        return steadier(objective, position) if self.driver.eager else objective

    def _checked(self, objective: Objective, position: Position, smooth: bool) -> Objective:
        """The objective with differences, if autodiff is seen to be biased."""
        testable = self.driver.eager and objective.gradient == "autodiff"
        if not (testable and is_biased(objective, position, smooth)):
            return objective
        warnings.warn(
            "The gradient of the log-likelihood disagrees with its differences, so fit uses those. "
            "Do not trust jax.grad for this model: look for a log_prob that leaves out part of the "
            "draws, a law that jumps as the state moves, or a rule that alters derivatives.",
            RuntimeWarning,
            stacklevel=4,
        )
        return with_differences(objective)

    def _climb(self, objective: Objective, starts: Array, *, smooth: bool) -> _Ascent:
        max_steps, optimiser, name = integer(self.max_steps), self.optimiser, "your optimiser"
        if optimiser is None and smooth:
            name = "L-BFGS"
        elif optimiser is None:
            optimiser, name = default_optimiser(starts.shape[1], self.max_steps), "averaged Adam"

        def begin(start: Position) -> Any:
            if optimiser is None:
                return Lbfgs.at(start, max_steps, objective.gradient == "fine")
            return Averaging.at(start, max_steps, optimiser)

        if not smooth and self.optimiser is None:
            objective = self._steadier(objective, starts[0])
        search = self.driver.best(begin, starts, objective, name)

        method, position = objective.method, self.driver.own(search.position)
        ascent = _Ascent(position, None, None, None, search.n_steps, method, name)
        ascent = ascent._replace(cut_short=search.cut_short)
        if not self.survey:
            return ascent
        if not smooth:
            objective = self._steadier(objective, position)
        held = at_bounds(self.driver, objective, position, smooth or not method.random)
        objective = dataclasses.replace(
            objective, anchor=namespace(held).where(held, position, np.nan)
        )
        gaps = getattr(search, "gaps", None)
        summit = find_summit(self.driver, objective, position, smooth, ~search.cut_short, gaps)
        position, level = _last_step(self.target, summit) if method.random else summit[:2]
        return ascent._replace(position=position, level=level, summit=summit, held=held)


def _has_gradient(objective: Objective, start: Position) -> bool:
    try:
        eqx.filter_eval_shape(objective, Repeats.at(start, 1).ask())
    except TypeError:
        # An error that is not about the derivative comes up again at the first evaluation.
        return False
    return True


def _last_step(target: Target, summit: Summit) -> tuple[Position, Level]:
    """Take a settled survey's step. It is short enough for the quadratic to give the new level."""
    xp, worth_taking = namespace(summit.position), summit.settled & summit.precise
    position = summit.position + xp.where(worth_taking, summit.step, 0)
    gain = xp.where(worth_taking, (summit.distance**2 - summit.noise**2) / 2, 0)
    if callable(target.prior) or target.prior:
        new, old = (xp.asarray(_log_prior(target, at)) for at in (position, summit.position))
        gain = gain - (new - old)
    return position, summit.level._replace(log_likelihood=summit.level.log_likelihood + gain)


_log_prior = brief_program(Target.log_prior)
