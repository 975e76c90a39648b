"""Checks of the options that methods and verbs take."""

import numbers
from collections.abc import Callable
from typing import Any


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, since it sets a shape; got {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}.")


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}, got {value!r}.")


def check_number(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> None:
    """Raise unless `value` is a Python number for which `holds`; `wanted` says that in words."""
    if not (isinstance(value, numbers.Real) and holds(float(value))):
        raise ValueError(f"`{name}` must be {wanted}, got {value!r}.")


def check_share(name: str, value: Any) -> None:
    check_number(name, value, "a share from 0 to 1", lambda share: 0 <= share <= 1)


def check_positive(name: str, value: Any) -> None:
    check_number(name, value, "a positive number", lambda number: number > 0)


def check_function(name: str, value: Any, arguments: str) -> None:
    """None passes, as it stands for the default."""
    if not (value is None or callable(value)):
        raise TypeError(f"`{name}` must be a function of {arguments}, got {value!r}.")
