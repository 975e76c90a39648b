"""Linear Gaussian models."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.core.status import warn_of_data
from smcjax.core.trees import is_traced
from smcjax.data.reading import Series
from smcjax.distributions.normal import Diffuse, SingularNormal
from smcjax.runtime.numerics import linalg


class _Covariance(type(constraints.positive_semidefinite)):  # type: ignore[misc]
    """Positive semidefinite up to rounding; NumPyro's check rejects most singular matrices."""

    def __call__(self, matrix: Float[Array, "d d"]) -> Bool[Array, ""]:
        rebuilt = linalg.gram(linalg.semidefinite_cholesky(matrix))
        scale = jnp.sqrt(jnp.abs(linalg.diagonal(matrix)))
        slack = jnp.finfo(matrix.dtype).eps ** 0.5 * jnp.outer(scale, scale)
        return jnp.all(jnp.abs(rebuilt - matrix) <= slack)

    def __repr__(self) -> str:
        return "symmetric and positive semidefinite"


_covariance = _Covariance()
_VAGUE = 1e12


class LinearGaussian(Model):
    """The general linear Gaussian model, with matrices that do not change over time.

    For a state of size d and p observed series, the model is::

        x₀ ~ N(m, P)
        xₜ = A xₜ₋₁ + c + N(0, Q)
        yₜ = H xₜ + b + N(0, R)

    The covariances may be singular, and a number may stand for a 1 by 1 matrix. The six main fields
    are parameters, which together are not identified: give `fit` a `fixed=`.

    Args:
        initial_mean: m, a vector of length d. If it is a scalar, so is the state.
        initial_cov: P, of shape (d, d).
        transition_matrix: A, of shape (d, d).
        transition_cov: Q, of shape (d, d).
        observation_matrix: H, of shape (p, d).
        observation_cov: R, of shape (p, p).
        transition_offset: c, a number or a vector of length d. It is not estimated.
        observation_offset: b, a number or a vector of length p. It is not estimated.
    """

    initial_mean: Float[Array, "*d"] = parameter()
    initial_cov: Float[Array, "d d"] = parameter(_covariance)
    transition_matrix: Float[Array, "d d"] = parameter()
    transition_cov: Float[Array, "d d"] = parameter(_covariance)
    observation_matrix: Float[Array, "p d"] = parameter()
    observation_cov: Float[Array, "p p"] = parameter(_covariance)
    transition_offset: Float[Array, " d"]
    observation_offset: Float[Array, " p"]

    def __init__(
        self,
        initial_mean: ArrayLike,
        initial_cov: ArrayLike,
        transition_matrix: ArrayLike,
        transition_cov: ArrayLike,
        observation_matrix: ArrayLike,
        observation_cov: ArrayLike,
        *,
        transition_offset: ArrayLike = 0.0,
        observation_offset: ArrayLike = 0.0,
    ) -> None:
        self.initial_mean = jnp.asarray(initial_mean, float)
        d, p = self.initial_mean.size, len(jnp.atleast_2d(jnp.asarray(observation_matrix)))

        def matrix(name: str, value: ArrayLike, shape: tuple[int, int]) -> Array:
            array = jnp.atleast_2d(jnp.asarray(value, float))
            if array.shape != shape:
                raise ValueError(
                    f"`{name}` must have shape {shape} for {d} states and {p} observed series, "
                    f"got {jnp.shape(jnp.asarray(value))}."
                )
            return array

        self.initial_cov = matrix("initial_cov", initial_cov, (d, d))
        self.transition_matrix = matrix("transition_matrix", transition_matrix, (d, d))
        self.transition_cov = matrix("transition_cov", transition_cov, (d, d))
        self.observation_matrix = matrix("observation_matrix", observation_matrix, (p, d))
        self.observation_cov = matrix("observation_cov", observation_cov, (p, p))
        self.transition_offset = jnp.broadcast_to(jnp.asarray(transition_offset, float), (d,))
        self.observation_offset = jnp.broadcast_to(jnp.asarray(observation_offset, float), (p,))

    def initial(self, step: Step) -> Law:
        return SingularNormal(self.initial_mean, linalg.semidefinite_cholesky(self.initial_cov))

    def transition(self, x: Array, step: Step) -> Law:
        mean = linalg.matmul(self.transition_matrix, x.ravel()) + self.transition_offset
        return SingularNormal(
            mean.reshape(x.shape), linalg.semidefinite_cholesky(self.transition_cov)
        )

    def observation(self, x: Array, step: Step) -> Law:
        mean = linalg.matmul(self.observation_matrix, x.ravel()) + self.observation_offset
        if x.ndim == 0 and mean.size == 1:
            mean = mean[0]
        return SingularNormal(mean, linalg.semidefinite_cholesky(self.observation_cov))


class LocalLevel(Model):
    """A random walk seen through noise.

    With dt the time since the previous row, the model is::

        xₜ ~ N(xₜ₋₁, state_variance × dt)
        yₜ ~ N(xₜ, observation_variance)

    By default the first state is N(0, 1e12), which is vague only for data of a moderate size.

    Args:
        state_variance: the variance that the walk gains in each unit of time.
        observation_variance: the variance of the observation noise.
        initial_mean, initial_variance: the moments of the first state. They are not estimated.
        diffuse: give the first state a flat prior instead, whose results do not depend on the
            data's unit.
    """

    state_variance: Float[Array, ""] = parameter(constraints.positive)
    observation_variance: Float[Array, ""] = parameter(constraints.positive)
    _: dataclasses.KW_ONLY
    initial_mean: float = eqx.field(default=0.0)
    initial_variance: float = eqx.field(default=_VAGUE)
    diffuse: bool = eqx.field(static=True, default=False)

    def _for_data(self, series: Series | None) -> "LocalLevel":
        start = self.initial_mean, self.initial_variance
        if self.diffuse or series is None or is_traced((start, series.y)):
            return self
        y = np.asarray(series.y, float).ravel()
        y = y[~np.isnan(y)]
        if len(y) > 1 and np.isclose(np.asarray(self.initial_variance), _VAGUE).all():
            # About how many standard deviations the prior moves the first level by.
            spread = np.abs(np.diff(y)).mean()
            distance = np.abs(y[0] - np.asarray(self.initial_mean)).max() + spread
            if spread * distance > 0.02 * _VAGUE:
                warn_of_data(
                    "LocalLevel's default start, N(0, 1e12), is informative for data of this size, "
                    "and distorts the results. Use LocalLevel(..., diffuse=True)."
                )
        return self

    def initial(self, step: Step) -> Law:
        if self.diffuse:
            return Diffuse(self.initial_mean)
        return dist.Normal(self.initial_mean, jnp.sqrt(self.initial_variance))

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Normal(x, jnp.sqrt(self.state_variance * step.dt))

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x, jnp.sqrt(self.observation_variance))
