"""Fit the reference models from far starts. SMCJAX_DATA must name the folder of data sets.

python -m benchmarks.fits [name ...]
"""

import sys
import time

import jax
import numpy as np

import smcjax as sj
from tests import reference

jax.config.update("jax_enable_x64", True)

STARTS = {
    "pound_dollar": sj.models.StochasticVolatility(0.8, 0.5, 2.0),
    "sp500": sj.models.StochasticVolatility(0.8, 0.5, 2.0),
    "polio": sj.models.PoissonAR(0.2, 1.0, np.zeros(6)),
    "van_drivers": reference.VanDrivers(0.1, 0.0),
    "three_currencies": sj.models.MultivariateVolatility([0.9] * 3, [0.3] * 3, [0] * 3, np.eye(3)),
    "growth": sj.models.Growth(3.0, 3.0),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STARTS:
        case, began = getattr(reference, name)(), time.perf_counter()
        print(sj.fit(STARTS[name], case.y, key=jax.random.key(0), inputs=case.inputs))
        print(f"{name}: {time.perf_counter() - began:.0f} s with compilation\n", flush=True)
