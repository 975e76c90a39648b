"""Diagnostics for any importance weights."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from smcjax.core.trees import detach, is_traced
from smcjax.data.options import check_number
from smcjax.data.reading import read_array, reject_rows
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.numerics.weighted import effective_sample_size, normalise

Scalar = Float[Array, ""]

_FEWEST_EXCESSES = 5
_SEARCH_POINTS, _SEARCH_ROUNDS = 16, 6


class WeightDiagnostics(eqx.Module):
    """The result of `diagnose_weights`, which describes the fields."""

    log_mean: Scalar
    standard_error: Scalar
    ess: Scalar
    tail_index: Scalar
    p_value: Scalar


def diagnose_weights(log_weights: ArrayLike, *, tail_share: float = 0.1) -> WeightDiagnostics:
    """Say how far a sample of importance weights can be trusted.

    The test for an infinite variance is the Wald test of Koopman, Shephard and Creal (2009). It and
    the standard error take the draws to be independent.

    Args:
        log_weights: a vector of log weights, which need not be normalised; -inf is a weight of
            zero.
        tail_share: the share of the weights that the tail is fitted to.

    Returns:
        An object with these fields.

        - `log_mean` is the log of the mean weight.
        - `standard_error` is that of `log_mean`. It means little if the variance is infinite.
        - `ess` is the effective sample size, (Σw)² / Σw².
        - `tail_index` is the shape ξ of a generalised Pareto law fitted to the largest weights.
          Moments of order 1/ξ and above are infinite. It is NaN if the tail has under five weights.
        - `p_value` tests the hypothesis ξ ≤ ½. A small one is evidence of an infinite variance.

    Example:
        >>> import numpy as np
        >>> import smcjax as sj
        >>> weights = np.linspace(0.001, 1, 1000) ** -0.9  # a Pareto tail with ξ = 0.9
        >>> report = sj.diagnose_weights(np.log(weights))
        >>> print(report.tail_index > 0.5, report.ess < 100)
        True True
    """
    values = read_array(log_weights, "log_weights")
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(
            f"`log_weights` must be a vector of two or more entries, got shape {values.shape}. "
            "Use vmap for a batch."
        )
    check_number("tail_share", tail_share, "between 0 and 1", lambda share: 0 < share < 1)
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            reject_rows(~(values < math.inf), "`log_weights` is NaN or +inf", "Check the model.")
    return _diagnose(jnp.asarray(values, float), int(tail_share * len(values)))


@jitted
def _diagnose(log_weights: Float[Array, " n"], n_tail: int) -> WeightDiagnostics:
    ess, error = ess_and_error(log_weights)
    top = jnp.sort(detach(log_weights))[-n_tail - 1 :]
    index, count = _tail_index(top[1:], top[0])
    # At ξ = ½ the estimate's asymptotic variance is (1 + ξ)² / count.
    p_value = ndtr(-jnp.sqrt(count) * (index - 0.5) / 1.5)
    log_mean = normalise(log_weights)[1] - math.log(len(log_weights))
    return WeightDiagnostics(log_mean, error, ess, index, p_value)


def ess_and_error(
    log_weights: Float[Array, " n"], copies: int = 1, split: int = 0
) -> tuple[Scalar, Scalar]:
    """The ESS, and the standard error of the log of the mean weight.

    Args:
        log_weights: the log weights, which need not be normalised.
        copies: the weights are this many blocks, whose i-th entries depend on one another.
        split: the first this many entries of a block come from another law than the rest.
    """
    weights, log_total = normalise(log_weights)
    units = weights.reshape(copies, -1).sum(axis=0)
    # A stratum of one has no spread of its own.
    strata = jnp.split(units, [split]) if 1 < split < len(units) - 1 else [units]
    error = jnp.sqrt(sum(len(stratum) * stratum.var(ddof=1) for stratum in strata))
    dead = log_total == -jnp.inf
    return jnp.where(dead, 0, effective_sample_size(weights)), jnp.where(dead, jnp.inf, error)


def _tail_index(top: Float[Array, " k"], threshold: Scalar) -> tuple[Scalar, Scalar]:
    """The maximum likelihood shape for the excesses over a threshold, and their number.

    Given θ = ξ / scale, the best shape is the mean of log(1 + θz). With excesses z scaled to a
    maximum of 1 and θ = eᵃ - 1, that leaves a search over the line, on ever finer grids.
    """
    above = top > threshold
    count = above.sum(dtype=top.dtype)
    log_excess = jnp.where(above, top + jnp.log(-jnp.expm1(threshold - top)), -jnp.inf)
    log_excess -= log_excess.max(initial=-jnp.inf)
    log_rest = jnp.log(-jnp.expm1(log_excess))

    def profile(position: Scalar) -> tuple[Scalar, Scalar]:
        a = jnp.sinh(position)
        shape = jnp.logaddexp(log_rest, a + log_excess).sum() / count
        log_theta = jnp.maximum(a, 0) + jnp.log(-jnp.expm1(-jnp.abs(a)))
        fit = log_theta - jnp.log(jnp.abs(shape)) - shape
        # The likelihood is unbounded below a shape of -1, and is 0/0 at a = 0.
        return jnp.where((shape >= -1) & (jnp.abs(a) > 1e-2), fit, -jnp.inf), shape

    def zoom(search: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], Scalar]:
        middle, reach = search
        grid = middle + reach * jnp.linspace(-1, 1, _SEARCH_POINTS + 1)
        fits, shapes = jax.lax.map(profile, grid)
        best = jnp.argmax(fits)
        return (grid[best], 2 * reach / _SEARCH_POINTS), shapes[best]

    start = (jnp.full((), 3.5, float), jnp.full((), 7.5, float))
    shapes = jax.lax.scan(zoom, start, length=_SEARCH_ROUNDS)[1]
    return jnp.where(count >= _FEWEST_EXCESSES, shapes[-1], jnp.nan), count
