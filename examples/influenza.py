"""Influenza in a boarding school: a stochastic SIR model, its fit, and the posterior of R₀.

The counts are of boys in bed, out of 763, in an English school in 1978 (Anonymous, 1978, British
Medical Journal 1, 587). It writes influenza.png and influenza_search.png.
docs/tutorials/epidemic.md shows why this model's R₀ should not be taken at face value.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

import smcjax as sj

jax.config.update("jax_enable_x64", True)
sj.enable_cache()

BOYS = 763
in_bed = pd.Series(
    [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4],
    pd.date_range("1978-01-22", periods=14),
)


class School(sj.Compartments):
    r0: jax.Array = sj.parameter(constraints.positive)
    days_ill: jax.Array = sj.parameter(constraints.positive)

    substep, lead_time = 0.1, 1.0

    def start(self, step):
        return {"S": BOYS - 1, "I": 1, "R": 0}

    def flows(self, x, step):
        force = self.r0 / self.days_ill * x["I"] / BOYS
        return [sj.Flow("S", "I", force), sj.Flow("I", "R", 1 / self.days_ill)]

    def observation(self, x, step):
        return dist.Poisson(x["I"])


fit_key, chain_key, draw_key = jax.random.split(jax.random.key(0), 3)
fitted = sj.fit(School(r0=2.0, days_ill=4.0), in_bed, key=fit_key)
print(fitted)
sj.plot.traces(fitted)[0].figure.savefig("influenza_search.png")

prior = {"r0": dist.LogNormal(1, 1), "days_ill": dist.LogNormal(1, 1)}
posterior = sj.sample_posterior(fitted.model, in_bed, key=chain_key, prior=prior)
print(posterior)
r0 = np.ravel(posterior.samples["r0"])
print(
    "R₀ is {:.1f}, with 95% between {:.1f} and {:.1f}".format(*np.quantile(r0, [0.5, 0.025, 0.975]))
)

# Each outbreak has its own draw of the parameters.
draws = School(**{name: values.ravel()[::40] for name, values in posterior.samples.items()})
keys = jax.random.split(draw_key, len(draws.r0))
outbreaks = jax.vmap(lambda model, key: sj.simulate(model, len(in_bed), key=key))(draws, keys)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.5), width_ratios=(2, 1), layout="constrained"
)
sj.plot.simulations(outbreaks, in_bed, ax=left).set_ylabel("boys in bed")
right.hist(r0, 30, density=True)
right.set(xlabel="R₀", ylabel="posterior density")
figure.savefig("influenza.png")
