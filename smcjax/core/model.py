"""The model protocol."""

import functools
import types
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, dataclass_transform, runtime_checkable

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree
from numpyro.distributions import Normal, constraints

from smcjax.core.parameters import parameter


@runtime_checkable
class Law(Protocol):
    """A NumPyro distribution, or anything else with these two methods."""

    def sample(self, key: PRNGKeyArray, /) -> PyTree: ...

    def log_prob(self, value: PyTree, /) -> Any: ...


class Step(eqx.Module):
    """What a model may know about the row of the data that it is asked about.

    Each law of a `Model` receives one as its argument `step`.

    Attributes:
        index: the number of the row, a scalar that counts from 0.
        time: the row's entry of `times`, a scalar. By default it is the index, as a float.
        dt: the time since the previous row, a scalar. It is 0 at the first row.
        inputs: this row's slice of the covariates, or None if there are none.
        previous_observation: the previous row of the data, shaped like one observation. It is zeros
            at the first step, and NaN where that row is missing.
    """

    index: Int[Array, "..."]
    time: Float[Array, "..."]
    dt: Float[Array, "..."]
    inputs: PyTree
    previous_observation: Float[Array, "..."]


def _allowing_zero_scale(build: Callable[..., Law]) -> Callable[..., Law]:
    """NumPyro refuses a written `Normal(mean, 0.0)`, though it takes a traced scale of 0."""

    @functools.wraps(build)
    def law(*arguments: PyTree, **named: PyTree) -> Law:
        try:
            return build(*arguments, **named)
        except ValueError as error:
            if "Normal distribution got invalid scale" not in str(error):
                raise
        usual = Normal.arg_constraints
        Normal.arg_constraints = {**usual, "scale": constraints.nonnegative}
        try:
            return build(*arguments, **named)
        finally:
            Normal.arg_constraints = usual

    return law


@dataclass_transform(field_specifiers=(parameter, eqx.field))
class Model(eqx.Module):
    """A state-space model. Subclass it and give three laws, each for one state, not a batch.

    The methods `initial`, `transition` and `observation` each return a NumPyro distribution, or any
    other object with `sample(key)` and `log_prob(value)`. A model is an immutable dataclass and a
    JAX pytree. Declare the fields that are to be estimated with `parameter`.

    A subclass may also have these attributes, each a sequence of names:

    - `observation_names` and `input_names` are the columns to take from a data frame, in order.
    - `state_names` labels the entries of a vector state in tables and plots.

    Attributes:
        unimodal: set it to True in a subclass with a nonlinear transition to promise that the
            posterior of the states has one mode. The default method may then twist.
        linearly_bounded: set it to True to promise that `log p(y | x) ≤ k + dᵀx` for some k and d.
            `GaussianImportance` can then vouch for the moments of its weights.
        constant_state: whether, in a `Panel`, all the rows of a group share one state.
        allows_tied_times: whether two rows may have the same time.

    Example:
        >>> import jax
        >>> import numpyro.distributions as dist
        >>> import smcjax as sj
        >>> class NoisyAR(sj.Model):
        ...     phi: jax.Array = sj.parameter(dist.constraints.interval(-1, 1))
        ...
        ...     def initial(self, step):
        ...         return dist.Normal(0.0, 1.0)
        ...
        ...     def transition(self, x, step):
        ...         return dist.Normal(self.phi * x, 1.0)
        ...
        ...     def observation(self, x, step):
        ...         return dist.Normal(x, 1.0)
        >>> print(f"{sj.log_likelihood(NoisyAR(phi=0.5), [0.3, -0.1]):.2f}")
        -2.59
    """

    unimodal: ClassVar[bool] = False
    linearly_bounded: ClassVar[bool] = False
    constant_state: ClassVar[bool] = False
    allows_tied_times: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if isinstance(own := vars(cls).get("observation"), types.FunctionType):
            cls.observation = _allowing_zero_scale(own)  # type: ignore[method-assign]

    def initial(self, step: Step) -> Law:
        """The law of the state that emits the first observation."""
        raise self._undefined("initial(self, step)")

    def transition(self, x: PyTree, step: Step) -> Law:
        """The law of the state at `step`, given the state `x` one step before."""
        raise self._undefined("transition(self, x, step)")

    def observation(self, x: PyTree, step: Step) -> Law:
        """The law of the observation at `step`, given the state `x` at that step."""
        raise self._undefined("observation(self, x, step)")

    def default_method(self, verb: str) -> Any:
        """The method that `method=None` means for this verb; None leaves the choice to smcjax."""
        return None

    def _for_data(self, series: Any) -> "Model":
        """The model, completed from or checked against a call's data.

        `series` is None if the call has none.
        """
        return self

    def _data_faults(self, data: Any) -> dict[tuple[str, str], Bool[Array, " time"]]:
        """For each (problem, cure) that only this model knows of, the rows that have it."""
        return {}

    def _impossible_rows(self, data: Any) -> Bool[Array, " time"] | None:
        """The rows that no state could emit, if the model can tell without a search."""
        return None

    @property
    def _has_transition(self) -> bool:
        """False for a model whose state never moves, and which therefore defines none."""
        return type(self).transition is not Model.transition

    def _with_gaussian_noise(self) -> "Model":
        """If the observation depends on the state through a linear signal: that, plus noise."""
        return self

    def _as_written(self) -> "Model":
        """The user's model, where this one only wraps it."""
        return self

    def _undefined(self, signature: str, result: str = "a distribution") -> TypeError:
        return TypeError(f"{type(self).__name__} must define {signature}, returning {result}.")
