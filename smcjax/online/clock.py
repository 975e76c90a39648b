"""Where a stream stands in time, so that each piece gets the steps it would have in the whole.

float32 cannot tell timestamps apart. So an instant is held as three floats that sum to it exactly,
and only differences of instants are rounded.
"""

import datetime
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.model import Step
from smcjax.core.trees import is_traced

Instant = Float[Array | np.ndarray, "3"]
_NO_TIMES, _NUMBERS, _DATES = range(3)
_KINDS = ("no times", "numbers as times", "dates as times")
_MICROSECONDS_A_DAY = 86_400e6


def as_instant(value: Any) -> Any:
    """Split a time into three floats of the working precision that sum to it."""
    if is_traced(value):
        head = value.astype(float)
        return jnp.stack([head, (value - head.astype(value.dtype)).astype(float), 0])
    parts, rest = np.zeros(3, jnp.result_type(float)), float(value)
    for place in range(3):
        parts[place] = rest
        rest -= float(parts[place])
    return parts


def elapsed(earlier: Any, later: Any) -> Any:
    """The time between two instants, which is rounded only after they are subtracted."""
    gaps = later - earlier
    return (gaps[0] + gaps[1]) + gaps[2]


def microseconds(date: object) -> float | None:
    """A date as a count since 1970; None for anything else."""
    if hasattr(date, "to_timestamp"):
        date = date.to_timestamp()
    if isinstance(date, datetime.datetime) and date.tzinfo is not None:
        date = date.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(date, datetime.date | np.datetime64):
        return float(np.array(date, "datetime64[us]").astype(np.int64))
    if isinstance(date, datetime.timedelta):
        return date / datetime.timedelta(microseconds=1)
    if isinstance(date, np.timedelta64):
        return float(date / np.timedelta64(1, "us"))
    return None


class Span(eqx.Module):
    """The first and last of a piece's `times`, as the caller gave them."""

    kind: int = eqx.field(static=True)
    first: Instant
    last: Instant

    @staticmethod
    def of(times: Any) -> "Span":
        """`times` is None, or has passed `read_times`."""
        if times is None:
            return Span(_NO_TIMES, as_instant(0), as_instant(0))
        times = jnp.asarray(times) if is_traced(times) else np.asarray(times)
        if microseconds(times[0]) is None:
            return Span(_NUMBERS, as_instant(times[0]), as_instant(times[-1]))
        return Span(_DATES, *(as_instant(microseconds(times[row])) for row in (0, -1)))


class Clock(NamedTuple):
    """How many steps have passed, what kind of `times` they had, and the first and last time."""

    n_steps: Int[Array, ""]
    kind: Int[Array, ""]
    first: Instant
    last: Instant

    @staticmethod
    def zero() -> "Clock":
        # NumPy arrays stay concrete under `jit`, so a fresh stream is known to be one.
        return Clock.after(0, Span.of(None))

    @staticmethod
    def after(n_steps: int, span: Span) -> "Clock":
        counts: Any = np.array([n_steps, span.kind], jnp.result_type(int))
        return Clock(counts[0], counts[1], span.first, span.last)

    def check(self, span: Span, allow_ties: bool, name: str = "times") -> None:
        """Raise if concrete times cannot follow the earlier ones."""
        if is_traced((self, span)) or int(self.n_steps) == 0:
            return
        if int(self.kind) != span.kind:
            raise ValueError(
                f"The earlier rows had {_KINDS[int(self.kind)]} and these have {_KINDS[span.kind]}."
                f" Give `{name}` in the same way throughout."
            )
        gap = elapsed(np.asarray(self.last), np.asarray(span.first))
        if span.kind != _NO_TIMES and (gap < 0 or (gap == 0 and not allow_ties)):
            raise ValueError(
                f"`{name}` at row 0 is not after the last of the earlier rows. Give new rows only."
            )

    def accepts(self, span: Span) -> Bool[Array, ""]:
        return (self.n_steps == 0) | (self.kind == span.kind)

    def advance(self, steps: Step, span: Span) -> tuple[Step, "Clock"]:
        """Move steps that count from zero to their place in the stream."""
        fresh, index = self.n_steps == 0, self.n_steps + steps.index
        first = jnp.where(fresh, span.first, self.first)
        time, gap = steps.time, elapsed(self.last, span.first)
        if span.kind == _NO_TIMES:
            time, gap = index.astype(float), 1.0
        elif span.kind == _DATES:
            time = time + elapsed(first, span.first) / _MICROSECONDS_A_DAY
            gap = gap / _MICROSECONDS_A_DAY
        dt = steps.dt.at[0].set(jnp.where(fresh, 0, gap))
        moved = Step(index, time, dt, steps.inputs, steps.previous_observation)
        kind = jnp.full_like(self.kind, span.kind)
        return moved, Clock(index[-1] + 1, kind, first, span.last)
