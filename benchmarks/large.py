"""Default fits of models with many states or parameters, each from a cold start.

python -m benchmarks.large NAME [--laplace] [--value]

NAME is one of yields, cod, crossbills, neurons, lattice and nowcast. `--value` times the
log-likelihood instead of a fit. SMCJAX_DATA must name the folder of data sets.
"""

import argparse
import time
import warnings

import jax

import smcjax as sj
from tests import large

jax.config.update("jax_enable_x64", True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--laplace", action="store_true", help="in place of the default method")
    parser.add_argument("--value", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    model, y, maximum, inputs = getattr(large, options.name)()
    call = {"method": sj.Laplace() if options.laplace else None, "inputs": inputs}
    verb, seconds = sj.log_likelihood if options.value else sj.fit, []
    for _ in range(4 if options.value else 1):
        began = time.perf_counter()
        result = verb(model, y, key=jax.random.key(0), **call)
        seconds.append(time.perf_counter() - began)
    print(f"{result}\nThe reference is {maximum:.3f}. Seconds:", *(f"{s:.3g}" for s in seconds))


if __name__ == "__main__":
    main()
