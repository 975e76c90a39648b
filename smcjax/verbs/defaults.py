"""What `method=None` means."""

import math
from collections.abc import Callable
from typing import NamedTuple

from smcjax.analysis.concavity import has_concave_observation
from smcjax.analysis.conditional import DrawnPart, has_affine_moves, split_state
from smcjax.analysis.diffuse import n_diffuse
from smcjax.analysis.finite import finite_parts
from smcjax.analysis.reparameterisation import has_unknown_shape, in_linear_form, reparameterised
from smcjax.analysis.structure import structure
from smcjax.analysis.switching import as_switching
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.ensemble.method import EnsembleKalman
from smcjax.ensemble.scope import is_best_filter, state_size
from smcjax.gaussian.linear.method import Kalman
from smcjax.grid.finite import FiniteState
from smcjax.laws.rows import Data
from smcjax.laws.shapes import is_simulated
from smcjax.marginal.method import Marginalised
from smcjax.particle.auxiliary import Auxiliary
from smcjax.particle.bootstrap import Bootstrap
from smcjax.particle.rao_blackwell import RaoBlackwellised
from smcjax.runtime.storage.identity import difference
from smcjax.twisting.guided import LaplaceGuided
from smcjax.twisting.twisted import Twisted

_EARLIER_DEFAULTS = (
    Bootstrap(),
    Auxiliary(adaption="full"),
    Twisted(cautious=True),
    Twisted(defensive="auto"),
    Twisted(),
    LaplaceGuided(),
)

_MOST_STATES = 512
_MOST_UNLOCALISED = 128
_WORTH_SUMMING, _FEWEST_PARTICLES = 4, 128
# By the multiplications of one Kalman filter in a row.
_PARTICLES_BY_WORK = ((5_000, 1024), (50_000, 256), (math.inf, _FEWEST_PARTICLES))
_LARGE = (
    "the state is large and not known to be linear, so particles would lose it. Its results are an "
    "approximation"
)
_LOG_CONCAVE = (
    "the states are linear Gaussian, or a transform of such, and the observation density is "
    "log-concave, so the posterior has one mode"
)
_BY_PILOTS = (
    "the state is real and its laws are smooth, but the posterior may have several modes, so pilot "
    "runs decide how many particles ignore the twist"
)
_DIFFUSE_STREAM = (
    "A stream can have a diffuse start only in a linear Gaussian model, or part of one. Call "
    "`filter` or `forecast` on all the rows so far, or give the model a proper start, as "
    "Structural(initial_sd=...)."
)
_NOTHING_KNOWN = (
    "no more precise method is known to be safe. Those need a state with few values, or real "
    "states whose laws are NumPyro's, are not mixtures, and have a density on a fixed support. A "
    "Joint may add a small discrete part that is drawn afresh at each step, or that leaves the "
    "rest linear Gaussian"
)


class Choice(NamedTuple):
    """A default method, and the reason for it in the words that `explain` gives."""

    method: Method
    reason: str


def own_default(model: Model, verb: str) -> Choice | None:
    """The method that the model names, if it names one that can serve the verb."""
    own = model.default_method(verb)
    if own is None or (verb == "update" and not own._streams):
        return None
    return Choice(own, f"{type(model).__name__} names it as its default")


def choose_method(model: Model, data: Data, verb: str) -> Choice:
    """The most precise method that cannot be much worse than the bootstrap filter."""
    if own := own_default(model, verb):
        return own
    step = data[0].step
    # A bare likelihood could not say that it is an approximation.
    if verb in ("filter", "smooth", "update") and is_best_filter(model, data):
        cheap = state_size(model, data) <= _MOST_UNLOCALISED
        return Choice(EnsembleKalman(1024) if cheap else EnsembleKalman(), _LARGE)
    if is_simulated(model, step):
        return Choice(Bootstrap(), "a law of the states can only be simulated")
    if in_linear_form(model, data):
        return Choice(Kalman(), "the model is linear Gaussian, or a transform of one")
    if marginalised := _marginalised(model, data, verb):
        return marginalised
    if n_diffuse(model, step):
        if verb == "update":
            raise ValueError(_DIFFUSE_STREAM)
        return Choice(Twisted(), "the start is diffuse, so particles must be guided by the data")
    if (finite := finite_parts(model, step)).whole and finite.size <= _MOST_STATES:
        return Choice(FiniteState(), f"the state has {finite.size} values")
    if as_switching(model, data):
        return Choice(RaoBlackwellised(), "the model is linear Gaussian, given its discrete parts")
    if (smooth := reparameterised(model, data)) is None or has_unknown_shape(smooth, step):
        return Choice(Bootstrap(), _NOTHING_KNOWN)

    form = structure(smooth, data)
    # A twist looks ahead, and a stream may come one row at a time.
    if verb == "update":
        return Choice(
            one_row_at_a_time(model, data), "the state is real, and no later row is known"
        )
    if form.gaussian_states and model.unimodal:
        return Choice(Twisted(cautious=True), "the model promises a posterior with one mode")
    if form.linear_states and has_concave_observation(smooth, step):
        return Choice(Twisted(cautious=True), _LOG_CONCAVE)
    return Choice(Twisted(defensive="auto"), _BY_PILOTS)


def _marginalised(model: Model, data: Data, verb: str) -> Choice | None:
    """Where a Kalman filter for each particle gains more than it costs."""
    step = data[0].step
    if state_size(model, data) == 1 or (split := split_state(model, data)) is None:
        return None
    if as_switching(model, data) and not n_diffuse(model, step):
        return None
    d, m = split.n_linear, split.n_drawn
    if m and has_unknown_shape(DrawnPart(split), step):
        return None
    # Drawn entries in a mean may have several modes, which only `Twisted` looks for.
    if split.moves_means and (d < _WORTH_SUMMING or not has_affine_moves(split, data)):
        return None
    # A structural model's few outliers hardly upset a twist, which costs a tenth as much.
    if n_diffuse(model, step) and d > _WORTH_SUMMING and data.y[0].size == 1:
        twists = verb not in ("filter", "update") and structure(split.model, data).linear_states
        if twists and not m:
            return None
    work = d**2 * (data.y[0].size + _WORTH_SUMMING)
    n = next(n for most, n in _PARTICLES_BY_WORK if work <= most)
    # A fit averages over many runs.
    n = max(n // 8, _FEWEST_PARTICLES) if verb == "fit" and d > 2 else n
    given = f"the other {m}" if m else "the scales or components of its noise"
    return Choice(Marginalised(n), f"{d} of the state's entries are linear Gaussian given {given}")


def one_row_at_a_time(model: Model, data: Data) -> Method:
    """The best method that does not look ahead, for a model that can be twisted."""
    form = structure(model, data)
    conjugate = form.gaussian_states and form.observation.linear_gaussian
    return Auxiliary(adaption="full") if conjugate else LaplaceGuided()


def earlier_default(
    stored: object, current: Method, adjust: Callable[[Method], Method]
) -> Method | None:
    """The default of an earlier release that a file's description of its method names, if any.

    A call without a method then goes on as it began. `adjust` sets a default's options as the
    call would.
    """
    if stored is None or difference(stored, current, "method") is None:
        return None
    methods = [adjust(current._around(method)) for method in _EARLIER_DEFAULTS]
    return next((m for m in methods if difference(stored, m, "method") is None), None)
