"""Say what a stored file was made for, in terms that outlive a release.

A description is plain JSON. It holds class, field and function names, and values. It holds no
module path, and cannot see the body of a function or of a model's methods; a fingerprint can.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

Base = TypeVar("Base")
_LONGEST_SPELLED_OUT = 8


def is_key(leaf: object) -> bool:
    """Whether the leaf is a typed JAX random key, and not a raw array of integers."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def describe(thing: Any) -> Any:
    """A model, method, key, data set or option as JSON. Long arrays become digests."""
    if thing is None or isinstance(thing, bool | int | str):
        return thing
    if isinstance(thing, float) or eqx.is_array(thing):
        return _describe_array(np.asarray(jax.random.key_data(thing) if is_key(thing) else thing))
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        fields = {f.name: describe(getattr(thing, f.name)) for f in _fields(thing)}
        return {"class": type(thing).__name__, "fields": fields}
    if isinstance(thing, Mapping):
        return {"entries": {str(name): describe(entry) for name, entry in thing.items()}}
    if isinstance(thing, list | tuple):
        return [describe(entry) for entry in thing]
    if isinstance(thing, functools.partial) and jax.tree_util.all_leaves([thing]):
        return {
            "partial": describe(thing.func),
            "arguments": describe((thing.args, thing.keywords)),
        }
    if hasattr(thing, "__name__"):
        return {"function": thing.__name__}
    if hasattr(thing, "gather_pytree_data_fields"):
        # NumPyro orders a law's leaves anew in each process.
        fields = {name: vars(thing).get(name) for name in thing.gather_pytree_data_fields()}
        return {"object": type(thing).__name__, "fields": describe(fields)}
    leaves = [leaf for leaf in jax.tree.leaves(thing) if leaf is not thing]
    return {"object": type(thing).__name__, "leaves": describe(leaves)}


def _fields(thing: Any) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(thing) if field.metadata.get("described", True)]


def _describe_array(array: np.ndarray) -> object:
    if array.size <= _LONGEST_SPELLED_OUT and np.isfinite(array).all():
        return array.tolist()
    if array.dtype.kind == "f":
        # NaN has many bit patterns.
        array = np.where(np.isnan(array), np.nan, array)
    content = array.astype("<f8" if array.dtype.kind == "f" else "<i8").tobytes()
    return {"shape": list(array.shape), "sha256": hashlib.sha256(content).hexdigest()}


def rebuild(description: Any) -> Any:
    """An object of this library's own classes, from its description; KeyError for any other."""
    if isinstance(description, list):
        return tuple(map(rebuild, description))
    if not isinstance(description, dict):
        return description
    options = {name: rebuild(value) for name, value in description["fields"].items()}
    return _own_classes()[description["class"]](**options)


def holds_code(thing: object) -> bool:
    """Whether a description of it would hide a function or a class of the user's."""
    if '"function"' in json.dumps(describe(thing)):
        return True
    return type(thing) not in _own_classes().values()


def subclasses(cls: type[Base]) -> Iterator[type[Base]]:
    """All that are defined so far, at any depth."""
    for child in cls.__subclasses__():
        yield child
        yield from subclasses(child)


def _own_classes() -> dict[str, type]:
    return {c.__name__: c for c in subclasses(eqx.Module) if c.__module__.startswith("smcjax.")}


def difference(stored: Any, thing: Any, name: str) -> str | None:
    """The first way in which `thing` departs from a stored description, in words; or None.

    A field that the description lacks may hold its default, so that a class can gain options.
    """
    current = describe(thing)
    # Files of version 1 say of a partial only that it is one.
    if stored == current or (_both_have("partial", current) and stored == _before_partials(thing)):
        return None
    parts: list[tuple[Any, Any, str]] = []
    if _both_have("class", stored, current) and stored["class"] == current["class"]:
        for field in _fields(thing):
            known = stored["fields"].get(field.name, describe(_default(field)))
            parts.append((known, getattr(thing, field.name), f"{name}.{field.name}"))
        if lost := stored["fields"].keys() - current["fields"].keys():
            return f"`{name}.{min(lost)}` is in the file but not here"
    elif _both_have("entries", stored, current):
        if stored["entries"].keys() != current["entries"].keys():
            return f"`{name}` has {list(stored['entries'])} in the file and {list(thing)} here"
        parts = [(stored["entries"][str(k)], thing[k], f"{name}[{k!r}]") for k in thing]
    elif isinstance(thing, list | tuple) and isinstance(stored, list) and len(stored) == len(thing):
        parts = [(stored[i], entry, f"{name}[{i}]") for i, entry in enumerate(thing)]
    else:
        return f"`{name}` is {_in_words(stored)} in the file and {_in_words(current)} here"
    return next(filter(None, (difference(*part) for part in parts)), None)


def _before_partials(thing: object) -> dict[str, object]:
    if hasattr(thing, "__name__"):
        return {"function": thing.__name__}
    return {"object": type(thing).__name__, "leaves": []}


def _default(field: dataclasses.Field) -> object:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return "absent" if field.default is dataclasses.MISSING else field.default


def _both_have(label: str, *descriptions: object) -> bool:
    return all(isinstance(entry, dict) and label in entry for entry in descriptions)


def _in_words(description: Any) -> str:
    if _both_have("sha256", description):
        return f"an array of shape {tuple(description['shape'])} ({description['sha256'][:8]})"
    if _both_have("class", description):
        return description["class"]
    return repr(description)
