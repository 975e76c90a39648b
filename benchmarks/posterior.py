"""Posterior sampling on the pound/dollar returns. SMCJAX_DATA must name the folder that has them.

python -m benchmarks.posterior samplers [name ...]
python -m benchmarks.posterior particles PYTHON [--mixing FILE] [--replay]

`samplers` prints each sampler's posterior, mixing and speed. `particles` compares the default's
effective draws per second with PMMH in the package `particles`, which the interpreter PYTHON must
have. PMMH's autocorrelation times take minutes to measure and do not depend on the machine, so
`--mixing` keeps them in a file, and `--replay` takes them from a compiled copy of the same chain.
All times are measured afresh, on `particles` itself.
"""

import argparse
import json
import os
import subprocess
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import smcjax as sj

jax.config.update("jax_enable_x64", True)

MODEL = sj.models.StochasticVolatility(0.95, 0.2, 0.7)
PRIOR = {
    "phi": dist.Uniform(-0.999, 0.999),
    "sigma": dist.HalfNormal(5.0),
    "beta": dist.HalfNormal(2.0),
}
SAMPLERS = {
    "default": {},
    "random_walk": {"sampler": "random_walk"},
    "screened": {"sampler": "random_walk", "screen": True},
    "hamiltonian": {"sampler": "hamiltonian", "n_warmup": 100},
    "bootstrap": {"method": sj.Bootstrap(64, ess_threshold=1.0)},
    "correlated": {"method": sj.Bootstrap(64, ess_threshold=1.0), "correlation": 0.9},
}
PARTICLE_COUNTS = (250, 500, 1000)
# PMMH starts at the posterior mean of (beta, phi, sigma), with a proposal scaled to the posterior.
MEAN, SD = np.array([0.662, 0.973, 0.182]), np.array([0.11, 0.014, 0.039])
CORRELATION = np.array([[1, 0.2, -0.1], [0.2, 1, -0.7], [-0.1, -0.7, 1]])
PROPOSAL = 2.38**2 / 3 * CORRELATION * np.outer(SD, SD)


def sample(y, **options):
    start = time.perf_counter()
    result = sj.sample_posterior(MODEL, y, key=jax.random.key(0), prior=PRIOR, **options)
    return jax.block_until_ready(result), time.perf_counter() - start


def pmmh(python, y, n_particles, n_iterations):
    request = {
        "y": y.tolist(),
        "n_particles": n_particles,
        "n_iterations": n_iterations,
        "start": MEAN.tolist(),
        "proposal": PROPOSAL.tolist(),
    }
    script = Path(__file__).with_name("particles_pmmh.py")
    done = subprocess.run(
        [python, script], input=json.dumps(request), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout)


def replay(y, n_particles, n_iterations):
    """The Markov chain of particles_pmmh.py, with the same filter and proposal, compiled."""

    def step(state, key):
        move_key, filter_key, test_key = jax.random.split(key, 3)
        point = jax.random.multivariate_normal(move_key, state[0], PROPOSAL)
        model = sj.models.StochasticVolatility(beta=point[0], phi=point[1], sigma=point[2])
        value = sj.log_likelihood(model, y, sj.Bootstrap(n_particles), key=filter_key)
        value += sum(law.log_prob(getattr(model, name)) for name, law in PRIOR.items())
        accept = (abs(model.phi) < 0.999) & (
            jnp.log(jax.random.uniform(test_key)) < value - state[1]
        )
        state = jnp.where(accept, point, state[0]), jnp.where(accept, value, state[1])
        return state, state[0]

    keys = jax.random.split(jax.random.key(0), n_iterations)
    return np.asarray(jax.lax.scan(step, (jnp.asarray(MEAN), -jnp.inf), keys)[1])


def pmmh_mixing(python, y, n_iterations, path, compiled):
    """For each particle count, the longest autocorrelation time and the share of moves."""
    if path is not None and path.exists():
        return json.loads(path.read_text())
    mixing = {}
    for count in PARTICLE_COUNTS:
        if compiled:
            draws = replay(y, count, n_iterations)
        else:
            draws = np.array(pmmh(python, y, count, n_iterations)["draws"])
        iact = len(draws) / effective_sample_size(draws[None]).min()
        mixing[str(count)] = {"iact": iact, "accepted": np.mean(np.diff(draws[:, 0]) != 0)}
        print(count, mixing[str(count)], flush=True)
    if path is not None:
        path.write_text(json.dumps(mixing))
    return mixing


def compare(y, arguments):
    rates = []
    mixing = pmmh_mixing(
        arguments.python, y, arguments.iterations, arguments.mixing, arguments.replay
    )
    for count, found in mixing.items():
        seconds = pmmh(arguments.python, y, int(count), 40)["seconds"] / 40
        rates.append(1 / (seconds * found["iact"]))
        print(
            f"particles, N = {count}: {seconds:.3f} s a draw, IACT {found['iact']:.0f}, "
            f"{rates[-1]:.2f} ESS/s"
        )
    for label in ("with compilation", "after compilation"):
        result, seconds = sample(y, n_samples=arguments.draws)
        ess = min(result.ess.values())
        print(
            f"smcjax, {label} and with warm-up: {seconds:.1f} s, smallest ESS {ess:.0f}, "
            f"{ess / seconds:.0f} ESS/s, {ess / seconds / max(rates):.0f} times the best above"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    sections = parser.add_subparsers(dest="section", required=True)
    samplers, particles = sections.add_parser("samplers"), sections.add_parser("particles")
    samplers.add_argument("names", nargs="*", help=f"any of {list(SAMPLERS)}")
    samplers.add_argument("--draws", type=int, default=1000)
    particles.add_argument("python")
    particles.add_argument("--mixing", type=Path)
    particles.add_argument("--iterations", type=int, default=3000)
    particles.add_argument("--replay", action="store_true")
    particles.add_argument("--draws", type=int, default=2000)
    arguments = parser.parse_args()

    table = pd.read_csv(Path(os.environ["SMCJAX_DATA"]) / "pound_dollar.csv")
    returns = table["return_pct_demeaned"].to_numpy()
    if arguments.section == "particles":
        compare(returns, arguments)
    else:
        print("reference: beta 0.662 (sd 0.14), phi 0.973 (0.014), sigma 0.182 (0.039)")
        for name in arguments.names or SAMPLERS:
            with warnings.catch_warnings(action="ignore"):
                sample(returns, **SAMPLERS[name] | {"n_warmup": 25, "n_samples": 25})
            result, seconds = sample(returns, n_samples=arguments.draws, **SAMPLERS[name])
            print(f"\n{name}: {result}")
            print(f"{min(result.ess.values()) / seconds:.0f} ESS/s with warm-up", flush=True)
