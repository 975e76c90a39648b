"""Loops whose length differs from particle to particle.

Under `vmap` every particle would pay for the slowest one, which for Poisson counts and rejection
sampling is five times the mean or more. Here unfinished particles wait in a queue, and a fixed
number of lanes serves it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from smcjax.core.trees import select, take
from smcjax.runtime import traces
from smcjax.runtime.noise import Noise

State = TypeVar("State")
Output = TypeVar("Output")

_FEWEST_LANES, _MOST_LANES = 64, 512
_JOBS_PER_LANE = 5


def drain(
    step: Callable[[Any, State, Noise], State],
    busy: Callable[[State], Bool[Array, " n"]],
    jobs: Any,
    states: State,
    noise: Noise,
) -> State:
    """Apply `step(jobs, states, noise)` to each state until it is no longer `busy`.

    Both functions take a batch. `step` must end when given a finished state; its output for that
    state is dropped. `jobs` holds what never changes.
    """
    waiting = busy(states)
    n = len(waiting)
    width = min(max(_FEWEST_LANES, n // _JOBS_PER_LANE), _MOST_LANES)
    zero = jnp.int32(0)

    def serve_all(carry: tuple[Array, State]) -> tuple[Array, State]:
        turn, states = carry
        stepped = step(jobs, states, noise.child(turn))
        return turn + 1, jax.vmap(select)(busy(states), stepped, states)

    if n <= 2 * width:
        return jax.lax.while_loop(lambda carry: busy(carry[1]).any(), serve_all, (zero, states))[1]

    def enqueue(queue: Array, tail: Array, members: Array, wanted: Array) -> tuple[Array, Array]:
        rank = jnp.cumsum(wanted, dtype=jnp.int32)
        slots = jnp.where(wanted, (tail + rank - 1) % n, n)
        return queue.at[slots].set(members, mode="drop"), rank[-1]

    def serve(carry: Any) -> Any:
        turn, states, queue, head, length = carry
        lanes = jnp.arange(width, dtype=jnp.int32)
        used = lanes < length
        members = queue[(head + jnp.where(used, lanes, 0)) % n]
        stepped = step(*take((jobs, states), members), noise.child(turn))
        targets = jnp.where(used, members, n)
        states = jax.tree.map(
            lambda old, new: old.at[targets].set(new, mode="drop"), states, stepped
        )
        queue, returned = enqueue(queue, head + length, members, used & busy(stepped))
        served = jnp.minimum(length, width)
        return turn + 1, states, queue, (head + served) % n, length - served + returned

    everyone = jnp.arange(n, dtype=jnp.int32)
    queue, length = enqueue(everyone, zero, everyone, waiting)
    return jax.lax.while_loop(
        lambda carry: carry[-1] > 0, serve, (zero, states, queue, zero, length)
    )[1]


def computed_once(value: Array) -> Array:
    """The same finite value, stored and not computed afresh in each kernel that reads it.

    XLA takes a sine for cheap and copies it into every consumer, which on CPU doubles a filter's
    time. It does not copy a division.
    """
    return value / (1 + 0 * jax.lax.stop_gradient(value))


def by_forward_mode(compute: Callable[[], Output]) -> Output:
    """`compute()`, made to work under `grad` though it holds loops of unknown length.

    JAX cannot reverse such loops. So the Jacobian is built in forward mode, at the cost of one
    tangent for each number that is differentiated.
    """
    traced, layout = jax.make_jaxpr(compute, return_shape=True)()

    def evaluate(*inputs: Array) -> list[Array]:
        return traces.evaluate(traced, inputs)

    def differentiate(inputs: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
        moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def real_outputs(changed: dict[int, Array]) -> tuple[dict[int, Array], list[Array]]:
            outputs = evaluate(*(changed.get(k, value) for k, value in enumerate(inputs)))
            return {k: out for k, out in enumerate(outputs) if out.dtype.kind == "f"}, outputs

        jacobian, outputs = jax.jacfwd(real_outputs, has_aux=True)({k: inputs[k] for k in moving})
        return outputs, [
            sum(
                jnp.tensordot(jacobian[k][j], t, t.ndim, precision="highest")
                for j, t in moving.items()
            )
            if k in jacobian
            else SymbolicZero(jax.typeof(out).to_tangent_aval())
            for k, out in enumerate(outputs)
        ]

    wrapped = jax.custom_jvp(evaluate)
    wrapped.defjvp(differentiate, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(layout), wrapped(*traced.consts))
