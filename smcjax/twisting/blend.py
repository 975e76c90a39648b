"""Twisted moves for any smooth law, with a share of the particles that ignore the twist.

Each weight is the true density over that of the whole mixture. So a share α that follows the law
itself bounds the weights by 1/α times the bootstrap filter's, however wrong the twist is.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law, Model
from smcjax.core.status import Status
from smcjax.core.trees import detach, prepend, select, take
from smcjax.gaussian.quadratic import Quadratic
from smcjax.laws.audit import Visits, check_arguments, check_laws
from smcjax.laws.outlines import Outline, is_bounded, rough_gaussian
from smcjax.laws.rows import Data
from smcjax.laws.structure import structure
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import LogWeights, Move, Population
from smcjax.particle.method import Plan
from smcjax.runtime import linalg
from smcjax.runtime.kernels import stored
from smcjax.runtime.noise import Noise
from smcjax.runtime.weighted import log_weighted_mean, normalise
from smcjax.twisting.parts import Part, Tilted, log_total, normalised, total
from smcjax.twisting.proposal import TwistedProposal, TwistedRow, twisted_rows

UNTWISTED_SHARE = 0.2
# Powers of the first twist. Each is about three times as wide as the one before.
_LADDER = 8.0 ** -np.arange(15)
_LADDER_DRAWS, _LADDER_PASSES, _BLIND_SHARE = 2048, 40, 0.2


class BlendedProposal(StateProposal):
    """Move by the outline of the transition times ψ, or times the row's `guard`, if any.

    Attributes:
        share: the chance that a particle ignores ψ; None for no such particles.
        continuous: move by one Gaussian with the moments of the twisted mixture, so that no
            particle jumps as a parameter changes.
        searches: do not let the first step's share be drawn blindly from a vague initial law.
    """

    share: Any = None
    antithetic: bool = eqx.field(static=True, default=False)
    continuous: bool = eqx.field(static=True, default=False)
    searches: bool = eqx.field(static=True, default=False)

    def data_of(self, row: Any) -> Data:
        return row.data if isinstance(row, TwistedRow) else row

    def _check_laws(self, model: Model, data: Data, visits: Visits) -> Status:
        check = check_arguments if structure(model, data).gaussian_states else check_laws
        return check(model, data, visits)

    def propose(
        self, prior: Callable[[Any], Law], parents: PyTree, n: int, row: TwistedRow, noise: Noise
    ) -> Move:
        tilted = Tilted.of(prior, parents, n, row.centre, row.psi, row.skew)
        twists, shares = self._twists(row)
        if parents is None and self.searches and self.share is not None and row.guard is None:
            twists, shares = self._with_ladder(row, shares)
        if self.continuous and self.share is None:
            normals = self._noises(tilted, noise)[0]
            shocks, log_own, bends = jax.vmap(_matched)(*tilted.moments(), normals)
        else:
            shocks, log_own, bends, _ = self._mixed(tilted, twists, shares, noise)
        return self._placed(tilted, row, shocks, log_own, bends)

    def look_ahead(self, population: Population, row: TwistedRow) -> LogWeights:
        def prior(x: Array) -> Law:
            return self.model.transition(x, row.data.step)

        def relative(found: LogWeights) -> LogWeights:
            found = jnp.where(jnp.isfinite(found), found, -jnp.inf)
            log_mean = log_weighted_mean(population.log_weights, found)
            return jnp.where(jnp.isfinite(log_mean), found - log_mean, 0)

        n = len(population.log_weights)
        tilted = Tilted.of(prior, population.particles, n, row.centre, row.psi, row.skew)
        mixed = tilted.log_mean()
        if self.share is not None:
            other = jnp.zeros(n)
            if row.guard is not None:
                other = relative(tilted._replace(psi=row.guard, skew=None).log_mean())
            mixed = log_total(jnp.stack([relative(mixed), other]), self._twists(row)[1][:, None])
        return jnp.where(jnp.isfinite(mixed), mixed, 0)

    def _twists(self, row: TwistedRow) -> tuple[Quadratic, Float[Array, " twist"]]:
        if self.share is None:
            return take(row.psi, None), jnp.ones(1)
        guard = jax.tree.map(jnp.zeros_like, row.psi) if row.guard is None else row.guard
        twists = jax.tree.map(lambda *both: jnp.stack(both), row.psi, guard)
        return twists, jnp.array([1 - self.share, self.share], float)

    def _noises(self, tilted: Tilted, noise: Noise) -> tuple[Float[Array, "n r"], Array]:
        n, size = tilted.n, tilted.noise_size
        if not self.antithetic:
            return noise.normal((n, size)), noise.uniform((n,))
        # A pair takes the same part of the mixture, or its noises would not cancel.
        return noise.antithetic_normal((n, size)), jnp.tile(noise.uniform(((n + 1) // 2,)), 2)[:n]

    def _mixed(
        self, tilted: Tilted, twists: Quadratic, shares: Float[Array, " twist"], noise: Noise
    ) -> tuple[Float[Array, "n r"], LogWeights, Float[Array, "n r"], Float[Array, "twist n"]]:
        """Noises from the mixture, their log density, their variances, and each twist's density."""
        normals, uniforms = self._noises(tilted, noise)

        def each(use: Callable[..., Any], *arrays: Any) -> Any:
            def under(psi: Quadratic, first: Array) -> Any:
                skew = jax.tree.map(lambda leaf: first * leaf, tilted.skew)
                return tilted._replace(psi=psi, skew=skew).each_part(use, *arrays)

            return jax.vmap(under)(twists, jnp.eye(len(shares))[0])

        def propose(part: Part, normals: Array) -> Any:
            return part.log_mass, part.draw(normals), (part.spread**2).sum(axis=1)

        log_masses, shocks, variances = each(propose, normals)
        # The chances only choose among valid proposals, so they need no derivative.
        within = jax.vmap(normalised)(jax.lax.stop_gradient(log_masses))
        chances = jax.lax.collapse(shares[:, None, None] * within, 0, 2)
        shock = stored(_pick(chances, uniforms, jax.lax.collapse(shocks, 0, 2)))
        densities = each(Part.log_density, shock)
        log_own = log_total(jax.lax.collapse(densities, 0, 2), chances)
        bends = jnp.minimum(total(within[0][..., None] * variances[0]), 1)
        return shock, log_own, bends, jax.vmap(log_total)(densities, within)

    def _placed(
        self, tilted: Tilted, row: TwistedRow, shocks: Array, log_own: LogWeights, bends: Array
    ) -> Move:
        if tilted.parents is None and is_bounded(tilted.prior(None)):
            # A path derivative would miss the draws that cross the edge of the support.
            shocks, log_own, bends = detach((shocks, log_own, bends))
        states, log_true = tilted.each_law(Outline.place, shocks, bends)
        log_weights = log_true - log_own + self.log_observation(states, row)
        return Move(states, jnp.where(log_true == -jnp.inf, -jnp.inf, log_weights))

    def _with_ladder(
        self, row: TwistedRow, shares: Array
    ) -> tuple[Quadratic, Float[Array, " twist"]]:
        """Give the untwisted share to those ever wider twists that cover the first row's posterior.

        A pilot finds them, by the EM steps of Cappé et al. (2008).
        """
        searcher, fixed = detach((self, row))
        spread = rough_gaussian(searcher.model.initial(fixed.data.step)).factor
        top = _sharpened(fixed.psi, (spread**2).sum(axis=1))
        rungs = jax.vmap(lambda power: jax.tree.map(lambda leaf: power * leaf, top))
        ladder = rungs(jnp.asarray(np.append(_LADDER, 0), float))
        step, size = fixed.data.step, len(ladder.slope)
        pilot = Tilted.of(
            lambda _: searcher.model.initial(step),
            None,
            _LADDER_DRAWS,
            fixed.centre,
            fixed.psi,
            None,
        )
        found = jnp.full(size, 1 / size, float)
        *drawn, densities = searcher._mixed(pilot, ladder, found, Noise(jnp.ones(2, jnp.uint32)))
        log_weights = searcher._placed(pilot, fixed, *drawn).log_potentials
        weights = normalise(jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))[0]

        relative = normalised(densities)

        def improve(_: Array, found: Array) -> Array:
            mixed = linalg.matmul(found, relative)
            return found * linalg.matmul(relative, weights / jnp.where(mixed > 0, mixed, 1))

        found = jax.lax.fori_loop(0, _LADDER_PASSES, improve, found)
        found = ((1 - _BLIND_SHARE) * found).at[-1].add(_BLIND_SHARE)
        return prepend(row.psi, ladder), prepend(shares[0], shares[1] * found)


def _sharpened(psi: Quadratic, variances: Float[Array, " d"]) -> Quadratic:
    """The twist or, if it is too flat to narrow the initial law, a sharp peak at its centre.

    A search for the mode that starts between two peaks leaves such a twist.
    """
    flat = ~(linalg.matmul(linalg.diagonal(psi.curvature), variances) > 1)
    sharp = jnp.where(variances > 0, 1 / (_LADDER[-1].item() * variances), 0)
    return select(flat, Quadratic(jnp.zeros_like(psi.slope), jnp.diag(sharp)), psi)


def _pick(chances: Float[Array, "k n"], uniforms: Array, options: Float[Array, "k n r"]) -> Array:
    if len(options) > 12:
        below = jnp.cumsum(chances, axis=0)
        choices = (below[:-1] < (uniforms * below[-1])[None]).sum(axis=0)
        return jnp.take_along_axis(options, choices[None, :, None], axis=0)[0]
    level, below, chosen = uniforms * total(chances), chances[0], options[0]
    for chance, option in zip(chances[1:], options[1:], strict=True):
        chosen, below = jnp.where((below < level)[:, None], option, chosen), below + chance
    return chosen


def _matched(mean: Array, covariance: Array, normals: Array) -> tuple[Array, Array, Array]:
    root = linalg.cholesky(covariance)
    log_own = -linalg.matmul(normals, normals) / 2 - linalg.log_determinant(root)
    return mean + linalg.matmul(root, normals), log_own, jnp.minimum(linalg.diagonal(covariance), 1)


def myopic_plan(
    model: Model,
    data: Data,
    centre: Float[Array, "time d"],
    sites: Quadratic,
    share: Any,
    **options: bool,
) -> Plan:
    """A filter that never looks past the current row. `share` is None for exact sites."""
    if share is None and structure(model, data).gaussian_states:
        proposal = TwistedProposal(model, options["antithetic"])
        return Plan(proposal, twisted_rows(model, data, centre, sites))
    return Plan(BlendedProposal(model, share, **options), TwistedRow(data, centre, sites))
