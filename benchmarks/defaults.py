"""The default method beside Bootstrap: on ordinary models, and on random ones.

Usage: python -m benchmarks.defaults ordinary [--runs 48]
       python -m benchmarks.defaults sweep [--models 300] [--seed 2] [--runs 48]
"""

import argparse
import time

import equinox as eqx
import jax
import numpy as np

import smcjax as sj
from tests.ordinary import CASES, log_drivers
from tests.trust.random_models import has_one_mode, trial

jax.config.update("jax_enable_x64", True)


def runs_in_turn(case, method, n_runs):
    """The estimates, and the median seconds of one."""

    @jax.jit
    def run(model, key):
        return sj.log_likelihood(model, case.y, method, key=key, inputs=case.inputs)

    values, seconds = [], []
    for number in range(n_runs):
        began = time.perf_counter()
        values.append(float(run(case.model, jax.random.key(number))))
        seconds.append(time.perf_counter() - began)
    return np.array(values), np.median(seconds)


def ordinary(options):
    print(
        "| Model | Error | Variance | Bootstrap's | Gain | Time, ms | Bootstrap's | Gain x time |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for name, make in (CASES | {"Log drivers": log_drivers}).items():
        case = make()
        own, seconds = runs_in_turn(case, None, options.runs)
        plain, plain_seconds = runs_in_turn(case, sj.Bootstrap(), options.runs)
        variance = (own - own[0]).var(ddof=1)
        with np.errstate(divide="ignore"):
            gain = plain.var(ddof=1) / variance
        error = f"{own.mean() - case.exact:+.4f}" if case.exact else ""
        print(
            f"| {name} | {error} | {variance:.1e} | {plain.var(ddof=1):.1e} | {gain:.1e} "
            f"| {1e3 * seconds:.1f} | {1e3 * plain_seconds:.1f} "
            f"| {gain * plain_seconds / seconds:.1e} |",
            flush=True,
        )


@eqx.filter_jit
def runs_at_once(model, y, method, keys):
    return jax.vmap(lambda key: sj.log_likelihood(model, y, method, key=key))(keys)


def compare_on(number, case, n_runs):
    """The gain in variance and in mean squared error, and the default's mean error."""
    keys = jax.random.split(jax.random.key(number), n_runs)
    own, plain = (
        np.asarray(runs_at_once(case.model, case.y, method, keys)) - case.exact
        for method in (None, sj.Bootstrap())
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = plain.var() / (own - own[0]).var(), np.mean(plain**2) / np.mean(own**2)
    # A bootstrap filter that loses every particle has no variance to speak of.
    return *(np.inf if not np.isfinite(plain).all() else gain for gain in gains), own.mean()


def sweep(options):
    found = {True: [], False: []}
    for number in range(options.models):
        case = trial(number, options.seed)
        result = compare_on(number, case, options.runs)
        found[has_one_mode(case)].append(result)
        if not min(result[:2]) > 0.5:
            print(f"Model {number}: gain {result[0]:.2f}, and {result[1]:.2f} in squared error")
    print("| Posterior | Models | Median gain | Lowest | In squared error | Off by over 0.3 |")
    print("|---|---|---|---|---|---|")
    for single, results in found.items():
        variance, squared, error = np.array(results).T
        print(
            f"| {'One mode' if single else 'Several'} | {len(results)} | {np.median(variance):.0f} "
            f"| {variance.min():.2f} | {squared.min():.2f} | {np.sum(~(np.abs(error) < 0.3))} |"
        )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("part", choices=["ordinary", "sweep"])
    parser.add_argument("--runs", type=int, default=48)
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args()
    {"ordinary": ordinary, "sweep": sweep}[options.part](options)


if __name__ == "__main__":
    main()
