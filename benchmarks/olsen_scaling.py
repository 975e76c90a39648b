"""The iAPF as the dimension grows, and twisted filters against the bootstrap in variance × time.

    python -m benchmarks.olsen_scaling dimension 5 10 20 40 80
    python -m benchmarks.olsen_scaling pound_dollar
    python -m benchmarks.olsen_scaling model_3
    python -m benchmarks.olsen_scaling lorenz

`pound_dollar` reads pound_dollar.csv from the folder SMCJAX_DATA. Times include the fit of the
twist and leave out compilation.
"""

import argparse
import os
import time
from pathlib import Path

import jax
import numpy as np

import smcjax as sj

jax.config.update("jax_enable_x64", True)

# The sd of Ẑ/Z attributed to Guarniero, Johansen and Lee (2017).
PUBLISHED = {5: 0.09, 10: 0.14, 20: 0.19, 40: 0.23, 80: 0.35}


def simulated(model, n_steps, seed=0):
    return sj.simulate(model, n_steps, key=jax.random.key(seed)).observations


def dimension(d, n_runs):
    """The runs are spread over ten data sets, and Z is exact on each."""
    model = sj.models.OlsenMultivariate(d)
    method = sj.IAPF(1000, family="diagonal", start="bootstrap", k=5, tau=0.5, ess_threshold=0.5)

    @jax.jit
    def ratio(run):
        y, key = simulated(model, 100, run % 10), jax.random.key(100 + run)
        estimate = sj.log_likelihood(model, y, method, key=key)
        return estimate - sj.log_likelihood(model, y, sj.Kalman())

    ratios = np.exp([ratio(run) for run in range(n_runs)])
    print(
        f"d = {d}: sd of Ẑ/Z {ratios.std(ddof=1):.3f} (published {PUBLISHED.get(d)}), "
        f"mean {ratios.mean():.3f}, {n_runs} runs",
        flush=True,
    )


def race(model, y, methods, n_runs):
    """The first method is the one to beat."""
    costs = []
    for method in methods:
        run = jax.jit(lambda key, method=method: sj.log_likelihood(model, y, method, key=key))
        run(jax.random.key(n_runs)).block_until_ready()
        start = time.perf_counter()
        estimates = np.array([float(run(jax.random.key(seed))) for seed in range(n_runs)])
        seconds, variance = (time.perf_counter() - start) / n_runs, estimates.var(ddof=1)
        costs.append(variance * seconds)
        print(
            f"{type(method).__name__}({method.n_particles}): mean {estimates.mean():.2f}, "
            f"variance {variance:.2g}, {1e3 * seconds:.0f} ms, gain {costs[0] / costs[-1]:.3g}",
            flush=True,
        )


def pound_dollar(n_runs):
    table = np.genfromtxt(
        Path(os.environ["SMCJAX_DATA"]) / "pound_dollar.csv", delimiter=",", names=True
    )
    model = sj.models.StochasticVolatility(0.9731, 0.1726, 0.6338)
    race(model, table["return_pct_demeaned"], [sj.Bootstrap(1024), sj.IAPF(1024)], n_runs)


def model_3(n_runs):
    model = sj.models.OlsenMultivariate(20)
    race(model, simulated(model, 100), [sj.Bootstrap(1000), sj.IAPF(1000)], n_runs)


def lorenz(n_runs):
    model = sj.models.Lorenz96()
    # With few particles the bootstrap filter loses the state, which would flatter the others.
    methods = [sj.Bootstrap(20_000), sj.Twisted(1000), sj.IAPF(1000, start="laplace")]
    race(model, simulated(model, 100), methods, n_runs)


RACES = {section.__name__: section for section in (pound_dollar, model_3, lorenz)}
parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("section", choices=["dimension", *RACES])
parser.add_argument("dimensions", nargs="*", type=int, default=list(PUBLISHED))
parser.add_argument("--runs", type=int, default=20)
arguments = parser.parse_args()
if arguments.section == "dimension":
    for d in arguments.dimensions:
        dimension(d, arguments.runs)
else:
    RACES[arguments.section](arguments.runs)
