"""Twisted moves for any smooth law, with a share of the particles that ignore the twist.

Each weight is the true density over that of the whole mixture. So a share α that follows the law
itself bounds the weights by 1/α times the bootstrap filter's, however wrong the twist is.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from smcjax.analysis.approximations import GaussianApproximation, is_bounded, rough_gaussian
from smcjax.analysis.structure import structure
from smcjax.core.model import Law, Model
from smcjax.core.status import Status
from smcjax.core.trees import Tree, detach, prepend, select, take
from smcjax.gaussian.quadratic import Quadratic
from smcjax.laws.rows import Data
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import LogWeights, Move, Population
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.kernels import stored
from smcjax.runtime.numerics.weighted import log_weighted_mean, normalise
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.proposal import TwistedRow
from smcjax.twisting.tilted import Part, Tilted, log_total, normalised, total
from smcjax.validation.visited_laws import Visits, check_arguments, check_laws

# A ladder of powers of the first twist. Each is about three times as wide as the one before.
_LADDER = 8.0 ** -np.arange(15)
_LADDER_DRAWS, _LADDER_PASSES, _PRIOR_SHARE = 2048, 40, 0.2


class DefensiveProposal(StateProposal):
    """Move by the transition's Gaussian approximation times ψ, or times a row's `exact_site`.

    Attributes:
        share: the chance that a particle ignores ψ; None for no such particles.
        continuous: move by one Gaussian with the moments of the twisted mixture, so that no
            particle jumps as a parameter changes.
        tempered: draw the first step's share from powers of ψ, and not from a vague initial law.
    """

    share: ArrayLike | None = None
    antithetic: bool = eqx.field(static=True, default=False)
    continuous: bool = eqx.field(static=True, default=False)
    tempered: bool = eqx.field(static=True, default=False)

    def data_of(self, row: TwistedRow | Data) -> Data:
        return row.data if isinstance(row, TwistedRow) else row

    def _check_laws(self, model: Model, data: Data, visits: Visits) -> Status:
        check = check_arguments if structure(model, data).gaussian_states else check_laws
        return check(model, data, visits)

    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: TwistedRow, noise: Noise
    ) -> Move:
        tilted = Tilted.of(prior, parents, n, row.centre, row.psi, row.skew)
        twists, shares = self._twists(row)
        if parents is None and self.tempered and self.share is not None and row.exact_site is None:
            twists, shares = self._with_ladder(row, shares)
        if self.continuous and self.share is None:
            normals = self._noises(tilted, noise)[0]
            shocks, log_own, variances = jax.vmap(_matched)(*tilted.moments(), normals)
        else:
            shocks, log_own, variances, _ = self._mixed(tilted, twists, shares, noise)
        return self._placed(tilted, row, shocks, log_own, variances)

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
            if row.exact_site is not None:
                other = relative(tilted._replace(psi=row.exact_site, skew=None).log_mean())
            mixed = log_total(jnp.stack([relative(mixed), other]), self._twists(row)[1][:, None])
        return jnp.where(jnp.isfinite(mixed), mixed, 0)

    def _twists(self, row: TwistedRow) -> tuple[Quadratic, Float[Array, " twist"]]:
        if self.share is None:
            return take(row.psi, None), jnp.ones(1)
        other = jax.tree.map(jnp.zeros_like, row.psi) if row.exact_site is None else row.exact_site
        twists = jax.tree.map(lambda *both: jnp.stack(both), row.psi, other)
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

        def each(use: Callable[..., Tree], *arrays: Array) -> Tree:
            def under(psi: Quadratic, first: Array) -> Tree:
                skew = jax.tree.map(lambda leaf: first * leaf, tilted.skew)
                return tilted._replace(psi=psi, skew=skew).each_part(use, *arrays)

            return jax.vmap(under)(twists, jnp.eye(len(shares))[0])

        def propose(part: Part, normals: Array) -> tuple[Array, Array, Array]:
            return part.log_mass, part.draw(normals), (part.spread**2).sum(axis=1)

        log_masses, shocks, spreads = each(propose, normals)
        # The chances only choose among valid proposals, so they need no derivative.
        within = jax.vmap(normalised)(jax.lax.stop_gradient(log_masses))
        chances = jax.lax.collapse(shares[:, None, None] * within, 0, 2)
        shock = stored(_pick(chances, uniforms, jax.lax.collapse(shocks, 0, 2)))
        densities = each(Part.log_density, shock)
        log_own = log_total(jax.lax.collapse(densities, 0, 2), chances)
        variances = jnp.minimum(total(within[0][..., None] * spreads[0]), 1)
        return shock, log_own, variances, jax.vmap(log_total)(densities, within)

    def _placed(
        self, tilted: Tilted, row: TwistedRow, shocks: Array, log_own: LogWeights, variances: Array
    ) -> Move:
        if tilted.parents is None and is_bounded(tilted.prior(None)):
            # A path derivative would miss the draws that cross the edge of the support.
            shocks, log_own, variances = detach((shocks, log_own, variances))
        states, log_true = tilted.each_law(GaussianApproximation.place, shocks, variances)
        log_weights = log_true - log_own + self.log_observation(states, row)
        return Move(states, jnp.where(log_true == -jnp.inf, -jnp.inf, log_weights))

    def _with_ladder(
        self, row: TwistedRow, shares: Array
    ) -> tuple[Quadratic, Float[Array, " twist"]]:
        """Give the untwisted share to those ever wider twists that cover the first row's posterior.

        A pilot finds them, by the EM steps of Cappé et al. (2008).
        """
        held, fixed = detach((self, row))
        initial = held.model.initial(fixed.data.step)
        spread = rough_gaussian(initial).factor
        top = _sharpened(fixed.psi, (spread**2).sum(axis=1))
        rungs = jax.vmap(lambda power: jax.tree.map(lambda leaf: power * leaf, top))
        ladder = rungs(jnp.asarray(np.append(_LADDER, 0), float))
        size = len(ladder.slope)
        pilot = Tilted.of(lambda _: initial, None, _LADDER_DRAWS, fixed.centre, fixed.psi, None)
        found = jnp.full(size, 1 / size, float)
        *drawn, densities = held._mixed(pilot, ladder, found, Noise(jnp.ones(2, jnp.uint32)))
        log_weights = held._placed(pilot, fixed, *drawn).log_potentials
        weights = normalise(jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))[0]

        relative = normalised(densities)

        def improve(_: Array, found: Array) -> Array:
            mixed = linalg.matmul(found, relative)
            return found * linalg.matmul(relative, weights / jnp.where(mixed > 0, mixed, 1))

        found = jax.lax.fori_loop(0, _LADDER_PASSES, improve, found)
        found = ((1 - _PRIOR_SHARE) * found).at[-1].add(_PRIOR_SHARE)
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
