"""Timing shared by the benchmarks. It needs NumPy alone, so a peer's environment can use it."""

import time
from typing import NamedTuple

import numpy as np


class Measurement(NamedTuple):
    first_call: float
    seconds: float
    mean: float
    variance: float

    @property
    def cost(self):
        return self.variance * self.seconds

    def row(self, name):
        return (
            f"| {name} | {self.first_call:.1f} | {1e3 * self.seconds:.1f} | {self.mean:.4f} "
            f"| {self.variance:.2g} | {self.cost:.2g} |"
        )


HEADER = (
    "| Filter | First call (s) | Run (ms) | Mean | Variance | Variance × time (s) |\n"
    "|---|---|---|---|---|---|"
)


def measure(estimate, seeds):
    """Call `estimate(seed)` once for each seed. The first call, which compiles, is kept apart."""
    times, values = [], []
    for seed in seeds:
        start = time.perf_counter()
        values.append(float(estimate(seed)))
        times.append(time.perf_counter() - start)
    return Measurement(times[0], np.median(times[1:]), np.mean(values), np.var(values, ddof=1))
