"""The fixed-lag smoother of a stream."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from smcjax.core.method import FilterRequest, Key, ModelRefused, Wrapper
from smcjax.core.model import Model
from smcjax.core.results import FilterResult, Lagged
from smcjax.core.trees import take
from smcjax.data.options import check_count
from smcjax.laws.rows import Data
from smcjax.particle.loop import Population, Selection
from smcjax.particle.method import ParticleMethod, check_history, filter_recorder, filter_result
from smcjax.particle.smoothers import History, seen_from


class FixedLag(Wrapper):
    """`start` puts this around a particle method. It also carries the last `lag` populations."""

    method: ParticleMethod
    lag: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_count("lag", self.lag)
        if not self.method._takes_lag:
            raise ModelRefused(
                f"A `lag` follows the ancestors of particles, and {type(self.method).__name__} "
                "does not keep them."
            )

    def filter_piece(
        self,
        model: Model,
        data: Data,
        key: Key,
        request: FilterRequest,
        carry: tuple[Population, History] | None,
    ) -> tuple[FilterResult, tuple[Population, History]]:
        check_history(model, data, self.method.n_particles)
        population, earlier = (None, None) if carry is None else carry

        def record(
            population: Population, selection: Selection
        ) -> tuple[dict[str, PyTree], History]:
            summary = filter_recorder(request)(population, selection)
            return summary, History.record(population, selection)

        run = self.method.run_piece(model, data, key, record, population)
        summaries, history = run.records
        if earlier is None:
            earlier = take(history, jnp.zeros(self.lag, int))
        history = jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, history)
        steps = jnp.arange(len(data))
        fields = seen_from(
            history, steps, steps + self.lag, self.lag, FilterRequest(request.levels)
        )

        def blank_early(index: Int[Array, ""], row: PyTree) -> PyTree:
            return jax.tree.map(
                lambda leaf: jnp.where(index < self.lag, jnp.nan, leaf.astype(float)), row
            )

        lagged = Lagged(**jax.vmap(blank_early)(data.step.index, fields))
        result = filter_result(run._replace(records=summaries), request)
        carry = run.population, take(history, slice(-self.lag, None))
        return dataclasses.replace(result, lagged=lagged), carry
