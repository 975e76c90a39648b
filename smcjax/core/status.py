"""Failure as a value, so that each run under `jit` and `vmap` has its own."""

import dataclasses
import enum
import sys
import warnings
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from smcjax.core.notes import label_after, words_of
from smcjax.core.trees import Numeric, is_traced, namespace, select


class StatusWarning(RuntimeWarning):
    """A warning that a call outside `jit` and `vmap` ended with a status other than OK.

    Its message gives the cause and a cure. To make such calls raise, use
    `warnings.simplefilter("error", smcjax.StatusWarning)`.
    """


class DataWarning(StatusWarning):
    """A warning that the data, their labels or their times are probably not what was meant.

    The call still runs. One cause is a long gap in `times` for a model that ignores time.
    """


def warn_of_data(message: str) -> None:
    """Warn of data that are probably not what was meant."""
    warn_caller(message, DataWarning)


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the library the cause was found."""
    libraries = ("smcjax.", "jax.", "equinox.", "contextlib")
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(libraries):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Code(enum.IntEnum):
    """`DIVERGED` and the codes below `IMPOSSIBLE` are cautions: the numbers are as computed."""

    OK = 0
    NOT_CONVERGED = 1
    SEVERAL_MODES = 2
    UNEVEN_WEIGHTS = 3
    WEIGHTS_COLLAPSED = 4
    INVALID_LAW = 5
    DENSITY_MISMATCH = 6
    PRECISION_LOST = 7
    STILL_DIFFUSE = 8
    BIASED = 9
    IMPOSSIBLE = 10
    INVALID_PARAMETER = 11
    INVALID_DATA = 12
    NOT_A_NUMBER = 13
    GRID_TOO_COARSE = 14
    GRID_TOO_NARROW = 15
    CAP_REACHED = 16
    BOUND_VIOLATED = 17
    NO_MODE = 18
    STATE_NOT_LISTED = 19
    DIVERGED = 20


# These name no other method. Which ones would serve depends on the model; see `Status._advising`.
_EXPLANATIONS = {
    Code.OK: "the run ended normally",
    Code.NOT_CONVERGED: "an inner search did not converge. An unbiased method is still unbiased "
    "but may be noisy; an approximation may be far off. Allow more iterations",
    Code.SEVERAL_MODES: "the posterior of the state may have several peaks, and this method "
    "follows one",
    Code.UNEVEN_WEIGHTS: "a few whole paths hold nearly all the weight, so the estimate is usually "
    "too low and the smoothed variances too small. Use more draws",
    Code.WEIGHTS_COLLAPSED: "the weights collapsed onto a few particles, so the log-likelihood may "
    "be far too low and the states wrong. Look at that row for an outlier or, at step 0, for a "
    "vague initial law. Use more particles",
    Code.INVALID_LAW: "a law has an invalid argument, so the numbers may mean "
    "nothing. Correct the model",
    Code.DENSITY_MISMATCH: "the transition's log_prob does not describe its draws: it may be a "
    "stub, or leave out part of the state. A particle smoother followed ancestors instead, which "
    "is right but noisy at early steps; any other result is wrong. Give log_prob the whole "
    'density, or use a method that needs none, with smoother="genealogy"',
    Code.PRECISION_LOST: "a very wide initial law has left too few digits for the smoothed "
    "variances of early steps. Use smcjax.Diffuse as the initial law, or switch float64 on",
    Code.STILL_DIFFUSE: "the data do not determine a part of the diffuse start, so its variance is "
    "infinite and its mean arbitrary. Look for too few rows, a covariate that is constant or a "
    "combination of others, or two components that overlap",
    Code.BIASED: "the method's approximation has built up an error of 0.1 or more in the "
    "log-likelihood, which more draws will not remove; `filter` gives its likely size in "
    'details["approximation_error"]. predictive="mixture" has no such error',
    Code.IMPOSSIBLE: "the observation has density zero at every state tried, so the "
    "log-likelihood is -inf. Check that row, or use more particles or heavier-tailed noise",
    Code.INVALID_PARAMETER: "a parameter is outside its constraint",
    Code.INVALID_DATA: "an observation, input or time is one the model cannot take",
    Code.NOT_A_NUMBER: "the model gave NaN or an infinite density. Look for a negative scale or "
    "rate, a chance above 1, an overflow, or step.previous_observation (NaN after a missing row)",
    Code.GRID_TOO_COARSE: "the grid cannot resolve the densities. Give Grid more points or "
    "tighter bounds, or switch float64 on",
    Code.GRID_TOO_NARROW: "the state reaches the edge of the grid. Give Grid wider bounds",
    Code.CAP_REACHED: "a rejection loop or a random count reached its cap. Raise the cap",
    Code.BOUND_VIOLATED: "a bound that the model declares does not hold. Correct the bound",
    Code.NO_MODE: "the search found no strict maximum of the states' posterior. Allow more "
    "iterations. A particle filter's status tells if the model or the data are at fault",
    Code.STATE_NOT_LISTED: "the model reaches a state that FiniteState does not list. List it in "
    "`states`",
    Code.DIVERGED: "the data stay further from their predictions than the filter's spread allows, "
    "so it has lost the state or the model does not fit them. The means may be far off and the "
    "variances too small. Check the model's noise, or raise `n_particles` or `inflation`",
}
# By the id of each living status that has any.
_ADVICE: dict[int, str] = {}


def is_collapse(code: Any) -> Any:
    """Whether the code says that a few particles or paths hold nearly all the weight."""
    return (code == Code.WEIGHTS_COLLAPSED) | (code == Code.UNEVEN_WEIGHTS)


def is_faulty_law(code: Any) -> Any:
    """Whether the code blames one of the model's laws, and not the method or the data."""
    return (code == Code.INVALID_LAW) | (code == Code.DENSITY_MISMATCH)


def what_ran(label: str, status: "Status") -> str:
    """A method's label, with the choices that it made in these runs."""
    if is_traced(status):
        return label
    labels = (label_after(note, label) for note in np.unique(status._note).tolist())
    return " or ".join(dict.fromkeys(labels))


class Status(eqx.Module):
    """How a run ended: a `Status.Code`, and the first step that it concerns.

    Code under `jit` and `vmap` cannot raise for a value, so each result carries a status. Print it
    to read the cause and a cure. A code is OK, a caution or a failure. A caution leaves the numbers
    as they were computed, and a failure makes the log-likelihood -inf or NaN.

    Attributes:
        code: the value of a `Status.Code`, as an integer array. It is a scalar for one run, and has
            an entry for each run of a batch.
        step: the first row that the code concerns, or -1 for none, shaped like `code`.
    """

    code: Int[Array, "..."]
    step: Int[Array, "..."]
    # A `Note` to add to the message, or 0.
    _note: Int[Array, "..."] = eqx.field(metadata={"described": False})
    # The step that calls for a cross-check, or -1.
    _doubt: Int[Array, "..."] = eqx.field(metadata={"described": False})

    Code: ClassVar = Code

    def __init__(self, code: Any, step: Any, _note: Any = None, _doubt: Any = None) -> None:
        self.code, self.step = code, step
        self._note = jnp.zeros_like(code) if _note is None else _note
        self._doubt = jnp.full_like(code, -1) if _doubt is None else _doubt

    @staticmethod
    def success() -> "Status":
        return Status(*np.array([Code.OK, -1, 0, -1], np.int32))

    @staticmethod
    def when(
        condition: ArrayLike, code: ArrayLike, step: ArrayLike = -1, note: ArrayLike = 0
    ) -> "Status":
        """`code` at `step` if the condition holds, otherwise OK."""
        return Status(
            jnp.where(condition, jnp.asarray(code, jnp.int32), 0),
            jnp.where(condition, jnp.asarray(step, jnp.int32), -1),
            jnp.where(condition, jnp.asarray(note, jnp.int32), 0),
        )

    @staticmethod
    def first(
        condition: Bool[Array, " time"], code: int, index: Int[Array, " time"] | None = None
    ) -> "Status":
        """`code` at the first step where the condition holds. `index` numbers the steps."""
        # No look-up by `argmax`: XLA can take minutes to compile a chain of those.
        index, never = jnp.arange(len(condition)) if index is None else index, 2**31 - 1
        step = jnp.where(condition, index.astype(jnp.int32), never).min()
        return Status.when(step < never, code, step)

    @staticmethod
    def of_increments(increments: Float[Array, " time"]) -> "Status":
        """The status that the terms of a log-likelihood imply."""
        impossible = Status.first(increments == -jnp.inf, Code.IMPOSSIBLE)
        return impossible.merge(Status.first(~(increments < jnp.inf), Code.NOT_A_NUMBER))

    def merge(self, other: "Status") -> "Status":
        """A failure before a caution, an earlier failure before a later one, else this one.

        A request for a cross-check is kept, and so is the note of a status that is OK.
        """
        earlier_failure = other.failed & (~self.failed | (other.step < self.step))
        chosen, rest = select(self.ok | earlier_failure, (other, self), (self, other))
        xp = namespace(chosen)
        note = xp.where(rest.ok & (chosen._note == 0), rest._note, chosen._note)
        return Status(chosen.code, chosen.step, note, xp.maximum(self._doubt, other._doubt))

    def renumbered(self, number: Callable[[Array], Array]) -> "Status":
        """The same status, with its steps counted in another way."""
        step = jnp.where(self.ok, -1, number(self.step))
        doubt = jnp.where(self._doubt < 0, -1, number(self._doubt))
        return Status(self.code, step.astype(jnp.int32), self._note, doubt.astype(jnp.int32))

    def noting(self, condition: ArrayLike, note: ArrayLike) -> "Status":
        note = jnp.where(condition, jnp.asarray(note, jnp.int32), self._note)
        return Status(self.code, self.step, note, self._doubt)

    def doubting(self, condition: ArrayLike, step: ArrayLike = 0) -> "Status":
        """The status, asking for a cross-check at `step` if the condition holds."""
        xp = namespace((self, condition, step))
        doubt = xp.where(condition, xp.asarray(step, np.int32), self._doubt)
        return Status(self.code, self.step, self._note, doubt)

    def after_audit(self, audit: "Status") -> "Status":
        """With the checks of the laws. A fault comes before the cautions that it may cause."""
        first = audit.merge(self).noting(audit._note != 0, audit._note)
        return select(is_faulty_law(audit.code), first, self.merge(audit))

    @property
    def in_doubt(self) -> Bool[Numeric, "..."]:
        """Whether each run is OK, but asks for a cross-check."""
        return self.ok & (self._doubt >= 0)

    def settle(self, log_likelihood: Float[Array, "..."]) -> Float[Array, "..."]:
        """The log-likelihood to report: after a failure, never an ordinary number."""
        rejected = (self.code == Code.IMPOSSIBLE) | (self.code == Code.INVALID_PARAMETER)
        return jnp.where(rejected, -jnp.inf, jnp.where(self.failed, jnp.nan, log_likelihood))

    @property
    def ok(self) -> Bool[Numeric, "..."]:
        """Whether each run ended with neither a caution nor a failure."""
        return self.code == Code.OK

    @property
    def failed(self) -> Bool[Numeric, "..."]:
        """Whether each run failed, so that its numbers cannot be used. A caution is no failure."""
        return (self.code >= Code.IMPOSSIBLE) & (self.code != Code.DIVERGED)

    @property
    def name(self) -> str | list:
        """The code's name; a nested list of names for a batch of runs."""
        return np.vectorize(lambda code: Code(code).name, otypes=[object])(self.code).tolist()

    @property
    def message(self) -> str:
        """The cause and the cure, in words. For a batch, those of the first run that is not OK."""
        codes, steps = np.ravel(self.code), np.ravel(self.step)
        run = int(np.argmax(codes != Code.OK))
        code = Code(codes[run])
        where = f" at step {steps[run]}" if steps[run] >= 0 else ""
        if codes.size > 1 and code != Code.OK:
            where += f" of run {run} ({np.count_nonzero(codes)} of {codes.size} runs are not OK)"
        detail = words_of(int(np.ravel(self._note)[run]))
        parts = f"{code.name}{where}: {_EXPLANATIONS[code]}.", detail, _ADVICE.get(id(self))
        return " ".join(filter(None, parts))

    def _advising(self, advice: str) -> "Status":
        """This status, with a last sentence for its message.

        The sentence is no part of the pytree, so statuses of any calls still stack and are stored.
        """
        advised = dataclasses.replace(self)
        _ADVICE[id(advised)] = advice
        weakref.finalize(advised, _ADVICE.pop, id(advised))
        return advised

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.message


def warn_of(status: Status) -> None:
    """Outside `jit` and `vmap`, warn of anything but OK."""
    if not is_traced(status) and np.asarray(status.code).any():
        warn_caller(status.message, StatusWarning)


@runtime_checkable
class HasStatus(Protocol):
    """A result that tells how its run ended."""

    @property
    def status(self) -> Status: ...
