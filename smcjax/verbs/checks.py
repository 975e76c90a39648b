"""The one input check.

Shapes and types are checked on the host or while tracing, and always raise. Values are checked
inside the compiled program and become a status. `report` turns that status into an error or a
warning when the call was eager.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.core.parameters import check_parameters, make_feasible
from smcjax.core.results import Estimate
from smcjax.core.status import Code, Status, warn_of
from smcjax.core.trees import is_traced, map_floats
from smcjax.data.options import check_function
from smcjax.data.reading import Series, read_series, reject_rows
from smcjax.laws.diffuse import n_diffuse
from smcjax.laws.faults import find_faults
from smcjax.laws.randomness import doubt_samplers
from smcjax.laws.rows import Data, match
from smcjax.panels.data import match_panel
from smcjax.panels.method import EachGroup, innermost
from smcjax.panels.table import GroupedSeries, Panel
from smcjax.runtime.programs import brief_program
from smcjax.verbs.defaults import default_method
from smcjax.verbs.labels import own_inputs, own_panel, own_y
from smcjax.verbs.timing import doubt_times

Result = TypeVar("Result", bound=Estimate)


def read_model(model: Any) -> Model:
    """The model with each float as an array of the working precision, so that none recompiles."""
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be an instance of a smcjax.Model subclass, got {model!r}.")

    def convert(leaf: Any) -> Any:
        real = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype=float) if real or isinstance(leaf, float) else leaf

    return jax.tree.map(convert, model)


def read_key(key: Any, user: str) -> Any:
    """Return the key if it is one JAX key, and otherwise raise on behalf of `user`."""
    if key is None:
        raise TypeError(f"{user} draws random numbers, so it needs a key: key=jax.random.key(0).")
    typed = eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = eqx.is_array(key) and key.dtype == jnp.uint32
    if not ((typed and key.ndim == 0) or (raw and key.ndim == 1)):
        raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0); got {key!r}.")
    return key


def read_call(model: Any, y: Any, method: Any, inputs: Any, times: Any) -> tuple[Model, Series]:
    """Check a verb's common arguments, and return the completed model and the series."""
    model = read_model(model)
    check_method(method)
    series = read_data(model, y, inputs, times)
    model = model._for_data(series)
    doubt_times(model, series, times)
    return model, series


def read_data(model: Model, y: Any, inputs: Any, times: Any) -> Series:
    """The data as arrays, with the columns that the model names. `y` may be a `Panel`."""
    if not isinstance(y, Panel):
        y, inputs = own_y(model, y), own_inputs(model, inputs)
        return read_series(y, inputs, times, allow_ties=model.allows_tied_times)
    if inputs is not None or times is not None:
        raise TypeError("A Panel holds its own covariates and times: Panel(..., inputs=, times=).")
    return own_panel(model, y)


def check_method(method: Any) -> None:
    """Raise unless the method is None or an instance of `Method`."""
    if not isinstance(method, Method | None):
        raise TypeError(
            f"`method` must be an instance, such as smcjax.Bootstrap(1024); got {method!r}."
        )


def read_levels(quantiles: Any) -> tuple[float, ...]:
    """The quantile levels as a tuple of floats, each checked to lie between 0 and 1."""
    levels = () if quantiles is None else tuple(np.ravel(quantiles).astype(float).tolist())
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"`quantiles` must lie strictly between 0 and 1, got {levels}.")
    return levels


def read_request(quantiles: Any, expectation: Any, particles: Any) -> FilterRequest:
    """Check the options of `filter` or `update`, and bundle them for the method."""
    check_function("expectation", expectation, "the state")
    return FilterRequest(read_levels(quantiles), expectation, bool(particles))


def match_any(model: Model, series: Series) -> Data:
    """Match either one series or a panel to the model."""
    return match_panel(model, series) if isinstance(series, GroupedSeries) else match(model, series)


def prepare(
    model: Model, series: Series, method: Method | None, key: Any, verb: str
) -> tuple[Data, Method]:
    """Match the data to the model and settle the method. Call it while tracing.

    For a panel, the method comes back wrapped in one that runs it on each group.
    """
    data = match_any(model, series)
    doubt_samplers(model, data[0].step)
    if method is None:
        method = default_method(model, data, verb)
    check_start(model, data, method)
    if method.random or key is not None:
        read_key(key, type(method).__name__)
    if isinstance(series, GroupedSeries) and not isinstance(method, EachGroup):
        method = EachGroup(method)
    return data, method


def check_start(model: Model, data: Data, method: Method) -> None:
    """Raise if the model's start is diffuse and the method cannot take that."""
    if n_diffuse(model, data[0].step) and not innermost(method)._takes_diffuse:
        raise ValueError(
            f"{method._label} cannot serve {type(model).__name__}: its start is diffuse, and no "
            "particle can be drawn from a flat prior. Use method=None, Kalman, Laplace, Twisted or "
            "GaussianImportance, or give the model a proper start, as Structural(initial_sd=...)."
        )


def guarded(compute: Callable[[Model], Result], model: Model, data: Data) -> Result:
    """Run `compute`; for invalid parameters or data, say so and blank what it gave."""
    model, valid = make_feasible(model)
    faulty = jnp.stack(list(find_faults(model, data).values())).any(axis=0)
    status = Status.first(faulty, Code.INVALID_DATA)
    status = status.merge(Status.when(~valid, Code.INVALID_PARAMETER))
    result = compute(model)
    blanked = map_floats(lambda leaf: jnp.where(status.ok, leaf, jnp.nan), result)
    status = jax.tree.map(lambda own, bad: jnp.where(status.ok, own, bad), result.status, status)
    log_likelihood = status.settle(result.log_likelihood)
    return dataclasses.replace(blanked, log_likelihood=log_likelihood, status=status)


@brief_program
def _faults(model: Model, series: Series) -> tuple[Any, dict[tuple[str, str], Any]]:
    # Run eagerly, NumPyro would validate the model's laws at a placeholder state.
    model, valid = make_feasible(model)
    return valid, find_faults(model, match_any(model, series))


def check_values(model: Model, series: Series) -> None:
    """Raise for concrete parameters or data that `guarded` would reject."""
    if is_traced((model, series)):
        return
    valid, faults = found = _faults(model, series)
    if is_traced(found) or not valid:
        check_parameters(model)
    for (problem, cure), rows in faults.items():
        if not is_traced(rows):
            reject_rows(np.asarray(rows), problem, cure)


def report(status: Status, model: Model, series: Series) -> None:
    """Outside `jit` and `vmap`, raise for bad input and warn of any other status."""
    invalid = (Code.INVALID_PARAMETER, Code.INVALID_DATA)
    if not is_traced(status) and int(status.code) in invalid:
        check_values(model, series)
    warn_of(status)
