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
from smcjax.distributions.normal import LOG_2PI
from smcjax.models.growth import Growth
from smcjax.models.volatility import Scaled


class TanizakiLinear(Model):
    """An AR(1) seen through Gaussian noise: equation (21) of Tanizaki (1999).

    The model is::

        αₜ = δ αₜ₋₁ + ηₜ
        yₜ = αₜ + εₜ

    The noises ηₜ and εₜ are standard normal. The first state is α₀ ~ N(0, 1). The paper never
    observes it, but here it emits row 0, so set that row to NaN to match the paper.

    Args:
        delta: δ, the persistence of the state.
    """

    delta: Float[Array, ""] = parameter()

    def initial(self, step: Step) -> Law:
        return dist.Normal(0.0, 1.0)

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Normal(self.delta * x, 1.0)

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x, 1.0)


class TanizakiARCH(TanizakiLinear):
    """An ARCH(1) state seen through Gaussian noise: equation (22) of Tanizaki (1999).

    The model is::

        αₜ = √(1 - δ + δ αₜ₋₁²) ηₜ
        yₜ = αₜ + εₜ

    The noises ηₜ and εₜ are standard normal. The first state is α₀ ~ N(0, 1). The paper never
    observes it, but here it emits row 0, so set that row to NaN to match the paper.

    Args:
        delta: δ, from 0 to 1, the weight of the last squared state in the next one's variance. The
            fourth moment exists if δ² < 1/3.
    """

    delta: Float[Array, ""] = parameter(constraints.interval(0, 1))

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Normal(0.0, jnp.sqrt(1 - self.delta + self.delta * x**2))


class TanizakiVolatility(TanizakiLinear):
    """Stochastic volatility: equation (23) of Tanizaki (1999).

    The model is::

        αₜ = δ αₜ₋₁ + ηₜ
        yₜ = exp(αₜ/2) εₜ

    The noises ηₜ and εₜ are standard normal. The first state is α₀ ~ N(0, 1). The paper never
    observes it, but here it emits row 0, so set that row to NaN to match the paper.

    Args:
        delta: δ, the persistence of the state.
    """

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
    """`TanizakiVolatility` for the data log yₜ²: equation (24) of Tanizaki (1999).

    Pass the logs of the squared returns as the data. The model is::

        αₜ = δ αₜ₋₁ + ηₜ
        log yₜ² = αₜ + log εₜ²

    The noises ηₜ and εₜ are standard normal. The first state is α₀ ~ N(0, 1). The paper never
    observes it, but here it emits row 0, so set that row to NaN to match the paper.

    Args:
        delta: δ, the persistence of the state.
    """

    def observation(self, x: Array, step: Step) -> Law:
        return _LogChiSquared(x)


class TanizakiGrowth(Growth):
    """The growth model as in equation (25) of Tanizaki (1999).

    It is `Growth` with the forcing term one step behind, and a first state of variance 1::

        xₜ = xₜ₋₁/2 + 25 xₜ₋₁/(1 + xₜ₋₁²) + 8 cos(1.2 (t - 1)) + uₜ
        yₜ = xₜ²/20 + eₜ

    The noises uₜ and eₜ are Gaussian. The paper never observes the first state, but here it emits
    row 0, so set that row to NaN to match the paper.

    Args:
        state_variance: the variance of uₜ.
        observation_variance: the variance of eₜ.
        initial_variance: the variance of the first state, whose mean is 0. It is not estimated.
    """

    initial_variance: float = 1.0

    def transition(self, x: Array, step: Step) -> Law:
        return super().transition(x, dataclasses.replace(step, time=step.time - 1))


class TanizakiLogistic(Model):
    """A model whose state and data lie between 0 and 1: equation (26) of Tanizaki (1999).

    It has no parameters. With standard normal ηₜ and εₜ, the model is::

        logit αₜ = αₜ₋₁ - ηₜ
        logit yₜ = αₜ - εₜ

    The paper's α₀ ~ N(0, 1) is never observed and lies outside the state space, so row 0 holds α₁,
    which starts from its exact law.
    """

    def initial(self, step: Step) -> Law:
        return _logit_normal(0.0, math.sqrt(2))

    def transition(self, x: Array, step: Step) -> Law:
        return _logit_normal(x, 1.0)

    def observation(self, x: Array, step: Step) -> Law:
        return _logit_normal(x, 1.0)


def _logit_normal(loc: ArrayLike, scale: float) -> Law:
    return dist.TransformedDistribution(dist.Normal(loc, scale), dist.transforms.SigmoidTransform())
