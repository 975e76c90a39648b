"""The four models of Olsen (2022, chapter 7), with his values as defaults, and Lorenz 96."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.data.options import check_count
from smcjax.laws.counts import LogPoisson
from smcjax.models.volatility import Scaled
from smcjax.runtime.linalg import matmul

__all__ = ["Lorenz96", "OlsenCounts", "OlsenLinear", "OlsenMultivariate", "OlsenVolatility"]

Scalar = Float[Array, ""]


class OlsenLinear(Model):
    """Model 1: xₜ = intercept + ρ xₜ₋₁ + σ wₜ, one step on from 0, and yₜ = xₜ + τ vₜ."""

    rho: Scalar = parameter(default=0.75)
    sigma: Scalar = parameter(constraints.positive, default=1.0)
    tau: Scalar = parameter(constraints.positive, default=1.0)
    intercept: Scalar = parameter(default=0.2)

    def initial(self, step: Step) -> Law:
        return self.transition(jnp.zeros(()), step)

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Normal(self.intercept + self.rho * x, self.sigma)

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x, self.tau)


class _Autoregression(Model):
    alpha: Scalar = parameter(constraints.open_interval(-1, 1))
    sigma: Scalar = parameter(constraints.positive)
    _: dataclasses.KW_ONLY
    intercept: Scalar = parameter(default=0.0)
    stationary: bool = eqx.field(static=True, default=True)

    def initial(self, step: Step) -> Law:
        gap = 1 - self.alpha
        if self.stationary:
            return dist.Normal(self.intercept / gap, self.sigma / jnp.sqrt(gap * (1 + self.alpha)))
        return dist.Normal(self.intercept, self.sigma / gap)

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Normal(self.intercept + self.alpha * x, self.sigma)


class OlsenVolatility(_Autoregression):
    """Model 2: xₜ = intercept + α xₜ₋₁ + σ uₜ and yₜ = β exp(xₜ/2) eₜ.

    `stationary=False` gives the start that the paper prints, N(intercept, σ²/(1 - α)²). The
    intercept and β are not both identified, so give `fit` a `fixed=`.
    """

    alpha: Scalar = parameter(constraints.open_interval(-1, 1), default=0.8)
    sigma: Scalar = parameter(constraints.positive, default=0.2)
    beta: Scalar = parameter(constraints.positive, default=0.2)

    def observation(self, x: Array, step: Step) -> Law:
        return Scaled(dist.Normal(), jnp.log(self.beta) + x / 2)


class OlsenMultivariate(Model):
    """Model 3: xₜ = A xₜ₋₁ + uₜ with Aᵢⱼ = α^(|i - j| + 1), and yₜ = xₜ + eₜ.

    The first state and all noises are standard normal (Guarniero, Johansen and Lee, 2017).
    """

    dimension: int = eqx.field(static=True)
    alpha: Scalar = parameter(default=0.42)

    def __check_init__(self) -> None:
        check_count("dimension", self.dimension)

    def initial(self, step: Step) -> Law:
        return dist.Normal(jnp.zeros(self.dimension), 1.0)

    def transition(self, x: Array, step: Step) -> Law:
        index = jnp.arange(self.dimension)
        powers = jnp.cumprod(jnp.full(self.dimension, self.alpha))
        return dist.Normal(matmul(powers[jnp.abs(index[:, None] - index[None])], x), 1.0)

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x, 1.0)


class OlsenCounts(_Autoregression):
    """Model 4: xₜ = intercept + α xₜ₋₁ + σ uₜ and yₜ ~ Poisson(exp xₜ).

    `stationary=False` gives the start that the paper prints, N(intercept, σ²/(1 - α)²).
    """

    alpha: Scalar = parameter(constraints.open_interval(-1, 1), default=0.75)
    sigma: Scalar = parameter(constraints.positive, default=0.5)

    def observation(self, x: Array, step: Step) -> Law:
        return LogPoisson(x)


class Lorenz96(Model):
    """dxᵢ/dt = (xᵢ₊₁ - xᵢ₋₂) xᵢ₋₁ - xᵢ + F on a ring, which is chaotic at F = 8.

    From one row to the next, the flow runs for `interval` by `n_substeps` Runge-Kutta steps of
    order four, and then noise is added. Every `stride`-th component is observed with noise. The
    components start independently from N(F/4, `initial_sd`²).
    """

    dimension: int = eqx.field(static=True, default=10)
    forcing: Scalar = parameter(default=8.0)
    state_sd: Scalar = parameter(constraints.positive, default=0.25)
    observation_sd: Scalar = parameter(constraints.positive, default=0.5)
    _: dataclasses.KW_ONLY
    initial_sd: float = 2.0
    interval: float = 0.05
    n_substeps: int = eqx.field(static=True, default=1)
    stride: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        check_count("dimension", self.dimension, minimum=4)
        check_count("n_substeps", self.n_substeps)
        check_count("stride", self.stride)

    def initial(self, step: Step) -> Law:
        return dist.Normal(jnp.full(self.dimension, self.forcing / 4), self.initial_sd)

    def transition(self, x: Array, step: Step) -> Law:
        h = self.interval / self.n_substeps

        def velocity(x: Array) -> Array:
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + self.forcing

        def substep(x: Array, _: None) -> tuple[Array, None]:
            def stage(slope: Array, reach: Array) -> tuple[Array, Array]:
                slope = velocity(x + reach * h * slope)
                return slope, slope

            # A loop keeps the stages from being fused, and recomputed for each neighbour.
            k = jax.lax.scan(stage, jnp.zeros_like(x), jnp.array([0, 0.5, 0.5, 1]))[1]
            return x + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3]), None

        x, _ = jax.lax.scan(substep, x, length=self.n_substeps, unroll=self.n_substeps == 1)
        return dist.Normal(x, self.state_sd)

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x[:: self.stride], self.observation_sd)
