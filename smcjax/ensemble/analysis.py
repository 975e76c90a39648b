"""The update of an ensemble by one row, a series at a time (Whitaker and Hamill, 2002).

The loops hold each variable as one row: its n anomalies, and then its mean.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.distributions.normal import LOG_2PI
from smcjax.ensemble.localisation import Locations, Neighbourhoods, locate
from smcjax.ensemble.members import Measurement, Members
from smcjax.runtime.numerics.linalg import matmul

Rows = Float[Array, "rows columns"]


class Innovations(NamedTuple):
    """For each series, given the earlier ones of its row. All are 0 where it is missing.

    Attributes:
        squares: the squared error of the prediction, over its variance.
        signal: the share of that variance which is the state's.
    """

    log_density: Float[Array, "*p"]
    squares: Float[Array, "*p"]
    signal: Float[Array, "*p"]


class Analysis(NamedTuple):
    """The updated members, and for each entry two tapered sums over the series that reached it.

    Attributes:
        signal: of their `signal`, which gives the degrees of freedom for signal.
        excess: of the derivative of their log density in the log of the ensemble's spread.
    """

    members: Members
    signal: Float[Array, " d"]
    excess: Float[Array, " d"]
    innovations: Innovations


def analyse(members: Members, seen: Measurement, near: Neighbourhoods | None) -> Analysis:
    """Condition the members on a row. A series that has no one location updates every entry."""
    prior = _split(members), _split(seen.predicted)
    if near is None:
        states, _, found = _update_globally(*prior, seen, seen.observed)
        sums = _everywhere(found, len(members))
        return Analysis(_joined(states), sums[0], sums[1], found)
    where = locate(seen, members, near)
    remote = seen.observed & ~where.local
    states, predicted, first = jax.lax.cond(
        eqxi.unvmap_any(remote.any()),
        lambda: _update_globally(*prior, seen, remote),
        lambda: (*prior, Innovations(*jnp.zeros((3, len(remote))))),
    )
    states, found = _update_locally(states, predicted, seen, near, where)
    tapered = near.taper[where.centre][None] * _terms(found)[:, :, None]
    sums = _everywhere(first, len(members)).at[:, near.entries[where.centre]].add(tapered)
    return Analysis(_joined(states), sums[0], sums[1], jax.tree.map(jnp.add, first, found))


def _terms(found: Innovations) -> Float[Array, "2 p"]:
    return jnp.stack([found.signal, found.signal * (found.squares - 1)])


def _everywhere(found: Innovations, d: int) -> Float[Array, "2 d"]:
    return jnp.broadcast_to(_terms(found).sum(axis=1, keepdims=True), (2, d))


def _split(members: Float[Array, "rows n"]) -> Rows:
    mean = members.mean(axis=1, keepdims=True)
    return jnp.hstack([members - mean, mean])


def _joined(rows: Rows) -> Float[Array, "rows n"]:
    return rows[:, :-1] + rows[:, -1:]


def _assimilate(
    rows: Rows,
    predicted: Float[Array, " columns"],
    y: Array,
    sd: Array,
    used: Bool[Array, ""],
) -> tuple[Rows, Innovations]:
    """The change in the rows by one scalar observation."""
    anomalies, n = predicted.at[-1].set(0), len(predicted) - 1
    spread, error = matmul(anomalies, anomalies) / (n - 1), y - predicted[-1]
    certain = spread + sd**2 == 0
    impossible = used & certain & (error != 0)
    used &= ~certain
    variance = jnp.where(used, spread + sd**2, 1)
    gain = jnp.where(used, matmul(rows, anomalies) / ((n - 1) * variance), 0)
    change = (-anomalies / (1 + sd / jnp.sqrt(variance))).at[-1].set(error)
    square = error**2 / variance
    terms = -(square + jnp.log(variance) + LOG_2PI) / 2, square, spread / variance
    log_density, *rest = (jnp.where(used, term, 0) for term in terms)
    return jnp.outer(gain, change), Innovations(jnp.where(impossible, -jnp.inf, log_density), *rest)


def _update_globally(
    states: Rows, predicted: Rows, seen: Measurement, used: Bool[Array, " p"]
) -> tuple[Rows, Rows, Innovations]:
    """The update is linear in each row, so it runs on the rows or on a basis, if that is fewer."""
    both = jnp.vstack([states, predicted])
    direct = len(both) <= both.shape[1]

    def step(rows: Rows, inputs: tuple[Array, ...]) -> tuple[Rows, Innovations]:
        place, *observation = inputs
        own = rows[place] if direct else matmul(both[place], rows)
        change, found = _assimilate(rows, own, *observation)
        return rows + change, found

    inputs = len(states) + jnp.arange(len(predicted)), seen.y, seen.sd, used
    rows, found = jax.lax.scan(step, both if direct else jnp.eye(both.shape[1]), inputs)
    rows = rows if direct else matmul(both, rows)
    return rows[: len(states)], rows[len(states) :], found


def _update_locally(
    states: Rows, predicted: Rows, seen: Measurement, near: Neighbourhoods, where: Locations
) -> tuple[Rows, Innovations]:
    """Each series changes its neighbourhood. Later series follow by their slopes."""

    def step(rows: Rows, inputs: tuple[Rows, Locations, Array, Array, Array]) -> tuple:
        own, place, *observation = inputs
        own += matmul(place.slopes, rows[place.columns] - states[place.columns])
        index, taper = near.entries[place.centre], near.taper[place.centre]
        change, found = _assimilate(rows[index], own, *observation)
        return rows.at[index].add(taper[:, None] * change), found

    inputs = predicted, where, seen.y, seen.sd, seen.observed & where.local
    return jax.lax.scan(step, states, inputs)
