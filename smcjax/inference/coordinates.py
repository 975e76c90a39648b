"""The unconstrained scale on which fits and chains move."""

import functools
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from smcjax.core.model import Model
from smcjax.core.parameters import parameters, with_values
from smcjax.core.trees import is_traced, namespace
from smcjax.distributions.stable import Balanced, stable
from smcjax.inference.arrays import Position
from smcjax.laws.wrappers import entry_constraint
from smcjax.runtime.compile.programs import brief_program

Range = tuple[ArrayLike | None, ArrayLike | None]
_EDGE = 8.0


class Coordinates(eqx.Module):
    """A model's free parameters as one unconstrained vector.

    Attributes:
        ranges: by name, a lower and an upper bound that replace the constraint; None for no bound.
    """

    template: Model
    names: tuple[str, ...] = eqx.field(static=True)
    ranges: dict[str, Range]

    def __init__(self, model: Model, fixed: Collection[str] = ()) -> None:
        fixed = (fixed,) if isinstance(fixed, str) else fixed
        known = list(parameters(model))

        def covers(label: str, name: str) -> bool:
            return name == label or name.startswith(label + ".")

        for label in fixed:
            if not any(covers(label, name) for name in known):
                raise ValueError(f"`fixed` names {label!r}, but the parameters are {known}.")
        self.template, self.ranges = model, {}
        self.names = tuple(n for n in known if not any(covers(label, n) for label in fixed))
        if not self.names:
            raise ValueError(
                f"{type(model).__name__} has no free parameter. Declare fields with "
                "smcjax.parameter(), or name fewer in `fixed`."
            )

    def within(self, supports: Mapping[str, constraints.Constraint | None]) -> "Coordinates":
        """Narrowed to the supports that are ranges, at whose edges a search would stall."""
        found, ranges = parameters(self.template), {}
        for name, support in supports.items():
            own, given = _as_range(found[name].constraint), _as_range(entry_constraint(support))
            if own and given and (both := _intersection(own, given)) is not None:
                ranges[name] = both
        return eqx.tree_at(lambda c: c.ranges, self, ranges) if ranges else self

    def start(self) -> Position:
        """The template's own position."""
        return ravel_pytree(self._unconstrained())[0]

    def values(self, position: Position) -> dict[str, PyTree]:
        """The free parameters at `position`, by name."""
        parts = self._split(position)
        with _broadcasting():
            return {name: jax.tree.map(to, parts[name]) for name, to in self._transforms().items()}

    def model(self, position: Position) -> Model:
        return with_values(self.template, self.values(position))

    def log_jacobian(self, position: Position) -> Float[Array, ""]:
        parts, total = self._split(position), jnp.zeros(())
        for name, to in self._transforms().items():
            for leaf in jax.tree.leaves(parts[name]):
                with _broadcasting():
                    total += jnp.sum(to.log_abs_det_jacobian(leaf, to(leaf)))
        return total

    def flat_values(self, position: Position) -> Float[Array, " entry"]:
        return ravel_pytree(self.values(position))[0]

    def bounded(self) -> Bool[Array, "size 2"]:
        """Whether the values tend to a limit as each coordinate falls, and as it rises."""
        size = len(self.start())

        def settles(direction: Array) -> Array:
            values = jax.vmap(self.flat_values)(jnp.outer(jnp.array([0.0, 10, 20]), direction))
            near, far = jnp.abs(jnp.diff(values, axis=0)).max(axis=1)
            return far < 0.01 * near

        return jax.vmap(jax.vmap(settles))(jnp.stack([-jnp.eye(size), jnp.eye(size)], axis=1))

    def are_shares(self) -> Bool[Array, " entry"]:
        """Which of the flat values belong to a simplex."""
        found = parameters(self.template)

        def marked(name: str) -> PyTree:
            simplex = found[name].constraint is constraints.simplex
            return jax.tree.map(lambda leaf: jnp.full(leaf.shape, simplex), found[name].value)

        return ravel_pytree({name: marked(name) for name in self.names})[0]

    def by_name(self, values: Mapping[str, float | bool]) -> Array:
        """For each coordinate, the value that its parameter has in `values`."""
        parts = self._unconstrained()
        filled = {
            n: jax.tree.map(lambda leaf, n=n: jnp.full(leaf.shape, values[n]), parts[n])
            for n in parts
        }
        return ravel_pytree(filled)[0]

    def scales(self, position: Position) -> Position:
        """How far a long step goes: 1 on a logarithmic scale, and a real number's own size."""
        return jnp.where(self.bounded().any(axis=1), 1, jnp.maximum(jnp.abs(position), 1))

    def _transforms(self) -> dict[str, Transform]:
        found = parameters(self.template)
        own = {name: _bijection(found[name].constraint, found[name].value) for name in self.names}
        return own | {name: _bijection(_as_constraint(*ends)) for name, ends in self.ranges.items()}

    def _unconstrained(self) -> dict[str, PyTree]:
        found = parameters(self.template)
        with _broadcasting():
            parts = {
                name: jax.tree.map(to.inv, found[name].value)
                for name, to in self._transforms().items()
            }
        # A prior may allow a value on the very edge of its range.
        inside = functools.partial(jnp.nan_to_num, nan=-_EDGE, posinf=_EDGE, neginf=-_EDGE)
        return parts | {name: jax.tree.map(inside, parts[name]) for name in self.ranges}

    def _split(self, position: Position) -> dict[str, PyTree]:
        return ravel_pytree(self._unconstrained())[1](position)


# For eager calls, where each operation would otherwise be compiled alone.
model_at, bounded_sides = brief_program(Coordinates.model), brief_program(Coordinates.bounded)
start_of = brief_program(Coordinates.start)


def _broadcasting() -> AbstractContextManager[object]:
    """NumPyro's transform of a simplex needs it for the rows of a matrix."""
    return jax.numpy_rank_promotion("allow")


def _bijection(constraint: constraints.Constraint, start: PyTree = None) -> Transform:
    if constraint is stable and eqx.is_array(start):
        return Balanced(start)
    # A search stays in the interior, where the two constraints agree.
    semidefinite = isinstance(constraint, type(constraints.positive_semidefinite))
    return biject_to(constraints.positive_definite if semidefinite else constraint)


def _as_range(constraint: constraints.Constraint | None) -> Range | None:
    """None for a constraint that is no range of real numbers."""
    ends = getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)
    if constraint is constraints.real:
        return ends
    return None if all(end is None for end in ends) or constraint.is_discrete else ends  # type: ignore[union-attr]


def _intersection(own: Range, given: Range) -> Range | None:
    """None if `given` is seen to cut nothing off."""

    def tighter(mine: ArrayLike | None, other: ArrayLike | None, sign: int) -> ArrayLike | None:
        limit = -np.inf if mine is None else sign * mine
        if other is None or (not is_traced(other) and np.all(sign * np.asarray(other) <= limit)):
            return mine
        xp = namespace((limit, other))
        return xp.asarray(sign * xp.maximum(limit, sign * other), float)

    both = tighter(own[0], given[0], 1), tighter(own[1], given[1], -1)
    return None if both[0] is own[0] and both[1] is own[1] else both


def _as_constraint(lower: ArrayLike | None, upper: ArrayLike | None) -> constraints.Constraint:
    if lower is None or upper is None:
        return constraints.less_than(upper) if lower is None else constraints.greater_than(lower)
    return constraints.interval(lower, upper)
