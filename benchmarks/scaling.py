"""Time and peak memory at ten times the steps, particles and series. See docs/benchmarks.md.

python -m benchmarks.scaling [name ...]

Memory is the peak that XLA plans for the compiled call: its temporaries and its results.
"""

import sys
import time
import timeit

import equinox as eqx
import jax
import numpy as np

import smcjax as sj

jax.config.update("jax_enable_x64", True)

STEPS, PARTICLES, SERIES = 1000, 1024, 100
KEY = jax.random.key(0)
VOLATILITY = sj.models.StochasticVolatility(0.97, 0.17, 0.63)
LEVEL = sj.models.LocalLevel(1.0, 2.0, initial_variance=1.0)
SINE = sj.models.SineDiffusion()


def gradient(model, y, method, key):
    return eqx.filter_grad(sj.log_likelihood)(model, y, method, key=key)


# The verb, the method for n particles, and the model.
JOBS = {
    "Kalman, smooth": (sj.smooth, lambda n: sj.Kalman(), LEVEL),
    "Laplace": (sj.log_likelihood, lambda n: sj.Laplace(), VOLATILITY),
    "Bootstrap": (sj.log_likelihood, sj.Bootstrap, VOLATILITY),
    "Bootstrap, gradient": (gradient, sj.Bootstrap, VOLATILITY),
    "Bootstrap, smooth": (sj.smooth, sj.Bootstrap, VOLATILITY),
    "Twisted": (sj.log_likelihood, sj.Twisted, VOLATILITY),
    "Twisted, gradient": (gradient, sj.Twisted, VOLATILITY),
    "Twisted, filter": (sj.filter, sj.Twisted, VOLATILITY),
    "IAPF": (sj.log_likelihood, lambda n: sj.IAPF(n, repeats=1), VOLATILITY),
    "BatchTwisted": (sj.log_likelihood, sj.BatchTwisted, VOLATILITY),
    "EIS": (sj.log_likelihood, sj.EIS, VOLATILITY),
    "ImportanceFilter": (sj.log_likelihood, lambda n: sj.ImportanceFilter(n // 16), VOLATILITY),
    "GaussianImportance": (sj.log_likelihood, sj.GaussianImportance, VOLATILITY),
    "RandomWeight": (sj.log_likelihood, sj.RandomWeight, SINE),
}


def compiled(function, *arguments):
    """The call, the seconds that it took to compile, and its megabytes."""
    began = time.perf_counter()
    program = eqx.filter_jit(function).lower(*arguments).compile()
    plan = program.compiled.memory_analysis()
    size = (plan.temp_size_in_bytes + plan.output_size_in_bytes) / 1e6
    return lambda: jax.block_until_ready(program(*arguments)), time.perf_counter() - began, size


def costs(*programs):
    """For each, the seconds to compile, the least seconds of a call, and the megabytes."""
    rounds = []
    while len(rounds) < 2 or (np.sum(rounds) < 3 and len(rounds) < 20):
        # Taking turns spreads a change in the machine's speed over all the sizes.
        rounds.append([timeit.timeit(call, number=1) for call, _, _ in programs])
    least = np.min(rounds, axis=0)
    return [(found[1], seconds, found[2]) for found, seconds in zip(programs, least, strict=True)]


def series_costs(verb, method_for, model):
    y = sj.simulate(model, 10 * STEPS, key=KEY).observations

    def at(n_steps, n):
        return compiled(
            lambda model, y, key: verb(model, y, method_for(n), key=key), model, y[:n_steps], KEY
        )

    programs = [at(STEPS, PARTICLES), at(10 * STEPS, PARTICLES)]
    if method_for(PARTICLES).random:
        return costs(*programs, at(STEPS, 10 * PARTICLES))
    return *costs(*programs), None


def batch_costs(name):
    """Series of 100 steps, with 128 particles each."""
    keys, method = jax.random.split(KEY, 10 * SERIES), sj.Twisted(128)
    series = jax.vmap(lambda key: sj.simulate(VOLATILITY, 100, key=key).observations)(keys)

    def at(n):
        if name == "vmap":
            run = jax.vmap(lambda y, key: sj.log_likelihood(VOLATILITY, y, method, key=key))
            return compiled(run, series[:n], keys[:n])
        if name == "replicate":
            return compiled(
                lambda y: sj.replicate(VOLATILITY, sj.Stack(y), method, key=KEY), series[:n]
            )
        panel = sj.Panel(np.ravel(series[:n]), np.repeat(np.arange(n), 100))
        return compiled(lambda y: sj.log_likelihood(VOLATILITY, y, method, key=KEY), panel)

    return costs(at(SERIES), at(10 * SERIES))


def row(name, usual, *larger):
    cells = [name, f"{1e3 * usual[1]:.3g}", f"{usual[2]:.2g}"]
    for found in larger:
        cells += ["", ""] if found is None else [f"{found[k] / usual[k]:.1f}" for k in (1, 2)]
    slowest = max(found[0] for found in larger if found is not None) / usual[0]
    return f"| {' | '.join(cells)} | {slowest:.1f} |"


if __name__ == "__main__":
    batches = ("vmap", "replicate", "Panel")
    print("Usual ms and MB; the factors on them at 10 T and 10 N, or 10 times the series; and the")
    print("largest factor on the time to compile.")
    for name in sys.argv[1:] or (*JOBS, *batches):
        found = batch_costs(name) if name in batches else series_costs(*JOBS[name])
        print(row(name, *found), flush=True)
        jax.clear_caches()
