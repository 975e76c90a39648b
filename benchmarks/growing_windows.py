"""Memory and memory maps over a long loop of growing windows, as in a backtest. It needs Linux.

python -m benchmarks.growing_windows [--windows 300]
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import smcjax as sj

jax.config.update("jax_enable_x64", True)


def held():
    """Resident megabytes, and memory maps."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * 4096 / 1e6, Path("/proc/self/maps").read_bytes().count(b"\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=300)
    n_windows, key = parser.parse_args().windows, jax.random.key(0)
    model, began = sj.models.StochasticVolatility(0.95, 0.3, 0.7), time.perf_counter()
    y = np.asarray(sj.simulate(model, 300 + n_windows, key=key).observations)
    print("| Windows | Seconds | MB | Maps |\n|---|---|---|---|")
    for done in range(1, n_windows + 1):
        window = y[: 300 + done]
        sj.smooth(model, window, key=key)
        sj.predictions(model, window, key=key)
        sj.forecast(model, window, horizon=5, key=key)
        if done <= 2 or done % 50 == 0:
            megabytes, maps = held()
            print(
                f"| {done} | {time.perf_counter() - began:.0f} | {megabytes:.0f} | {maps} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
