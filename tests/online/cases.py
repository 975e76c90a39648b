import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

import smcjax as sj


class Reader(sj.Model):
    """Linear and Gaussian, and reads every field of its step."""

    sigma: jax.Array = sj.parameter(constraints.positive, default=0.5)

    def initial(self, step):
        return dist.Normal(0.4, 0.8)

    def transition(self, x, step):
        drift = 0.1 * step.index + 0.2 * jnp.nan_to_num(step.previous_observation, nan=-1.0)
        return dist.Normal(0.6 * x + drift + step.inputs["push"], self.sigma * jnp.sqrt(step.dt))

    def observation(self, x, step):
        return dist.Normal(x + 0.05 * step.time, 0.7)


class Bounded(sj.Model):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.5 * x, 1.0)

    def observation(self, x, step):
        return dist.Uniform(x - 1, x + 1)


Y = np.array([0.3, 1.2, np.nan, 0.8, 2.1, 1.7, 2.9, 2.2, 3.5])
PUSH = np.array([0.0, 0.4, -0.3, 0.1, 0.5, -0.6, 0.2, 0.0, 0.3])
TIMES = np.array([1.0, 1.5, 3.0, 3.75, 4.0, 6.0, 6.5, 8.0, 9.25])


def rows(part, times=TIMES):
    return {"inputs": {"push": PUSH[part]}, "times": None if times is None else times[part]}


def feed(state, parts, times=TIMES):
    results = []
    for part in parts:
        state, result = sj.update(state, Y[part], **rows(part, times))
        results.append(result)
    return state, results


THIRDS = [slice(0, 3), slice(3, 6), slice(6, 9)]
