"""Numerically accelerated importance sampling (Koopman, Lucas and Scharth, 2015).

Laplace's sites fit each log observation density at one point. NAIS fits it by least squares over
the state's whole marginal under the current approximation, and repeats. By Stein's identity the
regression needs only gradients at quadrature nodes. Its fixed point maximises the evidence lower
bound, which gives the step control.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smcjax.core.trees import all_finite, derivative_of, detach, detach_unless, select
from smcjax.gaussian.chain import marginals
from smcjax.gaussian.mode import Expansion, Landscape, no_worse
from smcjax.gaussian.quadratic import Quadratic, Vector
from smcjax.laws.rows import Data
from smcjax.runtime import linalg
from smcjax.runtime.linalg import matmul

_NODES_PER_AXIS = {1: 7, 2: 4, 3: 3}
_DERIVATIVE_PASSES = 5


def quadrature(d: int) -> tuple[Float[Array, "node d"], Float[Array, " node"]]:
    """Nodes and weights for N(0, I): Gauss-Hermite up to three dimensions, then 2d points."""
    if d not in _NODES_PER_AXIS:
        return d**0.5 * jnp.vstack([jnp.eye(d), -jnp.eye(d)]), jnp.full(2 * d, 1 / (2 * d))
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES_PER_AXIS[d])
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=d)))
    return jnp.asarray(nodes[grid], float), jnp.asarray(
        (weights / weights.sum())[grid].prod(1), float
    )


class _Pass(NamedTuple):
    """The regression's sites, the terms of the lower bound, and how far the sites would move."""

    target: Quadratic
    bound: Float[Array, " time"]
    change: Float[Array, ""]


def _regress(landscape: Landscape, centre: Float[Array, "time d"], expansion: Expansion) -> _Pass:
    nodes, weights = quadrature(centre.shape[1])
    moments = marginals(expansion.posterior())

    def at_row(
        row: Data, centre: Vector, site: Quadratic, bend: Array, mean: Vector, covariance: Array
    ) -> _Pass:
        # The jitter keeps the solves tame when the states are linearly dependent.
        jitter = jnp.finfo(mean.dtype).eps ** 0.5 * jnp.eye(len(mean)) * covariance
        factor = linalg.semidefinite_cholesky(covariance + jitter)

        def at_node(node: Vector) -> tuple[Array, Vector]:
            offset = mean + matmul(factor, node)
            value, slope = jax.value_and_grad(landscape.log_observation)(centre + offset, row)
            return value, slope - site.gradient(offset)

        values, misfit = jax.vmap(at_node)(nodes)
        slope = matmul(weights, misfit)
        white = -linalg.symmetrise(matmul(factor.T, matmul(misfit.T, weights[:, None] * nodes)))
        inverse = linalg.solve_lower(linalg.fill_null_pivots(factor)[0], jnp.eye(len(mean)))
        curvature = matmul(inverse.T, matmul(white, inverse))
        bending = (bend * (covariance + jnp.outer(mean, mean))).sum() / 2
        return _Pass(
            site.plus(Quadratic(slope + matmul(curvature, mean), curvature)),
            matmul(weights, values) - bending,
            (matmul(factor.T, slope) ** 2).sum() + (white**2).sum(),
        )

    rows = jax.vmap(at_row)(
        landscape.data, centre, expansion.sites, expansion.bend, moments.mean, moments.covariance
    )
    return _Pass(rows.target, rows.bound - moments.divergence, rows.change.max())


def _blend(sites: Quadratic, target: Quadratic, length: Array) -> Quadratic:
    return jax.tree.map(lambda old, new: old + length * (new - old), sites, target)


def refine(
    landscape: Landscape, centre: Float[Array, "time d"], expansion: Expansion, max_passes: int
) -> tuple[Quadratic, Bool[Array, ""]]:
    """The NAIS sites, from those of `expansion`, and whether they converged."""
    tolerance = 1e-8 if centre.dtype == jnp.float64 else 1e-5
    fixed_landscape, fixed_centre, fixed = detach((landscape, centre, expansion))

    def iterate(search: tuple) -> tuple:
        sites, best, length, count = search
        trial = _blend(sites, best.target, length)
        found = _regress(fixed_landscape, fixed_centre, fixed._replace(sites=trial))
        # Quadrature error moves the bound's maximum a little off the fixed point.
        settling = (found.change < best.change) & (best.change < 1e-2)
        accept = all_finite(found) & (no_worse(found.bound, best.bound) | settling)
        sites, best = select(accept, (trial, found), (sites, best))
        hopeless = ~accept & (count == 0)
        length = jnp.where(accept, length, length / 2)
        return sites, best, length, jnp.where(hopeless, max_passes, count + 1)

    unknown = _Pass(fixed.sites, jnp.full(len(centre), -jnp.inf), jnp.array(jnp.inf))
    sites, best, length, _ = jax.lax.while_loop(
        lambda search: (search[1].change > tolerance) & (search[3] < max_passes),
        iterate,
        (fixed.sites, unknown, jnp.array(1.0), jnp.array(0)),
    )
    converged = best.change <= tolerance

    # More passes leave the fixed point where it is, and converge to its derivative.
    live_landscape, live_centre, live = detach_unless(converged, (landscape, centre, expansion))

    def carry_derivative(moving: Quadratic, _: None) -> tuple[Quadratic, None]:
        # Every pass is taken at the same point, so a gradient linearises it only once.
        at = sites.plus(jax.tree.map(derivative_of, moving))
        target = _regress(live_landscape, live_centre, live._replace(sites=at)).target
        return _blend(at, target, length), None

    moving, _ = jax.lax.scan(carry_derivative, sites, length=_DERIVATIVE_PASSES)
    return sites.plus(jax.tree.map(derivative_of, detach_unless(converged, moving))), converged
