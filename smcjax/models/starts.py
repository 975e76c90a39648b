"""For models that take a start from the data: their covariates, and regressions over gaps."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from smcjax.core.model import Model
from smcjax.core.trees import detach
from smcjax.data.reading import Series
from smcjax.runtime.numerics.least_squares import LeastSquares
from smcjax.runtime.numerics.linalg import matmul

Started = TypeVar("Started", bound=Model)


def as_names(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """One name or several, as a tuple. None stands for all the columns."""
    if names is None:
        return None
    return (names,) if isinstance(names, str) else tuple(names)


def left_out(model: Model, needed: Sequence[str], series: Series | None) -> tuple[str, ...]:
    """The parameters to take from the data. Where the model has `coefficients`, they may be too."""
    names = [name for name in needed if getattr(model, name) is None]
    if getattr(model, "coefficients", 0) is None:
        given = series is not None and bool(jax.tree.leaves(series.inputs))
        named = bool(getattr(model, "input_names", ()))
        if given and not (names or named):
            raise ValueError(
                f"This {type(model).__name__} has all its values and no `coefficients`, but the "
                "call has `inputs`. Leave those out, or give `coefficients`."
            )
        if named and series is not None and not given:
            raise ValueError(f"This model reads the columns {model.input_names}. Pass `inputs`.")  # type: ignore[attr-defined]
        names += ["coefficients"] * (given or named)
    if names and series is None:
        raise ValueError(
            f"{names} have no value, and this call has no data to take one from. Give values, or "
            "use the `model` of a fit."
        )
    return tuple(names)


def filled(model: Started, values: Mapping[str, PyTree], names: Sequence[str]) -> Started:
    """With these values, as constants, in the named fields."""
    return eqx.tree_at(
        lambda own: [getattr(own, name) for name in names],
        model,
        [detach(values[name]) for name in names],
        is_leaf=lambda node: node is None,
    )


def covariate_table(inputs: PyTree, n_rows: int) -> Float[Array, "time c"]:
    """All the inputs, as the columns of one table."""
    columns = [jnp.reshape(leaf, (n_rows, -1)) for leaf in jax.tree.leaves(inputs)]
    return jnp.hstack([jnp.zeros((n_rows, 0)), *columns])


def covariates_of(model: Model, inputs: PyTree, coefficients: Array) -> Float[Array, " c"]:
    """One row's covariates, which must be as many as the coefficients' last axis."""
    row = covariate_table(inputs, 1)[0]
    if len(row) != coefficients.shape[-1]:
        raise ValueError(
            f"This {type(model).__name__} has coefficients for {coefficients.shape[-1]} "
            f"covariates, but a row of `inputs` has {len(row)}. Pass them to every verb."
        )
    return row


def lagged(table: Float[Array, "time *shape"], lags: np.ndarray) -> Float[Array, "time lag *shape"]:
    """Each row's earlier rows, which are NaN before the first."""
    rows = np.arange(len(table))[:, None] - lags[None]
    return jnp.concatenate([table, jnp.nan * table[:1]])[np.maximum(rows, -1)]


def regression(
    design: Float[Array, "time c"], response: Float[Array, " time"]
) -> tuple[Float[Array, " c"], Float[Array, " time"]]:
    """The least-squares coefficients from the complete rows, and the residuals."""
    if not design.shape[1]:
        return jnp.zeros(0), response
    whole = jnp.isfinite(design).all(axis=1) & jnp.isfinite(response)
    fit = LeastSquares.of(jnp.where(whole[:, None], design, 0), whole.astype(float))
    coefficients = fit.solve(jnp.where(whole, response, 0))
    return coefficients, response - matmul(design, coefficients)


def typical_size(values: Float[Array, "time *shape"], otherwise: ArrayLike = 1.0) -> Array:
    """The root mean square over the rows that are not NaN, if that is above 0."""
    size = jnp.sqrt(jnp.nanmean(values**2, axis=0))
    return jnp.where(size > 0, size, otherwise)
