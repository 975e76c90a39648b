"""A law whose leaves are in the same order in every process.

NumPyro orders them by the hashes of their names. A program that takes such a law would then differ
from one process to the next, and miss the cache on disk.
"""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpyro.distributions as dist
from jaxtyping import PyTree


class Ordered(eqx.Module):
    """Holds a law with its leaves sorted by name. `law` builds it again."""

    leaves: list[object]
    places: tuple[int, ...] = eqx.field(static=True)
    layout: jax.tree_util.PyTreeDef = eqx.field(static=True)

    def __init__(self, law: PyTree) -> None:
        leaves, self.layout = jax.tree.flatten(law)
        routes = list(_routes(law, ""))
        # A law that flattens itself in its own way keeps that order.
        order = sorted(
            range(len(leaves)), key=lambda k: routes[k] if len(routes) == len(leaves) else ""
        )
        self.leaves = [leaves[place] for place in order]
        self.places = tuple(map(order.index, range(len(leaves))))

    @property
    def law(self) -> PyTree:
        return jax.tree.unflatten(self.layout, [self.leaves[place] for place in self.places])


def _routes(node: PyTree, route: str) -> Iterator[str]:
    if jax.tree_util.all_leaves([node]):
        yield route
        return
    if isinstance(node, dist.Distribution):
        children = [(name, vars(node).get(name)) for name in node.gather_pytree_data_fields()]
    else:
        children = list(enumerate(jax.tree.leaves(node, is_leaf=lambda inner: inner is not node)))
    for name, child in children:
        yield from _routes(child, f"{route}/{name}")
