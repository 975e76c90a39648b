"""What a gradient costs, in time and in memory, against one likelihood.

python -m benchmarks.gradients time [method ...]
python -m benchmarks.gradients memory
"""

import argparse
import time

import jax
import numpy as np

import smcjax as sj

jax.config.update("jax_enable_x64", True)

MODEL = sj.models.StochasticVolatility(0.9731, 0.1726, 0.6338)
KEY = jax.random.key(0)
METHODS = {
    "bootstrap": sj.Bootstrap(1024),
    "auxiliary": sj.Auxiliary(1024),
    "default": None,
    "twisted-128": sj.Twisted(128),
    "twisted-8192": sj.Twisted(8192),
    "laplace": sj.Laplace(),
}


def programs(method, y):
    def value(model, y):
        return sj.log_likelihood(model, y, method, key=KEY)

    return [jax.jit(f).lower(MODEL, y).compile() for f in (value, jax.value_and_grad(value))]


def seconds(program, y):
    start = time.perf_counter()
    jax.block_until_ready(program(MODEL, y))
    return time.perf_counter() - start


def report_time(names):
    y = sj.simulate(MODEL, 945, key=KEY).observations
    print(f"{'method':<14}{'value, ms':>12}{'gradient, ms':>14}{'ratio':>8}")
    for name in names:
        pair = programs(METHODS[name], y)
        value, gradient = np.median([[seconds(p, y) for p in pair] for _ in range(9)], axis=0)
        print(f"{name:<14}{1e3 * value:>12.1f}{1e3 * gradient:>14.1f}{gradient / value:>8.1f}")


def report_memory():
    print(f"{'steps':>8}{'value, MB':>12}{'gradient, MB':>14}")
    for n_steps in (1_000, 10_000, 100_000):
        pair = programs(sj.Bootstrap(4096), np.ones(n_steps))
        value, gradient = (p.memory_analysis().temp_size_in_bytes / 1e6 for p in pair)
        print(f"{n_steps:>8}{value:>12.1f}{gradient:>14.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["time", "memory"])
    parser.add_argument("methods", nargs="*", help=f"any of {list(METHODS)}")
    arguments = parser.parse_args()
    if arguments.section == "time":
        report_time(arguments.methods or METHODS)
    else:
        report_memory()
