"""Fields that are estimated: declaring, finding and checking them."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree
from numpyro.distributions import constraints

from smcjax.core.trees import all_finite, is_traced, map_floats, select

_CONSTRAINT = "smcjax_constraint"
# In a field's metadata: the names of the parameters inside it leave the field's own name out.
UNNAMED = "smcjax_unnamed"
Module = TypeVar("Module", bound=eqx.Module)
# The field names, keys and positions that lead from a model to one of its fields.
Route = tuple[Hashable, ...]


def parameter(constraint: constraints.Constraint = constraints.real, **field_options: Any) -> Any:
    """Declare a field of a model as a parameter, which `fit` and `sample_posterior` estimate.

    The field holds a number, an array, or a pytree of arrays such as an equinox network. Numbers
    and lists of numbers become arrays of floats. The verbs check the constraint, and the model's
    constructor does not.

    Args:
        constraint: a NumPyro constraint that every array of the field must meet. By default any
            real value is allowed.
        **field_options: options for `equinox.field`, such as `default`.

    Returns:
        A dataclass field, to assign to an annotated name in the body of a `Model` subclass.

    Example:
        >>> import jax
        >>> from numpyro.distributions import constraints
        >>> import smcjax as sj
        >>> class Walk(sj.Model):
        ...     drift: jax.Array = sj.parameter()
        ...     sigma: jax.Array = sj.parameter(constraints.positive, default=1.0)
        >>> model = Walk(drift=[0, 2])
        >>> print(model.drift, model.sigma)
        [0. 2.] 1.0
    """
    if not isinstance(constraint, constraints.Constraint):
        raise TypeError(
            f"parameter() takes a constraint such as constraints.positive, got {constraint!r}. "
            "For a default value write parameter(default=...)."
        )
    return eqx.field(converter=_as_arrays, metadata={_CONSTRAINT: constraint}, **field_options)


def _as_arrays(value: PyTree) -> PyTree:
    if isinstance(value, dict):
        return {name: _as_arrays(entry) for name, entry in value.items()}
    entries = value if isinstance(value, list | tuple) else [value]
    if any(entry is None or isinstance(entry, eqx.Module) for entry in entries):
        return value
    return jnp.asarray(value, dtype=float)


class Parameter(NamedTuple):
    """One estimated field. `value` holds its arrays; any other leaves are None."""

    value: PyTree
    constraint: constraints.Constraint
    route: Route

    def is_valid(self) -> Bool[Array, ""]:
        checks = [jnp.all(self.constraint(leaf)) for leaf in jax.tree.leaves(self.value)]
        return all_finite(self.value) & jnp.array(checks, dtype=bool).all()


def parameters(model: eqx.Module) -> dict[str, Parameter]:
    """The estimated fields by name. Those of nested modules are named `outer.inner`."""
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    unnamed = [field.name for field in fields if UNNAMED in field.metadata]
    return {
        ".".join(map(str, found.route[found.route[0] in unnamed :])): found
        for found in _walk(model, ())
    }


def _walk(node: object, route: Route) -> Iterator[Parameter]:
    if isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            child, child_route = getattr(node, field.name), (*route, field.name)
            nested = list(_walk(child, child_route))
            arrays = eqx.filter(child, eqx.is_inexact_array)
            if not nested and _CONSTRAINT in field.metadata and jax.tree.leaves(arrays):
                yield Parameter(arrays, field.metadata[_CONSTRAINT], child_route)
            yield from nested
    elif isinstance(node, list | tuple | dict):
        for label, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _walk(child, (*route, label))


def _follow(node: PyTree, route: Route) -> PyTree:
    for label in route:
        node = getattr(node, str(label)) if isinstance(node, eqx.Module) else node[label]
    return node


def with_values(model: Module, values: Mapping[str, PyTree]) -> Module:
    """A copy of the model with the named parameters replaced."""
    found = parameters(model)
    routes = [found[name].route for name in values]
    merged = [
        eqx.combine(value, _follow(model, route))
        for value, route in zip(values.values(), routes, strict=True)
    ]
    return eqx.tree_at(lambda root: [_follow(root, route) for route in routes], model, merged)


def make_feasible(model: Module) -> tuple[Module, Bool[Array, ""]]:
    """Swap invalid parameters for valid ones, so that a run that is discarded breeds no NaN."""
    values, all_valid = {}, jnp.array(True)
    for name, found in parameters(model).items():
        valid = found.is_valid()
        feasible = map_floats(found.constraint.feasible_like, found.value)
        values[name] = select(valid, found.value, feasible)
        all_valid &= valid
    return with_values(model, values), all_valid


def check_parameters(model: eqx.Module) -> None:
    """Raise for the first concrete parameter that is outside its constraint."""
    if is_traced(model):
        return
    for name, found in parameters(model).items():
        with jax.ensure_compile_time_eval():
            valid = found.is_valid()
        if not valid:
            cure = " Each row must sum to 1." * (found.constraint is constraints.simplex)
            raise ValueError(
                f"Parameter `{name}` of {type(model).__name__} is {found.value}. "
                f"Give a finite value that meets its constraint, {found.constraint}.{cure}"
            )
