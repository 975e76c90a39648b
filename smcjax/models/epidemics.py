"""Epidemics in a closed population, seen through negative binomial counts."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Step
from smcjax.core.parameters import parameter
from smcjax.data.options import check_choice, check_count
from smcjax.distributions.compartments import Compartments
from smcjax.distributions.flows import Flow

Scalar = Float[Array, ""]


class _Epidemic(Compartments):
    transmission: Scalar = parameter(constraints.positive)
    recovery: Scalar = parameter(constraints.positive)
    reporting: Scalar = parameter(constraints.unit_interval)
    concentration: Scalar = parameter(constraints.positive)
    _: dataclasses.KW_ONLY
    population: int = eqx.field(static=True, converter=round)
    infected: int = eqx.field(static=True, default=1, converter=round)
    susceptible: Scalar | None = parameter(constraints.unit_interval, default=None)
    noise: Scalar | None = parameter(constraints.nonnegative, default=None)
    observed: str = eqx.field(static=True, default="infections")
    substep: float = eqx.field(static=True, default=0.1)
    lead_time: float = eqx.field(static=True, default=1.0)

    def __check_init__(self) -> None:
        check_count("infected", self.infected, minimum=0)
        check_count("population", self.population, minimum=max(self.infected, 1))
        check_choice("observed", self.observed, ("infections", "recoveries", "I"))

    @property
    def reproduction_number(self) -> Scalar:
        """R₀, in the limit of short sub-steps."""
        return self.transmission / self.recovery

    def start(self, step: Step) -> dict[str, Array | int]:
        others = self.population - self.infected
        healthy: Array | int = others
        if self.susceptible is not None:
            healthy = jnp.minimum(jnp.round(self.population * self.susceptible).astype(int), others)
        return {"S": healthy, "I": self.infected, "R": others - healthy}

    def observation(self, x: Mapping[str, Array], step: Step) -> Law:
        return dist.NegativeBinomial2(self.reporting * x[self.observed], self.concentration)

    def _contagion(self, x: Mapping[str, Array], target: str, count: str | None) -> Flow:
        force = self.transmission / self.population * x["I"]
        return Flow("S", target, force, count=count, noise=self.noise)

    def _recoveries(self) -> Flow:
        return Flow("I", "R", self.recovery, count="recoveries")


class SIR(_Epidemic):
    """An epidemic among susceptible, infectious and recovered people, in a closed population.

    It is a `Compartments` model with these rates for each person, and negative binomial data::

        S → I  at the rate β I / population
        I → R  at the rate γ
        y has the mean m = reporting × the observed count, and the variance m + m² / concentration

    The state holds "S", "I" and "R", and the "infections" and "recoveries" since the previous row.

    Args:
        transmission: β. Each susceptible person is infected at the rate β I / population.
        recovery: γ, the rate at which each infectious person recovers.
        reporting: the share of the `observed` count that is reported on average.
        concentration: the negative binomial's concentration. A larger one means less noise.
        population: the number of people.
        infected: how many people are infectious at the start.
        susceptible: the share of the population that is susceptible at the start, to estimate; by
            default everyone else. It is rounded to a count, so it has no derivative.
        noise: the intensity of gamma noise on the transmission, as for `Flow`; by default none.
        observed: the count that the data report, which is "infections", "recoveries" or "I".
        substep: the length of the longest sub-step, in the unit of `times`, or in rows without
            them.
        lead_time: how long before the first row the epidemic starts. The first row counts the
            events of this time, so for weekly dates make it 7.
    """

    def flows(self, x: Mapping[str, Array], step: Step) -> list[Flow]:
        return [self._contagion(x, "I", "infections"), self._recoveries()]


class SEIR(_Epidemic):
    """An epidemic like `SIR`, in which people are exposed before they become infectious.

    It is a `Compartments` model with these rates for each person, and negative binomial data::

        S → E  at the rate β I / population
        E → I  at the rate incubation
        I → R  at the rate γ
        y has the mean m = reporting × the observed count, and the variance m + m² / concentration

    The state holds "S", "E", "I" and "R", and the "infections" and "recoveries" since the previous
    row. The "infections" count those who become infectious. Nobody is exposed at the start.

    Args:
        transmission: β. Each susceptible person is infected at the rate β I / population.
        recovery: γ, the rate at which each infectious person recovers.
        reporting: the share of the `observed` count that is reported on average.
        concentration: the negative binomial's concentration. A larger one means less noise.
        population: the number of people.
        infected: how many people are infectious at the start.
        susceptible: the share of the population that is susceptible at the start, to estimate; by
            default everyone else. It is rounded to a count, so it has no derivative.
        noise: the intensity of gamma noise on the transmission, as for `Flow`; by default none.
        observed: the count that the data report, which is "infections", "recoveries" or "I".
        substep: the length of the longest sub-step, in the unit of `times`, or in rows without
            them.
        lead_time: how long before the first row the epidemic starts. The first row counts the
            events of this time, so for weekly dates make it 7.
        incubation: the rate at which each exposed person becomes infectious.
    """

    incubation: Scalar = parameter(constraints.positive, kw_only=True)

    def start(self, step: Step) -> dict[str, Array | int]:
        return super().start(step) | {"E": 0}

    def flows(self, x: Mapping[str, Array], step: Step) -> list[Flow]:
        onsets = Flow("E", "I", self.incubation, count="infections")
        return [self._contagion(x, "E", None), onsets, self._recoveries()]
