"""The dynamic factor model."""

import copy
import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.core.trees import detach, is_traced
from smcjax.data.options import check_count
from smcjax.data.reading import Series
from smcjax.distributions.normal import SingularNormal
from smcjax.distributions.stable import shrunk_into, stable
from smcjax.distributions.stationary import Stationary, companion
from smcjax.models.starts import (
    as_names,
    covariate_table,
    filled,
    left_out,
    regression,
    typical_size,
)
from smcjax.models.var import autoregression, check_shapes, lag_matrices, moved_lags
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.numerics import lapack, linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.structural.families import Family

# A quarter's growth in terms of the growth of its months and the two before.
_QUARTER = np.array([1.0, 2.0, 3.0, 2.0, 1.0])
_N_IMPUTATIONS = 10


class DynamicFactor(Model):
    """Many series that are driven by a few factors, which follow a stable autoregression.

    For p series and k factors, the model is::

        fₜ = ar[0] fₜ₋₁ + ar[1] fₜ₋₂ + … + N(0, I)
        yₜ = mean + loadings fₜ + eₜ,  with independent eₜᵢ ~ N(0, noise_sd[i]²)

    The factors start from their stationary law, and any value may be missing, as at a ragged edge.
    A parameter that is left out takes a value from the principal components of the data of each
    call, which is meant as a start for `fit`. Use `fitted.model` for anything else.

    Rotating the factors changes no likelihood. So by default series i loads only on the first i + 1
    factors; put series first that differ and that the factors explain well. Signs stay arbitrary.

    Args:
        n_factors: k.
        order: the number of lags in the factors' autoregression.
        constant: whether there is a `mean`. By default there is if it or a `family` is given.
            Otherwise centre the series first.
        ar_noise: whether each eᵢ is a stationary AR(1), whose innovations have `noise_sd`. That
            adds a state for each series.
        quarterly: the series that are quarterly growth rates among monthly rows, by position or by
            one of `observation_names`. Put each value in its quarter's last month, and NaN in the
            others. It is the sum of five months' values with the weights 1, 2, 3, 2, 1 (Mariano and
            Murasawa, 2003).
        family: one of `smcjax.structural`, such as `Poisson()`, which then gives the law of each
            series given its signal, mean + loadings fₜ. That has an eₜ only with `ar_noise`.
        observation_names: the columns of `y` to take. By default they are all of them.
        loadings: of shape (p, k). An entry that is 0 stays 0 in a fit, which makes blocks.
            The others are the parameter `free_loadings`, row by row.
        ar: a matrix for each lag, (order, k, k), which `fit` keeps stable.
        mean, noise_sd: one for each series.
        noise_ar: the coefficient of each series' noise, with `ar_noise`.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.DynamicFactor(loadings=[[1.0], [2.0]], ar=0.5, noise_sd=[1.0, 1.0])
        >>> found = sj.filter(model, [[1.0, 2.0], [0.5, float("nan")]])
        >>> print(f"{found.component('factor1').mean[0]:.2f}")
        0.87
    """

    n_factors: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    ar_noise: bool = eqx.field(static=True)
    quarterly: tuple[int, ...] = eqx.field(static=True)
    observation_names: tuple[str, ...] = eqx.field(static=True)
    # For each series, which factors it loads on.
    pattern: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    family: Family | None
    free_loadings: Float[Array, " _"] | None = parameter()
    ar: Float[Array, "order k k"] | None = parameter(stable)
    mean: Float[Array, " p"] | None = parameter()
    noise_sd: Float[Array, " p"] | None = parameter(constraints.positive)
    noise_ar: Float[Array, " p"] | None = parameter(constraints.open_interval(-1, 1))

    def __init__(
        self,
        n_factors: int = 1,
        order: int = 1,
        *,
        constant: bool | None = None,
        ar_noise: bool = False,
        quarterly: Sequence[int | str] = (),
        family: Family | None = None,
        observation_names: Sequence[str] = (),
        loadings: ArrayLike | None = None,
        ar: ArrayLike | None = None,
        mean: ArrayLike | None = None,
        noise_sd: ArrayLike | None = None,
        noise_ar: ArrayLike | None = None,
    ) -> None:
        check_count("n_factors", n_factors)
        check_count("order", order)
        self.n_factors, self.order, self.family = int(n_factors), int(order), family
        usual = mean is not None or family is not None
        self.constant = usual if constant is None else bool(constant)
        self.ar_noise = bool(ar_noise) or noise_ar is not None
        self.observation_names = names = as_names(observation_names) or ()
        places = [names.index(own) if own in names else own for own in quarterly]  # type: ignore[arg-type]
        if not all(isinstance(place, int | np.integer) for place in places):
            raise ValueError(f"`quarterly` must hold positions or `observation_names`: {places}.")
        self.quarterly = tuple(map(int, places))
        self.ar = lag_matrices(ar, order)  # type: ignore[arg-type]
        self.mean, self.noise_sd, self.noise_ar = mean, noise_sd, noise_ar  # type: ignore[assignment]
        self.pattern, self.free_loadings = (), None
        if loadings is not None:
            table = jnp.asarray(loadings, float)
            table = table[:, None] if table.ndim == 1 else table
            if table.shape[1:] != (n_factors,):
                raise ValueError(f"`loadings` needs {n_factors} columns, got shape {table.shape}.")
            known = np.ones(table.shape) if is_traced(loadings) else np.asarray(loadings)
            free = known.reshape(table.shape) != 0
            self.pattern, self.free_loadings = tuple(map(tuple, free.tolist())), table[free]

    def __check_init__(self) -> None:
        if not isinstance(self.family, Family | None):
            raise TypeError(f"`family` must be one such as Poisson(), got {self.family!r}.")
        if self.family is not None and self.quarterly:
            raise ValueError("Only Gaussian series can be `quarterly`. Leave `family` out.")
        if self.mean is not None and not self.constant:
            raise ValueError("A `mean` was given with constant=False. Leave one of them out.")
        if self.noise_sd is not None and "noise_sd" not in self._needed():
            raise ValueError("With a `family`, `noise_sd` needs ar_noise=True.")

    @property
    def loadings(self) -> Float[Array, "p k"]:
        """The whole matrix, with its zeros."""
        left_out(self, ["free_loadings"], None)
        free = np.array(self.pattern)
        if free.all():
            return jnp.reshape(self.free_loadings, free.shape)  # type: ignore[arg-type]
        return jnp.zeros(free.shape).at[np.nonzero(free)].set(self.free_loadings)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The columns of `inputs` that the family reads, such as an exposure."""
        return () if self.family is None else self.family.columns

    @property
    def state_names(self) -> tuple[str, ...]:
        """The factors and their lags, and then any noises that are states and their lags."""

        def with_lags(names: list[str], n_lags: int) -> list[str]:
            return [name + f".lag{lag}" * bool(lag) for lag in range(n_lags) for name in names]

        labels = self.observation_names or range(len(self.pattern))
        monthly, quarterly = ([f"noise_{labels[i]}" for i in own] for own in self._noise_states())
        factors = with_lags(list(self._shown_states), self._n_lags)
        return (*factors, *monthly, *with_lags(quarterly, len(_QUARTER)))

    @property
    def _shown_states(self) -> tuple[str, ...]:
        return tuple(f"factor{k + 1}" for k in range(self.n_factors))

    @property
    def _n_lags(self) -> int:
        return max(self.order, len(_QUARTER) if self.quarterly else 1)

    def _noise_states(self) -> tuple[np.ndarray, np.ndarray]:
        """The monthly and the quarterly series whose noise is in the state."""
        series = np.arange(len(self.pattern))
        slow = np.isin(series, series[list(self.quarterly)] if self.pattern else [])
        return series[~slow & self.ar_noise], series[slow]

    def _noise_laws(self) -> list[tuple[Array, Array]]:
        """The coefficients and standard deviations of those two groups."""
        zeros = jnp.zeros(len(self.pattern))
        ar, sd = (zeros if own is None else own for own in (self.noise_ar, self.noise_sd))
        return [(ar[own], sd[own]) for own in self._noise_states()]

    def _split(self, x: Float[Array, " d"]) -> list[Array]:
        first = self.n_factors * self._n_lags
        return jnp.split(x, [first, first + len(self._noise_states()[0])])

    def initial(self, step: Step) -> Law:
        def lags_of(ar: Array, sd: Array, n_lags: int) -> Array:
            matrix = companion(jnp.pad(ar, ((0, n_lags - len(ar)), (0, 0), (0, 0))))
            return Stationary(matrix, jnp.pad(sd**2, (0, len(matrix) - len(sd)))).factor

        (ar, sd), (slow_ar, slow_sd) = self._noise_laws()
        blocks = [lags_of(jnp.asarray(self.ar), jnp.ones(self.n_factors), self._n_lags)]
        blocks.append(jnp.diag(sd / jnp.sqrt((1 - ar) * (1 + ar))))
        if self.quarterly:
            blocks.append(lags_of(jnp.diag(slow_ar)[None], slow_sd, len(_QUARTER)))
        factor = block_diag(*blocks)
        return SingularNormal(jnp.zeros(len(factor)), factor)

    def transition(self, x: Float[Array, " d"], step: Step) -> Law:
        (factors, noise, slow), ((ar, sd), (slow_ar, slow_sd)) = self._split(x), self._noise_laws()
        n_slow = len(slow_ar)
        moved = moved_lags(jnp.asarray(self.ar), factors), ar * noise, slow_ar * slow[:n_slow]
        scales = jnp.eye(len(slow), n_slow) * slow_sd[None]
        return SingularNormal(
            jnp.concatenate([*moved, slow[: len(slow) - n_slow]]),
            block_diag(jnp.eye(len(factors), self.n_factors), jnp.diag(sd), scales),
        )

    def observation(self, x: Float[Array, " d"], step: Step) -> Law:
        (factors, noise, slow), (monthly, quarterly) = self._split(x), self._noise_states()
        factors, loadings = factors.reshape(-1, self.n_factors), self.loadings
        signal = matmul(loadings, factors[0])
        if self.ar_noise:
            signal = signal.at[monthly].add(noise)
        if self.quarterly:
            months = matmul(factors[: len(_QUARTER)], loadings[quarterly].T)
            months += slow.reshape(len(_QUARTER), -1)
            signal = signal.at[quarterly].set(matmul(jnp.asarray(_QUARTER, float), months))
        signal = signal if self.mean is None else signal + self.mean
        if self.family is not None:
            return self.family.law(signal, self._columns(covariate_table(step.inputs, 1)[0]))
        white = ~np.isin(np.arange(len(signal)), np.append(monthly, quarterly))
        return dist.Normal(
            signal, jnp.where(white, jnp.asarray(self.noise_sd), 0), validate_args=False
        )

    def _columns(self, table: Float[Array, "c ..."]) -> dict[str, Array]:
        if not self.input_names:
            return {}
        if len(table) != len(self.input_names):
            raise ValueError(f"This model reads the columns {self.input_names}. Pass `inputs`.")
        return dict(zip(self.input_names, table, strict=True))

    def _needed(self) -> list[str]:
        noise = ["noise_sd"] * (self.family is None or self.ar_noise) + ["noise_ar"] * self.ar_noise
        return ["free_loadings", "ar", *["mean"] * self.constant, *noise]

    def _for_data(self, series: Series | None) -> "DynamicFactor":
        model, k = self, self.n_factors
        names = left_out(self, self._needed(), series)
        unset = self.family is not None and any(
            getattr(self.family, field.name) is None and not field.metadata.get("static")
            for field in dataclasses.fields(self.family)
        )
        if unset and series is None:
            raise ValueError(f"{self.family} lacks a value. Give it, or use the `model` of a fit.")
        p = len(self.pattern) or (series.y[0].size if series else 0)
        if p < k or not all(-p <= place < p for place in self.quarterly):
            raise ValueError(f"{p} series are too few for {k} factors, or for `quarterly`.")
        if series is not None and series.y[0].size != p:
            raise ValueError(f"The model has {p} series, but `y` has shape {series.y.shape}.")
        shapes = dict.fromkeys(("mean", "noise_sd", "noise_ar"), (p,))
        check_shapes(self, shapes | {"ar": (self.order, k, k)})
        if not self.pattern:
            model = copy.copy(self)
            lower = np.tri(p, k, dtype=bool).tolist()
            object.__setattr__(model, "pattern", tuple(map(tuple, lower)))
        if series is None or not (names or unset):
            return model
        return _started(model, series.y, series.inputs, names)


@brief_program
def _started(
    model: DynamicFactor, y: Array, inputs: PyTree, names: tuple[str, ...]
) -> DynamicFactor:
    """By principal components, as in the first step of Doz, Giannone and Reichlin (2011)."""
    table, family = detach(y.reshape(len(y), -1)), model.family
    columns = model._columns(covariate_table(inputs, len(y)).T)
    if family is not None:
        table = jax.vmap(lambda own: family.rough_signal(own, columns)[0], 1, 1)(table)
        table = jnp.where(jnp.isfinite(table), table, jnp.nan)
    mean = jnp.nan_to_num(jnp.nanmean(table, axis=0)) * model.constant
    table = table - (mean if model.mean is None else model.mean)[None]
    slow = np.isin(np.arange(table.shape[1]), model._noise_states()[1])
    if model.free_loadings is None:
        factors = _principal_components(
            table[:, ~slow] if (~slow).any() else table, model.n_factors
        )
    else:
        sizes = typical_size(table)
        weighed = model.loadings / sizes[:, None]
        factors = jax.lax.map(lambda row: regression(weighed, row / sizes)[0], table)
    ar, cov = autoregression(factors, model.order)
    summed = jnp.stack([jnp.convolve(own, _QUARTER)[: len(y)] for own in factors.T], axis=1)
    loadings, errors = jax.lax.map(
        lambda own: regression(jnp.where(own[1], summed, factors), own[0]), (table.T, slow)
    )
    if model.free_loadings is None:
        # To factors whose noise is white, turned so that the first loadings are triangular.
        root = linalg.cholesky(cov)
        turn = linalg.triangularise(matmul(loadings[: model.n_factors], root))[1]
        there, back = matmul(root, turn.T), linalg.solve_lower(root, turn.T, transpose=True).T
        ar = shrunk_into(stable, jnp.stack([matmul(back, matmul(own, there)) for own in ar]))
        loadings = matmul(loadings, there)
    # Principal components take some of each series' own noise with them.
    sd = jnp.maximum(typical_size(errors.T), 0.2 * typical_size(table))
    sd = jnp.where(slow, sd / np.linalg.norm(_QUARTER), sd)
    lagged = jnp.nan_to_num(jnp.nanmean(errors[:, 1:] * errors[:, :-1], axis=1) / sd**2)
    noise_ar = jnp.clip(lagged, -0.9, 0.9) * model.ar_noise
    found = {"free_loadings": loadings[np.array(model.pattern)], "ar": ar, "mean": mean}
    found |= {"noise_sd": sd * jnp.sqrt(1 - noise_ar**2), "noise_ar": noise_ar}
    if family is not None:
        # A family takes the signal's change from row to row, which is about twice its noise.
        found["family"], names = family.started(2 * sd, columns), (*names, "family")
    return filled(model, found, names)


def _principal_components(table: Float[Array, "time p"], k: int) -> Float[Array, "time k"]:
    """Those of the standardised series, whose gaps are filled from the components in turn."""
    scores, seen = table / typical_size(table)[None], ~jnp.isnan(table)

    def refill(whole: Array, _: None) -> tuple[Array, Array]:
        directions = lapack.constant_eigh(linalg.gram(whole.T))[1][:, ::-1][:, :k]
        factors = matmul(whole, directions)
        return jnp.where(seen, scores, matmul(factors, directions.T)), factors

    return jax.lax.scan(refill, jnp.nan_to_num(scores), length=_N_IMPUTATIONS)[1][-1]
