"""A law that can only be drawn from."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree


class Simulator(eqx.Module):
    """An initial or transition law that has a sampler and no density.

    `Bootstrap` serves such a model. Its likelihood has a gradient in whatever the draws depend on
    smoothly. A derivative that would have to pass through a count, a comparison or rounding raises
    a `TypeError`, and `fit` then uses iterated filtering.

    Args:
        draw: a function from a key to one state, which may be any pytree of arrays. Write it in
            JAX, and split the key so that each draw has its own. For counts, `smcjax.random` is far
            faster than `jax.random`.
        has_rsample: promise that the draws are continuous although `draw` holds a comparison, as
            `jnp.where(x > 0, x, 0.1 * x)` is.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> x = 5.0  # the previous state, as `transition` receives it
        >>> law = sj.Simulator(lambda key: x + jax.random.uniform(key))
        >>> print(5 <= law.sample(jax.random.key(0)) <= 6)
        True
    """

    draw: Callable[[PRNGKeyArray], PyTree]
    has_rsample: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.draw):
            raise TypeError(
                "Simulator takes a function of a key, as in Simulator(lambda key: next_state); "
                f"got {type(self.draw).__name__}."
            )

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.draw(key)
