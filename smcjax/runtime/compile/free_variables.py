"""The values that a user's code reads from outside its arguments, which tracing makes constants.

These are globals, variables of enclosing functions, default arguments and class attributes, and
whatever those lead to in the user's own files. Installed packages are taken not to change.
"""

import collections
import contextlib
import dis
import functools
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

import jax
import numpy as np

# The id of a namespace or a cell, and a name in it.
Slot = tuple[int, str]

_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[2]) + "/")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
# The flag of a class that a `class` statement made.
_HEAP_TYPE = 1 << 9
# What traced code itself writes, such as a counter or a memo, is no input. The owners are kept so
# that their ids stay theirs.
_written: dict[Slot, object] = {}


class Snapshot:
    """The free variables that can be reached from some classes, functions and other objects."""

    def __init__(self, roots: Iterable[object]) -> None:
        self._values: dict[Slot, Hashable] = {}
        self._owners: dict[int, object] = {}
        self._roots = [root for root in roots if self._leads_to_variables(root)]

    def is_current(self) -> bool:
        return not self._roots or not self._changed(Snapshot(self._roots))

    def ignore_writes(self) -> None:
        """After tracing: whatever has changed was written by the code, and is not watched."""
        now = Snapshot(self._roots)
        owners = self._owners | now._owners
        _written.update({slot: owners[slot[0]] for slot in self._changed(now)})

    def _changed(self, now: "Snapshot") -> list[Slot]:
        slots = (self._values.keys() | now._values.keys()) - _written.keys()
        return [slot for slot in slots if self._values.get(slot) != now._values.get(slot)]

    def _leads_to_variables(self, root: object) -> bool:
        known = len(self._values)
        self._digest(root)
        return len(self._values) > known

    def _read(self, owner: object, name: str, value: object, names: Iterable[str] = ()) -> None:
        if (slot := (id(owner), name)) not in self._values and slot not in _written:
            self._owners[id(owner)], self._values[slot] = owner, None
            self._values[slot] = self._digest(value)
        if isinstance(value, types.ModuleType) and _is_users(getattr(value, "__file__", None)):
            for attribute in set(names) & vars(value).keys():
                self._read(vars(value), attribute, vars(value)[attribute], set(names) - {attribute})

    def _digest(self, value: object) -> Hashable:
        """Something that is equal for as long as the value is. Its own variables are read too."""
        if isinstance(value, _PLAIN):
            return type(value).__name__, repr(value)
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, hash(value.tobytes())
        if isinstance(value, tuple):
            return tuple(map(self._digest, value))
        if id(value) not in self._owners:
            self._owners[id(value)] = value
            self._look_into(value)
        return id(value)

    def _look_into(self, value: object) -> None:
        if isinstance(value, types.FunctionType):
            if _is_users(value.__code__.co_filename):
                self._look_into_function(value)
            else:
                self._digest(getattr(value, "__wrapped__", None))
        elif isinstance(value, list | set | dict | collections.deque):
            entries = value.items() if isinstance(value, dict) else value
            self._read(value, "entries", tuple(entries))
        elif isinstance(value, type):
            for cls in filter(_is_users_class, value.__mro__):
                for name, member in vars(cls).items():
                    if name == "__call__" or not name.startswith(("__", "_abc_")):
                        self._read(cls, name, member)
        elif _is_users_class(type(value)) or type(value).__name__.endswith("Namespace"):
            self._digest(type(value))
            for name, member in getattr(value, "__dict__", {}).items():
                self._read(value, name, member)
        elif type(value).__name__ in ("DataFrame", "Series") and hasattr(value, "iloc"):
            self._read(
                value, "entries", sys.modules["pandas"].util.hash_pandas_object(value).values
            )
        elif hasattr(value, "__array__") and not isinstance(value, jax.Array):
            # Such as those of polars and xarray. One that refuses is not read as an array either.
            with contextlib.suppress(TypeError, ValueError, RuntimeError):
                self._read(value, "entries", np.asarray(value))
        elif isinstance(value, functools.partial):
            self._digest((value.func, value.args, *value.keywords.values()))
        elif isinstance(value, types.MethodType | classmethod | staticmethod | property):
            self._digest(tuple(getattr(value, n, None) for n in ("__func__", "__self__", "fget")))

    def _look_into_function(self, function: types.FunctionType) -> None:
        loaded, names = _names(function.__code__)
        for name in loaded:
            if name in function.__globals__:
                self._read(function.__globals__, name, function.__globals__[name], names)
        for cell in function.__closure__ or ():
            try:
                self._read(cell, "contents", cell.cell_contents, names)
            except ValueError:
                continue  # The variable has no value yet.
        if defaults := (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self._read(function, "defaults", defaults)


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that the code loads, and all its names, among which are its attributes."""
    steps = [step for part in _parts(code) for step in dis.get_instructions(part)]
    loaded = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    return loaded, frozenset(name for part in _parts(code) for name in part.co_names)


def _parts(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _parts(constant)


@functools.lru_cache(4096)
def _is_users(path: str | None) -> bool:
    installed = path is None or path.startswith(_INSTALLED) or "-packages" in path
    return not installed and not str(path).startswith("<frozen")


def _is_users_class(cls: type) -> bool:
    # A script, a notebook and code that was run by `exec` may have no file.
    module = sys.modules.get(cls.__module__)
    path = getattr(module, "__file__", None)
    return _is_users(path) if path else bool(cls.__flags__ & _HEAP_TYPE)
