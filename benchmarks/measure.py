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


def measure(estimates, seeds):
    """Call each of `estimates`, a dict of functions, once for each seed.

    They take turns, so that a change in the machine's speed falls on all alike. The first call of
    each, which compiles, is kept apart.
    """
    times, values = ({name: [] for name in estimates} for _ in range(2))
    for seed in seeds:
        for name, estimate in estimates.items():
            start = time.perf_counter()
            values[name].append(float(estimate(seed)))
            times[name].append(time.perf_counter() - start)
    return {
        name: Measurement(
            first, np.median(rest), np.mean(values[name]), np.var(values[name], ddof=1)
        )
        for name, (first, *rest) in times.items()
    }
