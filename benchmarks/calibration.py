"""Simulation-based calibration of each sampler (Talts et al., 2018).

python -m benchmarks.calibration [name ...] [--runs 200]

Parameters are drawn from the prior and counts from the model. If a sampler is exact, the rank of
each true value among its draws is uniform. Few particles keep the likelihood noisy. The last
entry samples under a wrong prior, to show what a failure looks like.
"""

import argparse

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import smcjax as sj

jax.config.update("jax_enable_x64", True)

PRIOR = {"phi": dist.Uniform(-0.5, 0.9), "sigma": dist.LogNormal(-0.7, 0.4)}
SAMPLERS = {
    "mixture": {},
    "random_walk": {"sampler": "random_walk"},
    "screened": {"screen": True},
    "correlated": {"correlation": 0.8},
    "hamiltonian": {"sampler": "hamiltonian"},
    "wrong-prior": {"prior": PRIOR | {"sigma": dist.LogNormal(-0.4, 0.4)}},
}
# Draws that are still correlated pile the ranks up at both ends.
N_RANKS, THINNING = 10, 150


def ranks(key, options):
    *keys, data_key, chain_key = jax.random.split(key, 4)
    truth = {name: law.sample(k) for (name, law), k in zip(PRIOR.items(), keys, strict=True)}
    y = sj.simulate(sj.models.PoissonAR(**truth, coefficients=1.0), 12, key=data_key).observations
    draws = sj.sample_posterior(
        sj.models.PoissonAR(0.2, 0.5, 1.0),
        y,
        sj.Bootstrap(32),
        key=chain_key,
        fixed=["coefficients"],
        n_chains=1,
        n_warmup=250,
        n_samples=(N_RANKS - 1) * THINNING,
        **{"prior": PRIOR} | options,
    ).samples
    return {name: (draws[name][0, THINNING - 1 :: THINNING] < truth[name]).sum() for name in PRIOR}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(SAMPLERS)}")
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    keys = jax.random.split(jax.random.key(0), arguments.runs)
    for name in arguments.names or SAMPLERS:
        found = jax.lax.map(lambda key, name=name: ranks(key, SAMPLERS[name]), keys)
        for parameter, values in found.items():
            counts = np.bincount(values, minlength=N_RANKS)
            p_value = stats.chisquare(counts).pvalue
            print(f"{name:<12}{parameter:<6} {counts}  p = {p_value:.2g}", flush=True)
