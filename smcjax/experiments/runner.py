"""Work through a study in chunks, with a memory budget, a progress bar and checkpoints.

Every chunk has the same shape, with idle places where it has fewer runs. So one compiled program
serves chunks of any size, and the size can follow the clock.
"""

import time
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from smcjax.core.results import Estimate
from smcjax.data.options import check_count, check_number
from smcjax.experiments.study import Study, run_one
from smcjax.runtime.compile.devices import (
    Devices,
    check_hosts_agree,
    count_workers,
    from_every_host,
    map_runs,
    read_devices,
    writes_files,
)
from smcjax.runtime.compile.memory import check_memory, size_in_bytes
from smcjax.runtime.compile.programs import Bound
from smcjax.runtime.compile.progress import progress_bar
from smcjax.runtime.storage import container
from smcjax.runtime.storage.identity import holds_code
from smcjax.verbs.fingerprint import check_fingerprint, fingerprint, steps_of

DEFAULT_MEMORY = 1e9
_SECONDS_A_CHUNK = 1.0
_MOST_IN_TURN = 1024
_SHORTEST_TIMING = 0.25
_KIND, _VERSION = "study", 2


class Runner:
    """A worker is a core or a device. It takes up to `capacity` runs of each chunk."""

    def __init__(
        self,
        study: Study,
        devices: Devices = None,
        memory: float = DEFAULT_MEMORY,
        chunk_size: int | None = None,
    ) -> None:
        check_number("memory", memory, "a number of bytes, such as 2e9", lambda size: size > 0)
        if chunk_size is not None:
            check_count("chunk_size", chunk_size)
        self.study, self.devices, self.chunk_size = study, read_devices(devices), chunk_size
        check_hosts_agree(study.identity, self.devices)
        # Hosts may differ in cores, but their chunks must have one shape.
        self.n_workers = int(from_every_host(count_workers(self.devices), self.devices).max())
        self.layout = eqx.filter_eval_shape(run_one, np.zeros((), np.int32), study)
        n_bytes = size_in_bytes(self.layout)
        check_memory(2 * n_bytes * study.size, f"{study.size:,} results", "Make fewer runs a call.")
        self.in_turn = takes_turns(self.devices[0])
        if self.in_turn:
            most, n_bytes = _MOST_IN_TURN, n_bytes * self.n_workers
        else:
            most = -(-min(study.size, chunk_size or study.size) // self.n_workers)
            n_bytes += _working_bytes(study)
        self.capacity = int(max(1, min(most, memory // n_bytes)))
        # Of each chunk: the runs that a worker took, and the seconds.
        self.timings: list[tuple[int, float]] = []

    def chunk(self, runs: np.ndarray) -> Estimate:
        """The results of these runs, on the host."""
        turn, worker = np.divmod(np.arange(len(runs)), self.n_workers)
        places = worker * self.capacity + turn
        padded = np.full(self.n_workers * self.capacity, -1, np.int32)
        padded[places] = runs
        began, batch_size = time.perf_counter(), 1 if self.in_turn else self.capacity
        results = map_runs(run_one, padded, self.study, devices=self.devices, batch_size=batch_size)
        results = jax.tree.map(lambda leaf: np.asarray(leaf)[places], results)
        # Hosts must agree on the time, since it sets the size of the next chunk.
        seconds = from_every_host(time.perf_counter() - began, self.devices).max()
        self.timings.append((-(-len(runs) // self.n_workers), float(seconds)))
        return results

    def compile(self) -> None:
        self.chunk(np.arange(0))
        self.timings.clear()

    def seconds_per_run(self) -> float:
        """Of one worker's time. Call `compile` before the runs, to leave compilation out."""
        count, seconds = np.sum(self.timings, axis=0)
        if seconds < _SHORTEST_TIMING and self.in_turn:
            # So brief a timing is mostly the cost of the calls.
            longer = min(self.capacity, int(count * _SHORTEST_TIMING / seconds))
            self.chunk(np.arange(longer * self.n_workers) % self.study.size)
            count, seconds = self.timings[-1]
        return float(seconds / count)

    def run(
        self, progress: bool | None, checkpoint: container.FilePath | None, label: str = "runs"
    ) -> Estimate:
        """All results, along one axis."""
        total, leader = self.study.size, writes_files(self.devices)
        results = jax.tree.map(lambda one: np.zeros((total, *one.shape), one.dtype), self.layout)
        file = (
            None if checkpoint is None else Checkpoint(Path(checkpoint), self.study, self.devices)
        )
        done = 0 if file is None else file.resume(results, self.chunk)
        options = {"total": total, "initial": done, "delay": 0 if progress else 2}
        with progress_bar(label, progress if leader else False, **options) as bar:
            while done < total:
                runs = np.arange(done, min(total, done + self._next_size()))
                _fill(results, done, self.chunk(runs))
                done += len(runs)
                if file is not None and leader:
                    file.save(results, done, surely=done == total or self.chunk_size is not None)
                bar.update(len(runs))
        if file is not None:
            # No host goes on before the file is complete.
            from_every_host(done, self.devices)
        return results

    def _next_size(self) -> int:
        most = self.capacity * self.n_workers
        if self.chunk_size is not None or not self.in_turn:
            return min(self.chunk_size or most, most)
        count, seconds = self.timings[-1] if self.timings else (0, 1.0)
        # The time of a very short chunk is mostly that of the call, so its runs are faster.
        aim = _SECONDS_A_CHUNK * (5 if seconds < 0.02 else 1)
        return min(max(1, int(count * aim / seconds)) * self.n_workers, most)


class Checkpoint:
    """Saves a study's finished runs, and reads them back if the file is for the same study."""

    def __init__(self, path: Path, study: Study, devices: Devices) -> None:
        if writes_files(devices) and not path.parent.is_dir():
            raise ValueError(f"The folder of `checkpoint`, {path.parent}, does not exist.")
        self.path, self.devices, self.made_for = path, devices, study.identity()
        self.model, series, _ = study.case(0)
        self.steps = steps_of(self.model, series)
        self.fingerprint = fingerprint(self.model, self.steps)
        self.due = 0.0

    def resume(self, results: Estimate, compute: Callable[[np.ndarray], Estimate]) -> int:
        """Fill in the stored results, and return their number. `compute` makes runs anew."""
        done, repeatable = 0, False
        if self.path.exists():
            stored = container.load(self.path, _KIND, version=_VERSION, made_for=self.made_for)
            check_fingerprint(stored, self.model, self.steps)
            _fill(results, 0, stored.with_whole_statuses().restore(results))
            done, repeatable = stored.metadata["done"], stored.random_streams_match
        if len(set(from_every_host(done, self.devices))) > 1:
            raise ValueError(f"The hosts see different files at {self.path}. Use a shared folder.")
        repeatable = bool(from_every_host(int(repeatable), self.devices).all())
        if done and repeatable and holds_code(self.made_for["method"]._inner):
            again = compute(np.arange(1)).log_likelihood
            if not np.allclose(again, results.log_likelihood[:1], 1e-6, 1e-6, equal_nan=True):
                raise ValueError(
                    f"{self.path} was made for another method: its first run now gives another "
                    "result, so the method's code has changed. Restore that, or use another file."
                )
        return done

    def save(self, results: Estimate, done: int, surely: bool) -> None:
        """Writing takes at most a tenth of the time, unless it is to happen `surely`."""
        if (began := time.perf_counter()) < self.due and not surely:
            return
        arrays = container.named_leaves(jax.tree.map(lambda leaf: leaf[:done], results))
        arrays["fingerprint"] = self.fingerprint
        container.save(
            self.path,
            _KIND,
            arrays,
            version=_VERSION,
            metadata={"done": done},
            made_for=self.made_for,
        )
        self.due = began + 10 * (time.perf_counter() - began)


def _fill(results: Estimate, start: int, part: Estimate) -> None:
    """Write `part` into the arrays of `results` in place, from run `start` onwards."""
    for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
        whole[start : start + len(piece)] = piece


def takes_turns(device: jax.Device) -> bool:
    """Whether runs follow one another on this device, rather than being vectorised."""
    return device.platform == "cpu"


def _working_bytes(study: Study) -> int:
    program = Bound(run_one, np.zeros((), np.int32), study).wait()
    # Vectorised, both branches of a `cond` are alive at once, and each run has its own data.
    own_data = size_in_bytes(study.series) // (study.n_series or 1)
    return 2 * program.memory_analysis().temp_size_in_bytes + own_data  # type: ignore[union-attr]
