"""Section 6.5 and experiments 1 to 8 of Olsen (2022), with our figures beside the paper's.

    python -m benchmarks.olsen 6.5 1 2 3 4 5 6 7 8 overlap hardness

The paper's data sets were not published, so each figure is a median over ten simulated ones.
Particle counts, thresholds, batch sizes, repeats, k, τ, the diagonal family, the distance (4.17)
and the bootstrap start are the paper's. Antithetic pairs and the defensive constant, which the
paper lacks, keep their defaults; --plain switches them off. Nothing here is timed.
"""

import argparse

import jax
import numpy as np

import smcjax as sj

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("sections", nargs="+", choices=["6.5", *"12345678", "overlap", "hardness"])
parser.add_argument("--runs", type=int, default=30, help="runs on each data set")
parser.add_argument("--plain", action="store_true")
ARGUMENTS = parser.parse_args()

LINEAR = sj.models.OlsenLinear()
VOLATILITY = sj.models.OlsenVolatility(stationary=False)
COUNTS = sj.models.OlsenCounts(stationary=False)


def iapf(n, **options):
    if ARGUMENTS.plain:
        options |= {"antithetic": False, "defensive": 0.0}
    return sj.IAPF(n, ess_threshold=0.5, family="diagonal", start="bootstrap", **options)


def batches(n, size, fit, **options):
    return sj.BatchTwisted(n, batch_size=size, ess_threshold=0.5, fit=fit, **options)


def parametric(n, size, repeats, **options):
    return batches(n, size, iapf(n, repeats=repeats), **options)


def kernel(m, s):
    return sj.KernelTwisted(200, n_pilot=m, n_inner=s, bandwidth=m**-0.25)


def data_sets(model, n_steps, count=10):
    keys = jax.random.split(jax.random.key(2022), count)
    return jax.jit(jax.vmap(lambda k: sj.simulate(model, n_steps, key=k).observations))(keys)


def exact(model, ys):
    linear = isinstance(model, sj.models.OlsenLinear | sj.models.OlsenMultivariate)
    method = sj.Kalman() if linear else sj.Grid()
    return np.asarray(jax.lax.map(lambda y: sj.log_likelihood(model, y, method), ys))


def runs(function, ys):
    """`function(y, key)` as arrays shaped (data set, run, ...)."""
    keys = jax.random.split(jax.random.key(0), (len(ys), ARGUMENTS.runs))
    compiled = jax.jit(lambda y, keys: jax.lax.map(lambda key: function(y, key), keys))
    results = [compiled(*pair) for pair in zip(ys, keys, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def variances(model, n_steps, **methods):
    """Each method comes with the paper's variance of Ẑ/Z. The first is the bootstrap filter."""
    ys = data_sets(model, n_steps)
    truth, base = exact(model, ys), None
    print(f"{'':10}{'variance':>10}{'paper':>10}{'ratio':>10}{'paper':>10}  range; mean of Ẑ/Z")
    for name, (method, published) in methods.items():
        estimates = runs(lambda y, key, m=method: sj.log_likelihood(model, y, m, key=key), ys)
        ratios = np.exp(estimates - truth[:, None])
        variance = ratios.var(axis=1, ddof=1)
        base = base or (variance, published)
        gain = base[0] / variance
        figures = (np.median(variance), published, np.median(gain), base[1] / published)
        print(
            f"{name:10}{''.join(f'{figure:10.3g}' for figure in figures)}  "
            f"{gain.min():.3g} to {gain.max():.3g}; "
            f"{ratios.mean():.4f} ± {ratios.std() / ratios.size**0.5:.4f}",
            flush=True,
        )


def section_6_5():
    plain = {"antithetic": not ARGUMENTS.plain, "ess_threshold": 0.5}
    variances(
        sj.models.OlsenCounts(0.7, 0.2, intercept=0.9, stationary=False),
        50,
        bootstrap=(sj.Bootstrap(1000), 0.0597),
        iapf=(iapf(200, k=3, tau=1), 0.0023),
        laplace=(sj.LaplaceTwisted(200, expand_at="observation", **plain), 0.0087),
    )


def experiment_1():
    variances(
        LINEAR,
        30,
        bootstrap=(sj.Bootstrap(400), 0.0855),
        iapf=(iapf(100, k=5, tau=1), 7.4168e-6),
        batch=(parametric(100, 30, 3), 3.9239e-6),
        kernel=(kernel(400, 200), 0.0344),
    )


def experiment_2():
    variances(
        LINEAR,
        30,
        bootstrap=(sj.Bootstrap(400), 0.0736),
        batch=(parametric(200, 5, 3), 0.0022),
        kernel=(batches(200, 5, kernel(200, 400)), 0.0304),
    )


def three_methods(model, n_steps, n, n_bootstrap, size, repeats, k, tau, published):
    variances(
        model,
        n_steps,
        bootstrap=(sj.Bootstrap(n_bootstrap), published[0]),
        iapf=(iapf(n, k=k, tau=tau), published[1]),
        batch=(parametric(n, size, repeats), published[2]),
    )


def experiment_3():
    three_methods(VOLATILITY, 50, 200, 1000, 10, 5, 5, 0.5, (0.0165, 0.0004, 0.0037))


def experiment_4():
    model = sj.models.OlsenMultivariate(4)
    three_methods(model, 30, 500, 5000, 6, 5, 4, 0.5, (0.0936, 0.0245, 0.0259))


def experiment_5():
    three_methods(COUNTS, 50, 1000, 5000, 10, 6, 6, 0.5, (0.0063, 0.0012, 0.0025))


def experiment_6():
    model = sj.models.OlsenMultivariate(8)
    three_methods(model, 30, 1000, 5000, 10, 8, 7, 1, (1.0119, 0.0899, 0.1112))


def shares(model, ys, method):
    """The estimates, ESS / N at each resampling decision, and the same on entering a window."""

    def run(y, key):
        result = sj.filter(model, y, method, key=key)
        ess = result.details.get("twisted_ess", result.ess)
        return result.log_likelihood, ess, result.details.get("batch_entry_ess", ess)

    estimates, ess, entry = runs(run, ys)
    return estimates, ess / method.n_particles, entry / method.n_particles


def experiment_7():
    print("The paper has plots only: on model 1 the iAPF never resamples, batches at most once.")
    for model in (LINEAR, COUNTS):
        ys = data_sets(model, 50)
        for method in (sj.Bootstrap(500), iapf(100, k=3, tau=0.5), parametric(100, 10, 3)):
            share = shares(model, ys, method)[1]
            print(
                f"{type(model).__name__:12} {type(method).__name__:13}"
                f"ESS/N {np.median(share.mean(axis=(1, 2))):.2f}, "
                f"resamplings {np.median((share < 0.5).sum(axis=2).mean(axis=1)):.2f}",
                flush=True,
            )


def experiment_8():
    print("Variance of Ẑ/Z after 20, 40, 60 and 80 rows. The paper's plots favour long batches.")
    volatility = sj.models.OlsenVolatility(alpha=0.5, stationary=False)
    for model, n, repeats in ((LINEAR, 100, 3), (volatility, 200, 4)):
        ys, ends = data_sets(model, 80), np.array([20, 40, 60, 80])
        prefixes = [np.where(np.arange(80) < end, ys, np.nan) for end in ends]
        truth = exact(model, np.concatenate(prefixes)).reshape(len(ends), -1).T
        for size in (10, 20):

            def run(y, key, model=model, method=parametric(n, size, repeats)):  # noqa: B008
                return sj.filter(model, y, method, key=key).details["batch_log_likelihood"]

            ratios = np.exp(runs(run, ys)[:, :, ends - 1] - truth[:, None])
            figures = "".join(f"{v:10.2g}" for v in np.median(ratios.var(axis=1, ddof=1), axis=0))
            print(f"{type(model).__name__:16} batches of {size}{figures}", flush=True)


def overlap():
    print("Experiment 7's model 4 and settings. The drop is that of ESS/N on entering a window.")
    ys, starts = data_sets(COUNTS, 50), np.arange(10, 50, 10)
    for rows in (0, 2, 5):
        estimates, share, entry = shares(COUNTS, ys, parametric(100, 10, 3, overlap=rows))
        # A row that resampled leaves the next one a full sample.
        before = share[:, :, starts - rows - 1]
        drop = np.where(before < 0.5, 1, before) - entry[:, :, starts]
        print(
            f"overlap {rows}: drop {np.median(drop.mean(axis=(1, 2))):.3f}, "
            f"ESS/N at batch starts {np.median(share[:, :, starts].mean(axis=(1, 2))):.2f}, "
            f"variance of log Ẑ {np.median(estimates.var(axis=1, ddof=1)):.2g}",
            flush=True,
        )


def hardness():
    print("Experiment 3's bootstrap variance of Ẑ/Z on 100 data sets. The paper has 0.0165.")
    ys = data_sets(VOLATILITY, 50, 100)
    estimates = runs(lambda y, k: sj.log_likelihood(VOLATILITY, y, sj.Bootstrap(1000), key=k), ys)
    variance = np.exp(estimates - exact(VOLATILITY, ys)[:, None]).var(axis=1, ddof=1)
    print(f"median {np.median(variance):.2g}, largest {variance.max():.2g}", end="; ")
    print(f"{(variance > 0.0165).sum()} exceed the paper's")


EXPERIMENTS = (experiment_1, experiment_2, experiment_3, experiment_4)
EXPERIMENTS += (experiment_5, experiment_6, experiment_7, experiment_8)
SECTIONS = {"6.5": section_6_5, "overlap": overlap, "hardness": hardness}
SECTIONS |= dict(zip("12345678", EXPERIMENTS, strict=True))

for section in ARGUMENTS.sections:
    print(f"\n{SECTIONS[section].__name__}")
    SECTIONS[section]()
    jax.clear_caches()
