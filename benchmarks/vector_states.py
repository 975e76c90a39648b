"""Models with several states, beside a peer's bootstrap filter and bssm. See docs/benchmarks.md.

python -m benchmarks.vector_states [--runs 100]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import smcx

import smcjax as sj
from benchmarks.measure import HEADER, Measurement, measure
from benchmarks.peers import from_cold, keys, with_smcx
from tests import reference

N = 1024
# bssm's psi-APF on the van drivers with 1024 particles, and the nanoseconds of a particle-step
# for it and for smcx's scalar bootstrap filter on one machine.
BSSM_SD, BSSM_STEP, SMCX_STEP = 0.012, 1200, 65


def smcx_estimate(model, y, inputs, key):
    """smcx's bootstrap filter on the laws of our model, whose dynamics must be constant."""
    step = sj.Step(0, 0.0, 1.0, None, None)
    rows = y.reshape(len(y), -1) if inputs is None else jnp.column_stack([y, inputs])

    def log_observation(row, x):
        value, covariate = (row, None) if inputs is None else row
        return model.observation(x, sj.Step(0, 0.0, 1.0, covariate, None)).log_prob(value).sum()

    return smcx.bootstrap_filter(
        key,
        lambda key, n: jax.vmap(model.initial(step).sample)(jax.random.split(key, n)),
        lambda key, x: model.transition(x, step).sample(key),
        log_observation,
        rows,
        N,
        store_history=False,
    ).marginal_loglik


def table(case, runs):
    """Print it. Returns `Twisted`, and smcx's seconds a step on scalar volatility meanwhile."""

    def ours(method):
        return lambda model, y, inputs, key: sj.log_likelihood(
            model, y, method, key=key, inputs=inputs
        )

    arguments = case.model, jnp.asarray(case.y, float), case.inputs
    filters = {
        "smcx bootstrap": smcx_estimate,
        "`Bootstrap`": ours(sj.Bootstrap(N)),
        "`Twisted`": ours(sj.Twisted(N)),
    }
    estimates = {name: from_cold(run, *arguments) for name, run in filters.items()}
    model, y, *_ = reference.pound_dollar()
    parameters = model.phi, model.sigma, model.beta
    estimates["scalar"] = from_cold(lambda *given: with_smcx(*given, N), parameters, y)
    found = measure(estimates, keys(runs))
    scalar_step = found.pop("scalar").seconds / len(y)
    print(HEADER, *(entry.row(name) for name, entry in found.items()), sep="\n")
    peer = found["smcx bootstrap"]
    print(f"\nsmcx's time over Bootstrap's: {peer.seconds / found['`Bootstrap`'].seconds:.1f}")
    print(f"smcx's variance × time over Twisted's: {peer.cost / found['`Twisted`'].cost:,.0f}")
    return found["`Twisted`"], scalar_step


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    print("## Van drivers\n", flush=True)
    vans = reference.van_drivers()
    twisted, scalar_step = table(vans, options.runs)
    seconds = len(vans.y) * scalar_step * BSSM_STEP / SMCX_STEP
    bssm = Measurement(np.nan, seconds, np.nan, BSSM_SD**2)
    print(f"bssm would take {1e3 * bssm.seconds:.0f} ms, for a variance × time of {bssm.cost:.2g}")
    print(f"bssm's variance × time over Twisted's: {bssm.cost / twisted.cost:,.0f}")
    print("\n## Three currencies\n", flush=True)
    table(reference.three_currencies(), options.runs)
