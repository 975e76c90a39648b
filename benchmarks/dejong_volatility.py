"""DeJong et al. (2009), section 5.2.1: the EIS filter against the bootstrap filter.

    python -m benchmarks.dejong_volatility study [--runs 5]
    python -m benchmarks.dejong_volatility own-truth    # the truth from EIS, as in the paper
    python -m benchmarks.dejong_volatility likelihood   # needs SMCJAX_DATA
    python -m benchmarks.dejong_volatility time

One volatility path of 50 steps, 40 sets of returns, each with a shock of 2.5 at step 21. The
estimand is E[exp(x) | data], and its true value comes from `Grid`.
"""

import argparse
import os
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj

N_SETS, N_STEPS, OUTLIER = 40, 50, 20
PAPER = {"antithetic": False, "positive_expectation": True}
METHODS = {
    "Bootstrap(20000)": sj.Bootstrap(20_000, ess_threshold=1),
    "the paper's: (50), (90), i.i.d.": sj.EIS(1000, predictive="constant", **PAPER),
    "(49) on 100 draws, (90), i.i.d.": sj.EIS(
        1000, predictive="mixture", n_predictive=100, **PAPER
    ),
    "EIS(1000)": sj.EIS(1000),
    "joint EIS": sj.EIS(1000, predictive="joint"),
    "EIS(1000) with (90)": sj.EIS(1000, positive_expectation=True),
}


def design():
    model = sj.models.StochasticVolatility(0.9702, 0.178, 0.5992)
    path = sj.simulate(model, N_STEPS, key=jax.random.key(0)).states
    shocks = jax.random.normal(jax.random.key(1), (N_SETS, N_STEPS)).at[:, OUTLIER].set(2.5)
    return model, model.beta * jnp.exp(path / 2) * shocks


@eqx.filter_jit
def volatility(model, y, method, key):
    result = sj.filter(model, y, method, key=key, expectation=jnp.exp)
    return result.expectation, result.details.get("r_squared", jnp.nan), result.status.ok


def run(model, series, method, n_runs, seed=2):
    keys = jax.random.split(jax.random.key(seed), (len(series), n_runs))
    found = [
        volatility(model, y, method, k) for y, ks in zip(series, keys, strict=True) for k in ks
    ]
    return [np.reshape(field, (len(series), n_runs, -1)) for field in zip(*found, strict=True)]


def study(n_runs):
    model, series = design()
    truth, _, ok = run(model, series, sj.Grid(400, bounds=(-7, 7)), 1)
    assert ok.all()
    print(f"{N_SETS} sets, {n_runs} runs of each; means over time, on the log scale")
    baseline = None
    for name, method in METHODS.items():
        values, r_squared, ok = run(model, series, method, n_runs)
        log_mse = np.log(((values - truth) ** 2).mean((0, 1)))
        log_variance = np.log(values.var(axis=1, ddof=1).mean(0))
        baseline = log_mse if baseline is None else baseline
        gain = baseline - log_mse
        print(
            f"{name:32} MSE {log_mse.mean():.2f}, gain {gain.mean():.2f} (at the outlier "
            f"{gain[OUTLIER]:.2f}), variance {log_variance.mean():.2f}, mean relative error "
            f"{(values / truth - 1).mean():+.5f}, {(~ok).sum()} runs not OK"
        )
        if isinstance(method, sj.EIS):
            print(
                f"{'':32} R²: median {np.median(r_squared):.5f}, least {r_squared.min():.3f}, "
                f"over 0.999 in {(r_squared > 0.999).mean():.0%} of steps",
                flush=True,
            )


def own_truth(n_runs):
    """The paper's filter against the mean of 20 runs of itself with 10,000 draws (paper: 100)."""
    model, series = design()
    exact = run(model, series, sj.Grid(400, bounds=(-7, 7)), 1)[0]
    rivals = {
        scheme: run(model, series, sj.Bootstrap(20_000, ess_threshold=1, resampling=scheme), n_runs)
        for scheme in ("multinomial", "systematic")
    }
    for n_regression in (100, 300, 1000):
        options = PAPER | {"predictive": "constant", "n_regression": n_regression}
        truth = run(model, series, sj.EIS(10_000, **options), 20, seed=3)[0].mean(1, keepdims=True)

        def log_mse(values, truth=truth):
            return np.log(((values - truth) ** 2).mean((0, 1))).mean()

        ours = log_mse(run(model, series, sj.EIS(1000, **options), n_runs)[0])
        gains = ", ".join(f"{log_mse(r[0]) - ours:.1f} over {name}" for name, r in rivals.items())
        print(
            f"{n_regression:>4} regression draws: gain {gains}; "
            f"that truth is off by {(truth / exact - 1).mean():+.3%}",
            flush=True,
        )


def likelihood(n_runs):
    path = Path(os.environ["SMCJAX_DATA"]) / "pound_dollar.csv"
    y = np.genfromtxt(path, delimiter=",", names=True)["return_pct_demeaned"]
    model = sj.models.StochasticVolatility(0.9731, 0.1726, 0.6338)
    exact = sj.log_likelihood(model, y, sj.Grid(400, bounds=(-7, 7)))
    print(f"pound/dollar: exact {exact:.4f}; error over {n_runs} runs")
    methods = {
        "EIS(1000)": sj.EIS(1000),
        "(50), 1,000 draws": sj.EIS(1000, predictive="constant"),
        "(50), 10,000 draws, all in the regression": sj.EIS(
            10_000, predictive="constant", n_regression=10_000
        ),
        "(49), 200 draws": sj.EIS(200, predictive="mixture"),
        "joint EIS": sj.EIS(1000, predictive="joint"),
        "piecewise, 200 draws": sj.EIS(200, sampler="piecewise"),
        "ImportanceFilter(100)": sj.ImportanceFilter(100),
        "Bootstrap(1000)": sj.Bootstrap(1000),
    }
    for name, method in methods.items():
        keys = jax.random.split(jax.random.key(0), n_runs)
        errors = np.array([sj.log_likelihood(model, y, method, key=key) - exact for key in keys])
        print(f"{name:42} mean {errors.mean():+.4f}, sd {errors.std(ddof=1):.4f}", flush=True)


def times():
    model, series = design()
    for name, method in METHODS.items():
        seconds = []
        for _ in range(11):
            start = time.perf_counter()
            jax.block_until_ready(volatility(model, series[0], method, jax.random.key(0)))
            seconds.append(time.perf_counter() - start)
        print(f"{name:32} {1000 * np.median(seconds):.1f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", choices=["study", "own-truth", "likelihood", "time"])
    parser.add_argument("--runs", type=int, default=5, help="for each set; the paper has 100")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.section == "time":
        times()
    else:
        sections = {"study": study, "own-truth": own_truth, "likelihood": likelihood}
        sections[options.section](options.runs)
