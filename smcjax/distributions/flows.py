"""Flows between compartments: one sub-step's moves, and their probability."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from smcjax.runtime.random import count_draws, gamma_draws
from smcjax.runtime.random.noise import Noise

Counts = dict[str, Int[Array, "..."]]
Rates = list[Float[Array, "..."]]


class Flow(eqx.Module):
    """A way for individuals to move between compartments.

    The method `flows` of a `Compartments` model returns a list of these.

    Args:
        source: the compartment that they leave; None for births or arrivals.
        target: the compartment that they enter; None for deaths.
        rate: the rate for each individual in `source`, per unit of time. Without a source, it is
            the mean number of arrivals per unit of time. Flows from one source compete.
        count: a name under which the state holds how many have moved since the previous row. Flows
            with the same name add up.
        noise: the intensity σ of gamma noise. Over a time dt the rate is multiplied by a factor
            with mean 1 and variance σ² / dt.

    Example:
        >>> import smcjax as sj
        >>> beta, population, x = 0.5, 1000, {"S": 990.0, "I": 10.0}
        >>> flow = sj.Flow("S", "I", beta * x["I"] / population, count="infections")
        >>> flow.rate
        0.005
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: ArrayLike
    _: dataclasses.KW_ONLY
    count: str | None = eqx.field(static=True, default=None)
    noise: ArrayLike | None = None

    def __check_init__(self) -> None:
        ends = (self.source, self.target)
        if ends == (None, None) or not all(isinstance(n, str | None) for n in (*ends, self.count)):
            raise TypeError(f'A Flow goes between names, as in Flow("S", "I", rate); got {ends}.')


def _by_source(flows: Sequence[Flow]) -> dict[str | None, list[int]]:
    sources = dict.fromkeys(flow.source for flow in flows)
    return {name: [k for k, flow in enumerate(flows) if flow.source == name] for name in sources}


def draw_moves(
    flows: Sequence[Flow], counts: Counts, rates: Rates, dt: Array, noise_of: Callable[[int], Noise]
) -> list[Array]:
    """How many individuals take each flow in one sub-step. Flows from one source compete."""
    moved: dict[int, Array] = {}
    for source, places in _by_source(flows).items():
        if source is None:
            moved |= {k: count_draws.poisson(noise_of(k), rates[k] * dt) for k in places}
            continue
        exits = jnp.stack([rates[k] for k in places], axis=-1)
        leaving = count_draws.euler_multinomial(noise_of(places[0]), counts[source], exits, dt)
        moved |= {k: leaving[..., column] for column, k in enumerate(places)}
    return [moved[k] for k in range(len(flows))]


def log_probability(
    flows: Sequence[Flow], counts: Counts, moved: list[Array], rates: Rates, dt: Array
) -> Float[Array, ""]:
    """Of one sub-step's moves, without the terms that do not depend on the rates."""

    def times_log(count: Array, value: Array) -> Array:
        return (count * jnp.log(jnp.where(count > 0, value, 1))).sum()

    total = jnp.zeros(())
    for source, places in _by_source(flows).items():
        if source is None:
            total += sum(times_log(moved[k], rates[k] * dt) - (rates[k] * dt).sum() for k in places)
            continue
        # Where the outcome is certain, small changes of the rates do not matter.
        uncertain = (counts[source] > 0) & jnp.isfinite(sum(rates[k] for k in places))
        exits = [jnp.where(uncertain, rates[k], 1) for k in places]
        gone = [jnp.where(uncertain, moved[k], 0) for k in places]
        rate, leaving = sum(exits[1:], exits[0]), sum(gone[1:], gone[0])
        total += times_log(leaving, -jnp.expm1(-rate * dt))
        total -= (jnp.where(uncertain, counts[source] - leaving, 0) * rate * dt).sum()
        if len(places) > 1:
            total += sum(map(times_log, gone, exits)) - times_log(leaving, rate)
    return total


def perturbed(rate: Array, intensity: Array, dt: Array, noise: Noise) -> Array:
    """The rate times gamma noise of mean 1 and variance intensity² / dt."""
    # Below this the factor is 1 to rounding, and its shape would overflow.
    quiet = intensity**2 < dt * jnp.finfo(rate.dtype).eps ** 2
    shape = dt / jnp.where(quiet, 1, intensity**2)
    factor = jnp.where(quiet, 1, gamma_draws.gamma(noise, shape) / shape)
    return jnp.where(rate == jnp.inf, rate, jnp.where(rate == jnp.inf, 0, rate) * factor)


def are_valid(flows: Sequence[Flow], counts: Counts, rates: Rates) -> Bool[Array, ""]:
    """The rate out of an empty compartment may be anything, such as 0/0."""
    valid = jnp.array(True)
    for flow, rate in zip(flows, rates, strict=True):
        if flow.source is None:
            valid &= ((rate >= 0) & (rate < jnp.inf)).all()
        else:
            valid &= (((rate >= 0) & (counts[flow.source] > 0)) | (counts[flow.source] == 0)).all()
    return valid


def flow_shape(flow: Flow, counts: Counts) -> tuple[int, ...]:
    """The shape of the flow's source, or of its target if it has no source."""
    return counts[flow.target if flow.source is None else flow.source].shape  # type: ignore[index]


def check_flows(flows: object, counts: Counts) -> None:
    """Raise unless the flows join known compartments whose shapes agree with their rates."""
    if not (isinstance(flows, Sequence) and flows and all(isinstance(f, Flow) for f in flows)):
        raise TypeError(f"`flows` must return a list of smcjax.Flow, got {flows!r}.")
    for flow in flows:
        ends = [name for name in (flow.source, flow.target) if name is not None]
        if unknown := [name for name in ends if name not in counts]:
            raise ValueError(f"A Flow names {unknown[0]!r}, but `start` gives only {list(counts)}.")
        if flow.count in counts:
            raise ValueError(
                f"{flow.count!r} is a compartment. Give the Flow's `count` a new name."
            )
        shapes = [counts[name].shape for name in ends]
        if shapes[0] != shapes[-1] or jnp.shape(flow.rate) not in ((), shapes[0]):
            raise ValueError(
                f"The Flow from {flow.source!r} to {flow.target!r} has a rate of shape "
                f"{jnp.shape(flow.rate)} and compartments of shapes {shapes}. Make them agree."
            )
