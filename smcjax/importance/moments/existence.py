"""Whether importance weights have an n-th moment (Pitt, Tran, Scharth and Kohn, Proposition 2).

Let the states x have a Gaussian prior of precision Q, and the proposal precision Q* = Q + C. If
log p(y | x) ≤ k + δᵀx for some k and δ, the first n moments are finite when Q - (n - 1) C is
positive definite.
"""

import math
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from smcjax.core.trees import all_finite, detach, is_traced
from smcjax.data.options import check_number
from smcjax.gaussian.chain import Link, Posterior, Staged, condition
from smcjax.gaussian.quadratic import Quadratic
from smcjax.runtime.numerics import linalg

Curvature = Float[Array, "time d d"]


class MomentCheck(eqx.Module):
    """What is known about the first `moments` moments of the weights.

    Attributes:
        holds: whether the proposal meets the condition.
        bounded: whether log p(y | x) is known to lie under a linear function of x. Without that
            the condition proves nothing.
    """

    holds: Bool[Array, "..."]
    bounded: bool = eqx.field(static=True)
    moments: float = eqx.field(static=True)

    @property
    def verdict(self) -> str | list:
        """One of "finite", "unknown" and "not guaranteed"; a nested list for a batch."""
        met = "finite" if self.bounded else "unknown"
        return np.where(self.holds, met, "not guaranteed").tolist()

    def __bool__(self) -> bool:
        return self.bounded and bool(self.holds)


def check_order(moments: object) -> None:
    """Raise unless `moments` is a finite Python number of at least 1."""
    if isinstance(moments, bool) or not isinstance(moments, numbers.Real):
        raise TypeError(f"`moments` must be a Python number, such as 2; got {moments!r}.")
    check_number("moments", moments, "finite and at least 1", lambda order: 1 <= order < math.inf)


def check_moments(
    precision: ArrayLike, prior_precision: ArrayLike, *, moments: float = 2, bounded: bool = False
) -> MomentCheck:
    """Check whether the importance weights of a Gaussian proposal have finite moments.

    For a Gaussian prior, the first n moments are finite if `Q - (n - 1) (Q* - Q)` is positive
    definite and log p(y | x) lies under a linear function of x (Pitt, Tran, Scharth and Kohn, 2013,
    section 3.1). This check takes any precision matrices, and computes dense eigenvalues. For a
    long series, use `check_chain_moments`.

    Args:
        precision: `Q*`, the inverse covariance of the proposal.
        prior_precision: `Q`, the inverse covariance of the prior.
        moments: n, the number of moments that should be finite. It is at least 1, and need not be
            whole.
        bounded: promise that log p(y | x) is concave in x, or lies under some linear function of x.
            Without that the condition proves nothing.

    Returns:
        An object whose field `holds` says whether the condition is met, and whose fields `bounded`
        and `moments` repeat the arguments. Its `verdict` is "finite" if the condition holds and the
        bound was promised, "unknown" if it holds without that promise, and otherwise "not
        guaranteed".

    Example:
        >>> import smcjax as sj
        >>> sj.check_moments(1.5, 1.0, bounded=True).verdict
        'finite'
        >>> sj.check_moments(9.0, 1.0, bounded=True).verdict
        'not guaranteed'
    """
    check_order(moments)
    _, relative = whiten(precision, prior_precision)
    values = jnp.linalg.eigvalsh(detach(relative))
    holds = ((values > 0) & ((moments - 1) * values < moments)).all()
    return MomentCheck(holds, bool(bounded), moments)


def whiten(precision: ArrayLike, prior_precision: ArrayLike) -> tuple[Array, Array]:
    """A with Q = A Aᵀ, and A⁻¹ Q* A⁻ᵀ: the proposal's precision where the prior's is I."""
    proposal, prior = (jnp.atleast_2d(jnp.asarray(m, float)) for m in (precision, prior_precision))
    if not proposal.shape == prior.shape == (len(prior), len(prior)):
        raise ValueError(
            f"`precision` and `prior_precision` must be square matrices of one size, got shapes "
            f"{proposal.shape} and {prior.shape}."
        )
    root = linalg.cholesky(prior)
    _reject(~all_finite(root), "`prior_precision` must be positive definite.")
    _reject(~all_finite(proposal), "`precision` must be finite.")
    half = linalg.solve_lower(root, proposal)
    return root, linalg.symmetrise(linalg.solve_lower(root, half.T))


def check_chain_moments(
    curvature: ArrayLike,
    initial_cov: ArrayLike,
    transition_matrix: ArrayLike,
    transition_cov: ArrayLike,
    *,
    moments: float = 2,
    bounded: bool = False,
) -> MomentCheck:
    """Check the condition of `check_moments` for a state-space model of T steps, in O(T).

    The prior is a linear Gaussian chain, whose covariances may be singular. The proposal is the
    prior times exp(bₜᵀxₜ - ½ xₜᵀCₜxₜ) at each step. See Pitt, Tran, Scharth and Kohn (2013),
    sections 4.2.1 and 4.2.3.

    Args:
        curvature: the Cₜ, shaped (T,) for a scalar state and otherwise (T, d, d).
        initial_cov: the covariance of the first state.
        transition_matrix: the matrix that maps a state to the mean of the next. Give one for all
            steps, or a stack of T - 1.
        transition_cov: the covariance of the state's noise, for all steps or as a stack of T - 1.
        moments: n, the number of moments that should be finite. It is at least 1, and need not be
            whole.
        bounded: promise that log p(y | x) is concave in x, or lies under some linear function of x.
            Without that the condition proves nothing.

    Returns:
        An object whose field `holds` says whether the condition is met, and whose fields `bounded`
        and `moments` repeat the arguments. Its `verdict` is "finite" if the condition holds and the
        bound was promised, "unknown" if it holds without that promise, and otherwise "not
        guaranteed".

    Example:
        >>> import smcjax as sj
        >>> chain = {"initial_cov": 1.0, "transition_matrix": 0.8, "transition_cov": 0.36}
        >>> sj.check_chain_moments([0.1, 0.1, 0.1], **chain, bounded=True).verdict
        'finite'
        >>> sj.check_chain_moments([2.0, 2.0, 2.0], **chain, bounded=True).verdict
        'not guaranteed'
    """
    check_order(moments)
    links, sites = read_chain(curvature, initial_cov, transition_matrix, transition_cov)
    return MomentCheck(_holds(links, (moments - 1) * sites), bool(bounded), moments)


def read_chain(
    curvature: ArrayLike, initial_cov: ArrayLike, matrix: ArrayLike, cov: ArrayLike
) -> tuple[Staged[Link], Curvature]:
    """Check the user's matrices, and give the chain's links and its (T, d, d) curvatures."""
    sites = jnp.asarray(curvature, float)
    shape = sites.shape[1:]
    if sites.ndim == 0 or sites.size == 0 or shape not in ((), shape[:1] * 2):
        raise ValueError(f"`curvature` must have shape (T,) or (T, d, d), got {sites.shape}.")
    _reject(~all_finite(sites), "`curvature` must be finite.")
    d, n_links = (*shape, 1)[0], len(sites) - 1

    def stack(name: str, value: ArrayLike, *lengths: int) -> Array:
        array = jnp.asarray(value, float)
        allowed = [shape, *((length, *shape) for length in lengths)]
        if array.shape not in allowed:
            wanted = " or ".join(map(str, allowed))
            raise ValueError(f"`{name}` must have shape {wanted}, got {array.shape}.")
        _reject(~all_finite(array), f"`{name}` must be finite.")
        return array.reshape(-1, d, d)

    def factors(name: str, value: ArrayLike, *lengths: int) -> Array:
        covariances = stack(name, value, *lengths)
        factor, valid = _factorise(covariances)
        _reject(~valid, f"`{name}` must be symmetric and positive semidefinite.")
        return jnp.where(valid, factor, jnp.nan)

    later = (stack("transition_matrix", matrix, n_links), factors("transition_cov", cov, n_links))
    first = Link(jnp.zeros(d), jnp.zeros((d, d)), factors("initial_cov", initial_cov)[0])
    rest = Link(jnp.zeros((n_links, d)), *(jnp.broadcast_to(m, (n_links, d, d)) for m in later))
    return Staged(first, rest), sites.reshape(-1, d, d)


@jax.jit
def _factorise(covariances: Float[Array, "n d d"]) -> tuple[Float[Array, "n d d"], Bool[Array, ""]]:
    factors = jax.vmap(linalg.semidefinite_cholesky)(covariances)
    slack = jnp.finfo(factors.dtype).eps ** 0.5 * jnp.abs(covariances).max(initial=0)
    return factors, (jnp.abs(jax.vmap(linalg.gram)(factors) - covariances) <= slack).all()


def _reject(bad: Bool[Array, ""], message: str) -> None:
    if not is_traced(bad) and bad:
        raise ValueError(message)


def with_curvature(links: Staged[Link], curvature: Curvature) -> Posterior:
    """The chain of precision Q + C. Its tilts are the pivots of a block LDLᵀ factorisation."""
    return condition(links, Quadratic(jnp.zeros(curvature.shape[:2]), curvature))


def stays_definite(links: Staged[Link], curvature: Curvature) -> Bool[Array, ""]:
    """Whether Q - C is positive definite.

    The paper's determinants (18) underflow on long series. Their ratios, the pivots, do not.
    """
    return jnp.isfinite(with_curvature(*detach((links, -curvature))).log_determinant())


_holds = jax.jit(stays_definite)
