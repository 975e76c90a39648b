"""Read a model as linear Gaussian, given the discrete parts of its state."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from smcjax.analysis.finite import finite_parts
from smcjax.analysis.structure import structure
from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import take
from smcjax.distributions.joint import Route, at_route, by_route, nested
from smcjax.distributions.normal import Gaussian, as_gaussian, side_by_side
from smcjax.laws.densities import log_density
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.jaxpr.degree import degree

Regime = Int[Array, ""]
_MOST_REGIMES = 64


class Switching(eqx.Module):
    """A model whose state is a regime, which numbers the rows of `values`, and one real vector."""

    model: Model
    values: dict[Route, Array]
    shapes: tuple[tuple[Route, tuple[int, ...]], ...] = eqx.field(static=True)

    @property
    def regimes(self) -> Int[Array, " regime"]:
        return jnp.arange(len(next(iter(self.values.values()))), dtype=jnp.int32)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def user_state(self, regime: Regime, x: Float[Array, " d"]) -> PyTree:
        parts = jnp.split(x, np.cumsum([math.prod(shape) for _, shape in self.shapes])[:-1])
        reals = {
            route: p.reshape(shape) for (route, shape), p in zip(self.shapes, parts, strict=True)
        }
        return nested(reals | take(self.values, regime))

    def log_chance(
        self, before: Regime | None, regime: Regime, step: Step, x: Array | None = None
    ) -> Array:
        """Of a regime, given the one before it; None at the first step."""
        if before is None:
            laws = by_route(self.model.initial(step))
        else:
            x = jnp.zeros(self.size) if x is None else x
            laws = by_route(self.model.transition(self.user_state(before, x), step))
        terms = [log_density(laws[route], value[regime]) for route, value in self.values.items()]
        return sum(terms, jnp.zeros(()))

    def given(self, before: Regime | None, regime: Regime) -> "Given":
        return Given(self, regime if before is None else before, regime)


class Given(Model):
    """The model of the real vector, for one step between two regimes."""

    switching: Switching
    before: Regime
    regime: Regime

    def initial(self, step: Step) -> Law:
        return self._real_part(self.switching.model.initial(step))

    def transition(self, x: Array, step: Step) -> Law:
        own = self.switching
        return self._real_part(own.model.transition(own.user_state(self.before, x), step))

    def observation(self, x: Array, step: Step) -> Law:
        return self.switching.model.observation(self.switching.user_state(self.regime, x), step)

    def _real_part(self, law: Law) -> Gaussian:
        laws = by_route(law)
        return side_by_side([as_gaussian(laws[route]) for route, _ in self.switching.shapes])  # type: ignore[misc]


def as_switching(model: Model, data: Data) -> Switching | None:
    """The model as one that is linear Gaussian given a few regimes, or None if it is not."""
    step = data[0].step
    state, finite = example_state(model, step), finite_parts(model, step)
    if finite.whole or not finite.ranges or finite.size > _MOST_REGIMES:
        return None
    first, later = by_route(model.initial(step)), by_route(model.transition(state, step))
    real = sorted(later.keys() - finite.ranges.keys())
    if not all(as_gaussian(laws[route]) for laws in (first, later) for route in real):
        return None
    shapes = tuple((route, at_route(state, route).shape) for route in real)
    found = Switching(model, jax.tree.map(jnp.asarray, finite.values()), shapes)
    regime = found.regimes[0]
    if degree(lambda x: found.log_chance(regime, regime, step, x), jnp.zeros(found.size)):
        return None
    return found if structure(found.given(regime, regime), data).linear_gaussian else None
