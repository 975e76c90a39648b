"""The variance of a particle likelihood, from one run (Lee and Whiteley, 2018).

Each particle descends from one of the first population, its founder. Let D be the chance that two
particles drawn by their final weights have different founders. After r multinomial resamplings,

    V = 1 - (N / (N - 1))^(r + 1) D

makes Ẑ² V an unbiased estimate of the variance of Ẑ. Each factor N / (N - 1) undoes the loss of
diversity that one resampling causes by chance alone. The other schemes lose less, and there the
factor is the loss that was seen: D before that resampling over D after it. That form has no proof.
"""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smcjax.core.method import FilterRequest, Method
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult
from smcjax.core.status import StatusWarning
from smcjax.core.trees import detach, is_traced, take
from smcjax.laws.rows import Data
from smcjax.particle.bootstrap import Bootstrap
from smcjax.particle.loop import Loop, Selection
from smcjax.particle.memory import check_history
from smcjax.particle.method import ParticleMethod
from smcjax.runtime.weighted import effective_sample_size, normalise
from smcjax.verbs.checks import read_call, report
from smcjax.verbs.filtering import compute
from smcjax.verbs.review import reviewed

_FEW_FOUNDERS = 5


class VarianceEstimate(Estimate):
    """A log-likelihood with an estimate of its own Monte Carlo variance.

    Attributes:
        variance: of the log-likelihood, -log(1 - V). It is infinite if one founder is left, and
            can fall just below zero by chance.
        relative_variance: V, of the likelihood divided by its square.
        n_founders: the effective number of first particles with descendants. With few, the
            estimate is rough.
    """

    variance: Float[Array, ""]
    n_founders: Float[Array, ""]

    @property
    def relative_variance(self) -> Float[Array, ""]:
        return -jnp.expm1(-self.variance)


def likelihood_variance(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    times: Any = None,
) -> VarianceEstimate:
    """The log-likelihood of `log_likelihood` for this key, and its variance from the same run.

    The default method is `Bootstrap`. The ancestors and weights of every step are stored.
    """
    model, series = read_call(model, y, method, inputs, times)
    traced = _WithGenealogy(Bootstrap() if method is None else method)
    found = compute("filter", model, series, traced, key, FilterRequest())
    found = reviewed(found, model, series, traced.method, "filter")
    report(found.status, model, series)
    # A panel has a value for each group.
    variance, n_founders = found.details["variance"].sum(), found.details["n_founders"].min()
    if not is_traced(n_founders) and n_founders < _FEW_FOUNDERS and not found.status.failed:
        warnings.warn(
            f"The particles descend from about {n_founders:.1f} of the first ones, too few to "
            "estimate a variance. Use more particles, or smcjax.replicate.",
            StatusWarning,
            stacklevel=2,
        )
    variance = jnp.where(found.status.failed, jnp.nan, variance)
    return VarianceEstimate(found.log_likelihood, found.status, variance, n_founders)


class _WithGenealogy(Method):
    method: Any

    def __check_init__(self) -> None:
        method = self.method
        if not (
            isinstance(method, ParticleMethod)
            and type(method).log_likelihood is ParticleMethod.log_likelihood
            and type(method.loop) is Loop
            and method.n_particles > 1
        ):
            raise TypeError(
                f"The likelihood of this {type(method).__name__} does not come from one genealogy "
                "of several particles, as that of Bootstrap does. Use smcjax.replicate."
            )
        if getattr(method, "antithetic", False):
            raise ValueError(
                "The genealogy cannot see what antithetic pairs cancel. Set antithetic=False, or "
                "use smcjax.replicate."
            )

    @property
    def n_particles(self) -> int:
        return self.method.n_particles

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        check_history(model, data, self.n_particles)
        run = self.method.run(model, data, key, lambda now, chosen: (now.log_weights, chosen))
        log_weights, selections = detach(run.records)
        details = _follow_founders(log_weights, selections, self.method.resampling == "multinomial")
        return FilterResult(
            run.estimate.log_likelihood, run.estimate.status, None, None, details=details
        )


def _follow_founders(
    log_weights: Float[Array, "time n"], selections: Selection, multinomial: bool
) -> dict[str, Array]:
    n = log_weights.shape[1]
    expected_loss = -math.log1p(-1 / n)

    def shares(founders: Int[Array, " n"], log_weights: Array) -> Float[Array, " n"]:
        return jnp.zeros(n).at[founders].add(normalise(log_weights)[0])

    def log_diversity(founders: Int[Array, " n"], log_weights: Array) -> Float[Array, ""]:
        found = shares(founders, log_weights)
        alone = (found > 0).sum() == 1
        return jnp.where(alone, -jnp.inf, jnp.log1p(-jnp.minimum((found**2).sum(), 1)))

    def step(founders: Array, inputs: tuple[Array, Selection]) -> tuple[Array, Array]:
        before, selection = inputs
        heirs, loss = founders[selection.ancestors], jnp.asarray(expected_loss)
        if not multinomial:
            steered = before + selection.look_ahead
            loss = log_diversity(founders, steered) - log_diversity(heirs, jnp.zeros(n))
        return heirs, jnp.where(selection.resampled, loss, 0)

    rows = log_weights[:-1], take(selections, slice(1, None))
    founders, losses = jax.lax.scan(step, selections.ancestors[0], rows)
    left = log_diversity(founders, log_weights[-1])
    return {
        "variance": jnp.where(left == -jnp.inf, jnp.inf, -left - expected_loss - losses.sum()),
        "n_founders": effective_sample_size(shares(founders, log_weights[-1])),
    }
