"""A linear Gaussian chain times one Gaussian site a step.

States are offsets δ from a reference path: δₜ = offsetₜ + matrixₜ δₜ₋₁ + factorₜ uₜ. A backward
pass turns the sites into look-ahead functions ψₜ and the posterior into a forward Markov chain.
No state covariance is inverted, and a site's curvature may be singular or indefinite.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.trees import prepend, take
from smcjax.gaussian.quadratic import Quadratic, Tilt, tilt
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.random.noise import Noise

Item = TypeVar("Item")
Carry = TypeVar("Carry")
Moments = tuple[Float[Array, "*time d"], Float[Array, "*time d d"]]


class Staged(NamedTuple, Generic[Item]):
    """A value for the first step and a stack for the rest, since their noises differ in size."""

    first: Item
    rest: Item

    @staticmethod
    def split(stack: Item) -> "Staged[Item]":
        return Staged(take(stack, 0), take(stack, slice(1, None)))

    def join(self) -> Item:
        return prepend(self.first, self.rest)


def each_step(function: Callable[..., Item], *arguments: Staged) -> Staged[Item]:
    """Apply a function to the first step, and map it over the stack of the rest."""
    first, rest = zip(*arguments, strict=True)
    return Staged(function(*first), jax.vmap(function)(*rest))


def fold_forward(
    step: Callable[..., tuple[Carry, Item]], carry: Carry, *arguments: Staged
) -> tuple[Carry, Staged[Item]]:
    """The last carry and the stacked outputs of `carry, output = step(carry, *arguments)`."""
    first, rest = zip(*arguments, strict=True)
    carry, output = step(carry, *first)
    carry, outputs = lean_scan(lambda c, a: step(c, *a), carry, rest)
    return carry, Staged(output, outputs)


def lean_scan(
    step: Callable[..., tuple[Carry, Item]], carry: Carry, rows: PyTree, reverse: bool = False
) -> tuple[Carry, Item]:
    """A scan whose gradient repeats each small step, which is cheaper than storing its parts."""
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, rows, reverse=reverse)


def scan_forward(
    step: Callable[..., tuple[Carry, Item]], carry: Carry, *arguments: Staged
) -> Staged[Item]:
    """The outputs of `fold_forward`."""
    return fold_forward(step, carry, *arguments)[1]


class Link(NamedTuple):
    """One step of the chain. The first step's matrix is zero."""

    offset: Float[Array, "*time d"]
    matrix: Float[Array, "*time d d"]
    factor: Float[Array, "*time d r"]

    def apply(self, previous: Float[Array, " d"], shock: Float[Array, " r"]) -> Float[Array, " d"]:
        return self.offset + matmul(self.matrix, previous) + matmul(self.factor, shock)


class Feedback(NamedTuple):
    """One step's posterior noise, as linear state feedback: u = shift + gain δₜ₋₁ + R⁻ᵀ ε."""

    shift: Float[Array, "*time r"]
    gain: Float[Array, "*time r d"]
    tilt: Tilt


class Posterior(NamedTuple):
    """The chain given its sites. `psi` is log ψₜ: this step's site and all later ones."""

    links: Staged[Link]
    feedback: Staged[Feedback]
    psi: Quadratic

    def log_determinant(self) -> Float[Array, ""]:
        """Half the log determinant of the posterior precision of all the noise."""
        return sum(stage.tilt.log_determinant.sum() for stage in self.feedback)  # type: ignore[return-value]


@jax.jit
def condition(links: Staged[Link], sites: Quadratic) -> Posterior:
    """The backward pass."""

    def step(
        later: Quadratic, inputs: tuple[Link, Quadratic]
    ) -> tuple[Quadratic, tuple[Feedback, Quadratic]]:
        link, site = inputs
        psi = site.plus(later)
        tilted = tilt(link.factor, psi.curvature)
        shift = tilted.shock(psi.gradient(link.offset))
        gain = -tilted.shock(matmul(psi.curvature, link.matrix))
        # A sum of squares: the shorter formula cancels badly under sharp observations.
        closed = link.matrix + matmul(link.factor, gain)
        slope = matmul(closed.T, psi.gradient(link.offset + matmul(link.factor, shift)))
        curvature = matmul(closed.T, matmul(psi.curvature, closed)) + linalg.gram(gain.T)
        earlier = Quadratic(slope - matmul(gain.T, shift), linalg.symmetrise(curvature))
        return earlier, (Feedback(shift, gain, tilted), psi)

    first_site, later_sites = Staged.split(sites)
    nothing = jax.tree.map(jnp.zeros_like, first_site)
    message, rest = lean_scan(step, nothing, (links.rest, later_sites), reverse=True)
    _, first = step(message, (links.first, first_site))
    return Posterior(links, Staged(first[0], rest[0]), prepend(first[1], rest[1]))


def recondition(
    posterior: Posterior, offsets: Staged[Array], slopes: Float[Array, "time d"]
) -> Posterior:
    """`condition` for other offsets and slopes. It keeps the factors, so it works on vectors."""

    def step(
        later: Array, inputs: tuple[Link, Feedback, Quadratic]
    ) -> tuple[Array, tuple[Array, Array]]:
        link, (_, gain, tilted), site = inputs
        psi = Quadratic(site.slope + later, site.curvature)
        shift = matmul(matmul(tilted.projection, psi.gradient(link.offset)), tilted.inverse_root)
        pull = psi.gradient(link.offset + matmul(link.factor, shift))
        earlier = matmul(pull, link.matrix) + matmul(matmul(pull, link.factor) - shift, gain)
        return earlier, (shift, psi.slope)

    links = each_step(lambda link, offset: link._replace(offset=offset), posterior.links, offsets)
    sites = Staged.split(Quadratic(slopes, posterior.psi.curvature))
    first, rest = zip(links, posterior.feedback, sites, strict=True)
    message, later = jax.lax.scan(step, jnp.zeros(slopes.shape[1]), rest, reverse=True)
    shifts, totals = map(Staged, step(message, first)[1], later)
    feedback = each_step(lambda own, shift: own._replace(shift=shift), posterior.feedback, shifts)
    return Posterior(links, feedback, Quadratic(totals.join(), posterior.psi.curvature))


class Marginals(NamedTuple):
    """Posterior moments of δₜ, and each step's share of the divergence from the prior."""

    mean: Float[Array, "time d"]
    covariance: Float[Array, "time d d"]
    divergence: Float[Array, " time"]


@jax.jit
def marginals(posterior: Posterior) -> Marginals:
    """Each state's posterior moments, and each step's divergence from the prior chain."""

    def step(carry: Moments, link: Link, feedback: Feedback) -> tuple[Moments, Marginals]:
        mean, covariance = carry
        shift, gain, tilted = feedback
        shock = shift + matmul(gain, mean)
        spread = (matmul(gain, covariance) * gain).sum() + (tilted.inverse_root**2).sum()
        divergence = (matmul(shock, shock) + spread - len(shock)) / 2 + tilted.log_determinant
        closed = link.matrix + matmul(link.factor, gain)
        covariance = matmul(closed, matmul(covariance, closed.T)) + linalg.gram(tilted.projection.T)
        moments = (link.apply(mean, shock), linalg.symmetrise(covariance))
        return moments, Marginals(*moments, divergence)

    zero = jax.tree.map(jnp.zeros_like, tuple(take(posterior.psi, 0)))
    return scan_forward(step, zero, posterior.links, posterior.feedback).join()


def sample_offsets(posterior: Posterior, n: int, noise: Noise) -> Float[Array, "time n d"]:
    """The simulation smoother: n whole paths from the posterior."""

    def step(previous: Array, link: Link, feedback: Feedback, noise: Noise) -> tuple[Array, Array]:
        def move(offset: Array, normals: Array) -> Array:
            spread = matmul(feedback.tilt.inverse_root.T, normals)
            return link.apply(offset, feedback.shift + matmul(feedback.gain, offset) + spread)

        offsets = jax.vmap(move)(previous, noise.normal((n, len(feedback.shift))))
        return offsets, offsets

    n_steps, d = posterior.psi.slope.shape
    noises = Staged.split(jax.vmap(noise.child)(jnp.arange(n_steps)))
    return scan_forward(step, jnp.zeros((n, d)), posterior.links, posterior.feedback, noises).join()


def forward_moments(links: Staged[Link], sites: Quadratic) -> Moments:
    """The mean and covariance of each δₜ given the sites up to its step."""

    def step(carry: Moments, link: Link, site: Quadratic) -> tuple[Moments, Moments]:
        mean, factor = carry
        mean = link.offset + matmul(link.matrix, mean)
        factor, _ = linalg.triangularise(jnp.hstack([matmul(link.matrix, factor), link.factor]))
        tilted = tilt(factor, site.curvature)
        mean += matmul(factor, tilted.shock(site.gradient(mean)))
        return (mean, tilted.projection.T), (mean, linalg.gram(tilted.projection.T))

    zero = jax.tree.map(jnp.zeros_like, tuple(take(sites, 0)))
    return scan_forward(step, zero, links, Staged.split(sites)).join()
