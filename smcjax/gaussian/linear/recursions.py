"""The filter and the smoother on covariances, with a measure of the digits that they lose.

Nothing here is differentiated. The gradient comes from the smoother by Fisher's identity (Koopman
and Shephard, 1992), so its cost does not grow with the number of parameters.

A covariance cannot hold a flat or a vague start beside small variances. Such a start is kept apart
as unknowns δ: the filter runs given δ, and δ then follows by least squares (de Jong, 1991).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.core.trees import detach, take, zeros_like_result
from smcjax.distributions.normal import LOG_2PI
from smcjax.gaussian.linear.system import Dynamics, Row, System, as_matrix, at, covariances
from smcjax.gaussian.linear.updates import (
    Columns,
    CovarianceForm,
    Gain,
    InformationForm,
    Matrix,
    Update,
    by_row,
    in_first_column,
    inner,
    noise_terms,
    unchanged,
)
from smcjax.runtime.numerics import lapack, linalg
from smcjax.runtime.numerics.linalg import matmul, product

# Smaller matrices cost less to work out again than to test for a steady state.
_STEADY_SIZE = 15
# A covariance is steady once a row changes it by no more than this. In float32 that means not at
# all, since a slow drift would pass for rounding.
_ROUNDING = 4e-15


class Filtered(NamedTuple):
    """A forward pass.

    Attributes:
        cancellation: by about how many times rounding errors have grown. NaN after any failure.
        innovations: in the form in which the update keeps them.
        basis: turns the columns into the mean at δ's estimate, and a factor of δ's share of the
            covariance.
        before: the variances from which each row's filtered ones were found by subtraction.
        reused: whether the row had the gain of the one before.
    """

    log_likelihood: Float[Array, ""]
    cancellation: Float[Array, ""]
    means: Float[Array, "time d k"]
    innovations: Float[Array, "time m k"]
    gains: Gain
    basis: Float[Array, "k k"]
    before: Float[Array, "time d"]
    reused: Bool[Array, " time"]


class Smoothed(NamedTuple):
    """A backward pass, in the columns of the filter's `basis`.

    Attributes:
        variances: given δ.
        rounding: the size of the terms that were subtracted to give their diagonals.
        slopes: r of the row after each. `first` holds r and N of the first row.
        totals: sums over the rows, for the dynamics, the state's noise and the update.
    """

    means: Float[Array, "time d k"]
    variances: Float[Array, "time d d"]
    rounding: Float[Array, "time d"]
    slopes: Float[Array, "time d k"]
    errors: Float[Array, "time p k"] | None
    first: tuple[Columns, Matrix]
    totals: tuple


def update_for(system: System, apart: bool) -> Update:
    """The cheaper form. With the start kept `apart`, the one that takes any noise."""
    _, p, d = system.loadings.shape
    many = system.observation_noise.ndim == 2 and (d == 1 or p > 2 * d)
    return (InformationForm if many and not apart else CovarianceForm).of(system)


def _opening(system: System, apart: bool) -> tuple[Columns, Matrix]:
    """The first row's columns, and its covariance given δ.

    That keeps about one step's worth of noise, so that an exact observation still has a variance.
    A flat law stays flat under any added noise.
    """
    noise = detach(as_matrix(system.state_noise[0]) ** 2).sum(axis=1)
    factor, columns = as_matrix(system.start_noise[0]), [system.start[:, None], system.flat]

    def step_size(directions: Float[Array, "d n"]) -> Float[Array, "1 n"]:
        steps = jnp.where(noise[:, None] > 0, detach(directions) ** 2 / noise[:, None], 0)
        return jnp.where((most := steps.max(axis=0, keepdims=True)) > 0, 1 / most, 0)

    if apart:
        share = jnp.minimum(step_size(factor), 1)
        columns, factor = [*columns, jnp.sqrt(1 - share) * factor], jnp.sqrt(share) * factor
    if system.flat.size:
        factor = jnp.hstack([factor, detach(jnp.sqrt(step_size(system.flat)) * system.flat)])
    return jnp.hstack(columns), linalg.gram(factor)


def _scan(
    on_matrix: Callable[[Matrix, Row], tuple[Matrix, PyTree]],
    on_rest: Callable[[PyTree, PyTree, Row], tuple[PyTree, PyTree]],
    start: tuple[Matrix, PyTree],
    repeats: Bool[Array, " time"],
    size: int,
    reverse: bool = False,
) -> tuple[tuple[Matrix, PyTree], PyTree, Bool[Array, " time"]]:
    """The last matrix and rest, the outputs of `on_rest`, and where a steady state was reused.

    `repeats` says where `on_matrix` is the function that it was for the row just passed.
    """
    rows = jnp.arange(len(repeats), dtype=jnp.uint32)
    if size <= _STEADY_SIZE:

        def plain(carry: tuple[Matrix, PyTree], row: Row) -> tuple[tuple[Matrix, PyTree], PyTree]:
            matrix, parts = on_matrix(carry[0], row)
            rest, output = on_rest(carry[1], parts, row)
            return (matrix, rest), output

        return *jax.lax.scan(plain, start, rows, reverse=reverse), jnp.zeros_like(repeats)

    def anew(matrix: Matrix, row: Row) -> tuple[Matrix, PyTree, Array]:
        later, parts = on_matrix(matrix, row)
        sizes = jnp.sqrt(_ROUNDING * jnp.abs(linalg.diagonal(matrix)))
        return later, parts, (jnp.abs(later - matrix) <= sizes[:, None] * sizes[None]).all()

    def step(carry: tuple, row: Row) -> tuple[tuple, PyTree]:
        last, rest = carry
        # Under `vmap`, a `cond` on anything but all the runs would take both branches.
        reused = eqxi.unvmap_all(last[2] & at(repeats, row))
        last = jax.lax.cond(reused, lambda last: last, lambda last: anew(last[0], row), last)
        rest, output = on_rest(rest, last[1], row)
        return (last, rest), (output, reused)

    blank = (start[0], *zeros_like_result(anew, start[0], rows[0])[1:])
    (last, rest), (outputs, reused) = jax.lax.scan(step, (blank, start[1]), rows, reverse=reverse)
    return (last[0], rest), outputs, reused


def _size(update: Update) -> int:
    _, p, d = update.loadings.shape
    return d if isinstance(update, InformationForm) else max(p, d)


def forward(system: System, update: Update, apart: bool) -> Filtered:
    """The Kalman filter."""
    noise, dynamics = covariances(system.state_noise), system.dynamics

    def on_matrix(predicted: Matrix, row: Row) -> tuple[Matrix, tuple[Gain, Array]]:
        gain, matrix = update.gain(predicted, row), dynamics.at(row)
        moved = matrix.after(matrix.times(gain.filtered), transposed=True)
        variances = jnp.stack([linalg.diagonal(predicted), linalg.diagonal(gain.filtered)])
        return linalg.symmetrise(moved) + as_matrix(at(noise, row)), (gain, variances)

    def on_means(means: Columns, parts: tuple[Gain, Array], row: Row) -> tuple[Columns, tuple]:
        means, *innovations = update.correct(means, parts[0], row)
        moved = dynamics.at(row).times(means) + in_first_column(at(system.drift, row), means)
        return moved, (means, *innovations, *parts)

    columns, covariance = _opening(system, apart)
    repeats = update.repeats() & unchanged(noise) & unchanged(dynamics.matrices)
    _, (means, white, innovations, gains, variances), reused = _scan(
        on_matrix, on_means, (covariance, columns), repeats, _size(update)
    )
    before, after = variances[:, 0], variances[:, 1]
    # What cancels in A P Aᵀ, as in the difference of two vague states.
    terms = by_row(dynamics.matrices**2, after[..., None])[:-1, :, 0]
    in_moves = jnp.where(terms > 0, terms / jnp.abs(before[1:]), 0).max()
    if isinstance(update, InformationForm) and system.start_noise.ndim == 2:
        # This form subtracts nothing from independent variances.
        before = before.at[0].set(after[0])
    residuals = [white, *update.other_residuals(means)]
    of_residuals, basis, in_start = _least_squares(residuals, system.flat.shape[1])
    value = of_residuals - jnp.log(gains.pivots).sum() - update.log_scale()
    value -= system.rows.observed.sum() * LOG_2PI / 2
    cancellation = update.cancellation(before.max(axis=0), gains) + in_moves + in_start
    # A missing row would hide a NaN state.
    cancellation += 0 * (value + means[-1].sum() + after[-1].sum())
    return Filtered(value, cancellation, means, innovations, gains, basis, before, reused)


def _least_squares(
    residuals: list[Float[Array, "time _ k"]], n_flat: int
) -> tuple[Float[Array, ""], Float[Array, "k k"], Float[Array, ""]]:
    """Integrate exp(-|residuals @ (1, δ)|² / 2) over δ, whose later entries are standard normal.

    Gives the logarithm, the `basis`, and the cancellation.
    """
    n = residuals[0].shape[2] - 1
    if n == 0:
        return -sum(inner(part, part) for part in residuals) / 2, jnp.eye(1), jnp.zeros(())  # type: ignore[return-value]
    prior = jnp.diag((jnp.arange(n + 1) > n_flat).astype(float))
    table = jnp.vstack([*(part.reshape(-1, n + 1) for part in residuals), prior])
    lower = lapack.constant_lower_factor(jnp.roll(table, -1, axis=1))
    spread = linalg.solve_lower(lower[:n, :n], jnp.eye(n), transpose=True)
    pivots, sizes = jnp.abs(linalg.diagonal(lower)), jnp.sqrt((lower**2).sum(axis=1))
    value = (n_flat * LOG_2PI - pivots[n] ** 2) / 2 - jnp.log(pivots[:n]).sum()
    estimate = -matmul(spread, lower[n, :n])
    basis = jnp.vstack([jnp.eye(1, n + 1), jnp.column_stack([estimate, spread])])
    # Given δ, sharp data lie far more standard deviations from their prediction than in the end.
    in_data = sizes[n] / jnp.maximum(pivots[n], 1)
    return value, basis, jnp.abs(sizes[:n, None] * spread).max() + in_data


def backward(system: System, update: Update, run: Filtered) -> Smoothed:
    """The smoother of states and disturbances. What no caller reads is not compiled."""
    dynamics, d = system.dynamics, len(system.start)
    means, innovations = (
        stack if len(run.basis) == 1 else jnp.matmul(stack, run.basis[None], precision="highest")
        for stack in (run.means, run.innovations)
    )

    def on_matrix(curvature: Matrix, row: Row) -> tuple[Matrix, tuple]:
        matrix, gain = dynamics.at(row), take(run.gains, row)
        half = matrix.after(curvature)
        later = matrix.transposed_times(half)
        earlier, own = update.curvature_before(later, gain, row)
        of_dynamics = eqx.filter_grad(lambda a: inner(half, a.times(gain.filtered)))(matrix)
        of_noise = linalg.diagonal(curvature) if system.state_noise.ndim == 2 else curvature
        variance = gain.filtered - product(gain.filtered, product(later, gain.filtered))
        rounding = matmul(jnp.abs(gain.filtered), jnp.sqrt(jnp.abs(linalg.diagonal(later)))) ** 2
        terms = of_dynamics.matrices[0], of_noise, own
        return earlier, (linalg.symmetrise(variance), rounding, terms, of_dynamics.constants)

    def on_means(carry: tuple, parts: tuple, row: Row) -> tuple[tuple, tuple]:
        (slope, stacks, constants), (variance, rounding, terms, more) = carry, parts
        gain, later = take(run.gains, row), dynamics.at(row).transposed_times(slope)
        smoothed = at(means, row) + product(gain.filtered, later)
        earlier, errors = update.slope_before(later, at(innovations, row), gain, row)
        stacks = jax.tree.map(lambda stack, term: _added(stack, term, row), stacks, terms)
        carry = earlier, stacks, jax.tree.map(jnp.add, constants, more)
        return carry, (smoothed, variance, rounding, slope, errors)

    stacks = (dynamics.matrices, covariances(system.state_noise), update.totals())
    constants = eqx.filter(dynamics.constants, eqx.is_inexact_array)
    zeros = jax.tree.map(jnp.zeros_like, (means[0], stacks, constants))
    (curvature, (slope, stacks, constants)), outputs, _ = _scan(
        on_matrix,
        on_means,
        (jnp.zeros((d, d)), zeros),
        jnp.roll(run.reused, -1),
        _size(update),
        True,
    )
    of_dynamics = Dynamics(stacks[0], constants, dynamics.program)
    return Smoothed._make([*outputs, (slope, curvature), (of_dynamics, *stacks[1:])])


def _added(stack: Float[Array, "_ *shape"], term: Float[Array, "*shape"], row: Row) -> Array:
    if len(stack) == 1:
        return stack + term[None]
    return jax.lax.dynamic_update_index_in_dim(stack, term, row, 0)


def score_terms(
    system: System, update: Update, apart: bool, run: Filtered, found: Smoothed
) -> Float[Array, ""]:
    """A function of `system` that has the log-likelihood's gradient, where the passes were run."""
    (columns, covariance), (slope, curvature) = _opening(system, apart), found.first
    total = inner(slope, matmul(columns, run.basis))
    total += inner(linalg.gram(slope) - curvature, covariance) / 2

    of_dynamics, of_noise, of_update = found.totals
    rows = jnp.arange(len(found.means), dtype=jnp.uint32)
    moved = jax.vmap(lambda row, means: system.dynamics.at(row).times(means))(rows, found.means)
    total += inner(found.slopes, moved) + inner(found.slopes[..., 0], system.drift)
    own = eqx.filter(system.dynamics, eqx.is_inexact_array)
    total -= sum(jax.tree.leaves(jax.tree.map(inner, of_dynamics, own)))
    total += noise_terms(system.state_noise, found.slopes, of_noise)
    return total + update.score_terms(system, found.means, found.variances, found.errors, of_update)  # type: ignore[arg-type]
