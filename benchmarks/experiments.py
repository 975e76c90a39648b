"""Replicates: speed over cores, memory, and the single-run variance.

python -m benchmarks.experiments cores       # Linux: pins itself to one core, then to two
python -m benchmarks.experiments memory
python -m benchmarks.experiments genealogy
"""

import argparse
import os
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import smcjax as sj


def case(n_steps):
    model = sj.models.StochasticVolatility(0.97, 0.17, 0.63)
    return model, sj.simulate(model, n_steps, key=jax.random.key(1)).observations


def best_time(work, repeats=5):
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def pinned():
    """Print the seconds for 1,000 runs: by `replicate`, and by a loop over the compiled run."""
    (model, y), key = case(100), jax.random.key(0)
    keys = list(jax.random.split(key, 1000))
    for n in (128, 1024):
        method = sj.Bootstrap(n)
        one = jax.jit(lambda key, method=method: sj.log_likelihood(model, y, method, key=key))
        print(
            n,
            best_time(lambda m=method: sj.replicate(model, y, m, key=key, n_runs=1000), 3),
            best_time(lambda one=one: [one(key) for key in keys], 3),
        )


def cores():
    allowed, tables = sorted(os.sched_getaffinity(0)), []
    for count in (1, 2):
        os.sched_setaffinity(0, allowed[:count])
        output = subprocess.check_output([sys.executable, "-m", __spec__.name, "pinned"], text=True)
        tables.append(np.loadtxt(output.splitlines()))
    print("particles  one core  two cores  speed-up  loop on one  loop on two")
    for (n, one, loop_one), (_, two, loop_two) in zip(*tables, strict=True):
        print(f"{n:9.0f} {one:9.3f} {two:10.3f} {one / two:9.2f} {loop_one:12.3f} {loop_two:12.3f}")


def memory():
    runs = sj.replicate(*case(100), sj.Bootstrap(128), key=jax.random.key(0), n_runs=100_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"100,000 runs, {runs.status.failed.sum()} failed; the process peaked at {peak:.0f} MB")


def genealogy():
    model, y = case(200)
    keys = jax.random.split(jax.random.key(0), 1000)
    print("method: variance over 1000 runs; mean and sd of the single-run estimates; founders")
    for name, method in {
        "multinomial": sj.Bootstrap(1024, resampling="multinomial"),
        "systematic": sj.Bootstrap(1024),
        "systematic, every step": sj.Bootstrap(1024, ess_threshold=1),
    }.items():
        found = jax.lax.map(lambda k, m=method: sj.likelihood_variance(model, y, m, key=k), keys)
        print(
            f"{name}: {found.log_likelihood.var(ddof=1):.4f}; {found.variance.mean():.4f}, "
            f"{found.variance.std():.4f}; {found.n_founders.mean():.0f}"
        )


if __name__ == "__main__":
    sections = {section.__name__: section for section in (cores, pinned, memory, genealogy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=sections)
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    sections[arguments.section]()
