"""The five test models of Tanizaki (1999).

His series start one step after a state α₀ ~ N(0, 1) that is never observed. Here that state emits
row 0, so set row 0 to NaN to match him. The logistic model is the exception: α₀ lies outside its
state space, so it starts from the exact law of α₁.
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.laws.normal import LOG_2PI
from smcjax.models.growth import Growth
from smcjax.models.volatility import Scaled

__all__ = [
    "TanizakiARCH",
    "TanizakiGrowth",
    "TanizakiLinear",
    "TanizakiLogVolatility",
    "TanizakiLogistic",
    "TanizakiVolatility",
]


class TanizakiLinear(Model):
    """(21): αₜ = δ αₜ₋₁ + ηₜ and yₜ = αₜ + εₜ, with standard normal noise."""

    delta: Float[Array, ""] = parameter()

    def initial(self, step: Step) -> Law:
        return dist.Normal(0.0, 1.0)

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Normal(self.delta * x, 1.0)

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x, 1.0)


class TanizakiARCH(TanizakiLinear):
    """(22): αₜ = √(1 - δ + δ αₜ₋₁²) ηₜ and yₜ = αₜ + εₜ. The fourth moment exists if δ² < 1/3."""

    delta: Float[Array, ""] = parameter(constraints.interval(0, 1))

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Normal(0.0, jnp.sqrt(1 - self.delta + self.delta * x**2))


class TanizakiVolatility(TanizakiLinear):
    """(23): αₜ = δ αₜ₋₁ + ηₜ and yₜ = exp(αₜ/2) εₜ."""

    def observation(self, x: Array, step: Step) -> Law:
        return Scaled(dist.Normal(), x / 2)


class _LogChiSquared(eqx.Module):
    """The law of loc + log ε²."""

    loc: Float[Array, ""]

    @property
    def mean(self) -> Float[Array, ""]:
        return self.loc - jnp.euler_gamma - math.log(2)

    @property
    def variance(self) -> float:
        return math.pi**2 / 2

    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        return self.loc + jnp.log(jax.random.normal(key) ** 2)

    def log_prob(self, value: ArrayLike) -> Float[Array, ""]:
        return (value - self.loc - jnp.exp(value - self.loc) - LOG_2PI) / 2


class TanizakiLogVolatility(TanizakiLinear):
    """(24): the same model for the data log yₜ², which is αₜ + log εₜ²."""

    def observation(self, x: Array, step: Step) -> Law:
        return _LogChiSquared(x)


class TanizakiGrowth(Growth):
    """(25): `Growth` with the forcing term 8 cos(1.2 (t - 1)) and a first state of variance 1."""

    initial_variance: float = 1.0

    def transition(self, x: Array, step: Step) -> Law:
        return super().transition(x, dataclasses.replace(step, time=step.time - 1))


class TanizakiLogistic(Model):
    """(26): logit αₜ = αₜ₋₁ - ηₜ and logit yₜ = αₜ - εₜ, so both lie between 0 and 1."""

    def initial(self, step: Step) -> Law:
        return _logit_normal(0.0, math.sqrt(2))

    def transition(self, x: Array, step: Step) -> Law:
        return _logit_normal(x, 1.0)

    def observation(self, x: Array, step: Step) -> Law:
        return _logit_normal(x, 1.0)


def _logit_normal(loc: ArrayLike, scale: float) -> Law:
    return dist.TransformedDistribution(dist.Normal(loc, scale), dist.transforms.SigmoidTransform())
