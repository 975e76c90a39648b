"""Refusing what cannot fit in memory, before any of it is computed."""

import os
from typing import Any

import jax


def check_memory(n_bytes: int, what: str, cure: str) -> None:
    """Refuse at once an array that would take over half the device's memory."""
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None and hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if available is not None and 2 * n_bytes > available:
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory, and the device has "
            f"{available / 1e9:,.1f} GB. {cure}"
        )


def size_in_bytes(tree: Any) -> int:
    """The memory that all the leaves take, from their shapes and dtypes alone."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
