"""Running chains batch by batch, with checkpoints."""

import dataclasses
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.model import Step
from smcjax.core.status import Status
from smcjax.core.trees import take
from smcjax.inference.arrays import Count, integer
from smcjax.inference.mcmc.kernel import BATCH, Chain, Draw, Kernel, Stage, Tuning, run_batch
from smcjax.inference.mcmc.warmup import Sampler, WarmupBatch, adapt, retuned_count, stage_at
from smcjax.inference.target import is_small
from smcjax.runtime.compile.devices import (
    Devices,
    check_same_file,
    count_workers,
    from_every_host,
    in_threads,
    is_lone_cpu,
    map_runs,
    writes_files,
)
from smcjax.runtime.compile.programs import Bound
from smcjax.runtime.compile.progress import progress_bar
from smcjax.runtime.storage import container
from smcjax.verbs.fingerprint import check_fingerprint, fingerprint

_KIND, _VERSION = "posterior checkpoint", 2


class Progress(NamedTuple):
    """A run after `n_done` batches. `kept` holds the draws after warm-up, in pieces."""

    kernel: Kernel
    sampler: Sampler
    kept: tuple[Draw, ...] = ()
    n_done: int = 0

    def draws(self) -> Draw:
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=1), *self.kept)

    def with_count(self, n_particles: int) -> "Progress":
        method = self.kernel.method._with_particles(n_particles)
        return self._replace(kernel=dataclasses.replace(self.kernel, method=method))


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file that is rewritten every so many `seconds`, for the call described by `made_for`."""

    path: Path
    seconds: float
    made_for: dict[str, object]
    steps: Step

    def save(self, progress: Progress, *, first: bool = False) -> None:
        """Only the `first` save raises if it fails, since no work is at stake yet."""
        model = progress.kernel.target.coordinates.template
        (container.save if first else container.save_or_warn)(
            self.path,
            _KIND,
            {
                "sampler": progress.sampler,
                "draws": progress.draws() if progress.kept else None,
                "fingerprint": fingerprint(model, self.steps),
            },
            version=_VERSION,
            metadata={
                "n_batches": progress.n_done,
                "n_particles": progress.kernel.method._particle_count,
            },
            made_for=self.made_for,
        )

    def resume(self, fresh: Progress) -> Progress:
        if not self.path.exists():
            return fresh
        stored = container.load(self.path, _KIND, version=_VERSION, made_for=self.made_for)
        check_fingerprint(stored, fresh.kernel.target.coordinates.template, self.steps)
        n_done = stored.metadata["n_batches"]
        places: dict[str, Any] = dict.fromkeys(Draw._fields, 0)
        places |= {"status": Status.success(), "seeds": 0 if fresh.kernel.keep_seeds else None}
        sampling = n_done > len(fresh.sampler.history.positions)
        if sampling and stored.version == 1:
            stored = _with_statuses(stored)
        found = stored.restore(
            {"sampler": fresh.sampler, "draws": Draw(**places) if sampling else None}
        )
        kept: Any = (found["draws"],) if sampling else ()
        progress = Progress(fresh.kernel, jax.tree.map(jnp.asarray, found["sampler"]), kept, n_done)
        return progress.with_count(stored.metadata["n_particles"])


def _with_statuses(stored: container.Stored) -> container.Stored:
    """Version 1 kept no status with each draw."""
    zeros = np.zeros(stored.arrays["draws/accepted"].shape, np.int32)
    arrays = stored.arrays | {"draws/status/code": zeros, "draws/status/step": zeros - 1}
    return dataclasses.replace(stored, arrays=arrays).with_whole_statuses()


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How many batches to run, and where."""

    n_warmup: int
    n_total: int
    tune_particles: bool
    devices: Devices
    _programs: dict[int | None, Bound] = dataclasses.field(default_factory=dict, init=False)

    def run_traced(self, kernel: Kernel, sampler: Sampler) -> tuple[Sampler, Draw]:
        """The whole run as one scan, for `jit` and `vmap`."""

        def batch(sampler: Sampler, index: Count) -> tuple[Sampler, Draw]:
            sampler, draws = self._batch(kernel, sampler, index)
            jumps = kernel.sampler == "mixture"
            return jax.lax.cond(
                index < self.n_warmup,
                lambda: adapt((sampler, WarmupBatch.of(draws, index)), jumps),
                lambda: sampler,
            ), draws

        sampler, draws = jax.lax.scan(batch, sampler, jnp.arange(self.n_total, dtype=jnp.int32))
        return sampler, jax.tree.map(
            lambda leaf: jax.vmap(jnp.concatenate, 1)(leaf[self.n_warmup :]), draws
        )

    def run(self, progress: Progress, checkpoint: Checkpoint | None, show: bool | None) -> Progress:
        """The same run from Python, which can change the particle count, save and be stopped."""
        shared = checkpoint is not None
        if checkpoint is not None:
            progress = checkpoint.resume(progress)
            check_same_file(progress.n_done, checkpoint.path, self.devices)
        if not writes_files(self.devices):
            checkpoint, show = None, False
        if checkpoint is not None:
            container.remove_drafts(checkpoint.path)
            if progress.n_done < self.n_total:
                checkpoint.save(progress, first=True)
        saved_at = time.monotonic()
        # It compiles while the chains' step is traced.
        blank = (progress.sampler, WarmupBatch.blank(progress.sampler))
        learn = Bound(adapt, blank, progress.kernel.sampler == "mixture", small=True)
        total, done = BATCH * self.n_total, BATCH * min(progress.n_done, self.n_total)
        try:
            with progress_bar("sample_posterior", show, total=total, initial=done) as bar:
                while progress.n_done < self.n_total:
                    if checkpoint is not None and time.monotonic() - saved_at >= checkpoint.seconds:
                        checkpoint.save(progress)
                        saved_at = time.monotonic()
                    progress = self._advance(progress, learn)
                    bar.update(BATCH)
        finally:
            if checkpoint is not None:
                checkpoint.save(progress)
        if shared:
            # No host goes on before the file is complete.
            from_every_host(progress.n_done, self.devices)
        return progress

    def _batch(self, kernel: Kernel, sampler: Sampler, index: Count) -> tuple[Sampler, Draw]:
        shared = (kernel, sampler.tuning, stage_at(index, self.n_warmup))
        chains, draws = map_runs(run_batch, sampler.chains, shared, devices=self.devices)
        return sampler._replace(chains=chains), draws

    def _batch_in_threads(
        self, kernel: Kernel, sampler: Sampler, index: Count
    ) -> tuple[Sampler, Draw]:
        """The same with one call for each chain, which is less to compile and to hand over."""
        chains, stage = jax.device_get(sampler.chains), stage_at(index, self.n_warmup)
        runs = [(take(chains, place), sampler.tuning, stage) for place in range(len(chains.seed))]
        if (count := kernel.method._particle_count) not in self._programs:
            self._programs[count] = Bound(
                _one_chain, runs[0], kernel, small=is_small(kernel.method)
            )
            self._programs[count].wait()
        ends = in_threads(self._programs[count], runs, count_workers(self.devices))
        chains, draws = jax.tree.map(lambda *leaves: np.stack(leaves), *ends)
        return sampler._replace(chains=chains), draws

    def _advance(self, progress: Progress, learn: Bound) -> Progress:
        kernel, sampler, kept, n_done = progress
        index = integer(n_done)
        batch = self._batch_in_threads if is_lone_cpu(self.devices) else self._batch
        sampler, draws = batch(kernel, sampler, index)
        if n_done >= self.n_warmup:
            return Progress(kernel, sampler, (*kept, jax.device_get(draws)), n_done + 1)
        sampler = learn((sampler, WarmupBatch.of(draws, index)))
        progress = Progress(kernel, sampler, kept, n_done + 1)
        if progress.n_done == self.n_warmup:
            _check_found(kernel, sampler)
        if self.tune_particles and (count := kernel.method._particle_count):
            variance = float(sampler.tuning.variance)
            return progress.with_count(retuned_count(count, variance, n_done + 1, self.n_warmup))
        return progress


def _one_chain(run: tuple[Chain, Tuning, Stage], kernel: Kernel) -> tuple[Chain, Draw]:
    return run_batch(run[0], (kernel, *run[1:]))


def _check_found(kernel: Kernel, sampler: Sampler) -> None:
    lost = ~np.isfinite(sampler.chains.point.log_likelihood)
    if lost.any():
        raise ValueError(
            f"Chain {lost.argmax()} found no finite log-likelihood during warm-up. Start from "
            f"other values, or use more particles; smcjax.filter with "
            f"{kernel.method._label} gives a status that says what fails."
        )
