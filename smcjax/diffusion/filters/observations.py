"""Observations that are linear in the state, with Gaussian noise or with none.

One update in covariance form serves both, since it never needs the noise's own density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.diffusion.bridges.poisson import Point
from smcjax.diffusion.dynamics import Dynamics
from smcjax.distributions.normal import LOG_2PI, Gaussian, SingularNormal, as_gaussian
from smcjax.laws.properties import exact_value
from smcjax.laws.rows import Data
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.runtime.jaxpr.rewriting import true_slopes
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

Factor = Float[Array, "d r"]


class LinearObservation(NamedTuple):
    """target = design @ x + noise @ e, for standard normal e. Missing rows are zero."""

    target: Float[Array, " p"]
    design: Float[Array, "p d"]
    noise: Float[Array, "p q"]
    observed: Bool[Array, " p"]
    log_jacobian: Float[Array, ""]

    def log_predictive(self, mean: Point, factor: Factor) -> Float[Array, ""]:
        """The log density of the observation if x = mean + factor @ shock."""
        root = self._root(factor)
        white = linalg.solve_lower(root, self.target - matmul(self.design, mean))
        constant = self.log_jacobian - self.observed.sum() * LOG_2PI / 2
        return constant - matmul(white, white) / 2 - linalg.log_determinant(root)

    def condition(
        self, mean: Point, factor: Factor, normals: Float[Array, " shock"]
    ) -> tuple[Point, Array]:
        """Turn a draw of (shock, e) into a draw of x and its shock given the observation."""
        root, spread = self._root(factor), matmul(self.design, factor)
        shock, error = normals[: factor.shape[1]], normals[factor.shape[1] :]
        x = mean + matmul(factor, shock)
        # The second pass restores the digits that a very wide prior cancels in the first.
        for _ in range(2):
            residual = self.target - matmul(self.design, x) - matmul(self.noise, error)
            pull = linalg.solve_lower(root, linalg.solve_lower(root, residual), transpose=True)
            change = matmul(spread.T, pull)
            x, shock = x + matmul(factor, change), shock + change
            error += matmul(self.noise.T, pull)
        return x, shock

    def _root(self, factor: Factor) -> Float[Array, "p p"]:
        covariance = linalg.gram(matmul(self.design, factor)) + linalg.gram(self.noise)
        return linalg.cholesky(covariance + jnp.diag(jnp.where(self.observed, 0.0, 1.0)))


def is_exact(dynamics: Dynamics, row: Data) -> bool:
    """Whether the model observes the state without any noise."""
    observe, state = dynamics.model.observation, jnp.zeros(dynamics.shape)
    return jax.eval_shape(lambda: exact_value(observe(state, row.step))) is not None


def linear_in_state(dynamics: Dynamics, row: Data) -> LinearObservation | None:
    """The row as an observation of the model's own state, or None if it is not linear in that."""
    return _as_linear(dynamics, row, lambda x: x.reshape(dynamics.shape))


def linear_in_unit(dynamics: Dynamics, row: Data) -> LinearObservation | None:
    """The same for the state in unit coordinates."""
    linear = _as_linear(dynamics, row, dynamics.from_unit)
    if linear is not None or row.y.size > 1 or not is_exact(dynamics, row):
        return linear
    if (own := linear_in_state(dynamics, row)) is None:
        return None
    # An exact observation of a scalar survives the Lamperti transform.
    seen = own.observed[0]
    slope = jnp.where(seen, own.design[0, 0], 1)
    x = dynamics.to_unit((own.target / slope).reshape(dynamics.shape))
    log_jacobian = jnp.where(seen, dynamics.log_jacobian(x) - jnp.log(jnp.abs(slope)), 0)
    design = seen.astype(float).reshape(1, 1)
    return LinearObservation(jnp.where(seen, x, 0), design, own.noise, own.observed, log_jacobian)


def _as_linear(
    dynamics: Dynamics, row: Data, state_at: Callable[[Point], Array]
) -> LinearObservation | None:
    def gaussian(x: Point) -> Any:
        law = dynamics.model.observation(state_at(x), row.step)
        value = exact_value(law)
        found: Gaussian | None = as_gaussian(law)
        return found if value is None else SingularNormal(value.ravel(), jnp.zeros((value.size, 1)))

    origin = jnp.zeros(dynamics.size)
    if (
        jax.eval_shape(gaussian, origin) is None
        or degree(lambda x: gaussian(x).loc, origin) > Degree.AFFINE
        or degree(lambda x: gaussian(x).factor, origin) > Degree.CONSTANT
    ):
        return None
    at_origin, observed = gaussian(origin), row.observed.ravel()
    design = jax.jacfwd(true_slopes(lambda x: gaussian(x).loc.ravel()))(origin)
    return LinearObservation(
        jnp.where(observed, row.y.ravel() - at_origin.loc.ravel(), 0),
        jnp.where(observed[:, None], design, 0),
        jnp.where(observed[:, None], at_origin.factor, 0),
        observed,
        jnp.zeros(()),
    )
