"""The one input check.

Shapes and types are checked on the host or while tracing, and always raise. Values are checked
inside the compiled program and become a status. `Problem.reported` turns that status into an error
or a warning when the call was eager.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.core.parameters import check_parameters, make_feasible
from smcjax.core.trees import is_traced
from smcjax.data.options import check_function, interned
from smcjax.data.reading import Series, read_series, reject_rows
from smcjax.data.types import Inputs, Levels, Observations, Times
from smcjax.diffusion.dynamics import Continuous
from smcjax.laws.rows import Data, match
from smcjax.panels.data import match_panel
from smcjax.panels.table import GroupedSeries, Panel
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.storage.identity import is_key
from smcjax.validation.covariates import Filled, fill_unused, may_lack_covariates
from smcjax.validation.data_values import find_faults
from smcjax.verbs.labels import own_inputs, own_panel, own_y
from smcjax.verbs.timing import check_spacing, check_times


def read_model(model: object) -> Model:
    """The model with each float as an array of the working precision, so that none recompiles."""
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be an instance of a smcjax.Model subclass, got {model!r}.")

    working = jax.dtypes.canonicalize_dtype(float)

    def convert(leaf: Any) -> object:
        if isinstance(leaf, jax.Array) and leaf.dtype == working and not leaf.weak_type:
            return leaf
        real = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype=float) if real or isinstance(leaf, float) else leaf

    return jax.tree.map(convert, model)


def read_key(key: Any, user: str) -> Any:
    """Return the key if it is one JAX key, and otherwise raise on behalf of `user`."""
    if key is None:
        raise TypeError(f"{user} draws random numbers, so it needs a key: key=jax.random.key(0).")
    typed = eqx.is_array(key) and is_key(key)
    raw = eqx.is_array(key) and key.dtype == jnp.uint32
    if not ((typed and key.ndim == 0) or (raw and key.ndim == 1)):
        raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0); got {key!r}.")
    return key


def read_call(
    model: object, y: Observations | Panel, method: Method | None, inputs: Inputs, times: Times
) -> tuple[Model, Series]:
    """Check a verb's common arguments, and return the completed model and the series."""
    model, filled = read_call_with_gaps(model, y, method, inputs, times)
    return model, filled.series


def read_call_with_gaps(
    model: object, y: Observations | Panel, method: Method | None, inputs: Inputs, times: Times
) -> tuple[Model, Filled]:
    """The same, and which observations have a law that a missing covariate leaves unknown."""
    model = read_model(model)
    check_method(method)
    series = read_data(model, y, inputs, times)
    model = model._for_data(series)
    check_times(model, series, times)
    check_spacing(model, y, times)
    return model, with_placeholders(model, series)


def with_placeholders(model: Model, series: Series, *, whole: bool = True) -> Filled:
    """Fill in missing covariates that no result needs. A piece of a stream is not `whole`."""
    if not may_lack_covariates(series):
        return Filled(series)
    position = (
        series.layout.position if isinstance(series, GroupedSeries) else np.arange(len(series.y))
    )
    first = position == 0 if whole and not model.constant_state else None
    # A diffusion's filters read more than its three laws.
    return fill_unused(None if isinstance(model, Continuous) else model, series, first)


def read_data(model: Model, y: Observations | Panel, inputs: Inputs, times: Times) -> Series:
    """The data as arrays, with the columns that the model names. `y` may be a `Panel`."""
    if not isinstance(y, Panel):
        columns, inputs = own_y(model, y), own_inputs(model, inputs)
        return read_series(columns, inputs, times, allow_ties=model.allows_tied_times)
    if inputs is not None or times is not None:
        raise TypeError("A Panel holds its own covariates and times: Panel(..., inputs=, times=).")
    return own_panel(model, y)


def check_method(method: object, kind: type[Method] = Method) -> None:
    """Raise unless the method is None or an instance of `kind`."""
    if not isinstance(method, Method | None):
        raise TypeError(
            f"`method` must be an instance, such as smcjax.Bootstrap(1024); got {method!r}."
        )
    if not (method is None or isinstance(method, kind)):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise TypeError(f"`method` must be {article} {kind.__name__}, got {type(method).__name__}.")


def read_levels(quantiles: Levels) -> tuple[float, ...]:
    """The quantile levels as a tuple of floats, each checked to lie between 0 and 1."""
    levels = () if quantiles is None else tuple(np.ravel(quantiles).astype(float).tolist())
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"`quantiles` must lie strictly between 0 and 1, got {levels}.")
    return levels


def read_request(
    quantiles: Levels, expectation: Callable[[PyTree], PyTree] | None, particles: object
) -> FilterRequest:
    """Check the options of `filter` or `update`, and bundle them for the method."""
    check_function("expectation", expectation, "the state")
    return FilterRequest(read_levels(quantiles), interned(expectation), bool(particles))


def match_any(model: Model, series: Series) -> Data:
    """Match either one series or a panel to the model."""
    return match_panel(model, series) if isinstance(series, GroupedSeries) else match(model, series)


@brief_program
def _faults(
    model: Model, series: Series
) -> tuple[Bool[Array, ""], dict[tuple[str, str], Bool[Array, " time"]]]:
    # Run eagerly, NumPyro would validate the model's laws at a placeholder state.
    model, valid = make_feasible(model)
    return valid, find_faults(model, match_any(model, series))


def check_values(model: Model, series: Series) -> None:
    """Raise for concrete parameters or data that a run would reject."""
    if is_traced((model, series)):
        return
    valid, faults = found = _faults(model, series)
    if is_traced(found) or not valid:
        check_parameters(model)
    for (problem, cure), rows in faults.items():
        if not is_traced(rows):
            reject_rows(np.asarray(rows), problem, cure)
