"""Which entries of the state are near each other, and near each observation.

A model gives no coordinates. So distance is measured along the couplings of its transition: a
strong coupling is a short edge, and an entry's neighbours are the nearest by shortest path.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.model import Step
from smcjax.core.trees import detach, select, take
from smcjax.distributions.normal import SingularNormal, as_gaussian
from smcjax.ensemble.members import FlatModel, Measurement, Members, Vector
from smcjax.ensemble.sparsity import MODULI, SparseRows, sparse_rows
from smcjax.laws.draws import sample
from smcjax.runtime.numerics.linalg import matmul

Tables = tuple[Array, Array, Array]
# In standard deviations of the ensemble.
_STEP = 0.25
_N_EDGES = 12
# Lengths are whole numbers, so that a small change in a parameter leaves the tapers as they are.
_LONGEST_EDGE, _FAR = 12, 2**20
# The share of a variance that may come from outside a neighbourhood.
_MOST_REMOTE = 0.02


class Neighbourhoods(NamedTuple):
    """For each entry of the state, itself and then its nearest others.

    Attributes:
        taper: falls from 1 to 0 with distance.
        local: False if the transition couples most entries to too many others to tell.
    """

    entries: Int[Array, "d k"]
    taper: Float[Array, "d k"]
    local: Bool[Array, ""]

    @staticmethod
    def blank(d: int, k: int) -> "Neighbourhoods":
        shape = d, min(k, d)
        return Neighbourhoods(jnp.zeros(shape, jnp.int32), jnp.zeros(shape), jnp.array(False))


class Locations(NamedTuple):
    """Where in the state each observed series lies.

    Attributes:
        centre: the entry that it depends on most.
        columns: all that it depends on, with these `slopes`.
        local: whether that is nearly all within the centre's neighbourhood.
    """

    centre: Int[Array, " p"]
    columns: Int[Array, "p c"]
    slopes: Float[Array, "p c"]
    local: Bool[Array, " p"]


def find_neighbourhoods(flat: FlatModel, members: Members, step: Step, k: int) -> Neighbourhoods:
    """Those of k entries each, from the transition at two of the members."""
    members, own = detach(members), jnp.arange(len(members))[:, None]
    # No time passes before the first row.
    step = dataclasses.replace(step, dt=jnp.where(step.index == 0, 1, step.dt))
    steps = _steps(members)

    def probe(inputs: tuple[Vector, Array]) -> SparseRows:
        x, modulus = inputs
        noise = as_gaussian(flat.transition(x, step))

        def moved(z: Vector) -> Vector:
            state = ravel_pytree(sample(flat.transition(z, step), jax.random.key(0)))[0]
            if not isinstance(noise, SingularNormal):
                return state
            # Correlated noise couples entries too.
            pull = (z - x) * (_STEP / steps) ** 2
            return state + matmul(noise.factor, matmul(pull, noise.factor))

        return sparse_rows(moved, x, steps, modulus)

    found = detach(jax.lax.map(probe, (members[:, :2].T, jnp.array(MODULI))))
    squares = found.responses**2
    total = squares.sum(axis=2) + found.unexplained.sum(axis=2)
    coupled = jnp.where(found.columns == own[None], 0, squares).sum(axis=2)
    dense = found.unexplained.sum(axis=2) > jnp.maximum(coupled, _MOST_REMOTE**2 * total)
    shares = squares / jnp.where(total > 0, total, 1)[..., None]
    lengths = jnp.round(1 - jnp.log(jnp.nan_to_num(shares)) / 2)
    lengths = jnp.where((lengths > _LONGEST_EDGE) | (found.columns == own[None]), _FAR, lengths)
    edges = _edges(found.columns, lengths.astype(jnp.int32))
    index, distance = _nearest(*edges, min(k, len(members)) + 1)
    # The taper ends at the next entry. If there are too few, it ends where that one would be.
    reached = distance < _FAR
    reach = jnp.where(reached, distance, 1).max(axis=1) * (k + 1) / reached.sum(axis=1)
    taper = jnp.where(reached, gaspari_cohn(distance / reach[:, None]), 0)[:, :-1]
    return Neighbourhoods(index[:, :-1], taper.astype(float), dense.all(axis=0).mean() < 0.5)


def locate(seen: Measurement, members: Members, near: Neighbourhoods) -> Locations:
    """Each series' place at this row, since an observation may move with the inputs."""
    steps = _steps(members)
    both = jax.lax.map(
        lambda modulus: sparse_rows(seen.mean_at, members.mean(axis=1), steps, modulus),
        jnp.array(MODULI),
    )
    second = both.unexplained[1].sum(axis=1) < both.unexplained[0].sum(axis=1)
    rows = select(second[:, None], take(both, 1), take(both, 0))
    squares = rows.responses**2
    centre = jnp.take_along_axis(rows.columns, squares.argmax(axis=1)[:, None], axis=1)[:, 0]
    reached = jnp.where(near.taper[centre] > 0, near.entries[centre], -1)
    inside = (rows.columns[:, :, None] == reached[:, None]).any(axis=2)
    total = squares.sum(axis=1) + rows.unexplained.sum(axis=1)
    local = jnp.where(inside, squares, 0).sum(axis=1) >= (1 - _MOST_REMOTE) * total
    return Locations(centre, rows.columns, rows.responses / steps[rows.columns], local & near.local)


def gaspari_cohn(share: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The taper of Gaspari and Cohn (1999) at this share of its support, beyond which it is 0."""
    z = 2 * share
    inner = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    outer = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * jnp.maximum(z, 1))
    return jnp.where(z < 1, inner, jnp.where(z < 2, outer, 0))


def _steps(members: Members) -> Vector:
    """An entry without spread takes a step that rounding will not swallow."""
    variance, size = members.var(axis=1), detach(jnp.abs(members.mean(axis=1)))
    least = 1024 * jnp.finfo(members.dtype).eps * jnp.where((size > 0) | (variance > 0), size, 1)
    return jnp.sqrt(_STEP**2 * variance + least**2)


def _edges(
    columns: Int[Array, "2 d c"], lengths: Int[Array, "2 d c"]
) -> tuple[Int[Array, "d e"], Int[Array, "d e"]]:
    """The ends and lengths of each entry's shortest edges, whichever way the coupling runs."""
    _, d, n_colours = columns.shape
    rows = jnp.broadcast_to(jnp.arange(d, dtype=jnp.int32)[None, :, None], columns.shape)
    lengths = jnp.minimum(lengths, _LONGEST_EDGE + 1)
    # One integer holds a length and an end, so that the least of them is the shortest edge.
    slots = columns, jnp.arange(2)[:, None, None], rows % jnp.array(MODULI)[:, None, None]
    none = (_LONGEST_EDGE + 1) * d
    reverse = jnp.full((d, 2, n_colours), none, jnp.int32).at[slots].min(lengths * d + rows)
    edges = jnp.hstack([*(lengths * d + columns), reverse.reshape(d, -1)])

    def shortest(edges: Array, _: None) -> tuple[Array, Array]:
        best = edges.min(axis=1)
        return jnp.where(edges % d == (best % d)[:, None], none, edges), best

    best = jax.lax.scan(shortest, edges, length=_N_EDGES)[1].T
    return best % d, jnp.where(best < none, best // d, _FAR)


def _nearest(
    ends: Int[Array, "d e"], lengths: Int[Array, "d e"], k: int
) -> tuple[Int[Array, "d k"], Int[Array, "d k"]]:
    """The first k entries that Dijkstra's algorithm reaches from each, and their distances."""

    def from_entry(source: Array) -> tuple[Array, Array]:
        def settle(tables: Tables, turn: Array) -> tuple[Tables, Array]:
            # Each settled entry adds a row of candidates: the far ends of its edges.
            settled, candidates, distances = tables
            distance = jnp.where(turn == 0, 0, distances.min())
            entry = jnp.where(distances == distance, candidates, -1).max()
            entry = jnp.where((turn == 0) | (distance >= _FAR), source, entry)
            known = (ends[entry][:, None] == settled[None]).any(axis=1)
            onward = jnp.where(known, _FAR, jnp.minimum(distance + lengths[entry], _FAR))
            distances = jnp.where(candidates == entry, _FAR, distances).at[turn].set(onward)
            tables = settled.at[turn].set(entry), candidates.at[turn].set(ends[entry]), distances
            return tables, distance

        shape = k, ends.shape[1]
        blank = jnp.full(k, source), jnp.full(shape, source), jnp.full(shape, _FAR, jnp.int32)
        (settled, _, _), distances = jax.lax.scan(settle, blank, jnp.arange(k))
        return settled, distances

    return jax.lax.map(from_entry, jnp.arange(len(ends), dtype=jnp.int32), batch_size=16)
