"""The components of a structural model (Harvey, 1989).

Each is a linear Gaussian block of the state. Apart from a regression's, its first entry is its
contribution to the signal. A standard deviation that is left out gets a start from the data, and
one that is 0 stays 0.
"""

import abc
import math
import numbers
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints
from scipy.linalg import block_diag

from smcjax.core.parameters import parameter
from smcjax.data.options import check_count, check_number
from smcjax.distributions.stable import stationary
from smcjax.distributions.stationary import Stationary, companion
from smcjax.runtime.numerics import linalg
from smcjax.structural.scales import Deviation, Part, Zero, deviation

_MOST_HARMONICS = 10
Matrix = Array | np.ndarray


class Block(NamedTuple):
    """xₜ = matrix xₜ₋₁ + noise eₜ, from x₀ = start e₀, or from a flat prior if `start` is None."""

    matrix: Matrix
    noise: Matrix
    start: Matrix | None = None


class Component(Part):
    """One linear Gaussian block of a structural model's state, which adds to the signal."""

    @abc.abstractmethod
    def block(self) -> Block: ...

    @abc.abstractmethod
    def states(self, name: str) -> list[str]:
        """The names of its entries, for the `name` that the user gave it."""

    def shown(self, name: str) -> list[str]:
        """The entries that are worth a picture."""
        return self.states(name)[:1]

    def moved(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """The block's matrix times the entries."""
        return linalg.matmul(jnp.asarray(self.block().matrix, float), x)

    def loading(self, row: Mapping[str, Array]) -> Array | np.ndarray:
        """What each entry adds to the signal."""
        return np.eye(len(self.states("")))[0]


def _driven(directions: np.ndarray, sd: Deviation) -> Matrix:
    if isinstance(sd, Zero):
        return directions[:, :0]
    return directions * jnp.asarray(sd).reshape(1, -1)


def _rotation(angle: ArrayLike, xp: ModuleType = np) -> Matrix:
    return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])


class Level(Component):
    """A level that follows a random walk.

    Args:
        sd: the standard deviation of its steps. With 0 the level is an intercept. By default the
            data give a rough value, as a start for `fit`.
    """

    sd: Deviation = deviation(guess=0.3)

    def block(self) -> Block:
        return Block(np.eye(1), _driven(np.eye(1), self.sd))

    def states(self, name: str) -> list[str]:
        return [name if "level" in name else f"{name}.level"]


class Trend(Component):
    """A local linear trend: a random walk whose drift, the slope, is a random walk too.

    A standard deviation that is left out takes a rough value from the data, as a start for `fit`.

    Args:
        level_sd: the standard deviation of the level's own steps. With 0 the trend is smooth.
        slope_sd: the standard deviation of the slope's steps. With 0 the drift is constant.
    """

    level_sd: Deviation = deviation(guess=0.3)
    slope_sd: Deviation = deviation(guess=0.02)

    def block(self) -> Block:
        level, slope = np.hsplit(np.eye(2), 2)
        noise = jnp.hstack([_driven(level, self.level_sd), _driven(slope, self.slope_sd)])
        return Block(np.array([[1.0, 1.0], [0.0, 1.0]]), noise)

    def states(self, name: str) -> list[str]:
        return [f"{name}.level", f"{name}.slope"]

    def shown(self, name: str) -> list[str]:
        return self.states(name)


class Seasonal(Component):
    """A pattern that repeats, and sums to about 0 over a period.

    Args:
        period: the length of the pattern in rows, at least 2. It need not be whole, as in 365.25.
        sd: how fast the pattern changes, as the standard deviation of its sum over a period or of
            each harmonic's steps. With 0 the pattern is fixed. By default the data give a rough
            value, as a start for `fit`.
        harmonics: how many waves make up the pattern, at most half the period. By default a whole
            period has a dummy for each season, and any other has as many waves as fit, but at most
            10.
    """

    period: float = eqx.field(static=True, converter=float)
    sd: Deviation = deviation()
    harmonics: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_number("period", self.period, "finite and at least 2", lambda p: 2 <= p < math.inf)
        if self.harmonics is not None:
            check_count("harmonics", self.harmonics)
            if 2 * self.harmonics > self.period:
                raise ValueError(
                    f"A period of {self.period:g} has at most {self.period // 2:g} `harmonics`."
                )

    @property
    def _n_waves(self) -> int:
        if self.harmonics is None and self.period % 1:
            return min(int(self.period // 2), _MOST_HARMONICS)
        return self.harmonics or 0

    def block(self) -> Block:
        size = len(self.states(""))
        if not self._n_waves:
            matrix = np.vstack([-np.ones(size), np.eye(size - 1, size)])
            return Block(matrix, _driven(np.eye(size, 1), self.sd))
        angles = 2 * np.pi * np.arange(1, self._n_waves + 1) / self.period
        # The wave of two rows needs no second entry.
        waves = block_diag(*map(_rotation, angles))[:size, :size]
        # The first entry becomes the sum of the waves. That changes no volume, and no likelihood.
        summed = np.eye(size)
        summed[0, ::2] = 1
        return Block(summed @ waves @ np.linalg.inv(summed), _driven(summed, self.sd))

    def moved(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return super().moved(x) if self._n_waves else jnp.append(-x.sum(), x[:-1])

    def states(self, name: str) -> list[str]:
        if not self._n_waves:
            return [name, *(f"{name}.lag{k}" for k in range(1, int(self.period) - 1))]
        waves = [f"{name}.{part}{k + 1}" for k in range(self._n_waves) for part in ("cos", "sin")]
        return [name, *waves[1 : len(waves) - (2 * self._n_waves == self.period)]]

    def guesses(self, change: Array, columns: Mapping[str, Array]) -> dict[str, Array]:
        return {"sd": (0.02 if self._n_waves else 0.1) * change}


class Cycle(Component):
    """A wave whose phase and amplitude wander.

    Args:
        period: the length of the wave in rows, above 2. It is a parameter, so `fit` estimates it
            unless it is `fixed`.
        sd: the standard deviation of the steps of the wave, and of its partner a quarter of a
            period away. By default the data give a rough value, as a start for `fit`.
        damping: the share of the amplitude that is left after a row, between 0 and 1. The cycle
            then starts from its stationary law. By default it is not damped, and starts diffuse.
    """

    period: Float[Array, ""] = parameter(constraints.greater_than(2))
    sd: Deviation = deviation(guess=0.3)
    damping: Float[Array, ""] | None = parameter(constraints.open_interval(0, 1), default=None)

    def __check_init__(self) -> None:
        if self.damping is not None and isinstance(self.sd, Zero):
            raise ValueError("A damped Cycle with sd=0 is 0 throughout. Leave `damping` out.")

    def block(self) -> Block:
        turn, noise = _rotation(2 * jnp.pi / self.period, jnp), _driven(np.eye(2), self.sd)
        if self.damping is None:
            return Block(turn, noise)
        return Block(self.damping * turn, noise, noise / jnp.sqrt(1 - self.damping**2))

    def states(self, name: str) -> list[str]:
        return [name, f"{name}.partner"]


def arma_block(ar: Float[Array, " p"], ma: Float[Array, " q"], sd: Float[Array, ""]) -> Block:
    """The ARMA process, and then the lags of the autoregression that it is a moving average of.

    In this form the stationary covariance has full rank for any coefficients, even zeros.
    """
    size = max(len(ar), len(ma) + 1)
    matrix, first = companion(jnp.pad(ar, (0, size - len(ar)))[:, None, None]), np.eye(size, 1)
    start = sd * Stationary(matrix, first[:, 0]).factor
    if not len(ma):
        return Block(matrix, first * sd, start)
    adding = first * jnp.pad(ma, (1, size - 1 - len(ma)))[None]
    there, back = jnp.eye(size) + adding, jnp.eye(size) - adding
    moved = linalg.matmul(there, linalg.matmul(matrix, back))
    return Block(moved, first * sd, linalg.matmul(there, start))


class AR(Component):
    """A stationary autoregression, which starts from its stationary law.

    Args:
        coefficients: a coefficient for each lag. An integer is the order instead, and leaves the
            coefficients to `fit`, which keeps them stationary.
        sd: the standard deviation of the innovations, above 0. By default the data give a rough
            value, as a start for `fit`.
    """

    coefficients: Float[Array, " order"] = parameter(stationary)
    sd: Deviation = deviation(guess=0.5)

    def __init__(self, coefficients: Any = 1, sd: Any = None) -> None:
        if isinstance(coefficients, numbers.Integral):
            check_count("The order of AR", coefficients)
            coefficients = 0.5 * np.eye(int(coefficients))[0]
        self.coefficients, self.sd = jnp.atleast_1d(jnp.asarray(coefficients, float)), sd

    def __check_init__(self) -> None:
        if isinstance(self.sd, Zero):
            raise ValueError("An AR with sd=0 is 0 throughout. Leave it out.")

    def block(self) -> Block:
        return arma_block(self.coefficients, jnp.zeros(0), jnp.asarray(self.sd))

    def states(self, name: str) -> list[str]:
        return [name, *(f"{name}.lag{k}" for k in range(1, len(self.coefficients)))]


def _as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


class Regression(Component):
    """Covariates times coefficients. The coefficients are states, so `smooth` gives them.

    Args:
        names: the names of the columns of `inputs` that hold the covariates.
        sd: the standard deviation of the coefficients' steps, one for all or one for each. By
            default the coefficients are constant. None lets them drift, with a rough value from the
            data as a start for `fit`.
    """

    names: tuple[str, ...] = eqx.field(static=True, converter=_as_names)
    sd: Deviation = deviation(0.0)

    def __check_init__(self) -> None:
        if not self.names or len(set(self.names)) < len(self.names):
            raise ValueError(f"Regression needs distinct names of columns, got {self.names}.")
        if getattr(self.sd, "shape", ()) not in ((), (len(self.names),)):
            raise ValueError(f"`sd` needs one entry, or one for each of {self.names}.")

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    def block(self) -> Block:
        identity = np.eye(len(self.names))
        return Block(identity, _driven(identity, self.sd))

    def states(self, name: str) -> list[str]:
        return [f"{name}.{column}" for column in self.names]

    def shown(self, name: str) -> list[str]:
        return self.states(name)

    def loading(self, row: Mapping[str, Array]) -> Array | np.ndarray:
        return jnp.stack([row[name] for name in self.names])

    def guesses(self, change: Array, columns: Mapping[str, Array]) -> dict[str, Array]:
        sizes = jnp.sqrt(jnp.nanmean(self.loading(columns) ** 2, axis=1))
        return {"sd": 0.1 * change / jnp.where(sizes > 0, sizes, 1)}
