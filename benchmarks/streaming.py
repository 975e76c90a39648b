"""Stream a million steps: memory, agreement with the whole series, and the cost of a call.

python -m benchmarks.streaming million [--float32]
python -m benchmarks.streaming latency
"""

import argparse
import resource
import time
import warnings

import jax
import numpy as np

import smcjax as sj


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def million(model, key):
    method, y = sj.Bootstrap(128), np.random.default_rng(0).normal(0, 0.7, 1_000_000)
    state, terms = sj.start(model, method, key=key), []
    for piece in y.reshape(-1, 1000):
        state, result = sj.update(state, piece)
        terms.append(float(result.log_likelihood))
        if len(terms) in (10, 100, 1000):
            print(f"{int(state.n_steps):>9,} steps: peak {peak_megabytes():.1f} MB")
    print(f"total                    {float(state.log_likelihood):.6f}")
    print(f"pieces summed in float64 {sum(terms):.6f}")
    print(f"whole series             {float(sj.log_likelihood(model, y, method, key=key)):.6f}")


def latency(model, key):
    y = np.random.default_rng(0).normal(0, 0.7, 1000)
    for name, step in {"update": sj.update, "jax.jit(update)": jax.jit(sj.update)}.items():
        state = sj.start(model, sj.Bootstrap(1024), key=key)
        for row in y[:3]:
            state, _ = step(state, row)
        began = time.perf_counter()
        for row in y:
            state, _ = step(state, row)
        jax.block_until_ready(state)
        print(f"{name}: {1e3 * (time.perf_counter() - began) / len(y):.2f} ms a row")


if __name__ == "__main__":
    # With so few particles, a million steps hold many collapses.
    warnings.filterwarnings("ignore", "WEIGHTS_COLLAPSED", sj.StatusWarning)
    sections = {"million": million, "latency": latency}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=sections)
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    volatility = sj.models.StochasticVolatility(0.97, 0.17, 0.63)
    sections[arguments.section](volatility, jax.random.key(0))
