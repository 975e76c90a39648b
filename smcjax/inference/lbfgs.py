"""L-BFGS on a smooth objective, as one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Position = Float[Array, " size"]


def minimise(loss: Callable[[Position], Array], start: Position, max_steps: int) -> Position:
    """Step until the loss stops falling. A NaN loss counts as infinite."""
    solver = optax.lbfgs(memory_size=20)

    def finite_loss(position: Position) -> Array:
        value = loss(position)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(search: tuple) -> tuple:
        position, state, value, gradient, n_stalls, count = search
        updates, state = solver.update(
            gradient, state, position, value=value, grad=gradient, value_fn=finite_loss
        )
        new_value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        negligible = 1e-7 + 2 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        n_stalls = jnp.where(value - new_value > negligible, 0, n_stalls + 1)
        position = jnp.where(new_value <= value + negligible, position + updates, position)
        n_stalls = jnp.where(new_value <= value + negligible, n_stalls, 2)
        return position, state, new_value, gradient, n_stalls, count + 1

    zero = jnp.array(0)
    search: Any = (start, solver.init(start), *jax.value_and_grad(finite_loss)(start), zero, zero)
    return jax.lax.while_loop(lambda s: (s[4] < 2) & (s[5] < max_steps), step, search)[0]
