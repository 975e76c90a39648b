"""Checking and holding the options that methods and verbs take."""

import functools
import numbers
import types
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

Function = TypeVar("Function")
_WATCHED = (types.ModuleType, numbers.Number, np.ndarray, jax.Array)


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Raise unless the option is a concrete integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, since it sets a shape; got {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise unless the option is one of `choices`."""
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}, got {value!r}.")


def check_number(name: str, value: object, wanted: str, holds: Callable[[float], bool]) -> None:
    """Raise unless `value` is a Python number for which `holds`; `wanted` says that in words."""
    if not (isinstance(value, numbers.Real) and holds(float(value))):
        raise ValueError(f"`{name}` must be {wanted}, got {value!r}.")


def check_share(name: str, value: object) -> None:
    """Raise unless the option is a number from 0 to 1."""
    check_number(name, value, "a share from 0 to 1", lambda share: 0 <= share <= 1)


def check_positive(name: str, value: object) -> None:
    """Raise unless the option is a number above 0."""
    check_number(name, value, "a positive number", lambda number: number > 0)


def check_function(name: str, value: object, arguments: str) -> None:
    """None passes, as it stands for the default."""
    if not (value is None or callable(value)):
        raise TypeError(f"`{name}` must be a function of {arguments}, got {value!r}.")


def interned(function: Function) -> Function:
    """One object for all functions of one code and module, so that they share their programs.

    A `lambda` in a loop is a new object each time. It stays as it is if it holds values of its own,
    or names a global object whose changes a shared program might miss.
    """
    if not isinstance(function, types.FunctionType) or any(
        (function.__closure__, function.__defaults__, function.__kwdefaults__, vars(function))
    ):
        return function
    code, namespace = function.__code__, function.__globals__
    nested = any(isinstance(constant, types.CodeType) for constant in code.co_consts)
    if nested or not all(isinstance(namespace.get(name, 0), _WATCHED) for name in code.co_names):
        return function
    return _first_with(code, id(namespace)).setdefault(0, function)


@functools.lru_cache(256)
def _first_with(code: types.CodeType, namespace: int) -> dict:
    return {}


@jax.tree_util.register_static
class _Word(str):
    pass


class _Function(eqx.Module):
    function: Callable[..., PyTree] = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


def code_option(default: Any = None) -> Any:
    """A field for a function or a word, or else for a pytree, such as a network, that holds arrays.

    The first two are kept out of the leaves, so that `jax.jit` and `lax.scan` can carry the method.
    """

    def hold(given: object) -> object:
        if isinstance(given, str):
            return _Word(given)
        if callable(given) and jax.tree_util.all_leaves([given]):
            return _Function(interned(given))
        return given

    return eqx.field(default=default, converter=hold)
