"""Repair the sites of a state-space proposal in O(T) (Pitt et al., sections 4.2.2 and 4.2.3).

Algorithms 1 and 2 divide curvatures by 1 + ε until the condition holds, so their result jumps as
the parameters move. Here the factor is their limit for small ε. It is found by bisection, is
continuous, and has the derivative that the implicit function theorem gives.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from smcjax.core.trees import append, derivative_of, detach, detach_unless, prepend
from smcjax.data.options import check_choice
from smcjax.gaussian.chain import Link, Staged, each_step
from smcjax.importance.moments.clipping import margin, smooth_minimum
from smcjax.importance.moments.existence import (
    Curvature,
    check_order,
    read_chain,
    stays_definite,
    with_curvature,
)
from smcjax.runtime.compile.programs import jitted

CHAIN_REPAIRS = ("bound", "inflate", "scale")
_LOWEST_LOG_SCALE = -80.0
# The links, the curvatures, and their cap if there is one.
_Chain = tuple[Staged[Link], Curvature, Array | None]


def repair_chain(
    curvature: ArrayLike,
    initial_cov: ArrayLike,
    transition_matrix: ArrayLike,
    transition_cov: ArrayLike,
    *,
    moments: float = 2,
    repair: str | None = None,
) -> Float[Array, "time ..."]:
    """Shrink the curvatures of a state-space proposal until they pass `check_chain_moments`.

    The repairs cost O(T) for T steps, and follow Pitt, Tran, Scharth and Kohn (2013), sections
    4.2.2 and 4.2.3.

    Args:
        curvature: the Cₜ, shaped (T,) for a scalar state and otherwise (T, d, d).
        initial_cov: the covariance of the first state.
        transition_matrix: the matrix that maps a state to the mean of the next. Give one for all
            steps, or a stack of T - 1.
        transition_cov: the covariance of the state's noise, for all steps or as a stack of T - 1.
        moments: n, the number of moments that should be finite. It is at least 1, and need not be
            whole.
        repair: "bound" caps each curvature at 1/v from the paper's Proposition 4. "inflate"
            (Algorithm 1) shrinks those above that cap, by as little as will do. "scale" (Algorithm
            2) shrinks them all, and alone serves vector states. The default is "inflate" for a
            scalar state, and otherwise "scale".

    Returns:
        The repaired curvatures, in the shape of `curvature`.

    Example:
        >>> import smcjax as sj
        >>> chain = {"initial_cov": 1.0, "transition_matrix": 0.8, "transition_cov": 0.36}
        >>> repaired = sj.repair_chain([0.05, 2.0, 2.0], **chain, repair="bound")
        >>> [f"{value:.2f}" for value in repaired]
        ['0.05', '0.11', '0.11']
    """
    check_order(moments)
    check_choice("repair", repair, (None, *CHAIN_REPAIRS))
    links, sites = read_chain(curvature, initial_cov, transition_matrix, transition_cov)
    return repair_sites(links, sites, moments, repair).reshape(jnp.asarray(curvature).shape)


@jitted
def repair_sites(
    links: Staged[Link], curvature: Curvature, moments: float, repair: str | None
) -> Curvature:
    """What `repair_chain` computes, for a chain that is already in the form of links."""
    scalar = curvature.shape[1] == 1
    repair = repair or ("inflate" if scalar else "scale")
    if repair != "scale" and not scalar:
        raise ValueError(f'repair="{repair}" needs a scalar state. Use repair="scale".')
    if moments == 1:
        return curvature
    multiple = (moments - 1) / (1 - margin())
    cap = None if repair == "scale" else (1 - margin()) * _least_precision(links) / multiple
    if repair == "bound":
        return jnp.clip(curvature, 0, cap)

    def log_determinant(chain: _Chain, scale: Array) -> Array:
        return with_curvature(chain[0], -multiple * _shrink(*chain[1:], scale)).log_determinant()

    chain = (links, curvature, cap)
    fixed = detach(chain)
    log_scale = _bisect(lambda s: stays_definite(fixed[0], multiple * _shrink(*fixed[1:], s)))
    log_scale += _implicit_derivative(log_determinant, chain, log_scale)
    scale = smooth_minimum(jnp.exp(log_scale), 1.0, margin())
    return _shrink(curvature, cap, jnp.where(log_scale > _LOWEST_LOG_SCALE, scale, 0))


def _shrink(curvature: Curvature, cap: Array | None, scale: Array) -> Curvature:
    if cap is None:
        return scale * curvature
    low = scale * curvature
    capped = jnp.where(curvature <= cap, curvature, jnp.where(low >= cap, low, cap))
    return jnp.where(curvature < 0, low, capped)


def _least_precision(links: Staged[Link]) -> Float[Array, ""]:
    """Gershgorin's lower bound on the eigenvalues of a scalar chain's precision, or else 0.

    For a stationary AR(1) it is (1 - |φ|)² / σ², which gives Proposition 4.
    """
    variance = each_step(lambda link: (link.factor**2).sum(), links).join()
    singular = (variance == 0).any()
    precision = 1 / jnp.where(singular, 1, variance)
    slope = jnp.abs(links.rest.matrix[:, 0, 0])
    zero = jnp.zeros(())
    rows = (1 - prepend(zero, slope)) * precision - append(
        slope * (1 - slope) * precision[1:], zero
    )
    return jnp.where(singular, 0, jnp.maximum(rows.min(), 0))


def _bisect(passes: Callable[[Array], Array]) -> Float[Array, ""]:
    """The log of the largest scale up to 1 that passes."""
    n_halvings = 48 if jnp.result_type(float) == jnp.float64 else 24

    def halve(search: tuple) -> tuple:
        low, high, trial, count = search
        good = passes(jnp.exp(trial))
        low, high = jnp.where(good, trial, low), jnp.where(good, high, trial)
        return low, high, (low + high) / 2, count + 1

    start = (jnp.full((), _LOWEST_LOG_SCALE, float), jnp.zeros(()), jnp.zeros(()), jnp.array(0))
    return jax.lax.while_loop(lambda s: (s[0] < s[1]) & (s[3] <= n_halvings), halve, start)[0]


def _implicit_derivative(
    log_determinant: Callable[[_Chain, Array], Array], chain: _Chain, log_scale: Array
) -> Float[Array, ""]:
    """Zero, with the derivative of the log scale at which the determinant vanishes.

    Next to that root, both partial derivatives are those of the eigenvalue that vanishes.
    """
    scale = jnp.exp(log_scale - jnp.finfo(log_scale.dtype).eps ** 0.6)
    _, slope = jax.jvp(lambda s: log_determinant(detach(chain), s), (scale,), (scale,))
    interior = (log_scale > _LOWEST_LOG_SCALE) & (log_scale < 0) & (slope < 0) & (slope > -jnp.inf)
    value = log_determinant(detach_unless(interior, chain), scale)
    return derivative_of(jnp.where(interior, -value / jnp.where(interior, slope, 1), 0))
