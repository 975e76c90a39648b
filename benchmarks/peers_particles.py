"""The `particles` side of peers.py. It runs in an environment with NumPy 1, talking JSON."""

import json
import sys

import numpy as np
import particles
from particles import state_space_models

from benchmarks.measure import measure

job = json.load(sys.stdin)
phi, sigma, beta = job["parameters"]
model = state_space_models.StochVol(mu=2 * np.log(beta), rho=phi, sigma=sigma)
feynman_kac = state_space_models.Bootstrap(ssm=model, data=np.array(job["y"]))


def estimate(seed):
    np.random.seed(seed)
    run = particles.SMC(fk=feynman_kac, N=job["n"], qmc=job["qmc"], collect="off")
    run.run()
    return run.logLt


json.dump(measure({"only": estimate}, range(job["runs"]))["only"], sys.stdout)
