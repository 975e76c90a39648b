"""The type checker that `--check-shapes` gives to jaxtyping's import hook."""

from beartype import BeartypeConf, beartype
from beartype.door import is_bearable
from beartype.roar import BeartypeDecorHintException

CONF = BeartypeConf(is_pep484_tower=True)
# Functions with an annotation that is known to be too narrow. Mend one, and take it off the list.
UNCHECKED = {f"smcjax.laws.rows.{name}.__init__" for name in ("Data", "PaddedData")}


def check(function):
    if f"{function.__module__}.{function.__qualname__}" in UNCHECKED:
        return function
    # The hook passes a stub with the function's signature, so the function keeps its own hints.
    hints = function.__annotations__
    function.__annotations__ = {name: hint for name, hint in hints.items() if _is_known(hint)}
    return beartype(function, conf=CONF)


def _is_known(hint):
    """beartype cannot check `Self` apart from its class, a generic NamedTuple or a Protocol."""
    try:
        is_bearable(None, hint, conf=CONF)
    except BeartypeDecorHintException:
        return False
    return True
