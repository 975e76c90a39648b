"""Small operations on pytrees of arrays, and on their derivatives."""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

# An array of NumPy or of JAX. Code for both is checked statically against the stricter one.
if TYPE_CHECKING:
    Numeric = Array
else:
    Numeric = ArrayLike

Tree = TypeVar("Tree")


def take(tree: Tree, index: object) -> Tree:
    """Index every leaf along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def prepend(first: Tree, rest: Tree) -> Tree:
    """Put one entry before the others, along the leading axis of each leaf."""
    return jax.tree.map(lambda a, b: jnp.concatenate([jnp.asarray(a)[None], b]), first, rest)


def append(rest: Tree, last: Tree) -> Tree:
    """Put one entry after the others, along the leading axis of each leaf."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, jnp.asarray(b)[None]]), rest, last)


def namespace(tree: PyTree) -> ModuleType:
    """NumPy, unless the tree holds a JAX array. JAX compiles each eager operation."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def select(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """Apply `where` to each pair of leaves of two pytrees."""
    xp = namespace((chosen, otherwise)) if isinstance(condition, np.bool_) else jnp
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def zero_unless(condition: ArrayLike, tree: Tree) -> Tree:
    """The tree where the condition holds, and zeros elsewhere."""
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, 0), tree)


def zeros_like_result(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Zeros in the form of `function(*arguments)`, which is only traced."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def map_floats(function: Callable[[Array], ArrayLike], tree: Tree) -> Tree:
    """Apply a function to the floating-point arrays, and keep the other leaves."""
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    """Whether no floating-point array of the tree holds NaN or an infinity."""
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    # Each reduction is a kernel to compile, so leaves of one size share theirs.
    by_size: dict[int, Array] = {}
    for leaf in leaves:
        by_size[leaf.size] = jnp.isfinite(leaf).ravel() & by_size.get(leaf.size, True)
    return jnp.array([finite.all() for finite in by_size.values()], dtype=bool).all()


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def detach(tree: Tree) -> Tree:
    """The same values, through which no derivative passes."""
    return map_floats(jax.lax.stop_gradient, tree)


def detach_unless(condition: ArrayLike, tree: Tree) -> Tree:
    """Let derivatives through only where `condition` holds. Stops NaN cotangents too."""
    return map_floats(lambda leaf: jnp.where(condition, leaf, jax.lax.stop_gradient(leaf)), tree)


@jax.custom_jvp
def derivative_of(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivative of `value`.

    Unlike `value - stop_gradient(value)` it is safe at infinity, and the compiler drops the
    computation of `value` when no derivative is taken.
    """
    # Under `vmap` this is batched like `value`, as its tangent is; a plain zero would not be.
    return jnp.where(False, value, 0)


derivative_of.defjvp(lambda primals, tangents: (derivative_of(*primals), tangents[0]))


def with_derivative_of(values: Tree, moving: Tree) -> Tree:
    """Constant `values`, with the derivatives of `moving`, which is computed for those alone."""
    return jax.tree.map(lambda value, own: value + derivative_of(own), values, moving)


def differentiated_as(values: Tree, function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """The same for `function(*arguments)`, which is not even traced until a derivative is taken.

    It must not close over arrays.
    """

    @eqx.filter_custom_jvp
    def constant(values: Tree, arguments: tuple[PyTree, ...]) -> Tree:
        return values

    @constant.def_jvp
    def derivative(
        primals: tuple[Tree, PyTree], tangents: tuple[PyTree, PyTree]
    ) -> tuple[Tree, Tree]:
        if not jax.tree.leaves(tangents[1]):
            return constant(*primals), jax.tree.map(jnp.zeros_like, primals[0])
        return constant(*primals), eqx.filter_jvp(function, primals[1], tangents[1])[1]

    return constant(detach(values), arguments)


def batch_axis_first(tree: Tree) -> Tree:
    """The same values, laid out so that `vmap` puts its axis first.

    JAX takes a custom derivative's results to be batched along the axes of the function's own.
    """
    return jax.tree.map(lambda leaf: leaf.reshape(1, 1, leaf.size, 1).reshape(leaf.shape), tree)


def without_derivative(tree: Tree, reason: str) -> Tree:
    """The same values, but differentiating them raises a TypeError that gives `reason`."""

    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise TypeError(reason)

    barrier = jax.custom_jvp(lambda leaf: leaf)
    barrier.defjvp(refuse)
    return map_floats(barrier, tree)
