"""How an observation follows from the signal, which is the sum of the components."""

import abc
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law
from smcjax.core.parameters import parameter
from smcjax.data.options import check_count
from smcjax.distributions.counts import LogitBinomial, LogNegativeBinomial, LogPoisson
from smcjax.laws.count_densities import safe_log
from smcjax.structural.scales import Deviation, Part, Zero, deviation, value_of

Columns = Mapping[str, Array]


class Family(Part):
    """The law of an observation given the signal, with any parameters of its own."""

    @abc.abstractmethod
    def law(self, signal: Float[Array, ""], row: Columns) -> Law: ...

    def rough_signal(
        self, y: Float[Array, " time"], columns: Columns
    ) -> tuple[Array, Array | float]:
        """The data on the signal's scale, and their variance about it as far as that is known."""
        return y, 0.0

    def most(self, columns: Columns) -> Array | None:
        """The greatest value that each row can have, whatever the signal, if there is one."""
        return None


class Gaussian(Family):
    """Observations that are the signal plus normal noise.

    Args:
        sd: the standard deviation of the noise, which may be 0. By default the data give a rough
            value, as a start for `fit`.
    """

    sd: Deviation = deviation(guess=0.5)

    def law(self, signal: Float[Array, ""], row: Columns) -> Law:
        return dist.Normal(signal, value_of(self.sd), validate_args=False)


class Student(Family):
    """Observations that are the signal plus Student's t noise, which allows for outliers.

    Args:
        sd: the scale of the noise, whose standard deviation is √(df / (df - 2)) times that. By
            default the data give a rough value, as a start for `fit`.
        df: the degrees of freedom. They are a parameter, so `fit` estimates them unless they are
            `fixed`.
    """

    sd: Deviation = deviation(guess=0.5)
    df: Float[Array, ""] = parameter(constraints.positive, default=5.0)

    def __check_init__(self) -> None:
        if isinstance(self.sd, Zero):
            raise ValueError("For observations without noise, use Gaussian(0.0).")

    def law(self, signal: Float[Array, ""], row: Columns) -> Law:
        return dist.StudentT(self.df, signal, self.sd)


class _Counts(Family):
    exposure: eqx.AbstractVar[str | None]

    @property
    def columns(self) -> tuple[str, ...]:
        return () if self.exposure is None else (self.exposure,)

    def rough_signal(
        self, y: Float[Array, " time"], columns: Columns
    ) -> tuple[Array, Array | float]:
        return jnp.log(y + 0.5) - self._log_mean(jnp.zeros(()), columns), 1 / (y + 0.5)

    def most(self, columns: Columns) -> Array | None:
        return None if self.exposure is None else jnp.where(columns[self.exposure] == 0, 0, jnp.inf)

    def _log_mean(self, signal: Float[Array, ""], row: Columns) -> Array:
        return signal if self.exposure is None else signal + safe_log(row[self.exposure])


class Poisson(_Counts):
    """Poisson counts with the mean exposure × exp(signal).

    Args:
        exposure: the name of the column of `inputs` that holds the exposure, such as a population.
            By default the exposure is 1.
    """

    exposure: str | None = eqx.field(static=True, default=None)

    def law(self, signal: Float[Array, ""], row: Columns) -> Law:
        return LogPoisson(self._log_mean(signal, row))


class NegativeBinomial(_Counts):
    """Counts with the mean m = exposure × exp(signal), and the variance m + m² / concentration.

    Args:
        concentration: a positive number. The larger it is, the nearer the counts are to Poisson. By
            default the data give a rough value, as a start for `fit`.
        exposure: the name of the column of `inputs` that holds the exposure, such as a population.
            By default the exposure is 1.
    """

    concentration: Float[Array, ""] | None = parameter(constraints.positive, default=None)
    exposure: str | None = eqx.field(static=True, default=None)

    def law(self, signal: Float[Array, ""], row: Columns) -> Law:
        return LogNegativeBinomial(self._log_mean(signal, row), self.concentration)  # type: ignore[arg-type]

    def guesses(self, change: Array, columns: Columns) -> dict[str, Array]:
        return {"concentration": 4 / change**2}


class Binomial(Family):
    """Counts of successes in trials whose chance is logistic(signal).

    Args:
        trials: the number of trials in each row, or the name of a column of `inputs` that holds it.
    """

    trials: int | str = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if not isinstance(self.trials, str):
            check_count("trials", self.trials)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.trials,) if isinstance(self.trials, str) else ()

    def law(self, signal: Float[Array, ""], row: Columns) -> Law:
        return LogitBinomial(self._trials(row), signal)

    def rough_signal(
        self, y: Float[Array, " time"], columns: Columns
    ) -> tuple[Array, Array | float]:
        successes, failures = y + 0.5, self._trials(columns) - y + 0.5
        return jnp.log(successes / failures), 1 / successes + 1 / failures

    def most(self, columns: Columns) -> Array | None:
        return self._trials(columns)

    def _trials(self, row: Columns) -> Array:
        return row[self.trials] if isinstance(self.trials, str) else jnp.asarray(self.trials, float)


class Gamma(Family):
    """Positive values with the mean m = exp(signal), and the variance m² / shape.

    Args:
        shape: the shape parameter of the gamma law, above 0. By default the data give a rough
            value, as a start for `fit`.
    """

    shape: Float[Array, ""] | None = parameter(constraints.positive, default=None)

    def law(self, signal: Float[Array, ""], row: Columns) -> Law:
        return dist.Gamma(self.shape, jnp.asarray(self.shape) * jnp.exp(-signal))

    def rough_signal(
        self, y: Float[Array, " time"], columns: Columns
    ) -> tuple[Array, Array | float]:
        return jnp.log(y), 0.0

    def guesses(self, change: Array, columns: Columns) -> dict[str, Array]:
        return {"shape": 4 / change**2}
