"""Whether importance weights have an n-th moment (Pitt, Tran, Scharth and Kohn, Proposition 2).

Let the states x have a Gaussian prior of precision Q, and the proposal precision Q* = Q + C. If
log p(y | x) ≤ k + δᵀx for some k and δ, the first n moments are finite when Q - (n - 1) C is
positive definite.
"""

import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from smcjax.core.trees import all_finite, detach, is_traced
from smcjax.gaussian.chain import Link, Posterior, Staged, condition
from smcjax.gaussian.quadratic import Quadratic
from smcjax.runtime import linalg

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


def check_order(moments: Any) -> None:
    if isinstance(moments, bool) or not isinstance(moments, numbers.Real):
        raise TypeError(f"`moments` must be a Python number, such as 2; got {moments!r}.")
    if not 1 <= float(moments) < math.inf:
        raise ValueError(f"`moments` must be finite and at least 1, got {moments}.")


def check_moments(
    precision: ArrayLike, prior_precision: ArrayLike, *, moments: float = 2, bounded: bool = False
) -> MomentCheck:
    """Check a Gaussian proposal with any precision matrix, by dense eigenvalues (section 3.1).

    Args:
        precision: Q*, the inverse covariance of the proposal.
        prior_precision: Q, that of the prior.
        moments: n, which need not be whole.
        bounded: promise that log p(y | x) is concave in x, or under some linear function of it.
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
    """Check a proposal for a state-space model in O(T) (sections 4.2.1 and 4.2.3).

    The proposal is the prior times exp(bₜᵀxₜ - ½ xₜᵀCₜxₜ) at each step. Covariances may be
    singular. `moments` and `bounded` are as for `check_moments`.

    Args:
        curvature: the Cₜ, shaped (T,) for a scalar state and otherwise (T, d, d).
        initial_cov: the covariance of the first state.
        transition_matrix: one for all steps, or a stack of T - 1.
        transition_cov: likewise.
    """
    check_order(moments)
    links, sites = read_chain(curvature, initial_cov, transition_matrix, transition_cov)
    return MomentCheck(_holds(links, (moments - 1) * sites), bool(bounded), moments)


def read_chain(
    curvature: ArrayLike, initial_cov: ArrayLike, matrix: ArrayLike, cov: ArrayLike
) -> tuple[Staged[Link], Curvature]:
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


def stays_definite(links: Staged[Link], load: Curvature) -> Bool[Array, ""]:
    """Whether Q - load is positive definite.

    The paper's determinants (18) underflow on long series. Their ratios, the pivots, do not.
    """
    return jnp.isfinite(with_curvature(*detach((links, -load))).log_determinant())


_holds = jax.jit(stays_definite)
