"""The time of a likelihood here, over that in another checkout. The two take turns, call by call.

Usage: python -m benchmarks.checkouts OTHER_FOLDER [--n 1024] [--runs 300]
"""

import argparse
import importlib
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

from benchmarks.measure import measure
from tests.reference import pound_dollar

jax.config.update("jax_enable_x64", True)


def library_in(folder):
    for name in [name for name in sys.modules if name.split(".")[0] == "smcjax"]:
        del sys.modules[name]
    sys.path.insert(0, str(folder))
    return importlib.import_module("smcjax")


def calls(sj, y, n):
    class Typed(sj.models.StochasticVolatility):
        def observation(self, x, step):
            return dist.Normal(0.0, self.beta * jax.numpy.exp(x / 2))

    for method in (sj.Bootstrap(n), sj.Twisted(n)):
        for cls in (sj.models.StochasticVolatility, Typed):
            model, name = cls(0.9731, 0.1726, 0.6338), f"{type(method).__name__}, {cls.__name__}"

            def eager(key, model=model, method=method):
                return sj.log_likelihood(model, y, method, key=key)

            yield f"{name}, eager", eager
            compiled = jax.jit(
                lambda key, model, y, method=method: sj.log_likelihood(model, y, method, key=key)
            )
            yield (
                f"{name}, jit",
                lambda key, model=model, compiled=compiled: compiled(key, model, y),
            )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("other")
    parser.add_argument("--n", type=int, default=1024)
    parser.add_argument("--runs", type=int, default=300)
    options = parser.parse_args()
    y, keys = np.asarray(pound_dollar().y), list(jax.random.split(jax.random.key(0), options.runs))
    here, there = (
        dict(calls(library_in(folder), y, options.n))
        for folder in (Path(__file__).parents[1], options.other)
    )
    print("| Call | Here (ms) | There (ms) | Ratio | Ratio of first calls |\n|---|---|---|---|---|")
    for name in here:
        new, old = measure({"here": here[name], "there": there[name]}, keys).values()
        times = f"{1e3 * new.seconds:.2f} | {1e3 * old.seconds:.2f}"
        ratios = f"{new.seconds / old.seconds:.3f} | {new.first_call / old.first_call:.2f}"
        print(f"| {name} | {times} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
