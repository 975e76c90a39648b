"""The variance of a particle likelihood, from one run (Lee and Whiteley, 2018).

Each particle descends from one of the first population, whose number is its Eve index. Let D be the
chance that two particles drawn by their final weights have different Eve indices. After r
multinomial resamplings,

    V = 1 - (N / (N - 1))^(r + 1) D

makes Ẑ² V an unbiased estimate of the variance of Ẑ. Each factor N / (N - 1) undoes the loss of
diversity that one resampling causes by chance alone. The other schemes lose less, and there the
factor is the loss that was seen: D before that resampling over D after it. That form has no proof.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smcjax.core.method import FilterRequest, Key, Method, Wrapper
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult
from smcjax.core.status import StatusWarning, warn_caller
from smcjax.core.trees import detach, is_traced, take
from smcjax.data.types import Inputs, Observations, Times
from smcjax.laws.rows import Data
from smcjax.panels.table import Panel
from smcjax.particle.bootstrap import Bootstrap
from smcjax.particle.loop import Selection
from smcjax.particle.method import ParticleMethod, check_history
from smcjax.runtime.numerics.weighted import effective_sample_size, normalise
from smcjax.verbs.checks import read_call
from smcjax.verbs.problem import resolve

_FEW_ANCESTORS = 5


class VarianceEstimate(Estimate):
    """A log-likelihood with an estimate of its own Monte Carlo variance.

    `likelihood_variance` returns it.

    Attributes:
        log_likelihood: the log-likelihood of the data, a scalar.
        status: the `Status` that tells how the run ended.
        variance: the estimated variance of the log-likelihood, a scalar. It is -log(1 - V) for the
            `relative_variance` V. It is infinite if all particles share one ancestor, and can fall
            just below zero by chance.
        n_founders: the effective number of particles of the first step that have descendants at
            the last (distinct Eve indices), a scalar. With few of them the estimate is rough.
    """

    variance: Float[Array, ""]
    n_founders: Float[Array, ""]

    @property
    def relative_variance(self) -> Float[Array, ""]:
        """The estimated variance of the likelihood, divided by the likelihood's square."""
        return -jnp.expm1(-self.variance)


def likelihood_variance(
    model: Model,
    y: Observations | Panel,
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    inputs: Inputs = None,
    times: Times = None,
) -> VarianceEstimate:
    """Estimate a log-likelihood and its Monte Carlo variance from one run of a particle filter.

    The log-likelihood is that of `log_likelihood` for the same method and key. The variance comes
    from how many of the first particles still have descendants (Lee and Whiteley, 2018), so the
    ancestors and weights of every step are stored. The call warns if fewer than five are left in
    effect, as on a long series. Then use more particles, or `replicate`.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        method: a particle filter whose likelihood comes from one genealogy, without antithetic
            pairs. The default is `Bootstrap()`.
        key: a JAX random key.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.

    Returns:
        A `VarianceEstimate`.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> found = sj.likelihood_variance(model, y, sj.Bootstrap(256), key=jax.random.key(0))
        >>> print(found.variance < 0.1, found.n_founders > 5)
        True True
    """
    model, series = read_call(model, y, method, inputs, times)
    method = _WithGenealogy(Bootstrap() if method is None else method)  # type: ignore[arg-type]
    problem = resolve(model, series, method, "likelihood_variance")
    found = problem.finish(problem.run(key, FilterRequest()))
    # A panel has a value for each group.
    variance, n_founders = found.details["variance"].sum(), found.details["n_founders"].min()
    if not is_traced(n_founders) and n_founders < _FEW_ANCESTORS and not found.status.failed:
        warn_caller(
            f"The particles descend from about {n_founders:.1f} of the first ones, too few to "
            "estimate a variance. Use more particles, or smcjax.replicate.",
            StatusWarning,
        )
    variance = jnp.where(found.status.failed, jnp.nan, variance)
    return VarianceEstimate(found.log_likelihood, found.status, variance, n_founders)


class _WithGenealogy(Wrapper):
    method: ParticleMethod

    def __check_init__(self) -> None:
        method = self.method
        if not (method._one_genealogy and method.n_particles > 1):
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
    def _takes_padding(self) -> bool:  # type: ignore[override]
        return self.method._takes_padding

    @property
    def n_particles(self) -> int:
        return self.method.n_particles

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        check_history(model, data, self.n_particles)
        run = self.method.run(model, data, key, lambda now, chosen: (now.log_weights, chosen))
        log_weights, selections = detach(run.records)
        details = _follow_eve_indices(
            log_weights, selections, self.method.resampling == "multinomial"
        )
        return FilterResult(
            run.estimate.log_likelihood, run.estimate.status, None, None, details=details
        )


def _follow_eve_indices(
    log_weights: Float[Array, "time n"], selections: Selection, multinomial: bool
) -> dict[str, Array]:
    n = log_weights.shape[1]
    expected_loss = -math.log1p(-1 / n)

    def shares(eves: Int[Array, " n"], log_weights: Array) -> Float[Array, " n"]:
        return jnp.zeros(n).at[eves].add(normalise(log_weights)[0])

    def log_diversity(eves: Int[Array, " n"], log_weights: Array) -> Float[Array, ""]:
        found = shares(eves, log_weights)
        alone = (found > 0).sum() == 1
        return jnp.where(alone, -jnp.inf, jnp.log1p(-jnp.minimum((found**2).sum(), 1)))

    def step(eves: Array, inputs: tuple[Array, Selection]) -> tuple[Array, Array]:
        before, selection = inputs
        offspring, loss = eves[selection.ancestors], jnp.asarray(expected_loss)
        if not multinomial:
            first_stage = before + selection.look_ahead
            loss = log_diversity(eves, first_stage) - log_diversity(offspring, jnp.zeros(n))
        return offspring, jnp.where(selection.resampled, loss, 0)

    rows = log_weights[:-1], take(selections, slice(1, None))
    eves, losses = jax.lax.scan(step, selections.ancestors[0], rows)
    left = log_diversity(eves, log_weights[-1])
    return {
        "variance": jnp.where(left == -jnp.inf, jnp.inf, -left - expected_loss - losses.sum()),
        "n_founders": effective_sample_size(shares(eves, log_weights[-1])),
    }
