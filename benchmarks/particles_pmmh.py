"""PMMH in the `particles` package, for posterior.py to run under another interpreter.

It reads a JSON request on standard input and writes the draws and seconds to standard output.
The request holds a start and a tuned proposal, so the chain pays for no warm-up.
"""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc, state_space_models


class Volatility(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=self.sigma / np.sqrt(1 - self.phi**2))

    def PX(self, t, xp):
        return distributions.Normal(loc=self.phi * xp, scale=self.sigma)

    def PY(self, t, xp, x):
        return distributions.Normal(scale=self.beta * np.exp(x / 2))


def run(y, n_particles, n_iterations, start, proposal):
    prior = distributions.StructDist(
        {
            "beta": distributions.TruncNormal(0, 2, 0, 100),
            "phi": distributions.Uniform(-0.999, 0.999),
            "sigma": distributions.TruncNormal(0, 5, 0, 100),
        }
    )
    assert prior.rvs(size=1).dtype.names == ("beta", "phi", "sigma")
    sampler = mcmc.PMMH(
        ssm_cls=Volatility,
        prior=prior,
        data=np.array(y),
        Nx=n_particles,
        niter=n_iterations,
        theta0=np.array([tuple(start)], dtype=prior.dtype),
        adaptive=False,
        rw_cov=np.array(proposal),
    )
    began = time.perf_counter()
    sampler.run()
    return {"seconds": time.perf_counter() - began, "draws": sampler.arr.tolist()}


if __name__ == "__main__":
    request = json.load(sys.stdin)
    np.random.seed(0)
    # The first run compiles the package's resampling.
    run(**request | {"n_iterations": 2})
    json.dump(run(**request), sys.stdout)
