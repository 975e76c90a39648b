"""What `fit` and `sample_posterior` explore: a likelihood and a prior over one flat vector."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax.core.method import Method
from smcjax.core.model import Law, Model
from smcjax.core.results import Estimate
from smcjax.core.trees import is_traced
from smcjax.inference.coordinates import Coordinates
from smcjax.laws.densities import log_density
from smcjax.laws.ordering import Ordered
from smcjax.panels.method import EachGroup, innermost
from smcjax.runtime.programs import brief_program
from smcjax.verbs.checks import check_values, prepare, read_call
from smcjax.verbs.filtering import compute
from smcjax.verbs.lengths import for_reuse

Position = Float[Array, " size"]
Prior = Mapping[str, Law] | Callable[[Any], Any]
_FEW_PARTICLES = 128


class Target(eqx.Module):
    """A model's free parameters, its data, and their prior (an empty dict for none)."""

    coordinates: Coordinates
    series: Any
    prior: Any

    def estimate(self, position: Position, method: Method, key: Any) -> Estimate:
        return self.apply(position, method, key, "log_likelihood")

    def apply(self, position: Position, method: Method, key: Any, verb: str, *request: Any) -> Any:
        return compute(verb, self.coordinates.model(position), self.series, method, key, *request)

    def log_prior(self, position: Position) -> Float[Array, ""]:
        """The prior density of the constrained values; the Jacobian is not included."""
        if callable(self.prior):
            return jnp.asarray(self.prior(self.coordinates.model(position)), float).reshape(())
        values, total = self.coordinates.values(position), jnp.zeros(())
        for name, ordered in self.prior.items():
            for leaf in jax.tree.leaves(values[name]):
                total += _log_prior(name, ordered.law, leaf)
        return total


def _log_prior(name: str, law: Any, value: Array) -> Float[Array, ""]:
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
    y: Any,
    method: Method | None,
    key: Any,
    inputs: Any,
    times: Any,
    fixed: Collection[str],
    prior: Prior | None,
    *,
    reuse: bool = False,
) -> tuple[Target, Method, Position]:
    """Check a call. Returns its target, its method, and the model's own position.

    With `reuse` the target's series may be padded.
    """
    model, series = read_call(model, y, method, inputs, times)
    series = for_reuse(verb, model, series, method) if reuse else series
    coordinates = Coordinates(model, fixed)
    target = Target(coordinates, series, _read_prior(prior, coordinates.names))
    method, start, log_prior = _open(target, method, key, verb)
    if not is_traced(start):
        check_values(model, series)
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
    return target, method, start


@brief_program
def _open(target: Target, method: Method | None, key: Any, verb: str) -> tuple[Any, ...]:
    _, method = prepare(target.coordinates.template, target.series, method, key, verb)
    start = target.coordinates.start()
    return method, start, target.log_prior(start)


def _read_prior(prior: Any, names: tuple[str, ...]) -> Any:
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


def particle_count(method: Method) -> int | None:
    """The method's `n_particles`, or None if it has none or draws nothing."""
    return getattr(innermost(method), "n_particles", None) if method.random else None


def is_small(method: Method) -> bool:
    """Whether a step of the method works on short arrays."""
    return (particle_count(method) or 0) <= _FEW_PARTICLES


def with_option(method: Any, name: str, value: Any) -> Method:
    """The method with one option changed, if it has that option."""
    if isinstance(method, EachGroup):
        return dataclasses.replace(method, method=with_option(method.method, name, value))
    known = name in {field.name for field in dataclasses.fields(method)}
    return dataclasses.replace(method, **{name: value}) if known else method


def with_particles(method: Method, n: int) -> Method:
    """The method with `n` particles, or unchanged if it has no particles."""
    return method if particle_count(method) is None else with_option(method, "n_particles", n)
