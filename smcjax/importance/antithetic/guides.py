"""Gaussian guesses at the predictive and filtering densities, to build an importance density on."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from smcjax.core.model import Model
from smcjax.gaussian import square_root
from smcjax.gaussian.kalman import ExtendedKalman
from smcjax.gaussian.square_root import Belief, Linearised
from smcjax.importance.eis.kernels import GaussianKernel
from smcjax.importance.mixture import standard_log_density
from smcjax.laws.moments import expanded_moments
from smcjax.laws.rows import Data
from smcjax.runtime.linalg import matmul
from smcjax.runtime.noise import Noise

_MAX_REGRESSIONS = 100


def kalman_guides(
    model: Model, shape: tuple[int, ...], last: Belief, row: Data
) -> tuple[Belief, Belief]:
    """One step of the extended Kalman filter. Unlike `ExtendedKalman` it takes an observation
    whose mean is free of the state, and then learns nothing."""
    d, kalman = len(last.mean), ExtendedKalman()

    def first() -> Belief:
        mean, noise = expanded_moments(model.initial(row.step))
        return square_root.predict(Linearised(mean, jnp.zeros((d, d)), noise))[0]

    def later() -> Belief:
        return square_root.predict(kalman.move(model, shape, last, row))[0]

    predicted = jax.lax.cond(row.step.index == 0, first, later)
    return predicted, kalman.observe(model, shape, predicted, row)[0]


def fitted_guide(
    model: Model, shape: tuple[int, ...], predicted: Belief, row: Data, noise: Noise
) -> tuple[Belief, Bool[Array, ""]]:
    """The Gaussian that efficient importance sampling fits to `predicted` times the observation
    density, and whether it converged. Unlike a linearisation it needs no moments of the
    observation, and does not overshoot."""

    def log_target(u: Array) -> Array:
        state = (predicted.mean + matmul(predicted.factor, u)).reshape(shape)
        value = standard_log_density(u) + row.log_density(model, state)
        # A Gaussian guess may reach states that the model never does.
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    start = GaussianKernel(jnp.zeros(len(predicted.mean)))
    fit = start.fit(jax.vmap(log_target), noise, None, _MAX_REGRESSIONS)
    mean = predicted.mean + matmul(predicted.factor, fit.kernel.mean)
    return Belief(mean, matmul(predicted.factor, fit.kernel.factor)), fit.converged
