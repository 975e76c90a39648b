"""What is done to the anomalies after an update: inflation, and a random rotation."""

import jax.numpy as jnp

from smcjax.ensemble.analysis import Analysis
from smcjax.ensemble.members import Members, Vector
from smcjax.runtime.random.noise import Noise

# A regression on k variables leaves residuals that are too small by the share k/n, and errors that
# are too large by as much. Without state noise less is needed, and on a strongly nonlinear model
# more, so the innovations move this multiple within a range.
FIRST_MULTIPLE, _LEAST_MULTIPLE, _MOST_MULTIPLE = 2.0, 0.4, 8.0
_LEARNING_RATE = 0.2
# In radians. A full rotation would also undo the ensemble's real skew, and lose a vague state.
_ANGLE = 0.1


def adapted(multiple: Vector, analysis: Analysis) -> Vector:
    """The multiple, raised where the innovations were too large and lowered where too small."""
    change = _LEARNING_RATE * analysis.excess / jnp.sqrt(1 + analysis.signal)
    return jnp.clip(multiple * jnp.exp(jnp.minimum(change, 1)), _LEAST_MULTIPLE, _MOST_MULTIPLE)


def sampling_inflation(forecast: Members, analysis: Analysis, multiple: Vector) -> Vector:
    """The factor on each entry's anomalies that makes up for a gain fitted to n members.

    The variance grows by a multiple of the degrees of freedom for signal over n. It never passes
    that of the forecast, so an entry that the data do not inform cannot blow up.
    """
    before, after = forecast.var(axis=1), analysis.members.var(axis=1)
    room = jnp.where(after > 0, before / jnp.where(after > 0, after, 1), 1)
    wanted = 1 + multiple * analysis.signal / (forecast.shape[1] - 1)
    return jnp.sqrt(jnp.minimum(wanted, jnp.maximum(room, 1)))


def inflated(members: Members, factor: Vector) -> Members:
    """With each entry's anomalies multiplied by its factor."""
    mean = members.mean(axis=1, keepdims=True)
    return mean + factor[:, None] * (members - mean)


def rotated(members: Members, noise: Noise, *, back: bool = False) -> Members:
    """Mix the members a little, keeping their mean and covariance (Sakov and Oke, 2008).

    Without this, a square-root filter on a nonlinear model ends up with its spread in a few
    outliers. Random phases in the Fourier basis do it without a matrix of members by members.
    """
    n, mean = members.shape[1], members.mean(axis=1, keepdims=True)
    frequency = jnp.arange(n // 2 + 1)
    angles = jnp.where(2 * frequency % n == 0, 0, _ANGLE * noise.normal(frequency.shape))
    turn = jnp.exp((-1j if back else 1j) * angles)
    return mean + jnp.fft.irfft(jnp.fft.rfft(members - mean) * turn[None], n)
