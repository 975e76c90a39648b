"""Check a GPU's results against the CPU's, and print a table of timings to send us.

python -m benchmarks.devices             # add --float32, or --scale 0.1 for a shorter run

The CPU's side runs in a second process. Without a GPU, the accelerator's plan runs on the CPU.
The exit status is 1 if any result differs by more than rounding or Monte Carlo error allows.
"""

import argparse
import functools
import json
import os
import platform
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import numpyro.distributions as dist

import smcjax as sj

VOLATILITY = 0.95, 0.25, 0.7


def cases(scale):
    """For each name, a call from a key to numbers, and whether those are random."""

    def size(usual):
        return max(4, round(usual * scale))

    def returns(n):
        noise = np.random.default_rng(0).normal(size=(2, n))
        return 0.7 * noise[0] * np.exp(np.convolve(noise[1], np.ones(20) / 10)[:n] / 2)

    model, y, n_groups = sj.models.StochasticVolatility(*VOLATILITY), returns(size(300)), size(200)
    level, method = sj.models.LocalLevel(0.1, 1.0, initial_variance=1.0), sj.Bootstrap(size(1024))
    panel = sj.Panel(returns(20 * n_groups), np.arange(20 * n_groups) // 20)
    drawn = argparse.Namespace(samples={"phi": np.linspace(0.9, 0.97, size(40))[None]})
    prior = dict.fromkeys(["state_variance", "observation_variance"], dist.LogNormal())

    def runs(method, n_runs):
        return lambda key: sj.replicate(model, y, method, key=key, n_runs=n_runs).mean

    def smoothed(**options):
        return lambda key: sj.smooth(model, y, method, key=key, **options).mean.mean()

    def on_panel(method, key, model=model):
        return sj.log_likelihood(model, panel, method, key=key)

    def chains(key):
        options = {"n_chains": 8, "n_warmup": size(200), "n_samples": size(200), "progress": False}
        found = sj.sample_posterior(level, y, prior=prior, key=key, **options)
        return found.samples["observation_variance"].mean()

    def fitted(key):
        found = sj.fit(model, y, sj.Laplace(), fixed=["phi"], progress=False)
        return found.log_likelihood

    slope = jax.jit(lambda key: jax.grad(lambda m: on_panel(method, key, m))(model).beta)
    importance = sj.ImportanceFilter(size(1024))
    return {
        "log_likelihood, Kalman, panel": (lambda key: on_panel(None, None, level), False),
        "log_likelihood, Bootstrap, panel": (functools.partial(on_panel, method), True),
        "gradient, Bootstrap, panel": (slope, True),
        "filter, Grid": (lambda key: sj.filter(model, y, sj.Grid(256)).mean.mean(), False),
        "filter, ImportanceFilter": (
            lambda key: sj.filter(model, y, importance, key=key).mean.mean(),
            True,
        ),
        "smooth, backward": (smoothed(), True),
        "smooth, marginal": (smoothed(smoother="marginal"), True),
        "smooth, fixed lag": (smoothed(lag=5), True),
        "smooth, over a posterior": (smoothed(posterior=drawn), True),
        "update": (
            lambda key: sj.update(sj.start(model, method, key=key), y)[0].log_likelihood,
            True,
        ),
        "forecast, over a posterior": (
            lambda key: sj.forecast(model, y, method, horizon=5, key=key, posterior=drawn).mean[-1],
            True,
        ),
        "predictions": (
            lambda key: sj.predictions(model, y, method, key=key).variance.mean(),
            True,
        ),
        "pit": (lambda key: sj.pit(model, y, method, key=key).mean(), True),
        "replicate, Bootstrap": (runs(method, size(200)), True),
        "replicate, Twisted": (runs(sj.Twisted(64), size(200)), True),
        "profile": (
            lambda key: sj.profile(
                model, y, method, over={"beta": [0.5, 0.7]}, key=key
            ).log_likelihood[0],
            True,
        ),
        "fit, Laplace": (fitted, False),
        "sample_posterior, Kalman": (chains, True),
    }


def measure(scale, n_keys, only):
    """For each case, its value for each key, and the seconds of the first and the fastest call."""
    table = {}
    for name, (call, is_random) in cases(scale).items():
        if only not in name:
            continue
        print(f"{jax.default_backend()}: {name}", file=sys.stderr)
        values, seconds = [], []
        for seed in range(n_keys if is_random else 2):
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                values.append(float(call(jax.random.key(seed))))
            seconds.append(time.perf_counter() - began)
        table[name] = {"values": values, "first": seconds[0], "warm": min(seconds[1:])}
    return table


def verdict(own, reference, rounding):
    """Rounding may change a resampling, after which two runs are as good as independent."""
    if np.allclose(own, reference, rounding, rounding):
        return "same"
    error = np.sqrt((np.var(own, ddof=1) + np.var(reference, ddof=1)) / len(own))
    return "within error" if abs(np.mean(own) - np.mean(reference)) < 6 * error else "DIFFERENT"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--scale", type=float, default=1.0, help="of rows, runs and particles")
    parser.add_argument("--keys", type=int, default=5, help="calls of each random case, at least 2")
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    parser.add_argument("--reference", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.keys < 2:
        parser.error("--keys must be at least 2")
    jax.config.update("jax_enable_x64", not options.float32)
    if options.reference:
        return print(json.dumps(measure(options.scale, options.keys, options.only)))
    command = [sys.executable, "-m", "benchmarks.devices", "--reference", *sys.argv[1:]]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "SMCJAX_PLAN": "cpu"}
    reference = json.loads(subprocess.check_output(command, env=environment))
    with sj.use_plan("accelerator"):
        own = measure(options.scale, options.keys, options.only)
    print(f"smcjax {sj.__version__}, JAX {jax.__version__}, {platform.platform()}")
    print(
        f"{[own.device_kind for own in jax.devices()]}, {os.cpu_count()} cores, {vars(options)}\n"
    )
    print("| Call | Result | CPU, first (s) | CPU, warm | Device, first | Device, warm |")
    print("|---" * 6 + "|")
    verdicts = []
    for name, here in own.items():
        there = reference[name]
        verdicts.append(verdict(here["values"], there["values"], 1e-3 if options.float32 else 1e-6))
        seconds = (f"{side[call]:.3g}" for side in (there, here) for call in ("first", "warm"))
        print(f"| {name} | {verdicts[-1]} | {' | '.join(seconds)} |")
    return "DIFFERENT" in verdicts


if __name__ == "__main__":
    sys.exit(main())
