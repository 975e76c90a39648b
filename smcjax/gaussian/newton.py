"""Newton's method for the mode of one row's state, or of the noise that drives it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from smcjax.core.trees import all_finite, select
from smcjax.gaussian.quadratic import Scalar, Vector


class Iterate(NamedTuple):
    """A point, the step from it, and whatever else was worked out there.

    Attributes:
        value: the objective. Only a line search reads this and the next.
        decrement: the squared Newton decrement, which is twice what the step should gain.
    """

    point: Vector
    step: Vector
    fit: PyTree
    value: Scalar | float = 0.0
    decrement: Scalar | float = 0.0


def newton_search(
    at: Callable[[Vector], Iterate],
    start: Vector,
    no_fit: PyTree,
    max_trials: int,
    tolerance: float | None = None,
) -> Iterate:
    """The last iterate that was accepted; if there is none, `start` with `no_fit`.

    With a `tolerance`, a step is halved until it raises the objective, and the search ends when
    little is left to gain. Without one, `at` must damp its own steps, and all of them are taken.
    """

    def attempt(search: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        best, length, count = search
        trial = at(best.point + length * best.step)
        if tolerance is not None:
            better = all_finite(trial) & (trial.value > best.value)
            length = jnp.where(better, jnp.minimum(2 * length, 1), length / 2)
            trial = select(better, trial, best)
        return trial, length, count + 1

    def unfinished(search: tuple[Iterate, Array, Array]) -> Array:
        best, length, count = search
        if tolerance is None:
            return count < max_trials
        return (count == 0) | ((length * best.decrement > tolerance) & (count < max_trials))

    nothing = Iterate(start, jnp.zeros_like(start), no_fit, jnp.array(-jnp.inf), jnp.zeros(()))
    return jax.lax.while_loop(unfinished, attempt, (nothing, jnp.ones(()), jnp.array(0)))[0]
