"""A small population with arrivals and deaths, written in several ways, and its exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import optimize, stats

import smcjax as sj
from tests.trust.models import forward_backward

SIZES = np.arange(70)
Y = np.array([9, 11, 6, np.nan, 4, 5, 2, 3, 6, 3, 1, 2, 4, 7, 4, 2, 0, 3, 5, 3, 2, 4, 1, 3])


class Herd(sj.Model):
    """Four fifths of the animals are seen."""

    survival: jax.Array = sj.parameter(constraints.unit_interval, default=0.6)
    arrivals: jax.Array = sj.parameter(constraints.positive, default=1.5)
    founders: jax.Array = sj.parameter(constraints.positive, default=10.0)

    def initial(self, step):
        return sj.Simulator(lambda key: sj.random.poisson(key, self.founders))

    def transition(self, x, step):
        def draw(key):
            keys = jax.random.split(key)
            alive = sj.random.binomial(keys[0], x, self.survival)
            return alive + sj.random.poisson(keys[1], self.arrivals)

        return sj.Simulator(draw)

    def observation(self, x, step):
        return dist.Binomial(x, 0.8)


class Flock(sj.Compartments):
    """The same in continuous time."""

    death: jax.Array = sj.parameter(constraints.positive, default=0.5)
    arrivals: jax.Array = sj.parameter(constraints.positive, default=2.0)
    founders: jax.Array = sj.parameter(constraints.positive, default=12.0)
    substep, lead_time = 0.5, 0.3

    def start(self, step):
        return {"birds": dist.Poisson(self.founders)}

    def flows(self, x, step):
        season = 1 + jnp.sin(step.time) / 2
        arrivals = sj.Flow(None, "birds", self.arrivals * season * step.inputs)
        return [arrivals, sj.Flow("birds", None, self.death)]

    def observation(self, x, step):
        return dist.Binomial(x["birds"], 0.8)


def kernel(survival, arrivals):
    alive = stats.binom.pmf(SIZES[None], SIZES[:, None], survival)
    return alive @ stats.poisson.pmf(SIZES[None] - SIZES[:, None], arrivals)


def fits(y):
    return [np.ones(len(SIZES)) if np.isnan(k) else stats.binom.pmf(k, SIZES, 0.8) for k in y]


def exact_herd(y=Y, survival=0.6, arrivals=1.5, founders=10.0):
    """The log-likelihood and the smoothed masses."""
    start = stats.poisson.pmf(SIZES, founders)
    return forward_backward(start, kernel(survival, arrivals), fits(y))


def exact_flock(y, times, inputs, death=0.5, arrivals=2.0, founders=12.0):
    masses, total = stats.poisson.pmf(SIZES, founders), 0.0
    gaps = np.diff(times, prepend=times[0] - 0.3)
    for fit, time, gap, factor in zip(fits(y), times, gaps, inputs, strict=True):
        n_parts = int(np.ceil(round(gap / 0.5, 6)))
        for begin in time - gap + np.arange(n_parts) * (dt := gap / n_parts):
            mean = arrivals * (1 + np.sin(begin) / 2) * factor * dt
            masses = masses @ kernel(np.exp(-death * dt), mean)
        total += np.log(masses @ fit)
        masses = masses * fit / (masses @ fit)
    return total


def optimum(function, start):
    """The maximiser, the maximum and the standard errors."""
    found = optimize.minimize(lambda at: -function(*at), start, method="Nelder-Mead", tol=1e-7)
    steps = 1e-3 * np.diag(found.x)

    def second_difference(a, b):
        corners = [i * j * function(*(found.x + i * a + j * b)) for i in (1, -1) for j in (1, -1)]
        return -sum(corners) / (4 * a.sum() * b.sum())

    curvature = np.array([[second_difference(a, b) for a in steps] for b in steps])
    return found.x, -found.fun, np.sqrt(np.diag(np.linalg.inv(curvature)))
