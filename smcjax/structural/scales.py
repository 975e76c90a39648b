"""Standard deviations that may be left out, or be 0 for good."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from smcjax.core.parameters import parameter
from smcjax.core.trees import is_traced


class Zero(eqx.Module):
    """A standard deviation of 0. It holds no array, so nothing estimates it."""

    def __float__(self) -> float:
        return 0.0

    def __eq__(self, other: object) -> Any:
        return isinstance(other, Zero) or other == 0

    def __hash__(self) -> int:
        return hash(0)

    def __repr__(self) -> str:
        return "0.0"


Deviation = Float[Array, "..."] | Zero | None


def deviation(default: float | None = None, *, guess: float | None = None) -> Any:
    """A field for a standard deviation. Left out, it is `guess` times the signal's change."""
    declared = parameter(constraints.nonnegative)

    def convert(value: Any) -> Deviation:
        given = not (value is None or isinstance(value, Zero) or is_traced(value))
        return Zero() if given and not np.any(value) else declared.metadata["converter"](value)

    metadata = {name: entry for name, entry in declared.metadata.items() if name != "converter"}
    return eqx.field(default=default, converter=convert, metadata=metadata | {"guess": guess})


def value_of(sd: Deviation) -> Array | float | None:
    """The standard deviation as a number, also where it is a `Zero`."""
    return 0.0 if isinstance(sd, Zero) else sd


class Part(eqx.Module):
    """A component or a family."""

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of `inputs` that it reads."""
        return ()

    def guesses(self, change: Array, columns: Mapping[str, Array]) -> dict[str, Array]:
        """A start for each parameter. `change` is the signal's typical change from row to row."""
        shares = {field.name: field.metadata.get("guess") for field in dataclasses.fields(self)}
        return {name: share * change for name, share in shares.items() if share}

    def started(self, change: Array, columns: Mapping[str, Array]) -> Self:
        """With a start for each parameter that was left out."""
        found = {n: v for n, v in self.guesses(change, columns).items() if getattr(self, n) is None}
        if not found:
            return self
        return eqx.tree_at(
            lambda part: [getattr(part, name) for name in found],
            self,
            list(found.values()),
            is_leaf=lambda x: x is None,
        )
