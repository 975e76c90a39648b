"""The state of an online filter, and `start`."""

import dataclasses
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from smcjax.core.method import FilterRequest, Key, Method
from smcjax.core.model import Model, Step
from smcjax.core.parameters import check_parameters
from smcjax.core.status import Status
from smcjax.core.trees import is_traced, take
from smcjax.data.calendars import Calendar
from smcjax.data.reading import Series, read_array, read_series
from smcjax.data.tables import Columns
from smcjax.data.types import Inputs
from smcjax.laws.rows import Data, match
from smcjax.laws.shapes import check_transition
from smcjax.online.clock import Clock, Instant
from smcjax.particle.bootstrap import Bootstrap
from smcjax.particle.lagged import FixedLag
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.storage.container import named_leaves
from smcjax.verbs.advice import advising
from smcjax.verbs.checks import check_method, read_key, read_model
from smcjax.verbs.labels import declared, own_inputs
from smcjax.verbs.problem import resolve
from smcjax.verbs.simulation import observation_shape


class OnlineState(eqx.Module):
    """All that an online filter needs in order to go on. It is a pytree whose size does not grow.

    `start` makes one, `update` returns the next, and `save_state` writes one to a file.

    Attributes:
        model: the model.
        method: the method. A default is settled as soon as the model can be traced, and is None
            until then.
        status: the `Status` of the first failure so far, or else of the first caution.
        previous_observation: the last row that was seen, shaped like one observation. Before the
            first row it is zeros, or None if its shape is not yet known.
    """

    model: Model
    method: Method | None
    key: PRNGKeyArray | None
    status: Status
    clock: Clock
    # The total and its rounding error.
    total: Float[Array, "... 2"]
    # The last time in a pandas index, or NaN.
    last_label: Instant
    # These two are None until their shapes are known. The method's arrays are held by name, so
    # that a stored state can be read without tracing the model.
    previous_observation: Float[Array, "..."] | None = None
    carry: dict[str, Array] | None = None
    # How many rows there were at `last_label`. Rows without an index may have followed.
    _labelled_steps: Int[ArrayLike, ""] = 0
    _calendar: Calendar | None = eqx.field(static=True, default=None)
    _columns: Columns = eqx.field(static=True, default=Columns())

    @property
    def log_likelihood(self) -> Float[Array, "..."]:
        """The log-likelihood of all the rows so far, a scalar."""
        return self.status.settle(self.total.sum(axis=-1))

    @property
    def n_steps(self) -> Int[Array, ""]:
        """The number of rows so far, missing ones included."""
        return self.clock.n_steps

    @property
    def _last_time(self) -> float:
        """`last_label` as one number, or NaN if it is traced."""
        label = self.last_label
        return np.nan if is_traced(label) else float(np.asarray(label, float).sum())


def start(
    model: Model,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs = None,
    lag: int | None = None,
) -> OnlineState:
    """Start an online filter that has seen no data yet. Feed it with `update`.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        method: a method that can run online, such as `Kalman()` or `Bootstrap(1024)`. The default
            is the best such method that is safe for the model.
        key: a JAX random key, for a method that draws random numbers. It serves the whole stream.
        inputs: any one row of covariates, of which only the shapes are used. A model that reads
            `step.inputs` needs it if the very first `update` is to run inside `lax.scan`.
        lag: a number of rows by which to smooth as well. Each result's `lagged` is then the law of
            the state this many rows earlier, given all rows so far. It needs a particle method, and
            makes `Bootstrap()` the default.

    Returns:
        An `OnlineState` to pass to `update`.

    Raises:
        TypeError: if the method needs the whole series, as `Twisted` does.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> state = sj.start(model)
        >>> print(state.n_steps, type(state.method).__name__)
        0 Kalman
    """
    model = read_model(model)._for_data(None)
    check_method(method)
    inputs = own_inputs(model, inputs)
    if inputs is None and (names := declared(model, "input")):
        inputs = jnp.ones(len(names))
    check_parameters(model)
    blank = read_series([0.0], with_time_axis(inputs), None)
    if method is not None and not method._streams:
        _refuse(model, method, blank)
    if lag is not None:
        method = FixedLag(Bootstrap() if method is None else method, lag)  # type: ignore[arg-type]
    if key is not None or (method is not None and method.random):
        read_key(key, type(method and method._inner).__name__)
    state = OnlineState(
        model,
        method,
        key,
        Status.success(),
        Clock.zero(),
        jnp.zeros(2),
        jnp.full(3, jnp.nan),
        _labelled_steps=Clock.zero().n_steps,
    )
    return dataclasses.replace(state, **_lay_out(model, method, key, blank))


def with_time_axis(inputs: Inputs) -> PyTree:
    """One row of covariates as a series of length one."""

    def is_row(node: object) -> bool:
        return isinstance(node, list | tuple) and all(isinstance(n, numbers.Number) for n in node)

    return jax.tree.map(lambda row: read_array(row, "inputs")[None], inputs, is_leaf=is_row)


def traced_observation_shape(model: Model, inputs: PyTree) -> tuple[int, ...] | None:
    """None if the model cannot be traced with this row of covariates."""
    zero = jnp.zeros(())
    step = Step(jnp.zeros((), int), zero, zero, jax.tree.map(jnp.asarray, inputs), zero)
    try:
        shape = observation_shape(model, step)
        check_transition(model, dataclasses.replace(step, previous_observation=jnp.zeros(shape)))
    except (AttributeError, LookupError, TypeError, ValueError):
        # A fault of the model itself comes up again with the first data.
        return None
    return shape


def carry_layout(model: Model, method: Method, key: Key, data: Data) -> PyTree:
    """The structure, shapes and dtypes of what the method carries between pieces."""
    return jax.eval_shape(lambda: method.filter_piece(model, data, key, FilterRequest(), None)[1])


def _one_row(model: Model, blank: Series) -> Series | None:
    """The blank row in the shape of the model's observations, if the model can be traced."""
    shape = traced_observation_shape(model, take(blank.inputs, 0))
    return None if shape is None else dataclasses.replace(blank, y=jnp.zeros((1, *shape)))


@jitted
def _refuse(model: Model, method: Method, blank: Series) -> None:
    if (series := _one_row(model, blank)) is None:
        raise method._refuse_stream()
    with advising(model, match(model, series), method, "update"):
        raise method._refuse_stream()


@jitted
def _lay_out(model: Model, method: Method | None, key: Key, blank: Series) -> dict[str, PyTree]:
    """Give a fresh state the shapes that it will keep, as `lax.scan` demands."""
    if (series := _one_row(model, blank)) is None:
        return {}
    problem = resolve(model, series, method, "update")
    data, method = problem.data(key), problem.method
    with advising(model, data, method, "update"):
        carry = jax.tree.map(jnp.zeros_like, named_leaves(carry_layout(model, method, key, data)))
    return {"method": method, "previous_observation": series.y[0], "carry": carry}
