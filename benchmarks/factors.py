"""Fit a factor model of 100 series and 400 rows, beside statsmodels' `DynamicFactorMQ`.

    OPENBLAS_NUM_THREADS=1 python benchmarks/factors.py

Both likelihoods are exact ones from the stationary start. Times are CPU and wall seconds.
"""

import time
import warnings

import jax
import numpy as np
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import smcjax as sj

jax.config.update("jax_enable_x64", True)


def panel(k, p=100, n_rows=400):
    rng, factors = np.random.default_rng(0), np.zeros((n_rows + 50, k))
    for t in range(1, len(factors)):
        factors[t] = np.linspace(0.8, 0.4, k) * factors[t - 1] + rng.normal(size=k)
    noise = rng.uniform(0.5, 2, p) * rng.normal(size=(n_rows, p))
    y = factors[50:] @ rng.normal(size=(k, p)) + noise
    y[rng.random(y.shape) < 0.05] = y[-2:, ::3] = np.nan
    return y


def report(name, fit):
    cpu, wall = time.process_time(), time.perf_counter()
    value = float(fit())
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    print(f"| {name} | {value:.3f} | {cpu:.1f} | {wall:.1f} |", flush=True)


def compare(k):
    y, model = panel(k), sj.models.DynamicFactor(k)
    theirs = DynamicFactorMQ(y, factor_multiplicities=k, idiosyncratic_ar1=False, standardize=False)

    def em(**options):
        with warnings.catch_warnings(action="ignore"):
            found = theirs.fit(disp=False, em_initialization=False, return_params=True, **options)
        return theirs.loglike(found)

    report(f"{k}: statsmodels", em)
    report(f"{k}: statsmodels, up to 100 steps", lambda: em(tolerance=1e-10, maxiter=100))
    for name in ("first fit", "warm"):
        report(f"{k}: {name}", lambda: sj.fit(model, y).log_likelihood)
    report(
        f"{k}: no standard errors", lambda: sj.fit(model, y, standard_errors=False).log_likelihood
    )


if __name__ == "__main__":
    print("| Factors: fit | Log-likelihood | CPU | Wall |\n|---|---|---|---|")
    for k in (1, 3):
        compare(k)
