"""A model from three functions, and exact answers for it."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist

import smcjax as sj


def standard(theta):
    return dist.Normal(0.0, 1.0)


def autoregression(theta, x, step):
    return dist.Normal(0.8 * x, 0.6)


def unit_noise(theta, x, step):
    return dist.Normal(x, 1.0)


class Custom(sj.Model):
    """Each function takes the one parameter first."""

    theta: jax.Array = sj.parameter(default=0.0)
    start: Callable = eqx.field(static=True, default=standard)
    move: Callable = eqx.field(static=True, default=autoregression)
    emit: Callable = eqx.field(static=True, default=unit_noise)

    def initial(self, step):
        return self.start(self.theta)

    def transition(self, x, step):
        return self.move(self.theta, x, step)

    def observation(self, x, step):
        return self.emit(self.theta, x, step)

    def at(self, theta):
        return eqx.tree_at(lambda model: model.theta, self, theta)


def forward_backward(initial, kernel, fits):
    """The log-likelihood and the smoothed masses of a finite chain."""
    total, filtered = 0.0, []
    for fit in fits:
        joint = fit * (filtered[-1] @ kernel if filtered else initial)
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    future, smoothed = np.ones_like(initial), [filtered[-1]]
    for masses, fit in zip(filtered[-2::-1], fits[:0:-1], strict=True):
        future = kernel @ (fit * future)
        future /= future.max()
        smoothed.insert(0, masses * future / (masses @ future))
    return total, np.array(smoothed)


def slope(function, at, gap=1e-5):
    return (function(at + gap) - function(at - gap)) / (2 * gap)
