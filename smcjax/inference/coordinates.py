"""The unconstrained scale on which fits and chains move."""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree
from numpyro.distributions import biject_to, constraints

from smcjax.core.parameters import parameters, with_values
from smcjax.runtime.programs import brief_program


class Coordinates(eqx.Module):
    """A model's free parameters as one unconstrained vector."""

    template: Any
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, model: eqx.Module, fixed: Collection[str] = ()) -> None:
        fixed = (fixed,) if isinstance(fixed, str) else fixed
        known = list(parameters(model))

        def covers(label: str, name: str) -> bool:
            return name == label or name.startswith(label + ".")

        for label in fixed:
            if not any(covers(label, name) for name in known):
                raise ValueError(f"`fixed` names {label!r}, but the parameters are {known}.")
        self.template = model
        self.names = tuple(n for n in known if not any(covers(label, n) for label in fixed))
        if not self.names:
            raise ValueError(
                f"{type(model).__name__} has no free parameter. Declare fields with "
                "smcjax.parameter(), or name fewer in `fixed`."
            )

    def start(self) -> Float[Array, " size"]:
        """The template's own position."""
        return ravel_pytree(self._unconstrained())[0]

    def values(self, position: Float[Array, " size"]) -> dict[str, PyTree]:
        """The free parameters at `position`, by name."""
        parts = self._split(position)
        with _broadcasting():
            return {name: jax.tree.map(to, parts[name]) for name, to in self._transforms().items()}

    def model(self, position: Float[Array, " size"]) -> Any:
        return with_values(self.template, self.values(position))

    def log_jacobian(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        parts, total = self._split(position), jnp.zeros(())
        for name, to in self._transforms().items():
            for leaf in jax.tree.leaves(parts[name]):
                with _broadcasting():
                    total += jnp.sum(to.log_abs_det_jacobian(leaf, to(leaf)))
        return total

    def flat_values(self, position: Float[Array, " size"]) -> Float[Array, " entry"]:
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

    def by_name(self, values: Mapping[str, Any]) -> Array:
        """For each coordinate, the value that its parameter has in `values`."""
        parts = self._unconstrained()
        filled = {
            n: jax.tree.map(lambda leaf, n=n: jnp.full(leaf.shape, values[n]), parts[n])
            for n in parts
        }
        return ravel_pytree(filled)[0]

    def scales(self, position: Float[Array, " size"]) -> Float[Array, " size"]:
        """How far a long step goes: 1 on a logarithmic scale, and a real number's own size."""
        return jnp.where(self.bounded().any(axis=1), 1, jnp.maximum(jnp.abs(position), 1))

    def _transforms(self) -> dict[str, Any]:
        found = parameters(self.template)
        return {name: _bijection(found[name].constraint) for name in self.names}

    def _unconstrained(self) -> dict[str, PyTree]:
        found = parameters(self.template)
        with _broadcasting():
            return {
                name: jax.tree.map(to.inv, found[name].value)
                for name, to in self._transforms().items()
            }

    def _split(self, position: Float[Array, " size"]) -> dict[str, PyTree]:
        return ravel_pytree(self._unconstrained())[1](position)


# For eager calls, where each operation would otherwise be compiled alone.
model_at, bounded_sides = brief_program(Coordinates.model), brief_program(Coordinates.bounded)


def _broadcasting() -> Any:
    """NumPyro's transform of a simplex needs it for the rows of a matrix."""
    return jax.numpy_rank_promotion("allow")


def _bijection(constraint: constraints.Constraint) -> Any:
    # A search stays in the interior, where the two constraints agree.
    semidefinite = isinstance(constraint, type(constraints.positive_semidefinite))
    return biject_to(constraints.positive_definite if semidefinite else constraint)
