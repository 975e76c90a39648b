"""Failure as a value, so that each run under `jit` and `vmap` has its own."""

import enum
import warnings
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from smcjax.core.trees import is_traced, select


class StatusWarning(RuntimeWarning):
    """A call outside `jit` and `vmap` ended with a status other than OK."""


class Code(enum.IntEnum):
    """Codes below `IMPOSSIBLE` are cautions and leave the numbers as computed."""

    OK = 0
    NOT_CONVERGED = 1
    SEVERAL_MODES = 2
    UNEVEN_WEIGHTS = 3
    IMPOSSIBLE = 10
    INVALID_PARAMETER = 11
    INVALID_DATA = 12
    NOT_A_NUMBER = 13
    GRID_TOO_COARSE = 14
    GRID_TOO_NARROW = 15
    CAP_REACHED = 16
    BOUND_VIOLATED = 17
    NO_MODE = 18


_EXPLANATIONS = {
    Code.OK: "the run ended normally",
    Code.NOT_CONVERGED: "an inner search did not converge. An unbiased method is still unbiased "
    "but may be noisy; an approximation may be far off. Allow more iterations or use Bootstrap",
    Code.SEVERAL_MODES: "the posterior of the state may have several peaks, and this method "
    "follows one. Use Bootstrap, or Grid for a scalar state",
    Code.UNEVEN_WEIGHTS: "a few whole paths hold nearly all the weight, so the estimate is usually "
    "too low and the smoothed variances too small. Use more draws, or Twisted, which resamples",
    Code.IMPOSSIBLE: "the observation has density zero at every state tried, so the "
    "log-likelihood is -inf. Check that row, or use more particles or heavier-tailed noise",
    Code.INVALID_PARAMETER: "a parameter is outside its constraint",
    Code.INVALID_DATA: "an observation, input or time is one the model cannot take",
    Code.NOT_A_NUMBER: "the model gave NaN or an infinite density. Look for a negative scale, an "
    "overflow, or step.previous_observation (NaN after a missing row)",
    Code.GRID_TOO_COARSE: "the grid cannot resolve the densities. Give Grid more points or "
    "tighter bounds, switch float64 on, or use Twisted",
    Code.GRID_TOO_NARROW: "the state reaches the edge of the grid. Give Grid wider bounds",
    Code.CAP_REACHED: "a rejection loop or a random count reached its cap. Raise the cap",
    Code.BOUND_VIOLATED: "a bound that the model declares does not hold. Correct the bound",
    Code.NO_MODE: "the search found no strict maximum of the states' posterior. Allow more "
    "iterations, or use Bootstrap, whose status tells if the model or the data are at fault",
}


class Status(eqx.Module):
    """How a run ended: a `Status.Code`, and the first step it concerns (-1 for none)."""

    code: Int[Array, "..."]
    step: Int[Array, "..."]

    Code: ClassVar = Code

    @staticmethod
    def success() -> "Status":
        return Status.when(False, Code.OK)

    @staticmethod
    def when(condition: ArrayLike, code: ArrayLike, step: ArrayLike = -1) -> "Status":
        """`code` at `step` if the condition holds, otherwise OK."""
        return Status(
            jnp.where(condition, jnp.asarray(code, jnp.int32), 0),
            jnp.where(condition, jnp.asarray(step, jnp.int32), -1),
        )

    @staticmethod
    def first(condition: Bool[Array, " time"], code: int) -> "Status":
        """`code` at the first step where the condition holds."""
        return Status.when(condition.any(), code, jnp.argmax(condition))

    @staticmethod
    def of_increments(increments: Float[Array, " time"]) -> "Status":
        """The status that the terms of a log-likelihood imply."""
        impossible = Status.first(increments == -jnp.inf, Code.IMPOSSIBLE)
        return impossible.merge(Status.first(~(increments < jnp.inf), Code.NOT_A_NUMBER))

    def merge(self, other: "Status") -> "Status":
        """A failure before a caution, an earlier failure before a later one, else this one."""
        earlier_failure = other.failed & (~self.failed | (other.step < self.step))
        return select(self.ok | earlier_failure, other, self)

    def settle(self, log_likelihood: Float[Array, ""]) -> Float[Array, ""]:
        """The log-likelihood to report: after a failure, never an ordinary number."""
        rejected = (self.code == Code.IMPOSSIBLE) | (self.code == Code.INVALID_PARAMETER)
        return jnp.where(rejected, -jnp.inf, jnp.where(self.failed, jnp.nan, log_likelihood))

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.code == Code.OK

    @property
    def failed(self) -> Bool[Array, "..."]:
        return self.code >= Code.IMPOSSIBLE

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
        return f"{code.name}{where}: {_EXPLANATIONS[code]}."

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.message


def warn_of(status: Status) -> None:
    """Outside `jit` and `vmap`, warn of anything but OK, at the line that called the verb."""
    if not is_traced(status) and np.any(status.code):
        warnings.warn(status.message, StatusWarning, stacklevel=4)
