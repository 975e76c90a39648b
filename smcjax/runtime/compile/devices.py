"""A map over independent runs, spread across devices and hosts.

Each host takes a block of the runs and shards it over its own devices. No device waits for
another, and hosts talk only to gather the results. A lone CPU device, which is JAX's default, gets
a thread for each core instead, since XLA keeps the small steps of a filter on one.
"""

import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from smcjax.core.trees import take
from smcjax.runtime.compile.planner import Planner, map_items
from smcjax.runtime.compile.programs import Bound, count_cores, is_staged, jitted, without_deadlock
from smcjax.runtime.storage.identity import describe, is_key

Devices = Sequence[Any] | None


def read_devices(devices: Devices) -> tuple[Any, ...]:
    """The devices to use; by default those of every host."""
    found = jax.devices() if devices is None else devices
    if not (
        isinstance(found, Sequence) and found and all(isinstance(d, jax.Device) for d in found)
    ):
        raise TypeError(f"`devices` must be a list such as jax.devices()[:2], got {devices!r}.")
    hosts = {device.process_index for device in found}
    if hosts not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ValueError("`devices` must all be on this host, or include some of every host.")
    return tuple(dict.fromkeys(found))


def spans_hosts(devices: Devices = None) -> bool:
    """Whether the devices belong to more than one process."""
    return len({device.process_index for device in read_devices(devices)}) > 1


def writes_files(devices: Devices = None) -> bool:
    """Whether this process is the one that writes a job's files and shows its progress."""
    return not spans_hosts(devices) or jax.process_index() == 0


def from_every_host(value: float, devices: Devices = None) -> np.ndarray:
    """Each host's number. No host returns before all have called."""
    own = np.array([value])
    return multihost_utils.process_allgather(own, tiled=True) if spans_hosts(devices) else own


def check_hosts_agree(given: Callable[[], Mapping[str, Any]], devices: Devices = None) -> None:
    """Raise on every host unless all were given the same things, since their results are merged."""
    if not spans_hosts(devices):
        return
    for name, thing in given().items():
        digest = zlib.crc32(json.dumps(describe(thing), sort_keys=True).encode()) >> 1
        if (other := (found := from_every_host(digest, devices)) != found[0]).any():
            raise ValueError(
                f"Hosts 0 and {other.argmax()} were given a different `{name}`. Every host must "
                "make the same call; for separate jobs, pass devices=jax.local_devices()."
            )


def check_same_file(n_done: int, path: object, devices: Devices = None) -> None:
    """Raise on every host unless all have read as much finished work from a checkpoint."""
    if len(set(from_every_host(n_done, devices))) > 1:
        raise ValueError(f"The hosts see different files at {path}. Use a shared folder.")


def is_lone_cpu(devices: Devices = None) -> bool:
    """Whether there is just JAX's default, one CPU device whose cores are reached by threads."""
    return Planner.of(read_devices(devices)[0]).takes_turns and jax.device_count() == 1


def count_workers(devices: Devices = None) -> int:
    """How many blocks of runs are worked on at the same time."""
    return len(read_devices(devices)) * _count_threads(read_devices(devices)[0])


def _count_threads(device: Any) -> int:
    if (
        device.platform != "cpu"
        or not Planner.of(device).takes_turns
        or jax.local_device_count(backend="cpu") > 1
    ):
        return 1
    return count_cores()


def map_runs(
    function: Callable[[Any, Any], PyTree],
    runs: PyTree,
    shared: Any = None,
    *,
    devices: Devices = None,
    memory: float | None = None,
) -> PyTree:
    """Stack `function(run, shared)` over the leading axis of `runs`.

    Every host must make the same call, and each gets all the results. Under `jit`, `vmap` or `grad`
    the runs stay on the caller's device.

    Args:
        function: it is compiled once for each shape, so pass the same object every time.
        runs: a pytree of arrays and keys. Their number need not divide among the devices.
        shared: any pytree. Leaves that are not arrays are static.
        devices: the devices to spread the runs over; by default all.
        memory: the budget of each device, in place of the planner's own.
    """
    devices = read_devices(devices)
    with Planner.of(devices[0], memory).active():
        return _spread(function, runs, shared, devices)


def _spread(function: Callable, runs: PyTree, shared: Any, devices: tuple[Any, ...]) -> PyTree:
    n_runs = len(jax.tree.leaves(runs)[0])
    if is_staged():
        return _on_one_device(runs, function, shared)
    if not jax.sharding.get_abstract_mesh().empty:
        # The runs have a mesh of their own, so they and their arrays leave the caller's.
        arrays, static = eqx.partition((runs, shared), eqx.is_array)
        with jax.set_mesh(None):
            runs, shared = eqx.combine(_through_host(lambda array: array, arrays), static)
            return _spread(function, runs, shared, devices)
    local = [device for device in devices if device.process_index == jax.process_index()]
    if not spans_hosts(devices):
        return _on_this_host(function, runs, shared, local)
    blocks = _blocks(n_runs, jax.process_count())
    own = _on_this_host(function, take(runs, blocks[jax.process_index()]), shared, local)
    return jax.tree.map(lambda leaf: _gather(leaf)[:n_runs], own)


def _blocks(n_runs: int, n_blocks: int) -> np.ndarray:
    """The runs' numbers in equal rows, filled up with copies of the last."""
    size = -(-n_runs // n_blocks)
    return np.minimum(np.arange(n_blocks * size), n_runs - 1).reshape(n_blocks, size)


def _on_this_host(function: Callable, runs: PyTree, shared: Any, devices: list[Any]) -> PyTree:
    n_runs = len(jax.tree.leaves(runs)[0])
    devices = devices[:n_runs]
    if len(devices) == 1:
        n_threads = min(_count_threads(devices[0]), n_runs)
        return _on_all_cores(function, runs, shared, devices[0], n_threads)
    mesh = Mesh(np.array(devices), ("runs",))
    arrays, static = eqx.partition(shared, eqx.is_array)
    padded = take(runs, _blocks(n_runs, len(devices)).ravel())
    padded = jax.device_put(padded, jax.NamedSharding(mesh, PartitionSpec("runs")))
    arrays = jax.device_put(arrays, jax.NamedSharding(mesh, PartitionSpec()))
    results = _sharded(function, padded, arrays, static, mesh)
    return _through_host(lambda array: array[:n_runs], results)


def _on_all_cores(
    function: Callable, runs: PyTree, shared: Any, device: Any, n_threads: int
) -> PyTree:
    n_runs = len(jax.tree.leaves(runs)[0])
    arrays, static = eqx.partition(shared, eqx.is_array)
    # Indexing in NumPy saves compiling and dispatching a gather for each leaf.
    runs = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), runs)
    blocks = [take(runs, block) for block in _blocks(n_runs, n_threads)]
    blocks, arrays = jax.device_put((blocks, arrays), device)
    work = Bound(_on_one_device, blocks[0], function, eqx.combine(arrays, static))
    work.wait()
    results = in_threads(work, blocks, n_threads)
    return _through_host(lambda *arrays: np.concatenate(arrays)[:n_runs], *results)


def in_threads(work: Callable[[Any], Any], items: Sequence[Any], n_threads: int) -> list[Any]:
    """The result of `work` for each item, in order, from up to `n_threads` threads."""
    if min(n_threads, len(items)) <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(lambda item: jax.block_until_ready(work(item)), items))


@jitted
def _sharded(function: Callable, runs: PyTree, arrays: Any, static: Any, mesh: Mesh) -> PyTree:
    @jax.jit
    def block(runs: PyTree, arrays: Any) -> PyTree:
        return _on_one_device(runs, function, eqx.combine(arrays, static))

    return jax.shard_map(
        lambda *given: without_deadlock(block, block.trace(*given), *given),
        mesh=mesh,
        in_specs=(PartitionSpec("runs"), PartitionSpec()),
        out_specs=PartitionSpec("runs"),
        check_vma=False,
    )(runs, arrays)


def _on_one_device(runs: PyTree, function: Callable, shared: Any) -> PyTree:
    return map_items(lambda run: function(run, shared), runs)


def _gather(leaf: Any) -> Any:
    return _through_host(lambda array: multihost_utils.process_allgather(array, tiled=True), leaf)


def _through_host(change: Callable[..., Any], *trees: PyTree) -> PyTree:
    """Change arrays in NumPy. The result is tied to no device, so it mixes with others."""

    def changed(*leaves: Any) -> Any:
        if not is_key(leaves[0]):
            return change(*map(np.asarray, leaves))
        words = changed(*map(jax.random.key_data, leaves))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaves[0]))

    return jax.device_put(jax.tree.map(changed, *trees))
