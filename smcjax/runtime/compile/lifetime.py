"""Keep what was traced or compiled for as long as it is valid and in use, and no longer.

JAX would keep thousands of programs. Each holds hundreds of memory maps, Linux allows a process
65,530 of those, and near that limit LLVM aborts the process.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from smcjax.core.trees import Numeric
from smcjax.runtime.compile.free_variables import Snapshot

Kept = TypeVar("Kept")

# Numbers of entries: room at first, the most, and what a shortage of maps still leaves.
_FIRST_ROOM, _MOST_ROOM, _FEWEST = 64, 1024, 16
_MOST_MAPS = 30_000
_MAPS = Path("/proc/self/maps")


class Signature(NamedTuple):
    """All of a pytree but the values of its arrays.

    Attributes:
        leaves: for an array None, its shape and its dtype; for any other leaf its type and itself.
    """

    layout: PyTreeDef
    leaves: tuple[tuple[object, ...], ...]

    @staticmethod
    def split(tree: PyTree) -> tuple["Signature", list[Numeric]]:
        leaves, layout = jax.tree.flatten(tree)
        kinds = tuple((None, x.shape, x.dtype) if eqx.is_array(x) else (type(x), x) for x in leaves)
        arrays = [leaf for leaf, kind in zip(leaves, kinds, strict=True) if kind[0] is None]
        return Signature(layout, kinds), arrays

    def joined(self, arrays: list[Numeric]) -> PyTree:
        """The pytree that has these arrays."""
        given = iter(arrays)
        leaves = [next(given) if kind[0] is None else kind[1] for kind in self.leaves]
        return jax.tree.unflatten(self.layout, leaves)

    def snapshot(self) -> Snapshot:
        """Of the free variables of its classes and functions."""
        return Snapshot([*_nodes(self.layout), *(kind[1] for kind in self.leaves if kind[0])])


def _nodes(layout: PyTreeDef) -> Iterator[object]:
    """The classes in a pytree, and their static data."""
    yield from layout.node_data() or ()
    for child in layout.children():
        yield from _nodes(child)


class _Store:
    """Drops the entries that were used longest ago.

    One that is asked for again after that shows a loop over more programs than there is room for,
    and earns another place. A loop that never repeats itself earns none.
    """

    def __init__(self) -> None:
        self.entries: OrderedDict[Signature, tuple[Snapshot, object]] = OrderedDict()
        self.dropped: OrderedDict[Signature, None] = OrderedDict()
        self.room, self.lock = _FIRST_ROOM, threading.Lock()

    def find(self, signature: Signature) -> tuple[Snapshot, object] | None:
        with self.lock:
            if (entry := self.entries.get(signature)) is not None:
                self.entries.move_to_end(signature)
        return entry

    def add(self, signature: Signature, entry: tuple[Snapshot, object]) -> None:
        crowded = _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS
        with self.lock:
            if signature in self.dropped:
                del self.dropped[signature]
                self.room = min(self.room + 1, _MOST_ROOM)
            self.entries[signature] = entry
            while len(self.entries) > (
                max(len(self.entries) // 2, _FEWEST) if crowded else self.room
            ):
                self.dropped[self.entries.popitem(last=False)[0]] = None
            while len(self.dropped) > _MOST_ROOM:
                self.dropped.popitem(last=False)
        if crowded:
            gc.collect()


_store = _Store()


def kept(signature: Signature, make: Callable[[Snapshot], Kept]) -> Kept:
    """What `make` gave for this signature, made anew if it was dropped or a free variable changed.

    Whatever traces the user's code must then call the snapshot's `ignore_writes`.
    """
    if (entry := _store.find(signature)) is None or not entry[0].is_current():
        snapshot = signature.snapshot()
        _store.add(signature, entry := (snapshot, make(snapshot)))
    return cast(Kept, entry[1])
