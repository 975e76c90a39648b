"""The table: rows of awkward and bad input, the methods that get them, and the exact answers."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from tests import exact

NAN, LENGTH, RANGE = np.nan, 6, 100.0


class Counts(sj.Model):
    """An AR(1) around `level`, seen through counts whose exposure is the input."""

    phi: jax.Array = sj.parameter(constraints.interval(0, 1))
    sigma: jax.Array = sj.parameter(constraints.positive)
    level: jax.Array = sj.parameter()

    def initial(self, step):
        return dist.Normal(self.level + self.sigma, self.sigma)

    def transition(self, x, step):
        return dist.Normal(self.level + self.phi * (x - self.level), self.sigma)

    def observation(self, x, step):
        return dist.Poisson(step.inputs * jnp.exp(x))


class Readings(Counts):
    def observation(self, x, step):
        return dist.Normal(x, jnp.sqrt(step.inputs))


class DiffusingReadings(sj.Diffusion):
    """The Ornstein-Uhlenbeck process that equals `Readings` at whole times."""

    phi_: jax.Array = sj.parameter(constraints.interval(0, 1))
    sigma: jax.Array = sj.parameter(constraints.positive)
    level: jax.Array = sj.parameter()

    @property
    def unit(self):
        return self.sigma * jnp.sqrt(-2 * jnp.log(self.phi_) / (1 - self.phi_**2))

    def initial(self, step):
        return dist.Normal(self.sigma / self.unit, self.sigma / self.unit)

    def observation(self, x, step):
        return dist.Normal(self.level + self.unit * x, jnp.sqrt(step.inputs))

    def potential(self, x):
        return jnp.log(self.phi_) * x**2 / 2

    def phi_bounds(self, lower, upper):
        rate = -jnp.log(self.phi_)
        return -rate / 2, (rate**2 * jnp.maximum(lower**2, upper**2) - rate) / 2


class Bearings(Readings):
    """`Readings` as the small angle of a target that is `RANGE` away."""

    def initial(self, step):
        return self._in_the_plane(super().initial(step))

    def transition(self, x, step):
        return self._in_the_plane(super().transition(x[1], step))

    def observation(self, x, step):
        return dist.Normal(jnp.arctan2(x[1], x[0]), jnp.sqrt(step.inputs) / RANGE)

    def _in_the_plane(self, law):
        return dist.Normal(jnp.stack([RANGE, law.loc]), jnp.stack([0.1, law.scale]))


class LatticeReadings(Readings):
    """`Readings` whose state numbers a point of a fine lattice, in sigmas from the level."""

    @staticmethod
    def point(number):
        return (number - 32) / 4

    def around(self, mean):
        return dist.Categorical(logits=-((self.point(jnp.arange(65)) - mean) ** 2) / 2)

    def initial(self, step):
        return self.around(1.0)

    def transition(self, x, step):
        return self.around(self.phi * self.point(x))

    def observation(self, x, step):
        return super().observation(self.level + self.sigma * self.point(x), step)


class ReadingsWithCoin(Readings):
    def initial(self, step):
        return sj.Joint({"x": super().initial(step), "coin": dist.Bernoulli(0.5)})

    def transition(self, x, step):
        return sj.Joint({"x": super().transition(x["x"], step), "coin": dist.Bernoulli(0.5)})

    def observation(self, x, step):
        return super().observation(x["x"], step)


class Row(NamedTuple):
    y: tuple = (1, 0, 4, 2, 3, 1)
    parameters: tuple = (0.7, 0.5, 0.4)
    inputs: tuple = (1,) * LENGTH
    status: str = "OK"
    step: int = -1


SHARED = {
    "ordinary": Row(),
    "gaps at both ends": Row((NAN, NAN, 3, NAN, 1, NAN)),
    "all missing": Row((NAN,) * LENGTH),
    "phi too large": Row(parameters=(1.2, 0.5, 0.4), status="INVALID_PARAMETER"),
    "negative sigma": Row(parameters=(0.7, -0.5, 0.4), status="INVALID_PARAMETER"),
    "infinite row": Row((1, 0, np.inf, 2, 3, 1), status="INVALID_DATA", step=2),
    "NaN input": Row(inputs=(1, NAN, 1, 1, 1, 1), status="INVALID_DATA", step=1),
    "model gives NaN": Row(inputs=(1, 1, 1, 1, -1, 1), status="NOT_A_NUMBER", step=4),
}
MILLIONS = tuple(1e6 + 500 * np.array([1, -1, 2, 0, 3, 1]))
COUNT_ROWS = SHARED | {
    "a million": Row(MILLIONS, (0.7, 2.0**-11, 13.8154296875)),
    "negative count": Row((1, 0, 4, -2, 3, 1), status="INVALID_DATA", step=3),
    "fractional count": Row((1.5, 0, 4, 2, 3, 1), status="INVALID_DATA", step=0),
    "impossible": Row(inputs=(1, 1, 0, 1, 1, 1), status="IMPOSSIBLE", step=2),
}
READING_ROWS = SHARED | {
    "far from zero": Row((1001, 1000, 1002, 999, 1001, 1000), (0.7, 0.5, 1000))
}


ROWS = {Counts: COUNT_ROWS, Bearings: SHARED}


class Entry(NamedTuple):
    """A method and its model.

    Attributes:
        bias: what an approximation may be off by.
        lacks: the verbs that it must refuse, and "grad" if it has no derivative.
        variant: it shares nearly all its code with another entry.
        heavy: its runs take longer than compiling them well does.
    """

    method: sj.Method | None
    model: type = Counts
    bias: float = 0.0
    lacks: tuple = ()
    variant: bool = False
    heavy: bool = False

    @property
    def rows(self):
        return ROWS.get(self.model, READING_ROWS)

    @property
    def unit(self):
        """Of the model's observations, in those of the rows."""
        return 1 / RANGE if self.model is Bearings else 1.0

    def standardise(self, model, states):
        """States as the exact answers have them: in sigmas from the level."""
        if self.model is DiffusingReadings:
            return model.unit * states / model.sigma
        if self.model is LatticeReadings:
            return model.point(states)
        states = states["x"] if self.model is ReadingsWithCoin else states
        return ((states[..., 1] if self.model is Bearings else states) - model.level) / model.sigma


OFFLINE, NO_SMOOTHER, NO_GRADIENT = ("update",), ("smooth",), ("grad",)
METHODS = {
    "default": Entry(None),
    "Bootstrap": Entry(sj.Bootstrap(512)),
    "Auxiliary": Entry(sj.Auxiliary(256, adaption="second_order")),
    "Grid": Entry(sj.Grid(128)),
    "Laplace": Entry(sj.Laplace(), bias=0.05, lacks=OFFLINE),
    "Twisted": Entry(sj.Twisted(256), lacks=OFFLINE, variant=True),
    "LaplaceTwisted": Entry(
        sj.LaplaceTwisted(256, expand_at="observation"), lacks=OFFLINE, variant=True
    ),
    "LaplaceGuided": Entry(sj.LaplaceGuided(256)),
    "FiniteState": Entry(sj.FiniteState(), LatticeReadings),
    "RaoBlackwellised": Entry(sj.RaoBlackwellised(256), ReadingsWithCoin),
    "IAPF": Entry(sj.IAPF(128), lacks=OFFLINE),
    "BatchTwisted": Entry(sj.BatchTwisted(128, batch_size=4)),
    "KernelTwisted": Entry(sj.KernelTwisted(256, n_pilot=64, n_inner=4), lacks=OFFLINE),
    "EIS": Entry(sj.EIS(128), bias=0.02, lacks=NO_SMOOTHER),
    "PolarEIS": Entry(sj.PolarEIS(128, n_predictive=24), Bearings, 0.02, NO_SMOOTHER, variant=True),
    "ImportanceFilter": Entry(sj.ImportanceFilter(64), lacks=NO_SMOOTHER),
    "GaussianImportance": Entry(sj.GaussianImportance(256), lacks=OFFLINE),
    "StudentImportance": Entry(sj.StudentImportance(256), lacks=OFFLINE, variant=True),
    "Kalman": Entry(sj.Kalman(), Readings),
    "ExtendedKalman": Entry(sj.ExtendedKalman(), Readings, variant=True),
    "UnscentedKalman": Entry(sj.UnscentedKalman(), Readings),
    "Guided": Entry(sj.Guided(512), Readings),
    "RandomWeight": Entry(sj.RandomWeight(256), DiffusingReadings),
    "ExactPropagation": Entry(
        sj.ExactPropagation(512), DiffusingReadings, lacks=NO_GRADIENT, heavy=True
    ),
    "ExactSimulation": Entry(
        sj.ExactSimulation(256), DiffusingReadings, lacks=NO_GRADIENT, heavy=True
    ),
}


def _law(model, x):
    return stats.poisson(np.exp(x)) if model is Counts else stats.norm(x)


def _density(model, y, x):
    return stats.poisson.pmf(y, np.exp(x)) if model is Counts else stats.norm.pdf(y, x)


def _quadrature(phi, observation, y):
    return exact.latent_ar(phi, 1.0, observation, y, start=(1.0, 1.0), reach=12.0, size=241)


@functools.cache
def truth(model, y, parameters):
    """By quadrature, in sigmas from the level."""
    phi, sigma, level = parameters
    return _quadrature(phi, lambda y, z: _density(model, y, level + sigma * z), y)


@functools.cache
def mean_ranks(model, y, parameters):
    """The predictive chance of a lower observation at each step, and half that of a tie."""
    phi, sigma, level = parameters

    def rank(step):
        def observation(index, z):
            x, value = level + sigma * z, y[int(index)]
            if index < step:
                return _density(model, value, x)
            return _law(model, x).cdf(value) - (model is Counts) * _density(model, value, x) / 2

        rows = np.where(np.isnan(y), NAN, np.arange(len(y)))[: step + 1]
        before = truth(model, y[:step], parameters).log_likelihood if step else 0.0
        return np.exp(_quadrature(phi, observation, rows).log_likelihood - before)

    return np.array([NAN if np.isnan(value) else rank(step) for step, value in enumerate(y)])
