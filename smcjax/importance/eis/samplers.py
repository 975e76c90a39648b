"""The families of samplers that the EIS filter can fit to a step (DeJong et al., 2009, 4.2).

They work in coordinates in which the predictive density is near N(0, I).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax.core.trees import detach, take
from smcjax.importance.eis.kernels import (
    GaussianKernel,
    GaussianMixtureKernel,
    Integrand,
    gaussian_regression,
)
from smcjax.importance.eis.piecewise import PiecewiseKernel, scattered
from smcjax.importance.eis.regression import Fit, Points, Scalar, Values, fixed_point
from smcjax.importance.mixture import standard_log_density
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import log_sum, normalise, weighted_quantiles
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

# The piecewise sampler is linear in asinh u, and so reaches 1,500 standard deviations.
_ASINH_LIMIT = 8.0
_EVEN_INTERVALS, _ADDED_INTERVALS = 200, 40
# Each pass closes in on a narrow peak about twentyfold.
_POWERS = (1 / 8, 1 / 8, 1 / 4, 1.0)
# In nats. A Gaussian falls this far in 4.5 standard deviations.
_NEAR_PEAK = 10.0
_PILOTS, _PILOT_SCALE, _EM_STEPS = 256, 1.5, 12


class Sample(NamedTuple):
    """A fitted sampler, its draws, and the log densities to weigh those by.

    Attributes:
        normals: those behind the draws, if the sampler is Gaussian.
    """

    fit: Fit
    kernel: "GaussianKernel | GaussianMixtureKernel | _Stretched"
    points: Points
    log_densities: Values
    normals: Points | None = None


# Takes the log integrand, and the fit of a similar one to start from.
Sampler = Callable[[Integrand, Fit | None], Sample]


def gaussian_sampler(
    normals: Points, regressed: Float[Array, "m k"], max_iterations: int
) -> Sampler:
    """Fitted in as many leading coordinates as `regressed` has, and N(0, 1) in the rest."""
    d, k = normals.shape[1], regressed.shape[1]
    regression = gaussian_regression(regressed)

    def sample(integrand: Integrand, like: Fit | None) -> Sample:
        step_at = partial(regression, lambda u: integrand(jnp.pad(u, ((0, 0), (0, d - k)))))
        start = GaussianKernel(jnp.zeros(k)) if like is None else like.kernel
        fit = fixed_point(step_at, start, max_iterations)
        factor = jnp.eye(d).at[:k, :k].set(fit.kernel.factor)
        kernel = GaussianKernel.from_factor(jnp.pad(fit.kernel.mean, (0, d - k)), factor)
        log_densities = kernel.log_density_of_normals(normals)
        return Sample(fit, kernel, kernel.from_normals(normals), log_densities, normals)

    return sample


def mixture_sampler(
    n: int, d: int, n_components: int, n_regression: int | None, max_iterations: int, noise: Noise
) -> Sampler:
    """A sampler of n points in d dimensions, which is a mixture of Gaussians."""
    for_search, for_fit = map(noise.substream, (streams.MODE_SEARCH, streams.MIXTURE_FIT))

    def sample(integrand: Integrand, like: Fit | None) -> Sample:
        pilots = _PILOT_SCALE * for_search.antithetic_normal((_PILOTS * d, d))
        start = _clusters(integrand, pilots, n_components) if like is None else like.kernel
        # Its steps need not reach a fixed point, so there is none to differentiate.
        fit = detach(start.fit(integrand, for_fit, n_regression, max_iterations))
        points, shares = fit.kernel.draw(noise, n)
        log_densities = jax.vmap(fit.kernel.log_density)(points) - jnp.log(n * shares)
        return Sample(fit, fit.kernel, points, log_densities)

    return sample


def _clusters(integrand: Integrand, pilots: Points, k: int) -> GaussianMixtureKernel:
    """A start with a component on each mode that the pilot draws find.

    It is the best of d runs of weighted EM, each begun from slices along one axis.
    """
    n, d = pilots.shape
    log_ratios = integrand(pilots) - jax.vmap(standard_log_density)(pilots / _PILOT_SCALE)
    # The square root keeps a faint mode in sight.
    weights = normalise(jax.lax.stop_gradient(log_ratios) / 2)[0]

    def component(membership: Values) -> tuple[GaussianKernel, Values]:
        # An empty cluster starts again from all the draws.
        masses = weights * (membership + 1e-6)
        centre = matmul(masses, pilots) / masses.sum()
        spread = linalg.gram((jnp.sqrt(masses / masses.sum())[:, None] * (pilots - centre[None])).T)
        # No narrower than the gaps between the draws.
        kernel = GaussianKernel(centre, spread + n ** (-2 / d) * 4 * jnp.eye(d))
        return kernel, jnp.log(masses.sum()) + jax.vmap(kernel.log_density)(pilots)

    def run(axis: Values) -> tuple[GaussianKernel, Scalar]:
        cuts = weighted_quantiles(weights, axis, tuple(np.arange(k) / k))
        slices = (axis[None] >= cuts[:, None]).sum(axis=0)[None] == np.arange(1, k + 1)[:, None]
        membership = jax.lax.fori_loop(
            0,
            _EM_STEPS,
            lambda _, membership: jax.nn.softmax(jax.vmap(component)(membership)[1], axis=0),
            slices.astype(float),
        )
        kernels, terms = jax.vmap(component)(membership)
        return kernels, matmul(weights, log_sum(terms))

    kernels, scores = jax.vmap(run, 1)(pilots)
    return GaussianMixtureKernel.of(take(kernels, jnp.argmax(scores)))


class _Stretched(NamedTuple):
    """The law of sinh a, where a has the piecewise one."""

    piecewise: PiecewiseKernel

    def log_density(self, u: Float[Array, "1"]) -> Scalar:
        return self.piecewise.log_density(jnp.arcsinh(u[0])) - jnp.log1p(u[0] ** 2) / 2


def piecewise_sampler(n: int, noise: Noise) -> Sampler:
    """A sampler of n scalar points, whose log density is piecewise linear in their arcsinh."""
    with jax.ensure_compile_time_eval():
        family = PiecewiseKernel(-_ASINH_LIMIT, _ASINH_LIMIT, _EVEN_INTERVALS)
    # Each level is uniform, and any run of them covers the interval evenly.
    levels = (noise.uniform() + scattered(n)) % 1

    def sample(integrand: Integrand, like: Fit | None) -> Sample:
        def stretched(a: Values) -> Values:
            return jax.lax.stop_gradient(integrand(jnp.sinh(a)[:, None])) + jnp.log(jnp.cosh(a))

        def fitted(a: Values) -> Values:
            # So far out a model may overflow, in its value or its derivative.
            values = stretched(a)
            return jnp.where(jnp.isnan(values), -jnp.inf, values)

        kernel = family.through(family.nodes, fitted)
        for power in _POWERS:
            kernel = kernel.refined(fitted, _ADDED_INTERVALS, power)
        fit = kernel.as_fit(fitted, _ADDED_INTERVALS, len(_POWERS))
        a, log_densities = fit.kernel.quantiles(levels)
        log_densities -= jnp.log(jnp.cosh(a))
        # The draws keep clear of NaN, so they cannot report it.
        log_densities += jnp.where(_cut_by_nan(kernel, stretched), jnp.nan, 0)
        return Sample(fit, _Stretched(fit.kernel), jnp.sinh(a)[:, None], log_densities)

    return sample


def _cut_by_nan(kernel: PiecewiseKernel, integrand: Integrand) -> Array:
    """Whether the integrand is NaN at a node next to one that is near its peak."""
    broken = jnp.isnan(integrand(kernel.nodes))
    high = kernel.log_heights > kernel.log_heights.max() - _NEAR_PEAK
    return (broken[1:] & high[:-1] | broken[:-1] & high[1:]).any()


def misses_mass(log_sampler: Values, log_posterior: Values, log_source: Values) -> Array:
    """Whether probes find over 5% of the posterior where the sampler never goes.

    Each argument is a log density at the probes, the last being that which they were drawn from.
    """
    unseen = log_posterior - log_sampler > 12
    found = log_sum(jnp.where(unseen, log_posterior - log_source, -jnp.inf))
    return found > math.log(0.05 * len(unseen))
