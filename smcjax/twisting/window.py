"""A stretch of rows together with the population that enters it: what a twist is fitted to.

The series' first row is treated as one more transition, which ignores its parent. So one compiled
program serves the whole series, its first batch and every later one.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from smcjax.analysis.structure import Structure, structure
from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import Tree, append, detach, detach_unless, select, take
from smcjax.distributions.normal import DiagonalNormal, Gaussian, SingularNormal
from smcjax.gaussian.quadratic import to_gaussian
from smcjax.laws.densities import log_density
from smcjax.laws.draws import sample
from smcjax.laws.rows import Data
from smcjax.laws.scores import scored_sample
from smcjax.laws.shapes import example_state
from smcjax.particle.loop import Population
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.weighted import normalise, weighted_mean


class _Either(NamedTuple):
    """The law `first` if `fresh`, and otherwise `later`."""

    fresh: Bool[Array, ""]
    first: Law
    later: Law

    def sample(self, key: PRNGKeyArray) -> Array:
        return self._choose(lambda law: jnp.asarray(sample(law, key), float))

    def _scored_sample(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        def scored(law: Law) -> tuple[Array, Array]:
            value, score = scored_sample(law, key)
            return jnp.asarray(value, float), score

        return self._choose(scored)

    def log_prob(self, value: Array) -> Float[Array, ""]:
        return self._choose(lambda law: log_density(law, value).astype(float))

    def _choose(self, use: Callable[[Law], Tree]) -> Tree:
        return jax.lax.cond(self.fresh, lambda: use(self.first), lambda: use(self.later))


class Resumed(Model):
    """A model whose transition into row 0 is its initial law.

    Attributes:
        first: the initial law, worked out once, if it and the transitions are Gaussian.
        opening: a law to give as `initial` in place of the model's.
    """

    model: Model
    first: Gaussian | None
    opening: SingularNormal | None = None

    @property
    def unimodal(self) -> bool:  # type: ignore[override]
        return self.model.unimodal

    def _as_written(self) -> Model:
        return self.model

    def initial(self, step: Step) -> Law:
        return self.model.initial(step) if self.opening is None else self.opening

    def observation(self, x: Array, step: Step) -> Law:
        return self.model.observation(x, step)

    def transition(self, x: Array, step: Step) -> Law:
        # The law that is not in force may hold NaN, which must stay out of the derivatives.
        fresh = step.index == 0
        law = detach_unless(~fresh, self.model).transition(x, step)
        if self.first is None:
            return _Either(fresh, detach_unless(fresh, self.model).initial(step), law)
        first, later = self.first, to_gaussian(law)
        if isinstance(first, DiagonalNormal) and isinstance(later, DiagonalNormal):
            chosen = select(fresh, first, later)
            return dist.Normal(chosen.loc, chosen.scale, validate_args=False)
        width = max(first.noise_size, later.noise_size)
        factors = [jnp.pad(g.factor, ((0, 0), (0, width - g.noise_size))) for g in (first, later)]
        return SingularNormal(*select(fresh, (first.loc, factors[0]), (later.loc, factors[1])))


def placeholder_population(model: Model, data: Data, n: int) -> Population:
    """Parents for row 0, which ignores them."""
    state = example_state(model, data[0].step)
    return Population(jnp.zeros((n, *state.shape)), jnp.zeros(n))


def predicted(gaussian_at: Callable[[Array], Gaussian], population: Population) -> SingularNormal:
    """About the mean and covariance of the next state."""
    particles, weights = population.particles, normalise(population.log_weights)[0]
    locs = jax.vmap(lambda x: gaussian_at(x).loc)(particles)
    mean = weighted_mean(weights, locs)
    offsets = (locs - mean[None]).reshape(len(locs), -1)
    spread = jnp.where(weights[:, None] > 0, offsets, 0) * jnp.sqrt(weights)[:, None]
    noise = gaussian_at(weighted_mean(weights, particles)).factor
    return SingularNormal(
        mean, linalg.semidefinite_cholesky(linalg.gram(spread.T) + linalg.gram(noise))
    )


class Window(eqx.Module):
    """Rows, the population before them (None at the start of the series), and the model's form."""

    model: Resumed
    data: Data
    population: Population | None
    form: Structure = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, data: Data, population: Population | None = None) -> Self:
        form, step = structure(model, data), data[0].step
        first = None
        if form.gaussian_states:
            first = to_gaussian(detach_unless(step.index == 0, model).initial(step))
        return cls(Resumed(model, first), data, population, form)

    def parents(self, n: int) -> Population:
        """The entering population, thinned or repeated to n members, for a pilot run."""
        if self.population is None:
            return placeholder_population(self.model, self.data, n)
        spacing = len(self.population.log_weights) / n
        return take(self.population, (jnp.arange(n) * spacing).astype(int))

    def standalone(self) -> Model:
        """A model for these rows alone. It starts from the moments of the particles' prediction."""
        if self.population is None:
            return self.model.model
        model, population, step = *detach((self.model, self.population)), self.data[0].step
        opening = predicted(lambda x: to_gaussian(model.transition(x, step)), population)
        return Resumed(self.model.model, self.model.first, opening)

    def informative(self) -> Bool[Array, " time"]:
        """The rows whose state bears on an observation. Elsewhere the best twist is flat."""
        seen = self.data.observed.reshape(len(self.data), -1).any(axis=1)
        seen_later = jnp.cumsum(seen[::-1])[::-1] > 0
        return seen | (seen_later & append(self.data.step.index[1:] > 0, jnp.array(False)))
