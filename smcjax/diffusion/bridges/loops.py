"""Loops whose length differs from particle to particle.

Under `vmap` every particle would pay for the slowest one, which for Poisson counts and rejection
sampling is five times the mean or more. Here unfinished particles wait in a queue, from which
each iteration takes a batch of fixed size.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from smcjax.core.trees import select, take
from smcjax.runtime.jaxpr import traces
from smcjax.runtime.random.noise import Noise

Jobs = TypeVar("Jobs")
State = TypeVar("State")
Output = TypeVar("Output")

_SMALLEST_BATCH, _LARGEST_BATCH = 64, 512
_JOBS_PER_PLACE = 5


def batched_while(
    step: Callable[[Jobs, State, Noise], State],
    active: Callable[[State], Bool[Array, " n"]],
    jobs: Jobs,
    states: State,
    noise: Noise,
) -> State:
    """Apply `step(jobs, states, noise)` to each state until it is no longer `active`.

    Both functions take a batch. `step` must end when given a finished state; its output for that
    state is dropped. `jobs` holds what never changes.
    """
    waiting = active(states)
    n = len(waiting)
    width = min(max(_SMALLEST_BATCH, n // _JOBS_PER_PLACE), _LARGEST_BATCH)
    zero = jnp.int32(0)

    def serve_all(carry: tuple[Array, State]) -> tuple[Array, State]:
        iteration, states = carry
        stepped = step(jobs, states, noise.child(iteration))
        return iteration + 1, jax.vmap(select)(active(states), stepped, states)

    if n <= 2 * width:
        return jax.lax.while_loop(lambda carry: active(carry[1]).any(), serve_all, (zero, states))[
            1
        ]

    def enqueue(queue: Array, tail: Array, members: Array, wanted: Array) -> tuple[Array, Array]:
        rank = jnp.cumsum(wanted, dtype=jnp.int32)
        slots = jnp.where(wanted, (tail + rank - 1) % n, n)
        return queue.at[slots].set(members, mode="drop"), rank[-1]

    def serve(carry: tuple) -> tuple:
        iteration, states, queue, head, length = carry
        places = jnp.arange(width, dtype=jnp.int32)
        used = places < length
        members = queue[(head + jnp.where(used, places, 0)) % n]
        stepped = step(*take((jobs, states), members), noise.child(iteration))
        targets = jnp.where(used, members, n)
        states = jax.tree.map(
            lambda old, new: old.at[targets].set(new, mode="drop"), states, stepped
        )
        queue, returned = enqueue(queue, head + length, members, used & active(stepped))
        served = jnp.minimum(length, width)
        return iteration + 1, states, queue, (head + served) % n, length - served + returned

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

    def differentiate(inputs: tuple, tangents: tuple) -> tuple[list[Array], list]:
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
