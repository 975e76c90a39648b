"""The Consett measles model beside pypomp and plain NumPy: its likelihood and its maximum.

pip install pypomp
SMCJAX_DATA=... python -m benchmarks.epidemic {likelihood,fit,mif,draws}
"""

import argparse
import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints
from scipy import special, stats

import smcjax as sj
from benchmarks.measure import HEADER, measure

jax.config.update("jax_enable_x64", not os.environ.get("FLOAT32"))

TABLE = pd.read_csv(Path(os.environ["SMCJAX_DATA"]) / "consett.csv", index_col="week")
CASES = TABLE.cases.to_numpy(float)
TOWN, DT, SIZE = 38_000, 1 / 7, 10.0
BEST, START, MAXIMUM = (3.788, 0.05785, 0.5885), (20.0, 0.5, 0.1), -104.27


def as_compartments(beta, rho, eta):
    return sj.models.SIR(
        beta, 2.0, rho, SIZE, population=TOWN, susceptible=eta, substep=DT, observed="recoveries"
    )


class ByHand(sj.Model):
    """As a user would write it with `Simulator`."""

    beta: jax.Array = sj.parameter(constraints.positive)
    rho: jax.Array = sj.parameter(constraints.unit_interval)
    eta: jax.Array = sj.parameter(constraints.unit_interval)

    def week(self, susceptible, infected, key):
        def day(x, key):
            keys = jax.random.split(key)
            force = self.beta * x[1] / TOWN
            ill = sj.random.binomial(keys[0], x[0], 1 - jnp.exp(-force * DT))
            well = sj.random.binomial(keys[1], x[1], 1 - jnp.exp(-2 * DT))
            return (x[0] - ill, x[1] + ill - well, x[2] + well), None

        return jax.lax.scan(day, (susceptible, infected, 0), jax.random.split(key, 7))[0]

    def initial(self, step):
        return sj.Simulator(lambda key: self.week(jnp.round(TOWN * self.eta).astype(int), 1, key))

    def transition(self, x, step):
        return sj.Simulator(lambda key: self.week(x[0], x[1], key))

    def observation(self, x, step):
        return dist.NegativeBinomial2(self.rho * x[2], SIZE)


def in_numpy(n, seed):
    beta, rho, eta = BEST
    rng, total = np.random.default_rng(seed), 0.0
    susceptible, infected = np.full(n, round(TOWN * eta)), np.ones(n, int)
    for cases in CASES:
        recovered = 0
        for _ in range(7):
            ill = rng.binomial(susceptible, -np.expm1(-beta * DT / TOWN * infected))
            well = rng.binomial(infected, -np.expm1(-2 * DT))
            susceptible, infected, recovered = (
                susceptible - ill,
                infected + ill - well,
                recovered + well,
            )
        weights = stats.nbinom.pmf(cases, SIZE, SIZE / (SIZE + rho * recovered))
        total += np.log(weights.mean())
        kept = np.searchsorted(
            np.cumsum(weights / weights.sum()), (rng.random() + np.arange(n)) / n
        )
        susceptible, infected = susceptible[kept], infected[kept]
    return total


def in_pypomp(values, vectorised, n_starts=1):
    import pypomp as pp

    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(TOWN * theta_["eta"]), "I": 1.0, "H": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        keys, force = jax.random.split(key), theta_["beta"] * X_["I"] / TOWN
        ill = pp.random.fast_binomial(keys[0], X_["S"], 1 - jnp.exp(-force * dt))
        well = pp.random.fast_binomial(keys[1], X_["I"], 1 - jnp.exp(-2 * dt))
        return {"S": X_["S"] - ill, "I": X_["I"] + ill - well, "H": X_["H"] + well}

    def dmeas(Y_, X_, theta_, covars, t):
        chance = SIZE / (SIZE + theta_["rho"] * X_["H"])
        return jax.scipy.stats.nbinom.logpmf(Y_["cases"], SIZE, chance)

    def scale(of_positive, of_share):
        return lambda theta: {
            name: (of_positive if name == "beta" else of_share)(value)
            for name, value in theta.items()
        }

    return pp.Pomp(
        ys=TABLE.astype(float).set_axis(TABLE.index.astype(float)),
        theta=pp.PompParameters(
            [dict(zip(("beta", "rho", "eta"), values, strict=True))] * n_starts
        ),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=pp.vectorized(rproc) if vectorised else rproc,
        dmeas=dmeas,
        par_trans=pp.ParTrans(
            scale(jnp.log, jax.scipy.special.logit), scale(jnp.exp, jax.nn.sigmoid)
        ),
        nstep=7,
        accumvars=["H"],
    )


def likelihood():
    def ours(model, n, wrap=jax.jit):
        run = wrap(lambda key: sj.log_likelihood(model, CASES, sj.Bootstrap(n), key=key))
        return lambda seed: run(jax.random.key(seed))

    def theirs(vectorised, n):
        pomp = in_pypomp(BEST, vectorised)

        def run(seed):
            pomp.pfilter(n, key=jax.random.key(seed))
            return pomp.results_history[-1].logLiks.values.item()

        return run

    for n in (1024, 16_384):
        filters = {
            "`SIR`": ours(as_compartments(*BEST), n),
            "`SIR`, called eagerly": ours(as_compartments(*BEST), n, lambda same: same),
            "`Simulator`": ours(ByHand(*BEST), n),
            "pypomp": theirs(False, n),
            "pypomp, `@vectorized`": theirs(True, n),
            "NumPy": lambda seed, n=n: in_numpy(n, seed),
        }
        print(f"\n{n} particles\n\n{HEADER}")
        for name, found in measure(filters, range(61 if n == 1024 else 13)).items():
            print(found.row(name))


def score(values):
    """The log-likelihood at a point, with a standard error of about 0.02."""
    runs = sj.replicate(
        ByHand(*values), CASES, sj.Bootstrap(16_384), key=jax.random.key(99), n_runs=16
    )
    return special.logsumexp(runs.log_likelihood) - np.log(16)


def report(seed, began, values, remark=""):
    seconds, gap = time.perf_counter() - began, score(values) - MAXIMUM
    print(f"key {seed}: {seconds:.0f} s, {np.round(values, 4)}, {gap:+.2f} {remark}", flush=True)


def fit():
    """The first key's time includes all compilation."""
    for seed in range(10):
        began = time.perf_counter()
        found = sj.fit(ByHand(*START), CASES, key=jax.random.key(seed))
        errors = np.round([found.standard_errors[name] for name in ("beta", "rho", "eta")], 4)
        report(
            seed,
            began,
            [found.model.beta, found.model.rho, found.model.eta],
            f"{errors} {found.message}",
        )


def mif():
    """Two starts with the customary settings, in rounds of 50 iterations until one is there."""
    import pypomp as pp

    for seed in range(3):
        pomp, spent = in_pypomp(START, vectorised=True, n_starts=2), 0.0
        steps = pp.RWSigma(dict.fromkeys(("beta", "rho", "eta"), 0.02), init_names=["eta"])
        for count in range(1, 11):
            began = time.perf_counter()
            pomp.mif(2000, 50, steps.geometric_cooling(0.5), key=jax.random.key(100 * seed + count))
            ends = np.asarray(pomp.theta.to_jax_array(["beta", "rho", "eta"]))
            spent += time.perf_counter() - began
            if (gap := max(map(score, ends)) - MAXIMUM) > -0.5:
                break
        print(f"key {seed}: {50 * count} iterations, {spent:.0f} s, {gap:+.2f}", flush=True)


def draws():
    n = 16_384
    rng, sizes = np.random.default_rng(0), np.geomspace(1, 1e6, n).round()
    rows = {
        "binomial": (
            lambda key, size: sj.random.binomial(key, size, 0.2),
            lambda key, size: dist.Binomial(size.astype(int), 0.2).sample(key),
            lambda: rng.binomial(sizes.astype(int), 0.2),
        ),
        "Poisson": (sj.random.poisson, jax.random.poisson, lambda: rng.poisson(sizes)),
        "gamma": (sj.random.gamma, jax.random.gamma, lambda: rng.gamma(sizes)),
    }
    keys = jax.random.split(jax.random.key(0), n)
    print("| ns a draw | smcjax | NumPyro | NumPy |\n|---|---|---|---|")
    for name, (*samplers, plain) in rows.items():
        compiled = [jax.jit(jax.vmap(sampler)) for sampler in samplers]
        runs = [lambda _, f=f: np.asarray(f(keys, sizes))[0] for f in compiled]
        found = measure(dict(enumerate([*runs, lambda _, f=plain: f()[0]])), range(21))
        print(f"| {name} |", " | ".join(f"{1e9 * m.seconds / n:.0f}" for m in found.values()), "|")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (likelihood, fit, mif, draws)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=sections)
    sections[parser.parse_args().section]()
