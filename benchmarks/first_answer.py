"""The time to a first answer, each in a new process, beside statsmodels or another checkout.

python -m benchmarks.first_answer [OTHER_FOLDER] [--verbs fit ...] [--cases nile ...] [--keys 1]

The clock starts after the imports, with the model and the data at hand. With several keys the times
and effective sample sizes are medians. SMCJAX_DATA must name the folder of data sets.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).parents[1]
CASES = ("nile", "pound_dollar", "van_drivers", "readme")
VERBS = ("log_likelihood", "fit", "smooth", "sample_posterior")
KERNEL = re.compile(r" (?:fusion|dot|reduce-window|custom-call)\(")


def problem(sj, name):
    """A model at rough values, its data, its covariates and a prior."""
    import numpyro.distributions as dist

    from tests import cases, reference

    if name == "nile":
        model = sj.models.LocalLevel(1000.0, 10000.0, initial_mean=1000.0, initial_variance=1e6)
        prior = {
            "state_variance": dist.HalfNormal(1e4),
            "observation_variance": dist.HalfNormal(1e5),
        }
        return model, reference.nile().y, None, prior
    if name == "van_drivers":
        prior = {"level_sd": dist.HalfNormal(0.1), "law_effect": dist.Normal(0.0, 1.0)}
        case = reference.van_drivers()
        return reference.VanDrivers(0.1, 0.0), case.y, case.inputs, prior
    prior = {
        "phi": dist.Uniform(-0.999, 0.999),
        "sigma": dist.HalfNormal(5.0),
        "beta": dist.HalfNormal(2.0),
    }
    if name == "pound_dollar":
        return (
            sj.models.StochasticVolatility(0.95, 0.2, 0.7),
            reference.pound_dollar().y,
            None,
            prior,
        )
    shocks, noise = np.random.default_rng(0).normal(size=(2, 500))
    states = np.convolve(0.3 * shocks, 0.95 ** np.arange(500))[:500]
    return cases.Volatility(0.95, 0.3, 0.7), 0.7 * np.exp(states / 2) * noise, None, prior


def covered(spans):
    """The time during which at least one of the spans was open."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def measure_here(folder, name, verb, seed, cache):
    sys.path.insert(0, folder)
    import jax

    import smcjax as sj

    sys.path.remove(folder)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if cache:
        sj.enable_cache(cache)
    model, y, inputs, prior = problem(sj, name)
    options = {"key": jax.random.key(int(seed)), "inputs": inputs}
    options |= {"prior": prior} if verb == "sample_posterior" else {}
    backend, spans = jax.extend.backend.get_backend(), []
    earlier = backend.live_executables()

    def listen(event, start, end, **_):
        spans.append((event.endswith("backend_compile_duration"), start, end))

    def call():
        began = time.perf_counter()
        result = jax.block_until_ready(getattr(sj, verb)(model, y, **options))
        return result, time.perf_counter() - began

    jax.monitoring.register_event_time_span_listener(listen)
    result, first = call()
    tracing = covered([span[1:3] for span in spans if not span[0]])
    waiting = covered([span[1:3] for span in spans])
    programs = [program for program in backend.live_executables() if program not in earlier]
    found = {
        "first": first,
        "tracing": tracing,
        "compiling": waiting - tracing,
        "running": first - waiting,
        "programs": sum(span[0] for span in spans),
        "again": call()[1],
        "kernels": sum(len(KERNEL.findall(p.hlo_modules()[0].to_string())) for p in programs),
    }
    if verb == "sample_posterior":
        found["ess"] = float(min(result.ess.values()))
    if verb == "fit":
        found["answer"] = " ".join(
            f"{result.estimates[name]:.5g} ({result.standard_errors[name]:.4g})"
            for name in result.estimates
        )
    print(json.dumps(found))


def measure_statsmodels(verb):
    import pandas as pd
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    from tests.reference import table

    y, began = pd.Series(table("nile")["flow"], dtype=float), time.perf_counter()
    model = UnobservedComponents(y, "llevel", loglikelihood_burn=0)
    model.initialize_known([1000.0], [[1e6]])
    start = [10000.0, 1000.0]
    if verb == "fit":
        model.fit(start, disp=False, cov_type="approx")
    else:
        (model.smooth if verb == "smooth" else model.loglike)(start)
    print(json.dumps({"first": time.perf_counter() - began}))


def in_new_process(*arguments):
    command = [sys.executable, "-m", __spec__.name, "--worker", *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def compare(other, name, verb, n_keys, cached):
    runs = {"there": [], "here": [], "here, cached": []}
    with tempfile.TemporaryDirectory() as cache:
        if cached:
            in_new_process(HERE, name, verb, 0, cache)
        for seed in range(n_keys):
            if other:
                runs["there"].append(in_new_process(other, name, verb, seed, ""))
            runs["here"].append(in_new_process(HERE, name, verb, seed, ""))
            if cached:
                runs["here, cached"].append(in_new_process(HERE, name, verb, seed, cache))
    medians = {
        label: {n: np.median([run[n] for run in found]) for n in found[0] if n != "answer"}
        for label, found in runs.items()
        if found
    }
    for label, own in medians.items():
        base, remark = medians["there" if other else "here"], runs[label][0].get("answer", "")
        if "ess" in own:
            gains = [own["ess"] / own[n] / (base["ess"] / base[n]) for n in ("first", "again")]
            remark = (
                f"ESS {own['ess']:.0f}; a second, {gains[0]:.1f} and again {gains[1]:.1f} times"
            )
        times = " | ".join(f"{own[n]:.1f}" for n in ("first", "tracing", "compiling", "running"))
        print(
            f"| {name} | {verb} | {label} | {times} | {own['programs']:.0f} | {own['kernels']:.0f} "
            f"| {own['again']:.3g} | {base['first'] / own['first']:.1f} | {remark} |",
            flush=True,
        )
    if name == "nile" and verb != "sample_posterior":
        print(f"| {name} | {verb} | statsmodels | {in_new_process(verb)['first']:.3f} |")


def main():
    if sys.argv[1:2] == ["--worker"]:
        return (measure_statsmodels if len(sys.argv) == 3 else measure_here)(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--verbs", nargs="+", choices=VERBS, default=VERBS)
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--cached", action="store_true", help="also with the cache on disk")
    options = parser.parse_args()
    print(
        "| Data | Verb | Library | First (s) | Tracing | Compiling | Running | Programs | Kernels "
        "| Again (s) | Gain | |\n" + "|---" * 12 + "|"
    )
    for verb in options.verbs:
        for name in options.cases:
            compare(options.other, name, verb, options.keys, options.cached)


if __name__ == "__main__":
    main()
