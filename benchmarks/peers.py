"""Stochastic volatility beside `particles`, `smcx` and `cuthbert`. See docs/benchmarks.md."""

import argparse
import functools
import json
import os
import subprocess
from pathlib import Path

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import smcx
from arch.data import sp500
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, systematic

import smcjax as sj
from benchmarks.measure import HEADER, Measurement, measure

jax.config.update("jax_enable_x64", True)


class TypedVolatility(sj.models.StochasticVolatility):
    """The observation as a user would type it, which costs a logarithm a particle."""

    def observation(self, x, step):
        return dist.Normal(0.0, self.beta * jnp.exp(x / 2))


def data_sets():
    """Name: returns, parameters, and a grid that resolves them."""
    prices = sp500.load()["Adj Close"].to_numpy()
    grid = sj.Grid(256, bounds=(-6, 6.5))
    found = {"sp500": (100 * np.diff(np.log(prices)), (0.98, 0.18, 0.9), grid)}
    path = Path(os.environ.get("SMCJAX_DATA", "")) / "pound_dollar.csv"
    if path.exists():
        returns = pd.read_csv(path)["return_pct_demeaned"].to_numpy()
        grid = sj.Grid(128, bounds=(-4.5, 4.5))
        found["pound_dollar"] = (returns, (0.9731, 0.1726, 0.6338), grid)
    return found


def sampling_functions(phi, sigma, beta):
    """The model for the JAX peers, with the same log-scale density that ours has."""

    def initial(key, shape=()):
        return sigma / jnp.sqrt(1 - phi**2) * jax.random.normal(key, shape)

    def transition(key, x):
        return phi * x + sigma * jax.random.normal(key, x.shape)

    def log_observation(y, x):
        return -jnp.sum(jnp.log(2 * jnp.pi * beta**2) + x + (y / beta) ** 2 * jnp.exp(-x)) / 2

    return initial, transition, log_observation


def with_smcx(parameters, y, key, n):
    initial, transition, log_observation = sampling_functions(*parameters)
    posterior = smcx.bootstrap_filter(
        key, lambda k, n: initial(k, (n, 1)), transition, log_observation, y, n, store_history=False
    )
    return posterior.marginal_loglik


def with_cuthbert(parameters, y, key, n):
    # Its first state emits nothing; under a stationary start the likelihood is the same.
    initial, transition, log_observation = sampling_functions(*parameters)
    method = particle_filter.build_filter(
        initial,
        lambda key, x, y: transition(key, x),
        lambda previous, x, y: log_observation(y, x),
        n,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )
    first_key, key = jax.random.split(key)
    states = cuthbert.filter(method, y, method.init_prepare(key=first_key), key=key)
    return states.log_normalizing_constant[-1]


def with_particles(python, parameters, y, n, runs, qmc):
    job = {"parameters": parameters, "y": y.tolist(), "n": n, "runs": runs, "qmc": qmc}
    command = [python, "-m", "benchmarks.peers_particles"]
    output = subprocess.check_output(command, input=json.dumps(job), text=True)
    return Measurement(*json.loads(output))


def from_cold(function, *arguments):
    """`function(*arguments, key)` as a function of the key, compiled from nothing at first use."""
    programs = []

    def estimate(key):
        if not programs:
            jax.clear_caches()
            programs.append(jax.jit(function).lower(*arguments, key).compile())
        return programs[0](*arguments, key)

    return estimate


def keys(runs):
    return list(jax.random.split(jax.random.key(0), runs))


def compare(y, parameters, grid, n, options):
    def ours(method, model=sj.models.StochasticVolatility):
        return lambda p, y, key: sj.log_likelihood(model(*p), y, method, key=key)

    compiled = {
        "smcx bootstrap": functools.partial(with_smcx, n=n),
        "cuthbert bootstrap": functools.partial(with_cuthbert, n=n),
        "`Bootstrap`": ours(sj.Bootstrap(n)),
        "`Twisted`": ours(sj.Twisted(n)),
        "`Twisted`, model as typed": ours(sj.Twisted(n), TypedVolatility),
        f"`Grid({grid.n_points})`, bounds given": ours(grid),
    }
    arguments = tuple(map(jnp.asarray, parameters)), jnp.asarray(y)
    estimates = {name: from_cold(function, *arguments) for name, function in compiled.items()}
    own = measure(estimates, keys(options.runs))
    exact = list(own)[-1]
    own[exact] = own[exact]._replace(variance=0.0)
    peers = {name: own.pop(name) for name in ("smcx bootstrap", "cuthbert bootstrap")}
    if options.particles_python:
        for name, qmc in (("particles bootstrap", False), ("particles SQMC", True)):
            peers[name] = with_particles(
                options.particles_python, parameters, y, n, options.runs, qmc
            )
    print(HEADER, *(found.row(name) for name, found in (peers | own).items()), sep="\n")
    fastest = min(found.seconds for found in peers.values())
    print(f"\nFastest peer's time over Bootstrap's: {fastest / own['`Bootstrap`'].seconds:.1f}")
    for name in ("`Twisted`", "`Twisted`, model as typed"):
        ratio = min(found.cost for found in peers.values()) / own[name].cost
        print(f"Best peer's variance × time over that of {name}: {ratio:,.0f}")


if __name__ == "__main__":
    available = data_sets()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", help="a Python that has `particles` installed")
    parser.add_argument("--data", nargs="+", default=list(available), choices=list(available))
    parser.add_argument("--n", nargs="+", type=int, default=[1024], help="numbers of particles")
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    for name in options.data:
        for n in options.n:
            print(f"\n## {name}, {n} particles\n", flush=True)
            compare(*available[name], n, options)
