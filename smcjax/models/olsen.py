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
from smcjax.distributions.counts import LogPoisson
from smcjax.models.volatility import Scaled
from smcjax.runtime.numerics.linalg import matmul

Scalar = Float[Array, ""]


class OlsenLinear(Model):
    """An AR(1) seen through Gaussian noise: model 1 of Olsen (2022), with his values as defaults.

    With standard normal wₜ and vₜ, the model is::

        xₜ = intercept + ρ xₜ₋₁ + σ wₜ
        yₜ = xₜ + τ vₜ

    The first state is one step on from 0.

    Args:
        rho: ρ, the persistence of the state.
        sigma: σ, the standard deviation of the state's shocks.
        tau: τ, the standard deviation of the observation noise.
        intercept: the constant in the state's equation.
    """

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
    """Stochastic volatility: model 2 of Olsen (2022), with his values as defaults.

    With standard normal uₜ and eₜ, the model is::

        xₜ = intercept + α xₜ₋₁ + σ uₜ
        yₜ = β exp(xₜ/2) eₜ

    The intercept and β are not both identified, so give `fit` a `fixed=`.

    Args:
        alpha: α, the persistence of the state, between -1 and 1.
        sigma: σ, the standard deviation of the state's shocks.
        intercept: the constant in the state's equation.
        stationary: start from the stationary law. False gives the start that the paper prints,
            N(intercept, σ²/(1 - α)²).
        beta: β, the standard deviation of yₜ when the state is 0.
    """

    alpha: Scalar = parameter(constraints.open_interval(-1, 1), default=0.8)
    sigma: Scalar = parameter(constraints.positive, default=0.2)
    beta: Scalar = parameter(constraints.positive, default=0.2)

    def observation(self, x: Array, step: Step) -> Law:
        return Scaled(dist.Normal(), jnp.log(self.beta) + x / 2)


class OlsenMultivariate(Model):
    """A linear Gaussian model of any dimension: model 3 of Olsen (2022).

    The model is::

        xₜ = A xₜ₋₁ + uₜ,  Aᵢⱼ = α^(|i - j| + 1)
        yₜ = xₜ + eₜ

    The first state and all noises are standard normal (Guarniero, Johansen and Lee, 2017).

    Args:
        dimension: the size of the state, and of each observation.
        alpha: α, whose powers fill the transition matrix.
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
    """Poisson counts on a latent AR(1): model 4 of Olsen (2022), with his values as defaults.

    With standard normal uₜ, the model is::

        xₜ = intercept + α xₜ₋₁ + σ uₜ
        yₜ ~ Poisson(exp xₜ)

    Args:
        alpha: α, the persistence of the state, between -1 and 1.
        sigma: σ, the standard deviation of the state's shocks.
        intercept: the constant in the state's equation.
        stationary: start from the stationary law. False gives the start that the paper prints,
            N(intercept, σ²/(1 - α)²).
    """

    alpha: Scalar = parameter(constraints.open_interval(-1, 1), default=0.75)
    sigma: Scalar = parameter(constraints.positive, default=0.5)

    def observation(self, x: Array, step: Step) -> Law:
        return LogPoisson(x)


class Lorenz96(Model):
    """The Lorenz 96 system on a ring of components, with noise, of which some are observed.

    The flow, which is chaotic at F = 8, is::

        dxᵢ/dt = (xᵢ₊₁ - xᵢ₋₂) xᵢ₋₁ - xᵢ + F

    From one row to the next, the flow runs for `interval`, and then Gaussian noise is added. The
    components start independently from a Gaussian with the mean F/4.

    Args:
        dimension: the number of components, which is at least 4.
        forcing: F, the constant that drives the flow.
        state_sd: the standard deviation of the noise added to each component at each row.
        observation_sd: the standard deviation of the Gaussian observation noise.
        initial_sd: the standard deviation of each component at the start. It is not estimated.
        interval: how long the flow runs between rows, whatever their `times`. It is not estimated.
        n_substeps: the number of fourth-order Runge-Kutta steps in each interval.
        stride: the spacing of the observed components, which start with the first.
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
