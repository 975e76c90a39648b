"""Work through a study in chunks, with a memory budget, a progress bar and checkpoints.

Every chunk has the same shape, with idle places where it has fewer runs. So one compiled program
serves chunks of any size, and the size can follow the clock.
"""

import time
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from smcjax.core.results import Estimate
from smcjax.core.status import warn_caller
from smcjax.data.options import check_count, check_number
from smcjax.experiments.study import Study, run_one
from smcjax.runtime.compile.devices import (
    Devices,
    check_hosts_agree,
    check_same_file,
    count_workers,
    from_every_host,
    map_runs,
    read_devices,
    writes_files,
)
from smcjax.runtime.compile.memory import check_memory, size_in_bytes
from smcjax.runtime.compile.planner import Planner, use_plan
from smcjax.runtime.compile.progress import progress_bar
from smcjax.runtime.storage import container
from smcjax.runtime.storage.identity import holds_code
from smcjax.verbs.fingerprint import check_fingerprint, fingerprint, steps_of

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
        memory: float | None = None,
        chunk_size: int | None = None,
    ) -> None:
        if memory is not None:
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
        planner = Planner.of(self.devices[0], memory)
        self.in_turn, self.memory = planner.takes_turns, planner.memory
        if self.in_turn:
            most = min(_MOST_IN_TURN, planner.memory // (n_bytes * self.n_workers))
        else:
            runs = np.zeros(
                -(-min(study.size, chunk_size or study.size) // self.n_workers), np.int32
            )
            with planner.active():
                most = planner.batch_size(lambda run: run_one(run, study), runs)
        self.capacity = int(max(1, most))
        # Of each chunk: the runs that a worker took, and the seconds.
        self.timings: list[tuple[int, float]] = []

    def chunk(self, runs: np.ndarray) -> Estimate:
        """The results of these runs, on the host."""
        turn, worker = np.divmod(np.arange(len(runs)), self.n_workers)
        places = worker * self.capacity + turn
        padded = np.full(self.n_workers * self.capacity, -1, np.int32)
        padded[places] = runs
        began = time.perf_counter()
        results = map_runs(run_one, padded, self.study, devices=self.devices, memory=self.memory)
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
        done = 0 if file is None else file.resume(results)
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
        self.due, self.probe = 0.0, None
        if holds_code(self.made_for["method"]._inner):
            # Alone, since rounding differs with the size of a batch, and resampling magnifies that.
            with use_plan("cpu"):
                self.probe = np.asarray(run_one(np.zeros((), np.int32), study).log_likelihood)

    def resume(self, results: Estimate) -> int:
        """Fill in the stored results, and return their number."""
        done, changed = 0, False
        if writes_files(self.devices):
            container.remove_drafts(self.path)
        if self.path.exists():
            stored = container.load(self.path, _KIND, version=_VERSION, made_for=self.made_for)
            check_fingerprint(stored, self.model, self.steps)
            _fill(results, 0, stored.with_whole_statuses().restore(results))
            done, probe = stored.metadata["done"], stored.arrays.get("probe")
            if stored.random_streams_match and probe is not None and self.probe is not None:
                changed = not np.allclose(self.probe, probe, 1e-6, 1e-6, equal_nan=True)
        check_same_file(done, self.path, self.devices)
        if from_every_host(int(changed), self.devices).any():
            message = (
                f"{self.path} was made for another method: its first run now gives another "
                "result, so the method's code has changed. Restore that, or use another file."
            )
            if jax.enable_x64.value or jax.default_backend() == "cpu":
                raise ValueError(message)
            # An accelerator may sum in another order each time.
            warn_caller(f"Unless rounding in float32 is the cause, {message}", RuntimeWarning)
        return done

    def save(self, results: Estimate, done: int, surely: bool) -> None:
        """Writing takes at most a tenth of the time, unless it is to happen `surely`."""
        if (began := time.perf_counter()) < self.due and not surely:
            return
        arrays = container.named_leaves(jax.tree.map(lambda leaf: leaf[:done], results))
        arrays |= {"fingerprint": self.fingerprint, "probe": self.probe}
        container.save_or_warn(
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
