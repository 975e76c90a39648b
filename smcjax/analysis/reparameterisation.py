"""Reparameterise a model so that its state is one real array, with Gaussian moves if it can.

Transformed laws go to their base coordinates, other smooth laws to the whole line, the parts of a
`Joint` into one vector, and a discrete part that is drawn afresh at each step is summed out. The
likelihood stays the same, and `shown` leads back to the user's states.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from smcjax.analysis.approximations import (
    Pullback,
    Stacked,
    has_gaussian_approximation,
    rough_gaussian,
)
from smcjax.analysis.bijectors import Bijector, onto_support, untransformed
from smcjax.analysis.finite import finite_parts
from smcjax.analysis.structure import structure
from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import derivative_of, detach_unless, take
from smcjax.distributions.joint import Route, at_route, by_route, nested
from smcjax.distributions.normal import DiagonalNormal, as_gaussian, side_by_side
from smcjax.laws.classes import class_of
from smcjax.laws.densities import log_density, observed_log_density
from smcjax.laws.draws import draw_layout, sample
from smcjax.laws.properties import all_parts, exact_value, has_user_class
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.laws.wrappers import Sampler, unwrap
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.runtime.random.noise import Noise

_MOST_SUMMED = 8


class RealPart(eqx.Module):
    """One real part of the user's state.

    Attributes:
        shape: in base coordinates.
        start: "same" if the initial law has the transition's bijector, "fixed" for a point mass,
            and otherwise "smooth" or, if its density drops to zero somewhere, "bounded".
    """

    route: Route = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    bijector: Bijector
    start: str = eqx.field(static=True)

    def initial(self, law: Law) -> Law:
        if self.start == "same":
            return _in_base(law)[0]  # type: ignore[index]
        if self.start != "fixed" or (point := exact_value(law)) is None:
            return Pullback(law, self.bijector, self.start == "bounded")
        # A start on the edge of the support, such as 0, moves inside by less than rounding.
        edge = -math.log(jnp.finfo(jnp.result_type(float)).tiny) / 2
        z = self.bijector.inverse(point)
        z = jnp.nan_to_num(z, nan=jnp.nan, posinf=edge, neginf=-edge)
        return DiagonalNormal(z, jnp.zeros(z.shape))


class Reparameterised(Model):
    """The same model with other states. Make one with `reparameterised`.

    Attributes:
        summed: the values of the discrete parts, along a leading axis.
        view: "rough" for Gaussian stand-ins of the states' laws, and "base" for observations in
            their own base coordinates.
    """

    model: Model
    parts: tuple[RealPart, ...]
    summed: Mapping[Route, Array | np.ndarray]
    view: str = eqx.field(static=True, default="true")

    @property
    def unimodal(self) -> bool:  # type: ignore[override]
        return self.model.unimodal

    def initial(self, step: Step) -> Law:
        laws = by_route(self.model.initial(step))
        return self._joined([part.initial(laws[part.route]) for part in self.parts])

    def transition(self, x: Array, step: Step) -> Law:
        laws = by_route(self.model.transition(self.user_state(x), step))
        return self._joined([_in_base(laws[part.route])[0] for part in self.parts])  # type: ignore[index]

    def observation(self, x: Array, step: Step) -> Law:
        if not self.summed:
            law = self.model.observation(self.user_state(x), step)
            return untransformed(law)[0] if self.view == "base" else law
        states = [self.user_state(x, k) for k in range(self.n_choices)]
        starting = by_route(detach_unless(step.index == 0, self.model).initial(step))
        moving = by_route(self.model.transition(states[0], step))

        def log_chance(laws: dict[Route, Law], state: PyTree) -> Array:
            return sum(
                (log_density(laws[r], at_route(state, r)) for r in self.summed), jnp.zeros(())
            )

        chances = [
            jnp.where(step.index == 0, log_chance(starting, state), log_chance(moving, state))
            for state in states
        ]
        return Summed(chances, [self.model.observation(state, step) for state in states])

    def user_state(self, z: Array, choice: ArrayLike = 0) -> PyTree:
        """`choice` numbers the value of the discrete parts."""
        ends = np.cumsum([math.prod(part.shape) for part in self.parts])[:-1]
        flat = jnp.split(z, ends) if len(self.parts) > 1 else [z]
        reals = {
            p.route: p.bijector(z.reshape(p.shape)) for p, z in zip(self.parts, flat, strict=True)
        }
        return nested(reals | take(jax.tree.map(jnp.asarray, self.summed), choice))

    def viewed(self, view: str) -> "Reparameterised":
        return dataclasses.replace(self, view=view)

    @property
    def moves_states(self) -> bool:
        """Whether the user's state differs from the state here."""
        return any(part.route or part.bijector.links for part in self.parts)

    @property
    def entrywise(self) -> bool:
        """Whether each entry of the user's state is a monotone function of one entry here."""
        return not self.summed and all(part.bijector.entrywise for part in self.parts)

    @property
    def n_choices(self) -> int:
        return max(map(len, self.summed.values()), default=1)

    def _joined(self, laws: list[Any]) -> Any:
        laws = [as_gaussian(law) or law for law in laws]
        if self.view == "rough":
            laws = [rough_gaussian(law) for law in laws]
        if len(laws) == 1:
            return laws[0]
        return side_by_side(laws) if all(map(as_gaussian, laws)) else Stacked(tuple(laws))


class Summed(eqx.Module):
    """An observation that comes from one of several laws."""

    log_chances: list[Array]
    laws: list[Law]

    def sample(self, key: PRNGKeyArray) -> Array:
        choice_key, key = jax.random.split(key)
        choice = jax.random.categorical(choice_key, jnp.stack(self.log_chances))
        return jnp.stack([sample(law, key) for law in self.laws])[choice]

    def log_prob(self, value: Array) -> Float[Array, ""]:
        return self.marginal_log_prob(value, jnp.ones(jnp.shape(value), bool))

    def marginal_log_prob(self, value: Array, observed: Bool[Array, "..."]) -> Float[Array, ""]:
        terms = self.log_terms(value, observed)
        peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, terms))
        none = peak == -jnp.inf
        total = sum(jnp.exp(jnp.where(none, 0, term - peak)) for term in terms)
        return peak + jnp.log(total)

    def log_terms(self, value: Array, observed: Bool[Array, "..."]) -> list[Array]:
        fits = [observed_log_density(law, value, observed) for law in self.laws]
        return [chance + fit for chance, fit in zip(self.log_chances, fits, strict=True)]

    def _inner_laws(self) -> list[Law]:
        return self.laws


def shown(model: Model, states: PyTree, row: Data, noise: Noise) -> tuple[PyTree, Array | float]:
    """The user's states for a row's n states, and zeros that carry the score of any part drawn."""
    if not isinstance(model, Reparameterised):
        return states, 0.0
    if not model.summed:
        return jax.vmap(model.user_state)(states), 0.0

    def complete(z: Array, uniform: Array) -> tuple[PyTree, Array]:
        law: Any = model.observation(z, row.step)
        terms = jnp.stack(law.log_terms(row.y, row.observed))
        log_chances = jax.nn.log_softmax(jnp.where((terms == -jnp.inf).all(), 0, terms))
        below = jnp.cumsum(jnp.exp(log_chances))
        choice = (below[:-1] < uniform * below[-1]).sum()
        return model.user_state(z, choice), derivative_of(log_chances[choice])

    return jax.vmap(complete)(states, noise.uniform((len(states),)))


def reparameterised(model: Model, data: Data) -> Model | None:
    """A model whose states' laws all have a `GaussianApproximation`, or None.

    A Gaussian model stays as it is.
    """
    step = data[0].step
    if (found := with_real_state(model, step)) is None or found is model:
        return found
    laws = found.initial(step), found.transition(example_state(found, step), step)
    return found if all(map(has_gaussian_approximation, laws)) else None


def with_real_state(model: Model, step: Step) -> Model | None:
    """The same, whatever its laws on the whole line are like."""
    laws = model.initial(step), model.transition(example_state(model, step), step)
    if isinstance(model, Reparameterised) or all(map(as_gaussian, laws)):
        return model
    return _reparameterise(model, step)


def has_unknown_shape(model: Model, step: Step) -> bool:
    """Whether a reparameterised model has a law that may be far from Gaussian in shape."""
    laws = model.initial(step), model.transition(example_state(model, step), step)
    parts = [part for law in laws for part in all_parts(law)]
    return any(has_user_class(part) or class_of(part).composite == "mixture" for part in parts)


def with_gaussian_laws(model: Model) -> Model:
    """A reparameterised model, with rough Gaussians in place of its other laws for the states."""
    return model.viewed("rough") if isinstance(model, Reparameterised) else model


def _reparameterise(model: Model, step: Step) -> Reparameterised | None:
    state, finite = example_state(model, step), finite_parts(model, step)
    first, later = by_route(model.initial(step)), by_route(model.transition(state, step))
    if finite.whole or finite.size > _MOST_SUMMED or first.keys() != later.keys():
        return None
    summed = finite.values() if finite.ranges else {}
    if summed and not (finite.sure and _is_drawn_afresh(model, step, state, list(summed))):
        return None
    parts = []
    for route in sorted(later.keys() - summed.keys()):

        def bijector_at(arguments: tuple[PyTree, Step], route: Route = route) -> Bijector:
            bijector = _in_base(by_route(model.transition(*arguments))[route])[1]  # type: ignore[index]
            return eqx.filter(bijector, eqx.is_array)

        if (found := _in_base(later[route])) is None or degree(bijector_at, (state, step)):
            return None
        if (start := _kind_of_start(first[route], found[1])) is None:
            return None
        parts.append(RealPart(route, draw_layout(found[0]).shape, found[1], start))
    return Reparameterised(model, tuple(parts), summed)


def _in_base(law: Sampler) -> tuple[Law, Bijector] | None:
    """A Gaussian or `Pullback` law on the whole line, and the bijector from there to the user's."""
    base, bijector = untransformed(law)
    if (gaussian := as_gaussian(base)) is not None:
        return gaussian, bijector
    if (inner := onto_support(base)) is None:
        return None
    return Pullback(base, inner), Bijector(inner.links + bijector.links)


def _kind_of_start(law: Sampler, bijector: Bijector) -> str | None:
    if exact_value(law) is not None:
        return "fixed" if bijector.reaches(unwrap(law).base.v) else None
    if (own := _in_base(law)) is not None and own[1].same_as(bijector):
        return "same"
    if (ends := bijector.ends_of(law)) is None:
        return None
    return "bounded" if np.isfinite(ends).any() else "smooth"


def _is_drawn_afresh(model: Model, step: Step, state: PyTree, discrete: list[Route]) -> bool:
    """Whether the discrete parts ignore the previous state, and the next state ignores them."""
    values = {route: at_route(state, route) for route in by_route(model.initial(step))}

    def depends(outputs: list[Route], inputs: list[Route]) -> bool:
        def log_densities(varied: dict[Route, PyTree]) -> list[Array]:
            laws = by_route(model.transition(nested(values | varied), step))
            drawn = [sample(laws[route], jax.random.key(0)) for route in outputs]
            return [*drawn, *(log_density(laws[route], values[route]) for route in outputs)]

        return degree(log_densities, {route: values[route] for route in inputs}) != Degree.CONSTANT

    return not (depends(discrete, list(values)) or depends(list(values), discrete))


def in_linear_form(model: Model, data: Data) -> tuple[Model, Data, Float[Array, " time"]] | None:
    """A linear Gaussian model and data with the same likelihood, but for a term in each row."""
    if (states := reparameterised(model, data)) is None:
        return None
    found = with_base_observations(states, data)
    return found if structure(*found[:2]).linear_gaussian else None


def with_base_observations(model: Model, data: Data) -> tuple[Model, Data, Float[Array, " time"]]:
    """With a transform of a Gaussian observation undone, and each row's log Jacobian."""
    step, unchanged = data[0].step, (model, data, jnp.zeros(len(data)))
    state = example_state(model, step)

    def split(x: PyTree, step: Step) -> tuple[Law, Bijector]:
        return untransformed(model.observation(x, step))

    base, bijector = split(state, step)
    if as_gaussian(model.observation(state, step)):
        return unchanged
    if not (as_gaussian(base) and bijector.entrywise) or degree(lambda x: split(x, step)[1], state):
        return unchanged
    wrapped = model if isinstance(model, Reparameterised) else _reparameterise(model, step)
    if wrapped is None:
        return unchanged

    def convert(row: Data) -> tuple[Data, Array]:
        bijector = split(state, row.step)[1]
        inside = jnp.isfinite(jax.lax.stop_gradient(bijector.inverse(row.y))) & row.observed
        z = bijector.inverse(jnp.where(inside, row.y, bijector(jnp.ones(row.y.shape))))
        log_jacobian = bijector.with_log_jacobian(z)[1]
        gain = jnp.where(inside, -log_jacobian, jnp.where(row.observed, -jnp.inf, 0))
        return dataclasses.replace(row, y=z, observed=inside), gain.sum()

    return wrapped.viewed("base"), *jax.vmap(convert)(data[:])
