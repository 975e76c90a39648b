"""The moments of a linear Gaussian model's forecast, by formula."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.model import Law, Model, Step
from smcjax.core.results import FilterResult
from smcjax.core.trees import select, take
from smcjax.distributions.normal import as_gaussian
from smcjax.gaussian.chain import Moments
from smcjax.gaussian.quadratic import Vector, to_gaussian
from smcjax.gaussian.summaries import normal_quantiles
from smcjax.runtime.jaxpr.degree import Degree, degree, for_finite_values
from smcjax.runtime.jaxpr.rewriting import true_slopes
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.verbs.simulation import after

LawAt = Callable[[Vector, Step], Law]


def exact_fields(
    model: Model,
    past: FilterResult,
    last: Float[Array, "..."],
    steps: Step,
    levels: tuple[float, ...],
    moved: bool,
) -> dict[str, Array]:
    """The summaries of a `Forecast`; none unless the states and observations are jointly Gaussian.

    The laws may read the previous observation, so the recursion is on it and the state together.
    If `moved`, the last law in `past` is already that of the first step.
    """
    if past.covariance is None or past.particles is not None:
        return {}
    shape, d = past.mean.shape[1:], past.mean[0].size

    def transition(both: Vector, step: Step) -> Law:
        step = after(both[d:].reshape(last.shape), step)
        return model.transition(both[:d].reshape(shape), step)

    def observation(both: Vector, step: Step) -> Law:
        step = after(both[d:].reshape(last.shape), step)
        return model.observation(both[:d].reshape(shape), step)

    start = jnp.append(past.mean[-1], last), jnp.pad(past.covariance[-1], (0, last.size))
    if not all(_is_linear(law, start[0], take(steps, 0)) for law in (transition, observation)):
        return {}

    def advance(moments: Moments, inputs: tuple[Step, Array]) -> tuple[Moments, Moments]:
        step, stays = inputs
        later = _drawn_anew(moments, transition, step, slice(None, d))
        later = _drawn_anew(select(stays, moments, later), observation, step, slice(d, None))
        return later, (later[0], jnp.maximum(linalg.diagonal(later[1]), 0))

    stays = (jnp.arange(len(steps.index)) == 0) & moved
    means, variances = jax.lax.scan(advance, start, (steps, stays))[1]
    fields: dict[str, Array] = {}
    for prefix, part, own in (
        ("", slice(None, d), shape),
        ("observation_", slice(d, None), last.shape),
    ):
        mean, variance = (table[:, part].reshape(-1, *own) for table in (means, variances))
        fields |= {f"{prefix}mean": mean, f"{prefix}variance": variance}
        if levels:
            fields[f"{prefix}quantiles"] = normal_quantiles(mean, variance, levels)
    return fields


def _is_linear(law_at: LawAt, both: Vector, step: Step) -> bool:
    if jax.eval_shape(lambda z: as_gaussian(law_at(z, step)), both) is None:
        return False
    mean = degree(lambda z: to_gaussian(law_at(z, step)).loc, both, for_finite_values)
    noise = degree(lambda z: to_gaussian(law_at(z, step)).factor, both, for_finite_values)
    return mean <= Degree.AFFINE and noise == Degree.CONSTANT


def _drawn_anew(moments: Moments, law_at: LawAt, step: Step, part: slice) -> Moments:
    """The joint moments after one part is replaced by a draw that depends on both."""

    def mean_at(both: Vector) -> tuple[Vector, tuple[Vector, Array]]:
        law = to_gaussian(law_at(both, step))
        mean = both.at[part].set(law.loc.ravel())
        return mean, (mean, law.factor)

    matrix, (mean, factor) = jax.jacfwd(true_slopes(mean_at), has_aux=True)(moments[0])
    covariance = matmul(matrix, matmul(moments[1], matrix.T))
    return mean, covariance.at[part, part].add(linalg.gram(factor))
