"""The time of a likelihood here, over that in another checkout. The two take turns, call by call.

Usage: python -m benchmarks.checkouts OTHER_FOLDER [--n 1024] [--runs 300] [--wide]

`--wide` takes other models, methods and verbs.
"""

import argparse
import importlib
import pkgutil
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

from benchmarks.measure import measure
from tests.reference import pound_dollar

jax.config.update("jax_enable_x64", True)


def library_in(folder):
    loaded = {
        name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "smcjax"
    }
    sys.path.insert(0, str(folder))
    library = importlib.import_module("smcjax")
    # What either imports only when it is needed must then be there, whatever their layouts.
    for module in pkgutil.walk_packages(library.runtime.__path__, "smcjax.runtime."):
        importlib.import_module(module.name)
    sys.modules.update(loaded | sys.modules)
    return library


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


def wide_calls(sj, y, n):
    rng, y = np.random.default_rng(0), y[:400]
    volatility = sj.models.StochasticVolatility(0.9731, 0.1726, 0.6338)
    three = sj.models.MultivariateVolatility([0.94] * 3, [0.2] * 3, [-1] * 3, np.eye(3) / 2 + 0.5)
    level, eye = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0), np.eye(12)
    twelve = sj.models.LinearGaussian(eye[0], eye, 0.9 * eye, eye, rng.normal(size=(1, 12)), 1.0)
    returns, walk = rng.normal(size=(400, 3)) / 2, np.cumsum(y) + rng.normal(size=400)

    def likelihood(model, y, method=None):
        return lambda key: sj.log_likelihood(model, y, method, key=key)

    def gradient(model, y):
        program = jax.jit(jax.grad(lambda model, y, key: sj.log_likelihood(model, y, key=key)))
        return lambda key: jax.tree.leaves(program(model, y, key))[0].sum()

    yield "Kalman, 1 state", likelihood(level, walk)
    yield "Kalman, 12 states", likelihood(twelve, y[:, None])
    yield "Kalman, 12 states, gradient", gradient(twelve, y[:, None])
    yield "Laplace", likelihood(volatility, y, sj.Laplace())
    yield "Bootstrap(32)", likelihood(volatility, y, sj.Bootstrap(32))
    yield "GaussianImportance", likelihood(volatility, y, sj.GaussianImportance(n))
    yield "Twisted, three states", likelihood(three, returns, sj.Twisted(n))
    yield "default, gradient", gradient(volatility, y)
    yield "default, filter", lambda key: sj.filter(volatility, y, key=key).mean[0]
    yield "fit, Kalman", lambda key: sj.fit(level, walk).log_likelihood
    yield "fit, volatility", lambda key: sj.fit(volatility, y, key=key).log_likelihood


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("other")
    parser.add_argument("--n", type=int, default=1024)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--wide", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    y, keys = np.asarray(pound_dollar().y), list(jax.random.split(jax.random.key(0), options.runs))
    here, there = (
        dict((wide_calls if options.wide else calls)(library_in(folder), y, options.n))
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
