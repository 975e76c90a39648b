"""Try the forms of the Kalman filter in turn, until one keeps its digits."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.results import Estimate
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach, differentiated_as, select
from smcjax.gaussian import square_root
from smcjax.gaussian.diffuse_information import DiffuseInformation
from smcjax.gaussian.linear.recursions import backward, forward, score_terms, update_for
from smcjax.gaussian.linear.system import Row, System, as_matrix, at
from smcjax.gaussian.linear.updates import inner
from smcjax.gaussian.square_root import Belief, Linearised
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

Found = TypeVar("Found", bound=tuple)
Moments = tuple[Estimate, Float[Array, "time d"], Float[Array, "time d d"]]

# A fast form may lose this share of the digits.
_MOST_LOST = 0.35


class Form(enum.Enum):
    """`FAST` is the covariance or the information form, whichever is cheaper for the shapes.

    `START_APART` is the covariance form given the start. It serves a vague start, and one of many
    series that has no noise. `SQUARE_ROOT` serves all.
    """

    FAST = enum.auto()
    START_APART = enum.auto()
    SQUARE_ROOT = enum.auto()


def first_precise(forms: Sequence[Form], attempt: Callable[[Form], Found]) -> Found:
    """The first attempt that keeps its digits, or the last. Each begins with an `Estimate`."""
    found = attempt(forms[0])
    if len(forms) == 1:
        return found
    lost = found[0].status.code == Code.PRECISION_LOST
    # Under `vmap`, a batch that needs no other form must not run one.
    return jax.lax.cond(
        eqxi.unvmap_any(lost),
        lambda: select(lost, first_precise(forms[1:], attempt), found),
        lambda: found,
    )


def _judged(value: Float[Array, ""], cancellation: Float[Array, ""]) -> Estimate:
    precise = cancellation < jnp.finfo(value.dtype).eps ** -_MOST_LOST
    return Estimate(value, Status.when(~precise, Code.PRECISION_LOST))


def _shrinkage(before: Float[Array, "time d"], after: Float[Array, "time d d"]) -> Float[Array, ""]:
    left = jax.vmap(linalg.diagonal)(after)
    return jnp.where(before == 0, 0, before / jnp.maximum(left, 0)).max()


def filtered_moments(system: System) -> Moments:
    """By the `FAST` form, for a proper start."""
    run = forward(system, update_for(system, False), False)
    cancellation = run.cancellation + _shrinkage(run.before, run.gains.filtered)
    return _judged(run.log_likelihood, cancellation), run.means[..., 0], run.gains.filtered


def smoothed_moments(system: System, form: Form) -> Moments:
    """By one of the two fast forms."""
    apart = form is Form.START_APART
    update = update_for(system, apart)
    found = backward(system, update, run := forward(system, update, apart))
    covariance = found.variances
    if found.means.shape[2] > 1:
        covariance += jax.vmap(linalg.gram)(found.means[..., 1:])
    # The two passes' errors compound, but seldom in full.
    shrinkage = _shrinkage(run.before + found.rounding, covariance)
    cancellation = run.cancellation + shrinkage + run.cancellation * shrinkage / 100
    return _judged(run.log_likelihood, cancellation), found.means[..., 0], covariance


def _by_square_roots(system: System) -> Estimate:
    d, observed = len(system.start), system.rows.observed

    @jax.checkpoint
    def step(predicted: Belief, row: Row) -> tuple[Belief, PyTree]:
        own = jax.tree.map(lambda stack: at(stack, row), system.rows)
        loadings, noise = at(system.loadings, row), as_matrix(at(system.observation_noise, row))
        seen = Linearised(
            matmul(loadings, predicted.mean), matmul(loadings, predicted.factor), noise
        )
        (mean, factor), _, terms = square_root.update(predicted, seen, own)
        # A missing row would hide a NaN state.
        undefined = jnp.isnan(mean.sum() + factor.sum())
        terms = jax.tree.map(lambda term: jnp.where(undefined, jnp.nan, term), terms)
        moved = system.dynamics.at(row).times(jnp.column_stack([mean, factor]))
        noise = as_matrix(at(system.state_noise, row))
        later = Linearised(moved[:, 0] + at(system.drift, row), moved[:, 1:], noise)
        later = own.unless_padding(square_root.predict(later)[0], lambda: predicted)
        return later, own.without_padding(terms)

    slopes = jnp.hstack([jnp.zeros((d, d)), system.flat])
    first = Linearised(system.start, slopes, as_matrix(system.start_noise[0]))
    rows = jnp.arange(len(observed), dtype=jnp.uint32)
    terms = jax.lax.scan(step, square_root.predict(first)[0], rows)[1]
    if not system.flat.size:
        return Estimate(terms.sum(), Status.of_increments(terms))
    start = DiffuseInformation.none(system.flat.shape[1]).joined(terms[1]).resolved()
    status = Status.of_increments(terms[0])
    status = status.merge(Status.when(status.ok & jnp.isnan(start.log_integral), Code.NOT_A_NUMBER))
    status = status.merge(Status.when(start.n_free > 0, Code.STILL_DIFFUSE))
    return Estimate(terms[0].sum() + start.log_integral, status)


def _value(system: System, form: Form) -> tuple[Estimate]:
    if form is Form.SQUARE_ROOT:
        return (_by_square_roots(system),)
    apart = form is Form.START_APART
    run = forward(system, update_for(system, apart), apart)
    return (_judged(run.log_likelihood, run.cancellation),)


def _with_gradient(moving: System, fixed: System, form: Form) -> tuple[Estimate, System]:
    """The system is in two parts, and the gradient is in the first."""
    if form is Form.SQUARE_ROOT:

        def value(moving: System) -> tuple[Array, Estimate]:
            estimate = _by_square_roots(eqx.combine(moving, fixed))
            return estimate.log_likelihood, estimate

        return jax.grad(value, has_aux=True)(moving)[::-1]
    system, apart = eqx.combine(moving, fixed), form is Form.START_APART
    update = update_for(system, apart)
    found = backward(system, update, run := forward(system, update, apart))
    gradient = jax.grad(lambda own: score_terms(eqx.combine(own, fixed), update, apart, run, found))
    cancellation = run.cancellation
    if moving.start_noise is not None and not apart:
        # The gradient in a vague start is left over from a subtraction in either form.
        first = (as_matrix(system.start_noise[0]) ** 2).sum(axis=1)
        cancellation += update.cancellation(first, run.gains)
    return _judged(run.log_likelihood, cancellation), gradient(moving)


def _differentiable_gradient(moving: System, fixed: System) -> tuple[Array, System]:
    estimate, gradient = _with_gradient(moving, fixed, Form.SQUARE_ROOT)
    return estimate.log_likelihood, gradient


@eqx.filter_custom_jvp
def log_likelihood(system: System, *, forms: Sequence[Form]) -> Estimate:
    """By the first form that is precise. Second derivatives are those of the square roots."""
    return first_precise(forms, functools.partial(_value, system))[0]


@log_likelihood.def_jvp
def _derivative(
    primals: tuple[System], tangents: tuple[System], *, forms: Sequence[Form]
) -> tuple[Estimate, Estimate]:
    (system,), (change,) = primals, tangents
    moves = jax.tree.map(lambda _, tangent: tangent is not None, system, change)
    parts = eqx.partition(system, moves)
    estimate, gradient = first_precise(forms, functools.partial(_with_gradient, *detach(parts)))
    value, gradient = differentiated_as(
        (estimate.log_likelihood, gradient), _differentiable_gradient, *parts
    )
    slope = sum(jax.tree.leaves(jax.tree.map(inner, gradient, change)), jnp.zeros_like(value))
    constant = jax.tree.map(lambda _: None, estimate)
    return Estimate(value, estimate.status), dataclasses.replace(constant, log_likelihood=slope)
