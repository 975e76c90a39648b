"""The default on models with a linear part, beside NumPy with a Kalman filter for each particle.

python -m benchmarks.marginalised [--cases ucsv ...] [--jobs likelihood moments fit] [--runs 20]

The NumPy filter draws log variances from their transition, and Student scales from a prior with
half the degrees of freedom. Moments are measured against the default with 16 times the particles,
or 4 times for the largest state. SMCJAX_DATA must name the data sets.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import time

import jax
import numpy as np
from scipy import special, stats

import smcjax as sj
from tests import conditional

jax.config.update("jax_enable_x64", True)

N = 1024
JOBS = ("likelihood", "moments", "fit")
ROUGH_STARTS = {
    "ucsv": conditional.Inflation([0.2, 0.2]),
    "tvp_var": conditional.Drifting(0.01, 0.3),
    "fur_seal": conditional.Track(0.5, 1.0, np.ones(5)),
}


def plain_filter(rng, y, mean, sds, drawn, advance):
    """`advance(t, drawn)` gives new draws, their log ratio, A, Q, Z and the noise's variances."""
    d, total, logs = len(sds), 0.0, np.zeros(N)
    mean, cov = np.tile(mean, (N, 1)), np.tile(np.diag(np.square(sds)), (N, 1, 1))
    for t, row in enumerate(y.reshape(len(y), -1)):
        drawn, ratio, matrix, shocks, loadings, noise = advance(t, drawn)
        if t and matrix is not None:
            mean, cov = mean @ matrix.T, matrix @ cov @ matrix.T
        cov, logs = cov + (t > 0) * shocks, logs + ratio
        for value, z, own in zip(row, loadings, noise.T, strict=True):
            cross, error = (cov.reshape(-1, d) @ z).reshape(N, d), value - mean @ z
            variance = cross @ z + own
            gain = cross / variance[:, None]
            mean, cov = mean + gain * error[:, None], cov - gain[:, :, None] * cross[:, None]
            logs = logs - (np.log(2 * np.pi * variance) + error**2 / variance) / 2
        if 1 / ((weights := special.softmax(logs)) ** 2).sum() < N / 2:
            picks = np.searchsorted(weights.cumsum()[:-1], (np.arange(N) + rng.random()) / N)
            total, logs = total + special.logsumexp(logs) - np.log(N), np.zeros(N)
            mean, cov, drawn = mean[picks], cov[picks], drawn[picks]
    return total + special.logsumexp(logs) - np.log(N)


def plain_ucsv(rng, model, y, inputs):
    def advance(t, old):
        new = old + (t > 0) * np.asarray(model.sds) * rng.normal(size=old.shape)
        return new, 0, None, np.exp(old[:, :1, None]), np.ones((1, 1)), np.exp(new[:, 1:])

    return plain_filter(rng, y, [2.0], [3.0], rng.normal(size=(N, 2)), advance)


def plain_tvp_var(rng, model, y, inputs):
    (p, d), drift, volatility = inputs.shape[1:], float(model.drift), float(model.volatility)

    def advance(t, old):
        new = old + (t > 0) * volatility * rng.normal(size=old.shape)
        return new, 0, None, drift**2 * np.eye(d), inputs[t], np.exp(new)

    return plain_filter(rng, y, np.zeros(d), np.ones(d), 2 * rng.normal(size=(N, p)), advance)


def plain_fur_seal(rng, model, y, inputs):
    beta, sigma, tau = float(model.beta), float(model.sigma), np.asarray(model.tau)
    constant = stats.gamma(1.5, scale=1 / 1.5).logpdf(1) - stats.gamma(0.75, scale=4 / 3).logpdf(1)

    def advance(t, nothing):
        dt, precisions = inputs["hours"][t], rng.gamma(0.75, 4 / 3, (N, 2))
        once, twice = -np.expm1(-beta * dt) / beta, -np.expm1(-2 * beta * dt) / (2 * beta)
        cov = [[(dt - 2 * once + twice) / beta**2, once**2 / 2], [once**2 / 2, twice]]
        matrix, shocks = (
            np.kron(np.eye(2), own) for own in ([[1, once], [0, 1 - beta * once]], cov)
        )
        ratio = (constant + 0.75 * (np.log(precisions) - precisions + 1)).sum(axis=1)
        noise = tau[inputs["class"][t]] ** 2 / precisions
        return nothing, ratio, matrix, sigma**2 * shocks, np.eye(4)[::2], noise

    return plain_filter(rng, y, np.zeros(4), [10.0, 5, 10, 5], np.zeros(N), advance)


def timed(call):
    began = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - began


def likelihood(name, model, y, value, inputs, n_runs):
    plain, rng = globals()[f"plain_{name}"], np.random.default_rng(0)
    calls = {
        "default": lambda k: sj.log_likelihood(model, y, key=jax.random.key(k), inputs=inputs),
        "NumPy": lambda k: plain(rng, model, y, inputs),
    }
    runs = [[timed(lambda f=f, k=k: f(k)) for f in calls.values()] for k in range(n_runs)]
    for label, (values, seconds) in zip(calls, np.transpose(runs, (1, 2, 0)), strict=True):
        mean, sd, warm = values.mean(), values.std(ddof=1), np.median(seconds)
        cells = (
            f"{seconds[0]:.1f} | {warm:.3f} | {mean:.2f} ({value}) | {sd:.3f} | {sd**2 * warm:.2g}"
        )
        print(f"| {name} | {label} | {cells} |", flush=True)


def moments(name, model, y, value, inputs, n_runs):
    large = sj.Marginalised(N * (4 if name == "tvp_var" else 16))

    def stream(model, y, method, key, inputs):
        return sj.update(sj.start(model, method, key=key), y, inputs=inputs)[1]

    for label, verb in {"smooth": sj.smooth, "update": stream}.items():
        exact = verb(model, y, large, key=jax.random.key(n_runs), inputs=inputs)
        runs = [verb(model, y, None, key=jax.random.key(k), inputs=inputs) for k in range(4)]
        errors = [np.mean((run.mean - exact.mean) ** 2 / exact.variance) ** 0.5 for run in runs]
        worst = max(abs(run.log_likelihood - value) for run in runs)
        print(f"| {name} | {label} | rms {max(errors):.3f} | nats {worst:.2f} |", flush=True)


def fit(name, model, y, value, inputs, n_runs):
    call = {"key": jax.random.key(0), "inputs": inputs}
    found, seconds = timed(lambda: sj.fit(ROUGH_STARTS[name], y, **call))
    print(f"{found}\n{seconds:.0f} seconds", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=ROUGH_STARTS, default=ROUGH_STARTS)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    for job in options.jobs:
        for name in options.cases:
            globals()[job](name, *getattr(conditional, name)(), options.runs)


if __name__ == "__main__":
    main()
