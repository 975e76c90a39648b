"""Stochastic gradient ascent with fresh noise at each step, averaged over its last third.

Averaging the iterates (Polyak and Juditsky, 1992) removes most of the noise that they carry.
"""

import functools
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax

from smcjax.core.trees import is_traced, select
from smcjax.inference.arrays import Count, Position, integer, magnitude
from smcjax.inference.objective import Evaluation, Maximiser, Objective, Query
from smcjax.runtime.compile.programs import brief_program, program

_FEW_PARAMETERS = 25


@functools.cache
def default_optimiser(size: int, n_steps: int) -> optax.GradientTransformation:
    """Adam with a short memory, since the first gradients can be thousands of times the last."""
    rate = 0.1 if size <= _FEW_PARAMETERS else 0.02
    return optax.adam(optax.cosine_decay_schedule(rate, n_steps, alpha=0.1), b1=0.8, b2=0.95)


class Averaging(Maximiser):
    """`position` and `value` are the averages; `current` is the iterate."""

    current: Position
    last_finite: Position
    state: optax.OptState
    n_averaged: Count
    optimiser: optax.GradientTransformation = eqx.field(static=True)

    @staticmethod
    @brief_program
    def at(
        position: Position, max_steps: Count, optimiser: optax.GradientTransformation
    ) -> "Averaging":
        return Averaging(
            position=position,
            value=jnp.zeros(()) - jnp.inf,
            current=position,
            last_finite=position,
            state=optimiser.init(position),
            n_averaged=integer(0),
            n_steps=integer(0),
            max_steps=max_steps,
            optimiser=optimiser,
        )

    def ask(self) -> Query:
        current: Any = self.current if is_traced(self.current) else np.asarray(self.current)
        return Query(current, self.n_steps, 0.05 * magnitude(current))

    def tell(self, found: Evaluation, objective: Objective) -> Self:
        return _step(self, found, objective)

    def _stepped(self, found: Evaluation, objective: Objective) -> Self:
        updates, state = optax.with_extra_args_support(self.optimiser).update(
            -found.gradient,
            self.state,
            self.current,
            value=-found.value,
            grad=-found.gradient,
            value_fn=lambda position: -objective.value(position, self.n_steps)[0],
        )
        count = jnp.where(3 * self.n_steps >= 2 * self.max_steps, self.n_averaged + 1, 0)
        share = 1 / jnp.maximum(count, 1).astype(float)
        stepped = self.but(
            position=self.position + share * (self.current - self.position),
            value=jnp.where(count > 1, (1 - share) * self.value + share * found.value, found.value),
            current=self.current + updates,
            last_finite=self.current,
            state=state,
            n_averaged=count,
        )
        backed_off = self.but(current=(self.current + self.last_finite) / 2)
        return select(found.finite, stepped, backed_off).but(
            n_steps=self.n_steps + 1,
            done=self.n_steps + 1 >= self.max_steps,
        )


# A user's optimiser may search along a line, and so run the objective in here.
_step = program(Averaging._stepped)
