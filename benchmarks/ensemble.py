"""The ensemble Kalman filter on Lorenz 96: its error, and how its cost grows with the states.

    python benchmarks/ensemble.py accuracy
    OPENBLAS_NUM_THREADS=1 python benchmarks/ensemble.py scaling [states ...]

Times are the process's CPU time, and memory is what XLA plans for the compiled program.
"""

import dataclasses
import sys
import time

import jax
import numpy as np

import smcjax as sj

jax.config.update("jax_enable_x64", True)
sys.path.insert(0, ".")
from tests.ensemble.cases import benchmark, errors, lorenz_data, lorenz_step  # noqa: E402

KEY, N_ROWS = jax.random.key(0), 50


def by_hand(y, d, n=100, radius=30, inflation=1.02):
    """An expert's filter for this one model: serial, square-root, localised on the known ring."""
    rng, offsets, means = np.random.default_rng(0), np.arange(-radius, radius + 1), []
    taper, x = np.exp(-((offsets / (0.4 * radius)) ** 2) / 2), 2 + 3 * rng.normal(size=(d, n))
    for row in y:
        for j, value in enumerate(row):
            near, mean = (2 * j + offsets) % d, x[2 * j].mean()
            anomalies = x[2 * j] - mean
            variance = anomalies @ anomalies / (n - 1) + 1
            gain = taper * (x[near] @ anomalies) / ((n - 1) * variance)
            x[near] += np.outer(gain, value - mean - anomalies / (1 + variance**-0.5))
        means.append(centre := x.mean(axis=1))
        x = centre[:, None] + inflation * (x - centre[:, None])
        x = lorenz_step(x.T).T + 0.1 * rng.normal(size=x.shape)
    return np.array(means)


def timed(function, *arguments):
    start = time.process_time()
    result = jax.block_until_ready(function(*arguments))
    return result, time.process_time() - start


def accuracy():
    print("| Method | RMSE of three series | Claimed |\n|---|---|---|")
    methods = {
        "EnsembleKalman(7)": sj.EnsembleKalman(7),
        "EnsembleKalman(24)": sj.EnsembleKalman(24),
        "the same, inflation=1.013, localisation=False": sj.EnsembleKalman(
            24, inflation=1.013, localisation=False
        ),
        "EnsembleKalman()": sj.EnsembleKalman(),
    }
    series = [benchmark(3000, seed) for seed in range(3)]
    for name, method in methods.items():
        found = np.array([errors(sj.filter(m, y, method, key=KEY), x, 400) for m, x, y in series])
        print(f"| {name} | {found[:, 0].round(3)} | {found[:, 1].mean():.3f} |", flush=True)


def scaling(*sizes):
    def gradient(model, y):
        def value(forcing):
            own = dataclasses.replace(model, forcing=forcing)
            return sj.log_likelihood(own, y, sj.EnsembleKalman(), key=KEY)

        return jax.grad(value)(model.forcing)

    calls = {
        "filter": lambda model, y: sj.filter(model, y, key=KEY),
        "smooth": lambda model, y: sj.smooth(model, y, key=KEY, n_paths=0),
        "gradient": gradient,
    }
    print("| States | Call | CPU (ms a row) | Memory (MB) | RMSE | Claimed |\n" + "|---" * 6 + "|")
    for d in map(int, sizes or (400, 1200, 4000)):
        model = sj.models.Lorenz96(d, 8, 0.1, 1, initial_sd=3.0)
        states, y = lorenz_data(d, N_ROWS, 0.1, 2)
        for name, call in calls.items():
            compiled = jax.jit(call).lower(model, y).compile()
            plan = compiled.memory_analysis()
            size = (plan.temp_size_in_bytes + plan.output_size_in_bytes) / 1e6
            result, seconds = timed(compiled, model, y)
            found = (
                "|" if name == "gradient" else "{:.2f} | {:.2f}".format(*errors(result, states, 25))
            )
            print(
                f"| {d} | {name} | {1e3 * seconds / N_ROWS:.0f} | {size:.0f} | {found} |",
                flush=True,
            )
        means, seconds = timed(by_hand, y, d)
        error = np.sqrt(((means - states) ** 2)[25:].mean(axis=1)).mean()
        print(
            f"| {d} | NumPy filter | {1e3 * seconds / N_ROWS:.0f} | | {error:.2f} | |", flush=True
        )


if __name__ == "__main__":
    {"accuracy": accuracy, "scaling": scaling}[sys.argv[1]](*sys.argv[2:])
