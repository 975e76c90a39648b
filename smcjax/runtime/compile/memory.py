"""Refusing what cannot fit in memory, before any of it is computed."""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jaxtyping import PyTree

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_memory(n_bytes: int, what: str, cure: str) -> None:
    """Refuse at once an array that would take over half the device's memory."""
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None and hasattr(os, "sysconf"):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        available = min([physical, *_container_limits()])
    if available is not None and 2 * n_bytes > available:
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory, and the device has "
            f"{available / 1e9:,.1f} GB. {cure}"
        )


def _container_limits() -> Iterator[int]:
    """The memory limits of this process's control groups and of all above them, in version 1 or 2.

    Docker, Kubernetes and Slurm set these.
    """
    for line in _read(_MEMBERSHIPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if (limit := _read(_GROUPS / controllers / folder / name).strip()).isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def size_in_bytes(tree: PyTree) -> int:
    """The memory that all the leaves take, from their shapes and dtypes alone."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
