"""DeJong et al. (2009), section 5.1.4: the polar EIS filter against the bootstrap filter.

    python -m benchmarks.dejong_tracking singular [--runs 3]
    python -m benchmarks.dejong_tracking non-singular
    python -m benchmarks.dejong_tracking check     # the reference against a very large bootstrap
    python -m benchmarks.dejong_tracking wild      # lost tracks when outliers are common

One path, 40 sets of bearings, T = 10. The reference owes nothing to EIS: it is an ordinary particle
filter that proposes most positions along the observed bearing. It is run twice, and the product of
the errors against the two runs estimates a mean squared error free of the reference's own noise.
"""

import argparse
import warnings

import jax
import numpy as np

import smcjax as sj
from smcjax.models.bearing_filter import BearingGuided

N_SETS, N_STEPS, ALONG_BEARING = 40, 10, 0.85


def study(singular):
    """The model, the times, and 40 series. Both cases use the same underlying normals."""
    gaps = np.ones(N_STEPS) if singular else np.random.default_rng(0).integers(2, 12, N_STEPS)
    model, times = sj.models.BearingsOnly(first_gap=float(gaps[0])), np.cumsum(gaps)
    path = sj.simulate(model, N_STEPS, key=jax.random.key(0), times=times).states
    keys = jax.random.split(jax.random.key(1), (N_SETS, N_STEPS))
    observe = jax.vmap(lambda x, key: model.observation(x, None).sample(key))
    return model, times, jax.vmap(observe, (None, 0))(path, keys)


def run(model, times, series, method, n_runs, seed):
    """Filtered means, shaped (set, run, time, 4), variances, and status codes."""
    keys = jax.random.split(jax.random.key(seed), (len(series), n_runs))
    found = [
        [sj.filter(model, y, method, key=key, times=times) for key in row]
        for y, row in zip(series, keys, strict=True)
    ]
    picks = (lambda r: r.mean, lambda r: r.variance, lambda r: r.status.code)
    return [np.array([[pick(result) for result in row] for row in found]) for pick in picks]


def compare(singular, n_runs, n_reference):
    model, times, series = study(singular)
    truths, variances, _ = run(
        model, times, series, BearingGuided(n_reference, share=ALONG_BEARING), 2, seed=2
    )
    one, other = truths[:, :1], truths[:, 1:]
    print(f"log MSE, mean over time, for (x, z, ẋ, ż); {N_SETS} sets, {n_runs} runs of each")
    print(f"{'reference':22}", np.log(((one - other) ** 2 / 4).mean((0, 1))).mean(0).round(1))
    methods = {
        "Bootstrap(40000)": sj.Bootstrap(40_000, ess_threshold=1),
        "PolarEIS(1000), i.i.d.": sj.PolarEIS(1000, antithetic=False),
        "PolarEIS(1000)": sj.PolarEIS(1000),
        "the default": None,
    }
    baseline = None
    for name, method in methods.items():
        means, _, codes = run(model, times, series, method, n_runs, seed=3)
        by_set = ((means - one) * (means - other)).mean(1)
        # The estimate can be negative where the error is below the reference's.
        spread = means.var(axis=1, ddof=1).mean(0)
        log_mse = np.log(np.maximum(by_set.mean(0), spread))
        baseline = log_mse if baseline is None else baseline
        print(f"{name:22}", log_mse.mean(0).round(1), "gain", (baseline - log_mse).mean(0).round(1))
        print("    gain at each step", (baseline - log_mse).mean(1).round(1))
        print(f"    log variance {np.log(spread).mean():.1f}", end="; ")
        print(f"log(MSE / variance) {(log_mse - np.log(spread)).mean():.1f}", end="; ")
        print(f"{(codes != 0).sum()} of {codes.size} runs not OK")
        worst = np.sqrt(np.maximum(by_set / variances.mean(1), 0).max((1, 2)))
        print(f"    each set's largest error in posterior sd: median {np.median(worst):.2f}; worst")
        for k in np.argsort(-worst)[:3]:
            print(
                f"        {worst[k]:.2f} (set {k}, {(codes[k] != 0).sum()} runs not OK)", flush=True
            )


def check():
    model, times, series = study(singular=True)
    guided, variances, _ = run(
        model, times, series[:1], BearingGuided(200_000, share=ALONG_BEARING), 4, seed=2
    )
    blind = run(model, times, series[:1], sj.Bootstrap(4_000_000), 4, seed=3)[0]
    scale = np.sqrt(variances.mean(1))
    gap = (blind.mean(1) - guided.mean(1)) / scale
    noise = np.sqrt((blind.var(1, ddof=1) + guided.var(1, ddof=1)) / 4) / scale
    print("4 runs of Bootstrap(4,000,000) less the reference, in posterior sd: root mean square")
    print(f"{np.sqrt((gap**2).mean()):.3f}; expected from noise {np.sqrt((noise**2).mean()):.3f}")


def wild():
    """Not in the paper: noise 400 times as wide, and 40 paths of 20 steps."""
    model, key, rows = sj.models.BearingsOnly(spread=0.01), jax.random.key(1), []
    for seed in range(N_SETS):
        y = sj.simulate(model, 20, key=jax.random.key(seed)).observations
        found = sj.filter(model, y, sj.PolarEIS(1000), key=key)
        truth = sj.filter(model, y, sj.Bootstrap(200_000), key=key)
        worst = np.abs((found.mean - truth.mean) / np.sqrt(truth.variance)).max()
        rows.append((worst, abs(found.log_likelihood - truth.log_likelihood), found.status.ok))
    means, likelihoods, ok = np.array(rows).T
    print(f"tracks off by over a posterior sd: {(means > 1).sum()}; the worst by {means.max():.1f}")
    for name, among in (("OK", ok == 1), ("with a caution", ok == 0)):
        errors = likelihoods[among]
        print(
            f"{among.sum()} runs {name}: the log-likelihood is off by {np.median(errors):.2f} in "
            f"the median, and by {errors.max():.2f} at most"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", choices=["singular", "non-singular", "check", "wild"])
    parser.add_argument("--runs", type=int, default=3, help="for each set; the paper has 100")
    parser.add_argument("--reference", type=int, default=50_000, help="its particles")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # Statuses are counted in the table.
    warnings.simplefilter("ignore", sj.StatusWarning)
    if options.section == "check":
        check()
    elif options.section == "wild":
        wild()
    else:
        compare(options.section == "singular", options.runs, options.reference)
