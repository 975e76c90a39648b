"""Every method of the library, each with a form of one small model that it serves.

A line in `METHODS` gives a new method the tests of `tests/pitfalls` and of lowering for CUDA.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints

import smcjax as sj

RANGE = 100.0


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


class ReadingsWithVolatility(ReadingsWithCoin):
    """The volatility is that of a third entry, which nothing sees."""

    def initial(self, step):
        return self._beside(Readings.initial(self, step), 0.0)

    def transition(self, x, step):
        return self._beside(Readings.transition(self, x["x"], step), x["rest"][0])

    def _beside(self, law, volatility):
        rest = dist.Normal(jnp.stack([volatility, 0]) / 2, jnp.stack([1, jnp.exp(volatility)]))
        return sj.Joint({"x": law, "rest": rest})


class Entry(NamedTuple):
    """A method and its model.

    Attributes:
        bias: what an approximation may be off by.
        lacks: the verbs that it must refuse, and "grad" if it has no derivative.
        variant: it shares nearly all its code with another entry or has slow tests of its own, so
            CI runs less of it.
        heavy: its runs take longer than compiling them well does.
    """

    method: sj.Method | None
    model: type = Counts
    bias: float = 0.0
    lacks: tuple = ()
    variant: bool = False
    heavy: bool = False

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
        states = states["x"] if isinstance(states, dict) else states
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
    "Marginalised": Entry(sj.Marginalised(128), ReadingsWithVolatility, variant=True),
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
    "EnsembleKalman": Entry(sj.EnsembleKalman(), Readings, bias=0.02),
    "Guided": Entry(sj.Guided(512), Readings),
    "RandomWeight": Entry(sj.RandomWeight(256), DiffusingReadings),
    "ExactPropagation": Entry(
        sj.ExactPropagation(512), DiffusingReadings, lacks=NO_GRADIENT, heavy=True
    ),
    "ExactSimulation": Entry(
        sj.ExactSimulation(256), DiffusingReadings, lacks=NO_GRADIENT, heavy=True
    ),
}


# For `parametrize`. The variants run only with --exhaustive.
NAMES = [
    pytest.param(name, marks=[pytest.mark.exhaustive] * entry.variant)
    for name, entry in METHODS.items()
]
