"""Stochastic volatility. The densities are written on the log scale, which saves a logarithm."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints

from smcjax.core.model import Law, Step
from smcjax.core.parameters import parameter
from smcjax.distributions.normal import LOG_2PI
from smcjax.laws.classes import LAW_CLASSES, LawClass, affine_in
from smcjax.laws.densities import observed_log_density
from smcjax.models.autoregression import LatentAR
from smcjax.runtime.numerics import linalg


class Scaled(eqx.Module):
    """The law of exp(log_scale) times a draw from `standard`."""

    standard: "dist.Distribution | _Correlated"
    log_scale: Float[Array, "*d"]

    @property
    def _nearly_concave(self) -> bool:
        # With correlation it is concave only near the mode, which the twist checks by a probe.
        return isinstance(self.standard, _Correlated)

    @property
    def mean(self) -> Float[Array, "*d"]:
        return jnp.zeros(self.log_scale.shape)

    @property
    def variance(self) -> Float[Array, "*d"]:
        return jnp.exp(2 * self.log_scale) * self.standard.variance

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*d"]:
        return jnp.exp(self.log_scale) * self.standard.sample(key)

    def log_prob(self, value: Float[Array, "*d"]) -> Float[Array, ""]:
        return self.marginal_log_prob(jnp.asarray(value), jnp.ones(self.log_scale.shape, bool))

    def marginal_log_prob(
        self, value: Float[Array, "*d"], observed: Bool[Array, "*d"]
    ) -> Float[Array, ""]:
        # A return of exactly 0 stays 0 where the scale underflows.
        standardised = value * jnp.exp(-jnp.where(value == 0, 0, self.log_scale))
        log_density = observed_log_density(self.standard, standardised, observed)
        return log_density - jnp.where(observed, self.log_scale, 0).sum()


# Each `standard` law that the catalogue uses has a bounded density.
LAW_CLASSES[Scaled] = LawClass(log_scale=True, concave=affine_in("log_scale"))


class _Correlated(eqx.Module):
    """N(0, C), factored apart from the value so that all particles share the work."""

    correlation: Float[Array, "d d"]

    @property
    def variance(self) -> Float[Array, " d"]:
        return linalg.diagonal(self.correlation)

    def sample(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        normals = jax.random.normal(key, self.correlation.shape[:1])
        return linalg.matmul(linalg.cholesky(self.correlation), normals)

    def marginal_log_prob(
        self, value: Float[Array, " d"], observed: Bool[Array, " d"]
    ) -> Float[Array, ""]:
        identity = jnp.eye(len(value))
        root = linalg.cholesky(
            jnp.where(observed[:, None] & observed[None], self.correlation, identity)
        )
        white = linalg.matmul(linalg.solve_lower(root, identity), jnp.where(observed, value, 0))
        size = observed.sum(dtype=value.dtype)
        return -(linalg.matmul(white, white) + size * LOG_2PI) / 2 - linalg.log_determinant(root)


class StochasticVolatility(LatentAR):
    """Returns whose log variance follows a latent AR(1).

    With independent standard normal uₜ and eₜ, and a stationary start, the model is::

        xₜ = φ xₜ₋₁ + σ uₜ
        yₜ = β exp(xₜ/2) eₜ

    Args:
        phi: φ, the persistence of the state, between -1 and 1.
        sigma: σ, the standard deviation of the state's shocks.
        beta: β, the standard deviation of a return when the state is 0.
    """

    beta: Float[Array, ""] = parameter(constraints.positive)

    def observation(self, x: Array, step: Step) -> Law:
        # Every real number is in the support, so checking each particle's would only cost time.
        return Scaled(dist.Normal(validate_args=False), jnp.log(self.beta) + x / 2)


class StudentVolatility(StochasticVolatility):
    """Stochastic volatility with heavy-tailed returns.

    With standard normal uₜ and a stationary start, the model is::

        xₜ = φ xₜ₋₁ + σ uₜ
        yₜ = β exp(xₜ/2) eₜ

    Here eₜ is Student's t with scale 1, so its variance is above 1.

    Args:
        phi: φ, the persistence of the state, between -1 and 1.
        sigma: σ, the standard deviation of the state's shocks.
        beta: β, the scale of a return when the state is 0.
        df: the degrees of freedom of eₜ.
    """

    df: Float[Array, ""] = parameter(constraints.positive)

    def observation(self, x: Array, step: Step) -> Law:
        return Scaled(dist.StudentT(self.df), jnp.log(self.beta) + x / 2)


class LeverageVolatility(StochasticVolatility):
    """Stochastic volatility in which a return is correlated with the next shock to the state.

    With standard normal uₜ and eₜ, and a stationary start, the model is::

        xₜ = φ xₜ₋₁ + σ uₜ
        yₜ = β exp(xₜ/2) eₜ
        corr(eₜ, uₜ₊₁) = ρ

    Args:
        phi: φ, the persistence of the state, between -1 and 1.
        sigma: σ, the standard deviation of the state's shocks.
        beta: β, the standard deviation of a return when the state is 0.
        rho: ρ, between -1 and 1. If it is negative, a fall in price raises the volatility.
    """

    rho: Float[Array, ""] = parameter(constraints.open_interval(-1, 1))

    unimodal: ClassVar[bool] = True

    def transition(self, x: Array, step: Step) -> Law:
        # A missing return says nothing about the shock.
        seen = ~jnp.isnan(step.previous_observation)
        rho = jnp.where(seen, self.rho, 0)
        shock = jnp.where(seen, step.previous_observation, 0) * jnp.exp(-x / 2) / self.beta
        mean = self.phi * x + self.sigma * rho * shock
        return dist.Normal(mean, self.sigma * jnp.sqrt(1 - rho**2))


class MultivariateVolatility(LatentAR):
    """Stochastic volatility for several series of returns with a constant correlation.

    Each series has its own independent AR(1), with standard normal shocks and a stationary start::

        xₜ = φ xₜ₋₁ + σ uₜ,  entry by entry
        yₜ ~ N(0, Dₜ C Dₜ),  Dₜ = diag exp((μ + xₜ)/2)

    Args:
        phi: φ, a vector with the persistence of each series' state, between -1 and 1.
        sigma: σ, a vector with the standard deviation of each state's shocks.
        mu: μ, a vector with the mean log variance of each series.
        correlation: C, the correlation matrix of the returns.
    """

    mu: Float[Array, " d"] = parameter()
    correlation: Float[Array, "d d"] = parameter(constraints.corr_matrix)

    unimodal: ClassVar[bool] = True

    _by_series: ClassVar = ("phi", "sigma", "mu")

    def __check_init__(self) -> None:
        shapes = [jnp.shape(field) for field in (self.phi, self.sigma, self.mu, self.correlation)]
        if shapes[:3] != [shapes[3][:-1]] * 3:
            raise ValueError(
                f"`phi`, `sigma` and `mu` need one entry for each row of `correlation`, got shapes "
                f"{shapes}."
            )

    def observation(self, x: Array, step: Step) -> Law:
        return Scaled(_Correlated(self.correlation), (self.mu + x) / 2)
