"""The Kalman likelihood and its gradient in four parameters, beside statsmodels.

python -m benchmarks.kalman [--runs 50]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from statsmodels.tsa.statespace.mlemodel import MLEModel

import smcjax as sj
from benchmarks.measure import measure

jax.config.update("jax_enable_x64", True)

N_ROWS, SIZES = 200, {"12 states": (12, 1), "24 series": (2, 24)}
START = np.array([0.9, 1.0, 1.0, 1.0])


class Linear(sj.Model):
    """`scales` multiply the transition, its noise, the loadings and their noise."""

    scales: jax.Array = sj.parameter()
    rotation: jax.Array
    loadings: jax.Array

    def initial(self, step):
        return dist.Normal(jnp.zeros(len(self.rotation)), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.scales[0] * self.rotation @ x, self.scales[1])

    def observation(self, x, step):
        return dist.Normal(self.scales[2] * self.loadings @ x, self.scales[3])


class Peer(MLEModel):
    def __init__(self, y, rotation, loadings):
        d = len(rotation)
        super().__init__(y, d)
        self.initialize_known(np.zeros(d), np.eye(d))
        self["selection"], self.parts = (
            np.eye(d),
            (rotation, np.eye(d), loadings, np.eye(y.shape[1])),
        )

    def update(self, params, **options):
        factors = super().update(params, **options) ** np.array([1, 2, 1, 2])
        names = "transition", "state_cov", "design", "obs_cov"
        for name, factor, part in zip(names, factors, self.parts, strict=True):
            self[name] = factor * part


def calls(d, p):
    rng = np.random.default_rng(0)
    parts = np.linalg.qr(rng.normal(size=(d, d)))[0], rng.normal(size=(p, d))
    y = rng.normal(size=(N_ROWS, p))
    model, peer = Linear(START, *map(jnp.asarray, parts)), Peer(y, *parts)
    value = jax.jit(lambda model, y: sj.log_likelihood(model, y))
    gradient = jax.jit(jax.grad(value))
    return {
        "eager": lambda _: sj.log_likelihood(model, y),
        "under `jit`": lambda _: value(model, y),
        "statsmodels": lambda _: peer.loglike(START),
        "gradient": lambda _: gradient(model, y).scales[0],
        "statsmodels' gradient": lambda _: peer.score(START)[0],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    runs = parser.parse_args().runs
    for label, size in SIZES.items():
        for name, found in measure(calls(*size), range(runs)).items():
            print(f"| {label} | {name} | {1e3 * found.seconds:.1f} ms | {found.mean:.6f} |")
