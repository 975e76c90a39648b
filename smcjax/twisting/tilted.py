"""A law's Gaussian approximation times a twist: a mixture of Gaussians over each parent's noise.

Arrays have the mixture's axes first and the particles after them, which suits a CPU's vectors.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.analysis.approximations import GaussianApproximation, count_heavy_noises, skewed_fits
from smcjax.analysis.structure import structure
from smcjax.core.model import Law, Model
from smcjax.core.trees import Tree, take
from smcjax.distributions.normal import Gaussian
from smcjax.gaussian.quadratic import Quadratic, Scalar, Shock, Vector, tilt_or_keep
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.numerics.kernels import apart, stored
from smcjax.runtime.numerics.linalg import clip_to_semidefinite, gram, matmul
from smcjax.twisting.skew import Series, Skew

# Up to this many rows, operations between slices are faster than a reduction.
_FEW = 12
# In nats: how far a twist may rise above its value at the posterior, under heavy tails.
_MOST_RISE = 4.0


class Part(NamedTuple):
    """One Gaussian of the mixture: u = mean + spread ε, and ε = whitener (u - mean).

    Attributes:
        log_mass: the log of its share of the law, times its mean of ψ.
    """

    log_mass: Scalar
    mean: Shock
    spread: Float[Array, "r r"]
    whitener: Float[Array, "r r"]
    log_determinant: Scalar

    @staticmethod
    def of(law: GaussianApproximation, choice: Array, centre: Vector, psi: Quadratic) -> "Part":
        gaussian = law.gaussian
        return _tilted(gaussian.loc.ravel() - centre, gaussian.factor, psi, *law.part(choice))

    def skewed(self, law: GaussianApproximation, series: Skew | Series) -> "Part":
        predicted = law.gaussian.from_noise(self.mean).reshape(())
        spread = (law.gaussian.factor * self.spread).reshape(())
        shift, stretch = series.correction(predicted, spread)
        factor = jnp.exp(stretch)
        return Part(
            self.log_mass + series.expectation(predicted, spread),
            self.mean + self.spread[0] * shift,
            self.spread * factor,
            self.whitener / factor,
            self.log_determinant - stretch,
        )

    def draw(self, normals: Shock) -> Shock:
        return self.mean + matmul(self.spread, normals)

    def log_density(self, shock: Shock) -> Scalar:
        """Without the constant r log(2π) / 2."""
        white = matmul(self.whitener, shock - self.mean)
        return self.log_determinant - matmul(white, white) / 2


@jax.jit
def _tilted(
    offset: Vector,
    factor: Float[Array, "d r"],
    psi: Quadratic,
    log_scales: Shock,
    log_share: Scalar,
) -> Part:
    scales, slope = jnp.exp(log_scales), psi.gradient(offset)
    tilt = tilt_or_keep(factor * scales[None], psi.curvature)
    return Part(
        log_share + psi.value(offset) + tilt.log_normaliser(slope),
        scales * tilt.shock(slope),
        scales[:, None] * tilt.inverse_root.T,
        tilt.root.T / scales[None],
        tilt.log_determinant - log_scales.sum(),
    )


class Tilted(NamedTuple):
    """The laws `prior(parent)` of n parents, which may be None, each times one twist."""

    prior: Callable[[PyTree], Law]
    parents: PyTree
    n: int
    fits: list[Gaussian | None]
    centre: Vector
    psi: Quadratic
    skew: Skew | Series | None

    @staticmethod
    def of(
        prior: Callable[[PyTree], Law],
        parents: PyTree,
        n: int,
        centre: Vector,
        psi: Quadratic,
        skew: Skew | Series | None,
    ) -> "Tilted":
        fits = jax.vmap(lambda x: skewed_fits(prior(x)), axis_size=n)(parents)
        return Tilted(prior, parents, n, stored(fits) if any(fits) else fits, centre, psi, skew)

    @property
    def noise_size(self) -> int:
        return self._about(lambda law: law.gaussian.noise_size)

    def _about(self, read: Callable[[GaussianApproximation], Tree]) -> Tree:
        """Something that all the approximations share and that is known while tracing."""
        return eqx.filter_eval_shape(
            lambda: read(
                GaussianApproximation(self.prior(take(self.parents, 0)), take(self.fits, 0))
            )
        )

    def each_law(self, use: Callable[..., Tree], *arrays: Array) -> Tree:
        """`use(approximation, *entries)` for each parent."""

        def one(parent: PyTree, fits: list[Gaussian | None], *own: Array) -> Tree:
            return use(GaussianApproximation(self.prior(parent), fits), *own)

        return jax.vmap(one, axis_size=self.n)(self.parents, self.fits, *arrays)

    def each_part(self, use: Callable[..., Tree], *arrays: Array) -> Tree:
        """`use(part, *entries)`, behind the axes (part, parent)."""

        def one(choice: Array, law: GaussianApproximation, *own: Array) -> Tree:
            part = Part.of(law, choice, self.centre, self.psi)
            return use(part if self.skew is None else part.skewed(law, self.skew), *own)

        choices = jnp.array(self._about(lambda law: law.choices().tolist()), jnp.int32)
        return jax.vmap(lambda c: self.each_law(functools.partial(one, c), *arrays))(choices)

    def log_mean(self) -> Float[Array, " n"]:
        """log ψ̃: the log of each law's mean of ψ."""
        return log_total(self.each_part(lambda part: part.log_mass))

    def moments(self) -> tuple[Float[Array, "n r"], Float[Array, "n r r"]]:
        """The mean and covariance of each parent's twisted noise."""
        log_masses, means, covariances = self.each_part(
            lambda p: (p.log_mass, p.mean, gram(p.spread))
        )
        if len(means) == 1:
            return means[0], covariances[0]
        shares = normalised(log_masses)[:, :, None]
        mean = total(shares * means)
        offsets = means - mean[None]
        return mean, total(
            shares[..., None] * (covariances + offsets[..., None] * offsets[:, :, None])
        )


def needs_limited_rise(model: Model, data: Data) -> bool:
    """Whether a heavy-tailed transition meets an observation that is not linear Gaussian."""
    step = data[0].step
    heavy = count_heavy_noises(model.transition(example_state(model, step), step))
    return bool(heavy) and not structure(model, data).observation.linear_gaussian


def with_limited_rise(psi: Quadratic, at: Vector | float = 0.0) -> Quadratic:
    """A twist with the same slope `at` that offset, which rises little beyond there.

    A heavy tail reaches far, and would make the most of what is only extrapolation.
    """
    at = jnp.broadcast_to(at, psi.slope.shape)
    slope, curvature = psi.gradient(at), clip_to_semidefinite(psi.curvature)
    squared = jnp.maximum(matmul(slope, slope), jnp.finfo(slope.dtype).tiny ** 0.25)
    lacking = 1 / (2 * _MOST_RISE) - matmul(slope, matmul(curvature, slope)) / squared**2
    curvature += jnp.maximum(lacking, 0) * jnp.outer(slope, slope)
    return Quadratic(slope + matmul(curvature, at), curvature)


def total(rows: Array) -> Array:
    """The sum over the first axis, written out term by term if that axis is short."""
    return functools.reduce(jnp.add, rows) if len(rows) <= _FEW else rows.sum(axis=0)


def _peak(rows: Array) -> Array:
    peak = functools.reduce(jnp.maximum, rows) if len(rows) <= _FEW else rows.max(axis=0)
    return stored(jax.lax.stop_gradient(peak))


def normalised(log_rows: Array) -> Array:
    """Shares along the first axis; even ones where the logs are not finite."""
    if len(log_rows) == 1:
        return jnp.ones_like(log_rows)
    peak = _peak(log_rows := stored(log_rows))[None]
    terms = stored(jnp.exp(jnp.where(jnp.isfinite(peak), log_rows - peak, 0)))
    return terms / stored(total(terms))[None]


def log_total(log_rows: Array, shares: Array | float = 1.0) -> Array:
    """The log of the sum of shares times exp, along the first axis."""
    if len(log_rows) == 1:
        return log_rows[0]
    log_rows = jnp.where(shares > 0, log_rows, -jnp.inf)
    peak = _peak(log_rows := stored(log_rows))
    return peak + apart(jnp.log, total(shares * jnp.exp(log_rows - peak[None])))
