"""Numerically accelerated importance sampling (Koopman, Lucas and Scharth, 2015).

Laplace's sites fit each log observation density at one point. NAIS fits it by least squares over
the state's whole marginal under the current approximation, and repeats. By Stein's identity the
regression needs only gradients at quadrature nodes. Its fixed point maximises the evidence lower
bound, which gives the step control.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smcjax.core.trees import (
    Tree,
    all_finite,
    detach,
    detach_unless,
    differentiated_as,
    select,
    with_derivative_of,
)
from smcjax.gaussian.chain import Feedback, Marginals, Staged, marginals
from smcjax.gaussian.mode import Expansion, LogJoint, no_worse
from smcjax.gaussian.quadratic import Quadratic, Vector
from smcjax.laws.rows import Data
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

Output = TypeVar("Output")
_NODES_PER_AXIS = {1: 7, 2: 4, 3: 3}
_DERIVATIVE_PASSES = 5


def quadrature(d: int) -> tuple[Float[Array, "node d"], Float[Array, " node"]]:
    """Nodes and weights for N(0, I): Gauss-Hermite up to three dimensions, then 2d points."""
    if d not in _NODES_PER_AXIS:
        return d**0.5 * jnp.vstack([jnp.eye(d), -jnp.eye(d)]), jnp.full(2 * d, 1 / (2 * d))
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES_PER_AXIS[d])
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=d)))
    shares = (weights / weights.sum())[grid].prod(1)
    return jnp.asarray(nodes[grid], float), jnp.asarray(shares, float)


class _Pass(NamedTuple):
    """The regression's sites, the terms of the lower bound, and how far the sites would move."""

    target: Quadratic
    bound: Float[Array, " time"]
    change: Float[Array, ""]


class Design(NamedTuple):
    """Quadrature nodes under one row's marginal, whose mean is an offset from the row's centre."""

    mean: Vector
    factor: Float[Array, "d d"]
    nodes: Float[Array, "node d"]
    weights: Float[Array, " node"]

    @staticmethod
    def under(mean: Vector, covariance: Float[Array, "d d"]) -> "Design":
        # The jitter keeps the solves stable when the states are linearly dependent.
        jitter = jnp.finfo(mean.dtype).eps ** 0.5 * jnp.eye(len(mean)) * covariance
        factor = linalg.semidefinite_cholesky(covariance + jitter)
        return Design(mean, factor, *quadrature(len(mean)))

    @property
    def offsets(self) -> Float[Array, "node d"]:
        return jax.vmap(lambda node: self.mean + matmul(self.factor, node))(self.nodes)

    def along(self, curvature: Float[Array, "d d"]) -> "Design":
        """In many dimensions, put Gauss-Hermite nodes on the line where a site curves most.

        An observation often sees the state through one number, and that line is then all that
        matters.
        """
        d = len(self.mean)
        if d in _NODES_PER_AXIS:
            return self
        white = matmul(self.factor.T, matmul(curvature, self.factor))
        line = matmul(white, jnp.sqrt(jnp.arange(1.0, d + 1)))
        squared = matmul(line, line)
        seen = squared > jnp.finfo(line.dtype).tiny ** 0.5
        line = jnp.where(seen, line * jax.lax.rsqrt(jnp.where(seen, squared, 1)), 0)
        steps, weights = quadrature(1)
        across = 3**0.5 * (jnp.eye(d) - jnp.outer(line, line))
        weights = jnp.append(weights.at[len(weights) // 2].add(-d / 3), jnp.full(2 * d, 1 / 6))
        return self._replace(
            nodes=jnp.vstack([steps * line[None], across, -across]), weights=weights
        )

    def fit(self, site: Quadratic, slopes: Float[Array, "node d"]) -> tuple[Quadratic, Array]:
        """The quadratic for a function with these slopes, and its squared distance from `site`.

        In a direction without variance it keeps the site's curvature.
        """
        mean, factor, nodes, weights = self
        misfit = slopes - jax.vmap(site.gradient)(self.offsets)
        slope = matmul(weights, misfit)
        white = -linalg.symmetrise(matmul(factor.T, matmul(misfit.T, weights[:, None] * nodes)))
        inverse = linalg.solve_lower(linalg.fill_null_pivots(factor)[0], jnp.eye(len(mean)))
        curvature = matmul(inverse.T, matmul(white, inverse))
        change = (matmul(factor.T, slope) ** 2).sum() + (white**2).sum()
        return site.plus(Quadratic(slope + matmul(curvature, mean), curvature)), change


def _regress(
    log_joint: LogJoint, centre: Float[Array, "time d"], sites: Quadratic, moments: Marginals
) -> _Pass:
    def at_row(
        row: Data, centre: Vector, site: Quadratic, mean: Vector, covariance: Array
    ) -> _Pass:
        design = Design.under(mean, covariance).along(site.curvature)
        values, slopes = jax.vmap(jax.value_and_grad(log_joint.log_observation), (0, None))(
            centre[None] + design.offsets, row
        )
        target, change = design.fit(site, slopes)
        return _Pass(target, matmul(design.weights, values), change)

    rows = jax.vmap(at_row)(log_joint.data, centre, sites, moments.mean, moments.covariance)
    return _Pass(rows.target, rows.bound - moments.divergence, rows.change.max())


def towards(old: Tree, new: Tree, length: Array) -> Tree:
    """A damped step of a fixed-point iteration."""
    return jax.tree.map(lambda a, b: a + length * (b - a), old, new)


def differentiate_fixed_point(
    update: Callable[[Tree], tuple[Output, Tree]],
    point: Tree,
    output: Output,
    length: Array,
    n_passes: int,
) -> tuple[Tree, Output]:
    """More passes leave a fixed point where it is, and converge to its derivative.

    `update` gives any output, and the point to move towards.
    """

    def step(carry: tuple[Tree, Output], _: None) -> tuple[tuple[Tree, Output], None]:
        # Every pass is taken at the same point, so a gradient linearises it only once.
        at = with_derivative_of(point, carry[0])
        output, target = update(at)
        return (towards(at, target, length), output), None

    return jax.lax.scan(step, (point, output), length=n_passes)[0]


class SitePosterior(NamedTuple):
    """Sites, and the posterior that they give."""

    sites: Quadratic
    feedback: Staged[Feedback]
    psi: Quadratic
    moments: Marginals

    @staticmethod
    def of(expansion: Expansion, sites: Quadratic) -> "SitePosterior":
        posterior = expansion._replace(sites=sites).posterior()
        return SitePosterior(sites, posterior.feedback, posterior.psi, marginals(posterior))


class _Search(NamedTuple):
    """`last` is the latest trial's approximation, and `kept` says whether it has the `sites`."""

    sites: Quadratic
    best: _Pass
    last: SitePosterior
    kept: Bool[Array, ""]
    length: Float[Array, ""]
    n_passes: Array


def refine(
    log_joint: LogJoint, centre: Float[Array, "time d"], expansion: Expansion, max_passes: int
) -> tuple[SitePosterior, Bool[Array, ""]]:
    """For linear states: the NAIS sites, from those of `expansion`, and whether they converged."""
    tolerance = 1e-8 if centre.dtype == jnp.float64 else 1e-5
    fixed_joint, fixed_centre, fixed = detach((log_joint, centre, expansion))

    def iterate(search: _Search) -> _Search:
        sites, best, _, _, length, count = search
        # One more pass is taken if the last trial was refused, to go back to the best.
        over = count >= max_passes
        trial = SitePosterior.of(fixed, towards(sites, best.target, jnp.where(over, 0, length)))
        found = _regress(fixed_joint, fixed_centre, trial.sites, trial.moments)
        # Quadrature error moves the bound's maximum a little off the fixed point.
        settling = (found.change < best.change) & (best.change < 1e-2)
        accept = all_finite(found) & (no_worse(found.bound, best.bound) | settling) & ~over
        sites, best = select(accept, (trial.sites, found), (sites, best))
        hopeless = ~accept & (count == 0)
        length = jnp.where(accept, length, length / 2)
        count = jnp.where(hopeless, max_passes, count + 1)
        return _Search(sites, best, trial, accept | hopeless | over, length, count)

    unknown = _Pass(fixed.sites, jnp.full(len(centre), -jnp.inf), jnp.array(jnp.inf))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(SitePosterior.of, fixed, fixed.sites))
    sites, best, last, _, length, _ = jax.lax.while_loop(
        lambda s: ~s.kept | ((s.best.change > tolerance) & (s.n_passes < max_passes)),
        iterate,
        _Search(fixed.sites, unknown, blank, jnp.array(False), jnp.array(1.0), jnp.array(0)),
    )
    converged = best.change <= tolerance
    found = (sites, length, converged)
    return differentiated_as(last, _at_fixed_point, log_joint, centre, expansion, found), converged


def _at_fixed_point(
    log_joint: LogJoint, centre: Array, expansion: Expansion, found: tuple[Quadratic, Array, Array]
) -> SitePosterior:
    sites, length, converged = found
    log_joint, centre, live = detach_unless(converged, (log_joint, centre, expansion))

    def update(at: Quadratic) -> tuple[None, Quadratic]:
        return None, _regress(log_joint, centre, at, SitePosterior.of(live, at).moments).target

    moving, _ = differentiate_fixed_point(update, sites, None, length, _DERIVATIVE_PASSES)
    return SitePosterior.of(expansion, with_derivative_of(sites, detach_unless(converged, moving)))
