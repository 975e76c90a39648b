"""Checking and holding the options that methods and verbs take."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    """Raise unless the option is a concrete integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, since it sets a shape; got {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}.")


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Raise unless the option is one of `choices`."""
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}, got {value!r}.")


def check_number(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> None:
    """Raise unless `value` is a Python number for which `holds`; `wanted` says that in words."""
    if not (isinstance(value, numbers.Real) and holds(float(value))):
        raise ValueError(f"`{name}` must be {wanted}, got {value!r}.")


def check_share(name: str, value: Any) -> None:
    """Raise unless the option is a number from 0 to 1."""
    check_number(name, value, "a share from 0 to 1", lambda share: 0 <= share <= 1)


def check_positive(name: str, value: Any) -> None:
    """Raise unless the option is a number above 0."""
    check_number(name, value, "a positive number", lambda number: number > 0)


def check_function(name: str, value: Any, arguments: str) -> None:
    """None passes, as it stands for the default."""
    if not (value is None or callable(value)):
        raise TypeError(f"`{name}` must be a function of {arguments}, got {value!r}.")


@jax.tree_util.register_static
class _Word(str):
    pass


class _Function(eqx.Module):
    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def code_option(default: Any = None) -> Any:
    """A field for a function or a word, or else for a pytree, such as a network, that holds arrays.

    The first two are kept out of the leaves, so that `jax.jit` and `lax.scan` can carry the method.
    """

    def hold(given: Any) -> Any:
        if isinstance(given, str):
            return _Word(given)
        return _Function(given) if callable(given) and jax.tree_util.all_leaves([given]) else given

    return eqx.field(default=default, converter=hold)
