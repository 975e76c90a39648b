"""Filters that draw each step's points afresh from a density.

The points have no ancestors and are never resampled, so the particle loop has nothing to do for
them: a step maps what is remembered of the last filtering density to the next.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from smcjax.analysis.structure import structure
from smcjax.core.method import FilterRequest, Key, Method
from smcjax.core.model import Model
from smcjax.core.results import FilterResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import take
from smcjax.data.options import check_count
from smcjax.laws.rows import Data
from smcjax.particle.collapse import check_weights
from smcjax.particle.method import check_history
from smcjax.particle.resampling import categorical
from smcjax.runtime.numerics.weighted import effective_sample_size, normalise, rescale, summarise
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_laws


class StepResult(NamedTuple):
    """One step's term of the log-likelihood, status code, and fields of the result."""

    increment: Float[Array, ""]
    code: Int[Array, ""]
    fields: dict[str, PyTree]


Advance = Callable[[PyTree, Data, Noise], tuple[PyTree, StepResult]]


class Weights(NamedTuple):
    """Importance weights: normalised, the log of their former mean, and their effective number.

    Attributes:
        log_weights: normalised too. A weight that rounds to 0 now may be the largest after a jump.
    """

    normalised: Float[Array, " n"]
    log_mean: Float[Array, ""]
    ess: Float[Array, ""]
    log_weights: Float[Array, " n"]

    @staticmethod
    def of(log_weights: Float[Array, " n"]) -> "Weights":
        normalised, log_total = normalise(log_weights)
        log_n = jnp.log(float(len(normalised)))
        relative = rescale(log_weights, log_total) - jnp.where(log_total == -jnp.inf, log_n, 0)
        relative = jnp.where(relative == -jnp.inf, -jnp.inf, relative)
        log_total = jnp.where(jnp.isnan(log_weights).any(), jnp.nan, log_total)
        ess = jnp.where(log_total == -jnp.inf, 0, effective_sample_size(normalised))
        return Weights(normalised, log_total - log_n, ess, relative)

    def fields(self, points: PyTree, request: FilterRequest, details: dict) -> dict[str, PyTree]:
        # By weight, since a draw without weight may be a state that cannot occur.
        few = categorical(jax.lax.stop_gradient(self.normalised), jnp.array([0.02, 0.3, 0.7, 0.98]))
        own = {"ess": self.ess, "visits": Visits.among(take(points, few), self.normalised[few])}
        if request.particles:
            own["log_weights"] = self.log_weights
        return summarise(self.normalised, points, request) | own | {"details": details}

    def increment(self, row: Data) -> Float[Array, ""]:
        """A missing row adds exactly 0. Its mean weight, an estimate of 1, stays in the weights."""
        return jnp.where(row.observed.any() | ~jnp.isfinite(self.log_mean), self.log_mean, 0)

    def carried(self, row: Data) -> Float[Array, " n"]:
        """The log weights for the next step. Their sum is what `increment` left out."""
        rest = jnp.where(jnp.isfinite(self.log_mean), self.log_mean - self.increment(row), 0)
        return self.log_weights + rest


class SequentialMethod(Method):
    """A method given by one step, which serves the first row too."""

    n_particles: int = eqx.field(static=True, default=1024)

    def __check_init__(self) -> None:
        check_count("n_particles", self.n_particles, minimum=2)

    @abc.abstractmethod
    def recursion(self, model: Model, data: Data, request: FilterRequest) -> tuple[PyTree, Advance]:
        """A placeholder for the memory before the first row, and the step."""

    def continuous_form(self) -> Method | None:
        return self

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        return self.filter_piece(model, data, key, request, None)[0]

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: PyTree
    ) -> tuple[FilterResult, PyTree]:
        if request.particles:
            check_history(model, data, self.n_particles)
        blank, advance = self.recursion(model, data, request)
        noises = jax.vmap(Noise.from_key(key).child)(data.step.index)
        carry, steps = jax.lax.scan(
            jax.checkpoint(lambda memory, inputs: advance(memory, *inputs), prevent_cse=False),
            blank if carry is None else carry,
            (data, noises),
        )
        status = Status.of_increments(steps.increment)
        for code in (Code.NOT_A_NUMBER, Code.SEVERAL_MODES, Code.NOT_CONVERGED, Code.BIASED):
            status = status.merge(Status.first(steps.code == code, code))
        status = status.merge(check_weights(steps.fields["ess"], self.n_particles))
        # Each step's density is built on a Gaussian approximation, which may miss other modes.
        status = status.doubting(~status.in_doubt & (not structure(model, data).linear_gaussian))
        status = status.renumbered(lambda row: row + data.step.index[0])
        status = status.after_audit(check_laws(model, data, steps.fields.pop("visits")))
        log_likelihood = status.settle(steps.increment.sum())
        return FilterResult(log_likelihood, status, levels=request.levels, **steps.fields), carry
