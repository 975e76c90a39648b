"""Refusing what cannot fit in memory, before any of it is computed."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.stages import Traced
from jaxtyping import PyTree

from smcjax.runtime.jaxpr.liveness import peak_bytes

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The share of the memory that one program may take, beside Python and the system.
_MOST = 0.9


def available_memory() -> int | None:
    """The bytes that the default device has for this process, if they can be found."""
    if (limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")) is not None:
        return limit
    if hasattr(os, "sysconf"):
        return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_container_limits()])
    try:
        import psutil
    except ImportError:  # It is a dependency only on Windows.
        return None
    return psutil.virtual_memory().total


def check_memory(n_bytes: int, what: str, cure: str, *, share: float = 0.5) -> None:
    """Refuse at once what would take over a `share` of the device's memory."""
    if (available := available_memory()) is not None and n_bytes > share * available:
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory, and the device has "
            f"{available / 1e9:,.1f} GB. {cure}"
        )


def check_program(traced: Traced) -> None:
    """Refuse a program that XLA plans beyond the memory. XLA is asked only if it may be so."""
    if 2 * peak_bytes(traced.jaxpr) < (available_memory() or math.inf):
        return
    if (plan := traced.lower().compile().memory_analysis()) is not None:
        check_memory(
            plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes,
            "This call",
            "Use fewer rows, states, particles or paths. `log_likelihood` stores the least, and "
            "`update` filters a series piece by piece.",
            share=_MOST,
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
