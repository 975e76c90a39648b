"""A state made of independent parts."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.laws.densities import log_density
from smcjax.laws.draws import sample
from smcjax.laws.scores import has_differentiable_draws, scored_sample
from smcjax.laws.wrappers import Sampler


class Joint(eqx.Module):
    """The law of a dict whose entries are independent, given the previous state.

    Return it from `initial` and `transition` to make a state of named parts. Parts may be real or
    discrete. Gradients follow the draws of the first kind and the scores of the second, so both are
    right.

    Args:
        parts: a dict that holds a law for each name. For a value without noise, give a `Delta`.

    Example:
        >>> import numpyro.distributions as dist
        >>> import smcjax as sj
        >>> law = sj.Joint({"level": dist.Normal(0.0, 1.0), "jump": dist.Bernoulli(0.5)})
        >>> print(f"{law.log_prob({'level': 0.0, 'jump': 1}):.2f}")
        -1.61
    """

    parts: dict[str, Any]

    def __init__(self, parts: Mapping[str, Any]) -> None:
        if not (isinstance(parts, Mapping) and parts):
            raise TypeError(f"Joint takes a dict of distributions by name, got {parts!r}.")
        for name, part in parts.items():
            if not hasattr(part, "sample"):
                raise TypeError(
                    f"Part {name!r} of a Joint must be a distribution, got {type(part).__name__}. "
                    "For a value without noise, write dist.Delta(value)."
                )
        self.parts = dict(sorted(parts.items()))

    @property
    def has_rsample(self) -> bool:
        return all(map(has_differentiable_draws, self.parts.values()))

    @property
    def mean(self) -> dict[str, PyTree]:
        return {name: part.mean for name, part in self.parts.items()}

    def sample(self, key: PRNGKeyArray) -> dict[str, PyTree]:
        drawn = {name: sample(part, key) for name, part, key in self._with_keys(key)}
        return jax.tree.map(jnp.asarray, drawn)

    def log_prob(self, value: Mapping[str, PyTree]) -> Float[Array, ""]:
        terms = [log_density(part, value[name]) for name, part in self.parts.items()]
        return sum(terms, jnp.zeros(()))

    def _scored_sample(self, key: PRNGKeyArray) -> tuple[dict[str, PyTree], Float[Array, ""]]:
        drawn = {name: scored_sample(part, key) for name, part, key in self._with_keys(key)}
        values = {name: jax.tree.map(jnp.asarray, value) for name, (value, _) in drawn.items()}
        return values, sum((score for _, score in drawn.values()), jnp.zeros(()))

    def _inner_laws(self) -> list[Sampler]:
        return list(self.parts.values())

    def _with_keys(self, key: PRNGKeyArray) -> Iterator[tuple[str, Sampler, PRNGKeyArray]]:
        keys = jax.random.split(key, len(self.parts))
        return zip(self.parts, self.parts.values(), keys, strict=True)


Route = tuple[str, ...]


def by_route(law: object) -> dict[Route, Any]:
    """The laws inside nested `Joint`s, by the names that lead to them. Any other has no names."""
    if not isinstance(law, Joint):
        return {(): law}
    return {
        (name, *route): inner
        for name, part in law.parts.items()
        for route, inner in by_route(part).items()
    }


def nested(values: Mapping[Route, PyTree]) -> PyTree:
    """The state that has these values at these routes."""
    if () in values:
        return values[()]
    names = {route[0] for route in values}
    return {n: nested({r[1:]: v for r, v in values.items() if r[0] == n}) for n in sorted(names)}


def at_route(state: PyTree, route: Route) -> PyTree:
    """The part of a nested state that these names lead to."""
    return at_route(state[route[0]], route[1:]) if route else state
