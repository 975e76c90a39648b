"""The time of a first `fit` with the default method, each in a process of its own.

Usage: python -m benchmarks.default_fits [names ...]
"""

import argparse
import subprocess
import sys
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

import smcjax as sj
from tests import ordinary, reference

jax.config.update("jax_enable_x64", True)

DT = 0.2


class NeuralDrift(sj.Model):
    network: eqx.nn.MLP = sj.parameter()
    shock_sd: jax.Array = sj.parameter(constraints.positive, default=0.2)
    noise_sd: jax.Array = sj.parameter(constraints.positive, default=0.2)

    def initial(self, step):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, step):
        return dist.Normal(x + DT * self.network(x), self.shock_sd)

    def observation(self, x, step):
        return dist.Normal(x, self.noise_sd)


def swing(x):
    """The drift of a damped pendulum's angle and speed."""
    return np.stack([x[..., 1], -2 * np.sin(x[..., 0]) - 0.3 * x[..., 1]], axis=-1)


def pendulums(n_series=40, n_steps=25):
    rng = np.random.default_rng(0)
    states = [rng.normal(size=(n_series, 2))]
    for _ in range(n_steps - 1):
        states.append(states[-1] + DT * swing(states[-1]) + 0.05 * rng.normal(size=(n_series, 2)))
    states = np.stack(states, axis=1).reshape(-1, 2)
    return states, states + 0.1 * rng.normal(size=states.shape)


def pendulum_case():
    model = NeuralDrift(eqx.nn.MLP(2, 2, 16, 1, jnp.tanh, key=jax.random.key(0)))
    y = pendulums()[1]
    return reference.Case(model, sj.Panel(y, np.arange(len(y)) // 25), None)


def drift_error(model):
    """The root mean square error of the drift at the true states, over that of the drift."""
    states = pendulums()[0]
    return np.sqrt(
        np.mean((jax.vmap(model.network)(states) - swing(states)) ** 2)
        / np.mean(swing(states) ** 2)
    )


def starting_from(make, model):
    return lambda: make()._replace(model=model)


CASES = {
    "Pound/dollar": starting_from(
        reference.pound_dollar, sj.models.StochasticVolatility(0.9, 0.3, 1.0)
    ),
    **ordinary.CASES,
    "Ricker counts": starting_from(
        ordinary.CASES["Ricker counts"], ordinary.Ricker(20.0, 1.0, 20.0)
    ),
    "Federal funds": starting_from(ordinary.federal_funds, ordinary.ROUGH_FUNDS),
    "GNP": starting_from(ordinary.gnp, ordinary.ROUGH_GNP),
    "Pendulum": pendulum_case,
}


def fit_one(name):
    case = CASES[name]()
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    result = sj.fit(case.model, case.y, key=jax.random.key(0), inputs=case.inputs)
    seconds, verdict = time.perf_counter() - began, result.message.split(".")[0]
    if name == "Pendulum":
        verdict += f"; relative error of the drift {drift_error(result.model):.2f}"
    print(
        f"| {name} | {seconds:.0f} | {result.log_likelihood:.3f} | {result.algorithm} | {verdict} |"
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--here", action="store_true", help="fit in this process")
    options = parser.parse_args()
    if options.here:
        for name in options.names:
            fit_one(name)
        return
    print(
        "| Model | Seconds | Log-likelihood | Method | Verdict |\n|---|---|---|---|---|", flush=True
    )
    for name in options.names or CASES:
        subprocess.run([sys.executable, "-m", __spec__.name, "--here", name], check=True)


if __name__ == "__main__":
    main()
