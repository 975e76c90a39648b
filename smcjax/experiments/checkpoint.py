"""The file that holds a study's finished runs."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smcjax.experiments.study import Study
from smcjax.panels.method import innermost
from smcjax.runtime import storage
from smcjax.runtime.devices import Devices, from_every_host, writes_files
from smcjax.runtime.identity import describe
from smcjax.verbs.fingerprint import check_fingerprint, fingerprint, steps_of

_KIND, _VERSION = "study", 2


def fill(results: Any, start: int, part: Any) -> None:
    """Write `part` into the arrays of `results` in place, from run `start` onwards."""
    for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
        whole[start : start + len(piece)] = piece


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

    def resume(self, results: Any, compute: Callable[[np.ndarray], Any]) -> int:
        """Fill in the stored results, and return their number. `compute` makes runs anew."""
        done, repeatable = 0, False
        if self.path.exists():
            stored = storage.load(self.path, _KIND, version=_VERSION, made_for=self.made_for)
            check_fingerprint(stored, self.model, self.steps)
            fill(results, 0, stored.with_whole_statuses().restore(results))
            done, repeatable = stored.metadata["done"], stored.random_streams_match
        if len(set(from_every_host(done, self.devices))) > 1:
            raise ValueError(f"The hosts see different files at {self.path}. Use a shared folder.")
        repeatable = bool(from_every_host(int(repeatable), self.devices).all())
        if done and repeatable and _holds_code(self.made_for["method"]):
            again = compute(np.arange(1)).log_likelihood
            if not np.allclose(again, results.log_likelihood[:1], 1e-6, 1e-6, equal_nan=True):
                raise ValueError(
                    f"{self.path} was made for another method: its first run now gives another "
                    "result, so the method's code has changed. Restore that, or use another file."
                )
        return done

    def save(self, results: Any, done: int, surely: bool) -> None:
        """Writing takes at most a tenth of the time, unless it is to happen `surely`."""
        if (began := time.perf_counter()) < self.due and not surely:
            return
        arrays = storage.named_leaves(jax.tree.map(lambda leaf: leaf[:done], results))
        options: dict[str, Any] = {"metadata": {"done": done}, "made_for": self.made_for}
        arrays["fingerprint"] = self.fingerprint
        storage.save(self.path, _KIND, arrays, version=_VERSION, **options)
        self.due = began + 10 * (time.perf_counter() - began)


def _holds_code(method: Any) -> bool:
    """Whether any of the method is the user's own."""
    ours = type(innermost(method)).__module__.startswith("smcjax.")
    return not ours or '"function"' in json.dumps(describe(method))
