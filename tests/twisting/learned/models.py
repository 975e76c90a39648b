"""A model whose transitions are not Gaussian, with its exact answer."""

import functools

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import smcjax as sj
from tests import exact


class Jumpy(sj.Model):
    def initial(self, step):
        return dist.Normal(0.5, 1.0)

    def transition(self, x, step):
        return dist.Gumbel(0.2 + 0.7 * x, 0.6)

    def observation(self, x, step):
        return dist.Normal(x, 0.4)


JUMPS = np.array([1.2, 0.6, 2.9, np.nan, 1.4, 1.9, 0.8])


@functools.cache
def exact_jumps():
    return exact.quadrature(
        stats.norm(0.5, 1.0).pdf,
        lambda new, old, t: stats.gumbel_r.pdf(new, 0.2 + 0.7 * old, 0.6),
        lambda y, x: stats.norm.pdf(y, x, 0.4),
        JUMPS,
        np.linspace(-6, 14, 601),
    )
