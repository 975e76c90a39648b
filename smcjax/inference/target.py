"""What `fit` and `sample_posterior` explore: a likelihood and a prior over one flat vector."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from smcjax.core.method import Key, Method
from smcjax.core.model import Law, Model
from smcjax.core.results import Estimate
from smcjax.core.trees import is_traced
from smcjax.data.reading import Series, row_layout
from smcjax.data.types import Inputs, Observations, Times
from smcjax.gaussian.linear.marginal import log_volume
from smcjax.inference.arrays import Position
from smcjax.inference.coordinates import Coordinates, start_of
from smcjax.laws.densities import log_density
from smcjax.laws.ordering import Ordered
from smcjax.laws.rows import match
from smcjax.panels.table import Panel
from smcjax.runtime.compile.programs import brief_program, traced_once
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.verbs.checks import check_values, read_call
from smcjax.verbs.problem import Problem, resolve

# The argument is the caller's own subclass of `Model`.
LogPrior = Callable[[Any], ArrayLike]
Prior = Mapping[str, Law] | LogPrior
_FEW_PARTICLES = 128


class Target(eqx.Module):
    """A model's free parameters, its data, and their prior (an empty dict for none).

    Attributes:
        marginal: whether the prior includes what makes a diffuse likelihood the marginal one.
    """

    coordinates: Coordinates
    series: Series
    prior: dict[str, Ordered] | LogPrior
    marginal: bool = eqx.field(static=True, default=False)

    def problem(self, position: Position, method: Method) -> Problem:
        """The call of this method on these data, for the model at this position."""
        return Problem(self.coordinates.model(position), self.series, method, "log_likelihood")

    def estimate(self, position: Position, method: Method, key: Key) -> Estimate:
        return self.problem(position, method).run(key)

    def log_prior(self, position: Position) -> Float[Array, ""]:
        """The prior density of the constrained values; the Jacobian is not included."""
        total = self._log_volume(position) if self.marginal else jnp.zeros(())
        if callable(self.prior):
            own = self.prior(self.coordinates.model(position))
            return total + jnp.asarray(own, float).reshape(())
        values = self.coordinates.values(position)
        for name, ordered in self.prior.items():
            for leaf in jax.tree.leaves(values[name]):
                total += _log_prior(name, ordered.law, leaf)
        return total

    def _log_volume(self, position: Position) -> Float[Array, ""]:
        model = self.coordinates.model(position)
        return log_volume(model, match(model, self.series))

    def for_maximum(self, start: Position) -> tuple["Target", Position]:
        """With the prior's edges as bounds, and the marginal likelihood where it differs."""
        laws = {} if callable(self.prior) else self.prior
        supports = {name: getattr(own.law, "support", None) for name, own in laws.items()}
        coordinates, series = self.coordinates.within(supports), self.series
        like = self.coordinates, row_layout(series)
        marginal = not hasattr(series, "layout") and traced_once(
            _volume_varies, self, start, like=like
        )
        start = start if coordinates is self.coordinates else start_of(coordinates)
        return Target(coordinates, series, self.prior, marginal), start


def _volume_varies(target: Target, position: Position) -> bool:
    return degree(target._log_volume, position) != Degree.CONSTANT


def _log_prior(name: str, law: Law, value: Array) -> Float[Array, ""]:
    shape = (*getattr(law, "batch_shape", ()), *getattr(law, "event_shape", ()))
    if shape != value.shape[max(value.ndim - len(shape), 0) :]:
        raise ValueError(
            f"The prior of `{name}` has shape {shape}, but the parameter has shape {value.shape}. "
            "Give a distribution of that shape, or a scalar one for every entry."
        )
    with jax.numpy_rank_promotion("allow"):
        # `log_density` applies the support of a NumPyro law only, and a prior may be of any class.
        inside = jnp.all(law.support(value)) if hasattr(law, "support") else True
        return jnp.where(inside, log_density(law, value), -jnp.inf)


def read_target(
    verb: str,
    model: Model,
    y: Observations | Panel,
    method: Method | None,
    key: Key,
    inputs: Inputs,
    times: Times,
    fixed: Collection[str],
    prior: Prior | None,
    *,
    pad: bool = True,
) -> tuple[Target, Problem, Position]:
    """Check and resolve a call. The position is the model's own, at which the problem stands."""
    model, series = read_call(model, y, method, inputs, times)
    coordinates = Coordinates(model, fixed)
    laws = _read_prior(prior, coordinates.names)
    problem = resolve(model, series, method, verb, pad=pad)
    target = Target(coordinates, problem.series, laws)
    start, at_start, log_prior = _open(target, problem, key)
    if not is_traced(start):
        check_values(model, problem.series)
        if not np.isfinite(start).all():
            raise ValueError(
                "A free parameter starts on the edge of its constraint, such as a variance of 0. "
                "Start it inside, or name it in `fixed`."
            )
        if not np.isfinite(log_prior):
            raise ValueError(
                f"The log prior is {log_prior} at the model's values, {coordinates.values(start)}. "
                "Start from values that the prior allows."
            )
    return target, problem.but(model=at_start), start


@brief_program
def _open(target: Target, problem: Problem, key: Key) -> tuple[Position, Model, Float[Array, ""]]:
    problem.data(key)
    start = target.coordinates.start()
    return start, target.coordinates.model(start), target.log_prior(start)


def _read_prior(prior: object, names: tuple[str, ...]) -> dict[str, Ordered] | LogPrior:
    if prior is None:
        return {}
    if not isinstance(prior, Mapping):
        if callable(prior) and not hasattr(prior, "log_prob"):
            return prior
        raise TypeError(
            "`prior` must map parameter names to distributions, or be a function from the model "
            f"to its log prior; got {prior!r}."
        )
    for name, law in prior.items():
        if name not in names:
            raise ValueError(f"`prior` names {name!r}, but the free parameters are {list(names)}.")
        if not hasattr(law, "log_prob"):
            raise TypeError(f"The prior of `{name}` must be a distribution, got {law!r}.")
    return {name: Ordered(law) for name, law in prior.items()}


def is_small(method: Method) -> bool:
    """Whether a step of the method works on short arrays."""
    return (method._particle_count or 0) <= _FEW_PARTICLES
