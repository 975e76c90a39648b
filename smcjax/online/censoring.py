"""Predictive draws for NumPyro's censored laws, whose `sample` gives the value before censoring.

Such a law holds a flag for each row, and no limit. The data show the limit where the flag is set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.core.model import Model, Step
from smcjax.core.notes import Note
from smcjax.core.status import Code, Status
from smcjax.laws.properties import censoring
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state


class Limits(NamedTuple):
    """Where the data were censored, in the sign that makes each limit an upper one.

    Attributes:
        common: for each entry, the limit that all its rows share; infinite if there is none.
        status: a caution if an entry is censored at several limits.
    """

    side: int
    common: Float[Array, "..."]
    status: Status

    @staticmethod
    def of(model: Model, data: Data) -> "Limits | None":
        """None unless the observation's law is a censored one."""
        if (found := _censoring(model, data[0].step)) is None:
            return None
        flags = jax.vmap(lambda row: _flags(model, row))(data[:])
        values = found[0] * data.y
        least = jnp.where(flags, values, jnp.inf).min(axis=0)
        beyond = data.observed & (values > least[None])
        rows = beyond.reshape(len(data), -1).any(axis=1)
        status = Status.first(rows, Code.INVALID_LAW).noting(rows.any(), Note.LIMIT_UNKNOWN)
        return Limits(found[0], jnp.where(beyond.any(axis=0), jnp.inf, least), status)

    def clip(self, drawn: Float[Array, "n ..."], model: Model, row: Data) -> Float[Array, "n ..."]:
        """The draws for a row, as they would have been recorded."""
        limit = jnp.where(_flags(model, row), self.side * row.y, self.common)
        return self.side * jnp.minimum(self.side * drawn, limit[None])


def check_uncensored(model: Model, step: Step) -> Status:
    """A caution for draws that have no data to take a limit from."""
    return Status.when(
        _censoring(model, step) is not None, Code.INVALID_LAW, -1, Note.LIMIT_UNKNOWN
    )


def _censoring(model: Model, step: Step) -> tuple[int, Bool[Array, "..."]] | None:
    return censoring(model.observation(example_state(model, step), step))


def _flags(model: Model, row: Data) -> Bool[Array, "..."]:
    found = _censoring(model, row.step)
    assert found is not None
    return found[1] & row.observed
