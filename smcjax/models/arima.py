"""Seasonal ARIMA models with covariates."""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PyTree
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.data.options import check_count
from smcjax.data.reading import Series
from smcjax.distributions.normal import Diffuse, SingularNormal
from smcjax.distributions.stable import invertible, shrunk_into, stationary
from smcjax.models.starts import (
    as_names,
    covariate_table,
    covariates_of,
    filled,
    lagged,
    left_out,
    regression,
    typical_size,
)
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.numerics.linalg import matmul
from smcjax.structural.components import Block, arma_block

Coefficients = Float[Array, " _"] | None


class ARIMA(Model):
    """A regression whose errors follow a seasonal ARIMA process (Box and Jenkins, 1970).

    With L the lag operator, s the period and zₜ the covariates, the model is::

        yₜ = coefficients · zₜ + uₜ
        wₜ = (1 - L)ᵈ (1 - Lˢ)ᴰ uₜ - mean
        (1 - φ₁ L - …)(1 - Φ₁ Lˢ - …) wₜ = (1 + θ₁ L + …)(1 + Θ₁ Lˢ + …) sd eₜ

    w starts from its stationary law, and the values of u before the first row are diffuse. So the
    likelihood is exact, and without gaps it is that of the differenced series. Rows count as evenly
    spaced; keep gaps as NaN. A parameter that is left out takes a rough value from the data of each
    call, which is meant as a start for `fit`. Use `fitted.model` for anything else.

    Args:
        order: (p, d, q): the orders of the autoregression, the differences and the moving average.
        seasonal: (P, D, Q, s): the same for the seasonal terms, and their period in rows.
        constant: whether there is a `mean`. By default there is if nothing is differenced, or if a
            `mean` is given. After one difference it is a drift.
        input_names: the columns of `inputs` to take as covariates. By default they are all of them.
        ar, seasonal_ar: φ and Φ, which `fit` keeps stationary.
        ma, seasonal_ma: θ and Θ, which `fit` keeps invertible.
        sd: the standard deviation of the innovations.
        mean: that of the differenced series, apart from the covariates.
        coefficients: one for each covariate.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.ARIMA((0, 1, 1), ma=0.5, sd=1.0)
        >>> print(f"{sj.log_likelihood(model, [10.0, 10.4, 11.5, 11.2]):.2f}")
        -3.66
    """

    order: tuple[int, ...] = eqx.field(static=True, default=(1, 0, 0))
    seasonal: tuple[int, ...] = eqx.field(static=True, default=(0, 0, 0, 0))
    _: dataclasses.KW_ONLY
    constant: bool | None = eqx.field(static=True, default=None)
    input_names: tuple[str, ...] | None = eqx.field(static=True, default=None, converter=as_names)
    ar: Coefficients = parameter(stationary, default=None)
    ma: Coefficients = parameter(invertible, default=None)
    seasonal_ar: Coefficients = parameter(stationary, default=None)
    seasonal_ma: Coefficients = parameter(invertible, default=None)
    sd: Float[Array, ""] | None = parameter(constraints.positive, default=None)
    mean: Float[Array, ""] | None = parameter(default=None)
    coefficients: Coefficients = parameter(default=None)

    def __post_init__(self) -> None:
        for name, size in (("order", 3), ("seasonal", 4)):
            if np.shape(counts := getattr(self, name)) != (size,):
                raise ValueError(f"`{name}` must be {size} whole numbers, got {counts!r}.")
            for count in counts:
                check_count(name, count, minimum=0)
            setattr(self, name, tuple(map(int, counts)))
        if any(self.seasonal[:3]) and self.seasonal[3] < 2:
            raise ValueError(f"The period in `seasonal` must be at least 2, got {self.seasonal}.")
        for name in (*self._lags(), "coefficients"):
            if (given := getattr(self, name)) is not None:
                given = jnp.atleast_1d(jnp.asarray(given, float))
                size = len(self._lags().get(name, self.input_names or given))
                if given.shape != (size,):
                    raise ValueError(f"`{name}` must have {size} entries, got shape {given.shape}.")
                setattr(self, name, given if size else None)
        if self.constant is None:
            self.constant = self.mean is not None or not self._spans()
        if self.mean is not None and not self.constant:
            raise ValueError("A `mean` was given with constant=False. Leave one of them out.")

    @property
    def state_names(self) -> tuple[str, ...]:
        """w, the lags of the autoregression that it is a moving average of, and the lags of u."""
        (p, _, q), (seasonal_p, _, seasonal_q, period) = self.order, self.seasonal
        size = max(p + period * seasonal_p, q + period * seasonal_q + 1)
        levels = (f"lag{k + 1}" for k in range(len(self._differences())))
        return ("arma", *(f"arma.lag{k}" for k in range(1, size)), *levels)

    @property
    def _shown_states(self) -> tuple[str, ...]:
        return ("arma",)

    def initial(self, step: Step) -> Law:
        start, n_flat = jnp.asarray(self._block().start), len(self._differences())
        loc, factor = jnp.zeros(len(start) + n_flat), jnp.pad(start, ((0, n_flat), (0, 0)))
        if not n_flat:
            return SingularNormal(loc, factor)
        return Diffuse(loc, where=np.arange(len(loc)) >= len(start), factor=factor)

    def transition(self, x: Float[Array, " d"], step: Step) -> Law:
        matrix, noise, _ = self._block()
        arma, levels = jnp.split(x, [len(matrix)])
        moved = jnp.append(matmul(matrix, arma), jnp.append(self._error(x), levels)[:-1])
        return SingularNormal(moved, jnp.pad(noise, ((0, len(levels)), (0, 0))))

    def observation(self, x: Float[Array, " d"], step: Step) -> Law:
        signal = self._error(x)
        if self.coefficients is not None:
            signal += matmul(self.coefficients, covariates_of(self, step.inputs, self.coefficients))
        return dist.Normal(signal, 0.0, validate_args=False)

    def _error(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        """u at the state's own row."""
        weights = jnp.asarray(self._differences(), float)
        own = x[0] + matmul(weights, x[len(x) - len(weights) :])
        return own if self.mean is None else own + self.mean

    def _lags(self) -> dict[str, np.ndarray]:
        (p, _, q), (seasonal_p, _, seasonal_q, period) = self.order, self.seasonal
        return {
            "ar": np.arange(1, p + 1),
            "ma": np.arange(1, q + 1),
            "seasonal_ar": period * np.arange(1, seasonal_p + 1),
            "seasonal_ma": period * np.arange(1, seasonal_q + 1),
        }

    def _spans(self) -> list[int]:
        """The lag of each difference."""
        return [1] * self.order[1] + [self.seasonal[3]] * self.seasonal[1]

    def _differences(self) -> np.ndarray:
        """The weights of the lags of u in uₜ."""
        factors = (np.r_[1, np.zeros(span - 1), -1] for span in self._spans())
        return -functools.reduce(np.convolve, factors, np.ones(1))[1:]

    def _block(self) -> Block:
        def product(kind: str, sign: int) -> Array:
            own, seasonal = getattr(self, kind), getattr(self, f"seasonal_{kind}")
            short = jnp.append(1.0, jnp.zeros(0) if own is None else sign * own)
            lags = self._lags()[f"seasonal_{kind}"]
            total = jnp.pad(short, (0, lags.max(initial=0)))
            for k, lag in enumerate(lags):
                total += sign * seasonal[k] * jnp.pad(short, (lag, lags[-1] - lag))
            return sign * total[1:]

        return arma_block(product("ar", -1), product("ma", 1), jnp.asarray(self.sd))

    def _for_data(self, series: Series | None) -> "ARIMA":
        needed = [name for name, lags in self._lags().items() if len(lags)] + ["sd"]
        needed += ["mean"] * bool(self.constant)
        names = left_out(self, needed, series)
        return _started(self, series.y, series.inputs, names) if names and series else self


@brief_program
def _started(model: ARIMA, y: Array, inputs: PyTree, names: tuple[str, ...]) -> ARIMA:
    """By the two regressions of Hannan and Rissanen (1982)."""
    if y[0].size != 1:
        raise ValueError(f"ARIMA models one series, but a row of `y` has shape {y.shape[1:]}.")
    table = jnp.column_stack([y.ravel(), covariate_table(inputs, len(y))])
    for span in model._spans():
        table -= lagged(table, np.array([span]))[:, 0]
    design = jnp.column_stack([jnp.ones((len(y), int(bool(model.constant)))), table[:, 1:]])
    slopes, errors = regression(design, table[:, 0])
    found = {"mean": slopes[0] if model.constant else None}
    found["coefficients"] = slopes[int(bool(model.constant)) :]
    lags = model._lags()
    longest = max(own.max(initial=0) for own in lags.values())
    long_order = min(max(2 * longest, 8), len(y) // 4)
    innovations = regression(jnp.nan_to_num(lagged(errors, np.arange(long_order) + 1)), errors)[1]
    columns = [lagged(errors if n.endswith("ar") else innovations, own) for n, own in lags.items()]
    slopes, innovations = regression(jnp.nan_to_num(jnp.hstack(columns)), errors)
    ends = np.cumsum([len(own) for own in lags.values()])[:-1]
    for name, own in zip(lags, jnp.split(slopes, ends), strict=True):
        if len(own):
            found[name] = shrunk_into(stationary if name.endswith("ar") else invertible, own)
    found["sd"] = typical_size(innovations, otherwise=typical_size(y.ravel() - jnp.nanmean(y)))
    return filled(model, found, names)
