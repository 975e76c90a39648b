"""The Kalman filter beside statsmodels and a plain scan, from 1 to 300 states and 1,000 series.

python -m benchmarks.kalman [--sizes 13x1 46x8 ...] [--gaps 0 0.1] [--rows 200] [--jobs value ...]

A size is states x series. Every entry of the model's matrices is a parameter. statsmodels counts
with the faster of its conventional and univariate filters, and the plain scan is in the covariance
form, or for more series than states in the information form. Times are medians, in milliseconds.
"""

import os

# LAPACK's threads only get in the way at these sizes, for all three.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from statsmodels.tsa.statespace.kalman_smoother import (
    SMOOTHER_STATE,
    SMOOTHER_STATE_COV,
    KalmanSmoother,
)

import smcjax as sj

jax.config.update("jax_enable_x64", True)

SIZES = "1x1 4x2 13x1 46x8 100x10 300x10 1x100 6x120 30x30 6x1000 100x1000".split()  # noqa: SIM905
JOBS = ("value", "gradient", "smoother")
SECONDS = 0.6


class Linear(sj.Model):
    matrix: jax.Array = sj.parameter()
    state_sd: jax.Array = sj.parameter()
    loadings: jax.Array = sj.parameter()
    noise_sd: jax.Array = sj.parameter()

    def initial(self, step):
        return dist.Normal(jnp.zeros(len(self.matrix)), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.matrix @ x, self.state_sd)

    def observation(self, x, step):
        return dist.Normal(self.loadings @ x, self.noise_sd)


def covariance_scan(model, y):
    def step(carry, row):
        (mean, cov), seen = carry, ~jnp.isnan(row)
        loadings = model.loadings * seen[:, None]
        error = jnp.nan_to_num(row) - loadings @ mean
        variance = loadings @ cov @ loadings.T + jnp.diag(jnp.where(seen, model.noise_sd**2, 1))
        root = jnp.linalg.cholesky(variance)
        both = jnp.column_stack([error, loadings @ cov])
        white, reach = jnp.split(jax.scipy.linalg.solve_triangular(root, both, lower=True), [1], 1)
        mean, cov = mean + reach.T @ white[:, 0], cov - reach.T @ reach
        cost = (
            (white**2).sum() + seen.sum() * np.log(2 * np.pi) + 2 * jnp.log(root.diagonal()).sum()
        )
        cov = model.matrix @ cov @ model.matrix.T + jnp.diag(model.state_sd**2)
        return (model.matrix @ mean, (cov + cov.T) / 2), -cost / 2

    d = len(model.matrix)
    return jax.lax.scan(step, (jnp.zeros(d), jnp.eye(d)), y)[1].sum()


def information_scan(model, y):
    seen, y, d = ~jnp.isnan(y), jnp.nan_to_num(y), len(model.matrix)
    weights = seen / model.noise_sd**2
    curvatures = jnp.einsum("tp,pi,pj->tij", weights, model.loadings, model.loadings)

    def step(carry, row):
        (mean, cov), (curvature, slope) = carry, row
        factors = jax.scipy.linalg.lu_factor(jnp.eye(d) + cov @ curvature)
        cov, pull = jax.scipy.linalg.lu_solve(factors, cov), slope - curvature @ mean
        cost = (
            jnp.log(jnp.abs(factors[0].diagonal())).sum()
            - pull @ cov @ pull
            - mean @ (slope + pull)
        )
        mean = model.matrix @ (mean + cov @ pull)
        cov = model.matrix @ cov @ model.matrix.T + jnp.diag(model.state_sd**2)
        return (mean, (cov + cov.T) / 2), cost

    rows = curvatures, (weights * y) @ model.loadings
    costs = jax.lax.scan(step, (jnp.zeros(d), jnp.eye(d)), rows)[1].sum()
    return -(costs + (weights * y**2 + seen * jnp.log(2 * np.pi * model.noise_sd**2)).sum()) / 2


def peer(model, y, univariate):
    p, d = model.loadings.shape
    found = KalmanSmoother(p, d, filter_univariate=univariate)
    found.bind(np.ascontiguousarray(y))
    found.initialize_known(np.zeros(d), np.eye(d))
    found["transition"], found["design"] = np.asarray(model.matrix), np.asarray(model.loadings)
    found["selection"], found["state_cov"] = np.eye(d), np.diag(model.state_sd**2)
    found["obs_cov"] = np.diag(model.noise_sd**2)
    return found


def problem(d, p, n_rows, gaps):
    rng = np.random.default_rng(0)
    matrix, loadings = 0.9 * np.linalg.qr(rng.normal(size=(d, d)))[0], rng.normal(size=(p, d))
    y = np.where(rng.random((n_rows, p)) < gaps, np.nan, rng.normal(size=(n_rows, p)))
    return Linear(matrix, rng.uniform(0.5, 1, d), loadings / d**0.5, rng.uniform(0.5, 1, p)), y


def timed(calls):
    """For each call its result, its first time and its median time. They take turns."""

    def once(call):
        began = time.perf_counter()
        return jax.block_until_ready(call()), time.perf_counter() - began

    first, later = {name: once(call) for name, call in calls.items()}, {name: [] for name in calls}
    end = time.perf_counter() + SECONDS
    while time.perf_counter() < end or not all(later.values()):
        for name, call in calls.items():
            # The first of a turn may have to wake threads up.
            later[name] += [once(call)[1] for _ in range(3 if first[name][1] < 5 else 1)]
    return {name: (*first[name], np.median(later[name])) for name in calls}


def measure(d, p, n_rows, gaps, jobs):
    jax.clear_caches()
    model, y = problem(d, p, n_rows, gaps)
    plain, on_device = jax.jit(information_scan if p > d else covariance_scan), jnp.asarray(y)
    ours = jax.jit(lambda model, y: sj.log_likelihood(model, y))
    peers = [peer(model, y, univariate) for univariate in (True, False)[: 1 + (p <= 120)]]
    calls = {
        "eager": lambda: sj.log_likelihood(model, y),
        "jit": lambda: ours(model, on_device),
        "plain": lambda: plain(model, on_device),
    } | {number: each.loglike for number, each in enumerate(peers)}
    found = timed(calls)
    values = [float(result) for result, *_ in found.values()]
    np.testing.assert_allclose(values, values[0], rtol=1e-8)
    cells = [1e3 * found[name][2] for name in ("eager", "jit", "plain")]
    cells.append(1e3 * min(found[number][2] for number in range(len(peers))))
    cells += [found[name][1] for name in ("eager", "jit", "plain")]
    cells.append(ours.lower(model, on_device).compile().memory_analysis().temp_size_in_bytes / 1e6)
    if "gradient" in jobs:
        gradients = {
            name: jax.jit(jax.grad(f)) for name, f in {"ours": ours, "plain": plain}.items()
        }
        found = timed({name: lambda f=f: f(model, on_device) for name, f in gradients.items()})
        np.testing.assert_allclose(
            *(each[0].matrix for each in found.values()), rtol=1e-6, atol=1e-8
        )
        cells += [1e3 * each[2] for each in found.values()] + [each[1] for each in found.values()]
    if "smoother" in jobs:
        wanted = SMOOTHER_STATE | SMOOTHER_STATE_COV
        calls = {
            number: lambda f=f: f.smooth(wanted).smoothed_state.T for number, f in enumerate(peers)
        }
        found = timed({"ours": lambda: sj.smooth(model, y).mean} | calls)
        np.testing.assert_allclose(found["ours"][0], found[0][0], atol=1e-7)
        cells += [1e3 * found.pop("ours")[2], 1e3 * min(each[2] for each in found.values())]
    numbers = " | ".join(f"{cell:.3g}" if cell < 1000 else f"{cell:,.0f}" for cell in cells)
    print(f"| {d} | {p} | {gaps:.0%} | {numbers} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=SIZES)
    parser.add_argument("--gaps", nargs="+", type=float, default=[0, 0.1])
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    options = parser.parse_args()
    titles = ["States", "Series", "Gaps", "Eager", "`jit`", "Plain", "statsmodels"]
    titles += ["First eager (s)", "First `jit` (s)", "First plain (s)", "MB"]
    if "gradient" in options.jobs:
        titles += ["Gradient", "Plain gradient", "First gradient (s)", "First plain gradient (s)"]
    if "smoother" in options.jobs:
        titles += ["Smoother", "statsmodels' smoother"]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    for size in options.sizes:
        for gaps in options.gaps:
            measure(*map(int, size.split("x")), options.rows, gaps, options.jobs)


if __name__ == "__main__":
    main()
