"""Models with discrete states, and their exact answers by listing every path."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import smcjax as sj

CHAIN = [[0.8, 0.2], [0.35, 0.65]]
Y = np.array([0.4, 2.1, np.nan, -0.6, 1.5, 3.0])


class SwitchingLevel(sj.Model):
    """The previous regime sets the level's drift and shocks, and the current one the noise."""

    stay: jax.Array = sj.parameter(default=0.8)
    drift: jax.Array = sj.parameter(default=0.7)

    def chain(self):
        return jnp.array([[self.stay, 1 - self.stay], CHAIN[1]])

    def initial(self, step):
        return sj.Joint({"regime": dist.Bernoulli(0.3), "level": dist.Normal(0.5, 2.0)})

    def transition(self, x, step):
        s = x["regime"]
        level = dist.Normal(0.8 * x["level"] + self.drift * s, 0.3 + 0.6 * s)
        return sj.Joint({"regime": dist.Categorical(self.chain()[s]), "level": level})

    def observation(self, x, step):
        return dist.Normal(x["level"], 0.4 + x["regime"])


def switching_exact(stay=0.8, drift=0.7, y=Y):
    """The log-likelihood, and given all of y the means of regime, level and level products."""
    chain, n, seen = np.array([[stay, 1 - stay], CHAIN[1]]), len(y), ~np.isnan(y)
    spread = np.linalg.inv(np.eye(n) - 0.8 * np.eye(n, k=-1))
    found = []
    for s in map(np.array, itertools.product([0, 1], repeat=n)):
        mean = spread @ np.append(0.5, drift * s[:-1])
        cov = spread * np.append(2.0, 0.3 + 0.6 * s[:-1]) ** 2 @ spread.T
        total = (cov + np.diag((0.4 + s) ** 2))[np.ix_(seen, seen)]
        prior = np.log([0.7, 0.3][s[0]]) + np.log(chain[s[:-1], s[1:]]).sum()
        gain = np.linalg.solve(total, cov[seen]).T
        level = mean + gain @ (y - mean)[seen]
        products = np.diag(cov - gain @ cov[seen] + np.outer(level, level), 1)
        found.append(
            (
                prior + stats.multivariate_normal.logpdf(y[seen], mean[seen], total),
                s,
                level,
                products,
            )
        )
    logs, *parts = map(np.array, zip(*found, strict=True))
    return special.logsumexp(logs), *(special.softmax(logs) @ part for part in parts)


def central_slope(function, at, gap=1e-4):
    steps = gap * np.eye(len(at))
    return np.array([(function(*(at + h)) - function(*(at - h))) / (2 * gap) for h in steps])
