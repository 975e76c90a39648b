"""The experiments of Fearnhead, Papaspiliopoulos and Roberts (2008).

Run `python -m benchmarks.fearnhead SECTION...` from the repository's root. The sine and Cox data
come from the folder SMCJAX_DATA; without it the sine data are simulated. `figure2` and `euler`
measure time.
"""

import argparse
import math
import os
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import smcjax as sj
from smcjax.diffusion.bridges.layers import next_point
from smcjax.diffusion.bridges.poisson import LogEstimate
from tests.diffusion.support import kernel, on_grid

jax.config.update("jax_enable_x64", True)

KEY = jax.random.key(0)
SINE = sj.models.SineDiffusion(0.2)
ENDS = [(0.0, 0.0), (0.0, math.pi), (math.pi, math.pi)]
EXPECTATIONS = np.array([0.35736, 0.48447, 0.90016])
N_DRAWS = 50_000
# The paper's filter: independent proposals, the exact (25), and resampling at every step.
PAPER = {"antithetic": False, "line_points": 16, "ess_threshold": 1, "resampling": "stratified"}


def sine_data():
    if "SMCJAX_DATA" not in os.environ:
        return np.asarray(sj.simulate(SINE, 100, key=KEY).observations), np.arange(100.0)
    rows = pd.read_csv(Path(os.environ["SMCJAX_DATA"]) / "sine_diffusion.csv")
    return rows["y"].to_numpy(), rows["time"].to_numpy(float)


def exact_filter(y, times):
    nodes = np.arange(y.min() - 20, y.max() + 20, 0.12)
    return on_grid(np.sin, stats.norm.pdf, lambda y, x: stats.norm.pdf(y, x, 0.2), y, times, nodes)


@eqx.filter_jit
def _filter(model, y, times, method, key):
    result = sj.filter(model, y, method, key=key, times=times)
    return result.log_likelihood, result.mean, result.ess


def repeat(model, y, times, method, n_runs):
    """Log-likelihoods, means and the weights' ESS for each run, and the median time of a run."""
    call = model, jnp.asarray(y, float), jnp.asarray(times), method
    outputs, seconds = [], []
    for key in jax.random.split(KEY, n_runs):
        begun = time.perf_counter()
        outputs.append(jax.block_until_ready(_filter(*call, key)))
        seconds.append(time.perf_counter() - begun)
    return *map(np.array, zip(*outputs, strict=True)), np.median(seconds)


def g(x):
    return SINE.phi(x) + 0.5


def g_bounds(lower, upper):
    return tuple(bound + 0.5 for bound in SINE.phi_bounds(lower, upper))


def bridge_estimates(name, start, end, **changes):
    draws = {"key": KEY, "n_draws": N_DRAWS}
    if name == "PE":
        return sj.poisson_estimator(g, start, end, 1.0, c=9 / 8, rate=9 / 8, **draws)
    options = {"estimator": name.lower().replace("-", ""), "layered": True, "layer_width": 1.2}
    return sj.generalised_poisson_estimator(
        g, g_bounds, start, end, 1.0, **draws, **options | changes
    )


def show(label, values, form=".3g"):
    print(f"{label:28}" + "".join(f"{value:12{form}}" for value in values), flush=True)


def table1():
    print("Table 1, for bridges (0, 0), (0, π) and (π, π)")
    for name in ("PE", "GPE-1", "GPE-2"):
        drawn = [bridge_estimates(name, *ends) for ends in ENDS]
        values = np.array([each.values for each in drawn])
        errors = values.std(axis=1) / math.sqrt(N_DRAWS)
        show(f"{name} mean", values.mean(axis=1), ".5f")
        show(f"{name} standard errors off", (values.mean(axis=1) - EXPECTATIONS) / errors, ".1f")
        show(f"{name} variance", values.var(axis=1))
        show(f"{name} mean points", [each.n_points.mean() for each in drawn])
    for width in (1.0, math.pi / 2):
        drawn = [bridge_estimates("GPE-1", *ends, layer_width=width) for ends in ENDS]
        show(f"GPE-1 variance, width {width:.2f}", [each.values.var() for each in drawn])
        show(f"GPE-1 points, width {width:.2f}", [each.n_points.mean() for each in drawn])
    share = np.linspace(0, 1, 201)[None]
    walks = np.random.default_rng(0).normal(0, 200**-0.5, (10_000, 201)).cumsum(axis=1)
    walks -= walks[:, :1] + share * (walks[:, -1:] - walks[:, :1])
    paths = [start + share * (end - start) + walks for start, end in ENDS]
    integrals = [np.trapezoid((np.sin(w) ** 2 + np.cos(w) + 1) / 2, share) for w in paths]
    show("Var(E)", np.exp(-np.array(integrals)).var(axis=1))


def table2():
    print("Table 2: root mean square error of the transition density, over its true value")
    for name in ("PE", "GPE-2"):
        ratios = np.array([bridge_estimates(name, *ends).values for ends in ENDS]).T / EXPECTATIONS
        show(name, np.sqrt(((ratios - 1) ** 2).mean(axis=0)))
    known = [stats.norm.pdf(z - x) * np.exp(np.cos(x) - np.cos(z) + 0.5) for x, z in ENDS]
    for n_points in (1, 5):
        options = {"key": KEY, "n_draws": N_DRAWS, "n_points": n_points}
        drawn = [sj.durham_gallant_density(SINE, *ends, 1.0, **options).values for ends in ENDS]
        ratios = np.array(drawn).T / (EXPECTATIONS * known)
        show(f"DG-{n_points}", np.sqrt(((ratios - 1) ** 2).mean(axis=0)))


class RiemannSum(eqx.Module):
    """exp(-∫g) by the trapezoid rule on a bridge drawn every half unit of time."""

    def estimate(self, g, bridges, noise):
        def step(k, carry):
            here, total = carry
            rest = bridges.duration[:, None] - k / 2
            here = next_point(here, bridges.end, 0.5, rest, noise.child(k))
            return here, total + jax.vmap(g.value)(here) / 2

        ends = (jax.vmap(g.value)(bridges.start) + jax.vmap(g.value)(bridges.end)) / 4
        n_steps = jnp.round(2 * bridges.duration[0]).astype(int)
        total = jax.lax.fori_loop(1, n_steps, step, (bridges.start, ends))[1]
        zeros = jnp.zeros(len(total), jnp.int32)
        return LogEstimate(-total, zeros > 0, zeros, zeros)


class Discretisation(sj.RandomWeight):
    def _estimator(self):
        return RiemannSum()


def table3():
    print("Table 3, 1000 particles: ESS from the variance of 100 runs' means; ESS of the weights")
    y, times = sine_data()
    methods = {
        "no pseudo-observations": sj.RandomWeight(1000, max_step=math.inf, **PAPER),
        "discretisation": Discretisation(1000, max_step=math.inf, **PAPER),
        "pseudo-observations": sj.RandomWeight(1000, max_step=1, **PAPER),
        "our defaults": sj.RandomWeight(1000),
    }
    for gap in (10, 20):
        exact = exact_filter(y[::gap], times[::gap])
        for name, method in methods.items():
            _, means, ess, _ = repeat(SINE, y[::gap], times[::gap], method, 100)
            # Row 0 follows no gap.
            effective = (exact.filtered_variance / means.var(axis=0, ddof=1))[1:]
            show(f"{gap}, {name}", [effective.mean(), ess[:, 1:].mean()], ".0f")


def figure2():
    print("Figure 2, 1000 particles: ms, variance of the mean, efficiency for equal time")
    y, times = sine_data()
    methods = {
        "RandomWeight, GPE-2": sj.RandomWeight(1000, **PAPER),
        "RandomWeight, PE": sj.RandomWeight(1000, estimator="gpe1", **PAPER),
        "RandomWeight, our defaults": sj.RandomWeight(1000),
        "ExactSimulation": sj.ExactSimulation(1000),
        "ExactPropagation": sj.ExactPropagation(1000),
    }
    runs = {name: repeat(SINE, y, times, method, 40) for name, method in methods.items()}
    costs = {name: run[1].var(axis=0, ddof=1) * run[3] for name, run in runs.items()}
    for name, (_, means, _, seconds) in runs.items():
        efficiency = np.exp(np.log(costs["RandomWeight, GPE-2"] / costs[name]).mean())
        show(name, [1e3 * seconds, means.var(axis=0, ddof=1).mean(), efficiency])
    print("Bootstrap on the same data: ms, and RandomWeight's time over that")
    rivals = {
        "one Euler step": sj.EulerMaruyama(SINE),
        "local level": sj.models.LocalLevel(1.0, 0.04, initial_mean=0.0, initial_variance=1.0),
    }
    for name, model in rivals.items():
        seconds = repeat(model, y, times, sj.Bootstrap(1000), 40)[3]
        show(name, [1e3 * seconds, runs["RandomWeight, our defaults"][3] / seconds])


def figure1():
    print("Figure 1, one run: largest error of the mean and of the 90% band; share of y in it")
    y, times = sine_data()
    method, exact = sj.RandomWeight(1000, **PAPER), exact_filter(y, times)
    found = sj.filter(SINE, y, method, key=KEY, times=times)
    errors = found.mean - exact.filtered_mean, found.variance**0.5 - exact.filtered_variance**0.5
    inside = np.abs(y - found.mean) < 1.645 * np.sqrt(found.variance)
    show("RandomWeight", [np.abs(errors[0]).max(), 1.645 * np.abs(errors[1]).max(), inside.mean()])


def cox_rows():
    """The events, and the fewest further rows that leave no gap over 0.1."""
    events = pd.read_csv(Path(os.environ["SMCJAX_DATA"]) / "cox_events.csv")["time"]
    counts, times = sj.event_rows(events, 0, 10)
    pieces = np.ceil(np.diff(times) / 0.1).astype(int)
    places = np.r_[0, pieces.cumsum()]
    y = np.zeros(places[-1] + 1)
    y[places] = counts
    return y, np.interp(np.arange(len(y)), places, times)


def exact_cox(y, times):
    """The mean and the 5% and 95% quantiles of |X| at each row, from the killed generator."""
    nodes = (np.arange(-200, 200) + 0.5) * 0.025
    size, mass, rows = np.abs(nodes), stats.norm.pdf(nodes), []
    for count, gap in zip(y, np.diff(times, prepend=times[0]), strict=True):
        mass = mass @ kernel(lambda x: -x / 2, gap, nodes, 20 * size) * size**count
        mass /= mass.sum()
        folded = np.r_[0, (mass[200:] + mass[199::-1]).cumsum()]
        rows.append([mass @ size, *np.interp([0.05, 0.95], folded, 0.025 * np.arange(201))])
    return np.array(rows).T


def figure3():
    """Section 5.2. Without a `proposal`, the particles of this model move by its own transition."""
    y, times = cox_rows()
    model, (mean, *band) = sj.models.OrnsteinUhlenbeckCox(0.5, 20.0), exact_cox(y, times)
    print(f"Figure 3: {y.sum():.0f} events, {(y == 0).sum() - 2} pseudo-observations (paper: 56)")
    print("20 runs: RMSE of E|X| and of its 90% band; median ESS; resamplings")
    methods = {
        "the paper's, C = N/10": sj.RandomWeight(
            1000, max_step=math.inf, **PAPER | {"ess_threshold": 0.1}
        ),
        "our defaults": sj.RandomWeight(1000),
    }
    for name, method in methods.items():
        rows = []
        for key in jax.random.split(KEY, 20):
            run = sj.filter(model, y, method, key=key, times=times, particles=True)
            size, weights = np.abs(run.particles), np.exp(run.log_weights)
            ends = np.quantile(size, [0.05, 0.95], 1, weights=weights, method="inverted_cdf")
            errors = (weights * size).sum(axis=1) - mean, ends - band
            resampled = (run.ess[:-1] < method.ess_threshold * 1000).sum()
            rows.append([*((error**2).mean() for error in errors), np.median(run.ess), resampled])
        figures = np.mean(rows, axis=0)
        show(name, [*np.sqrt(figures[:2]), *figures[2:]])


def euler():
    print("Error against time: ms, RMSE of the filtered means, RMSE of the log-likelihood")
    y, times = sine_data()
    exact = exact_filter(y, times)

    def measure(label, model, method, refine=1):
        fine = np.full(refine * (len(y) - 1) + 1, np.nan)
        fine[::refine] = y
        grid = np.linspace(times[0], times[-1], len(fine))
        values, means, _, seconds = repeat(model, fine, grid, method, 10)
        errors = means[:, ::refine] - exact.filtered_mean, values - exact.log_likelihood
        show(label, [1e3 * seconds, *(np.sqrt((error**2).mean()) for error in errors)])

    for n in (1000, 10_000):
        measure(f"RandomWeight({n})", SINE, sj.RandomWeight(n))
    for steps in (1, 4, 16):
        measure(
            f"{steps} steps, Bootstrap(10000)", sj.EulerMaruyama(SINE, steps), sj.Bootstrap(10_000)
        )
    for steps in (1, 4):
        measure(
            f"{steps} steps, Auxiliary(10000)", sj.EulerMaruyama(SINE), sj.Auxiliary(10_000), steps
        )


def likelihoods():
    print(
        "1000 particles, 40 runs: exact, log of the mean estimate, its standard error, sd of a run"
    )
    y, times = sine_data()
    cases = [
        (method.__name__, SINE, y, times, method, exact_filter(y, times).log_likelihood)
        for method in (sj.RandomWeight, sj.ExactSimulation, sj.ExactPropagation)
    ]
    sparse = y[::10], times[::10]
    cases.append(
        ("every tenth row", SINE, *sparse, sj.RandomWeight, exact_filter(*sparse).log_likelihood)
    )
    if "SMCJAX_DATA" in os.environ:
        events = pd.read_csv(Path(os.environ["SMCJAX_DATA"]) / "cox_events.csv")["time"]
        model = sj.models.OrnsteinUhlenbeckCox(0.5, 20.0)
        cases.append(
            ("Cox process", model, *sj.event_rows(events, 0, 10), sj.RandomWeight, 200.7574)
        )
    for name, model, y, times, method, exact in cases:
        values = repeat(model, y, times, method(1000), 40)[0]
        ratios = np.exp(values - exact)
        error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios))
        show(name, [exact, exact + np.log(ratios.mean()), error, values.std(ddof=1)], ".3f")


if __name__ == "__main__":
    runs = table1, table2, table3, figure1, figure2, figure3, euler, likelihoods
    sections = {run.__name__: run for run in runs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=sections)
    for section in parser.parse_args().sections:
        sections[section]()
