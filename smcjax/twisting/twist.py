"""Gaussian twists, and their fit from the Laplace and NAIS approximations."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.core.model import Model
from smcjax.core.status import Code, Status, note
from smcjax.core.trees import all_finite, detach, detach_unless, select, zero_unless
from smcjax.gaussian import nais
from smcjax.gaussian.chain import marginals
from smcjax.gaussian.mode import Expansion, Landscape, find_mode, polish
from smcjax.gaussian.quadratic import Quadratic
from smcjax.gaussian.shape import probe
from smcjax.laws.rows import Data
from smcjax.twisting.skew import Skew, fit_skew

_MAX_NAIS_PASSES = 40
# In posterior standard deviations.
_REACH = 2.0
UNTWISTED = note(
    "The method ran untwisted, as a bootstrap filter, since the twist's fit failed or an "
    "observation density is not log-concave. Twisted() twists all the same."
)


class Twist(eqx.Module):
    """Gaussian look-ahead functions for one series. Make one with `smcjax.fit_twist`.

    Any twist gives an unbiased likelihood, so one can serve nearby parameter values too.

    Attributes:
        centre: the path that the quadratics are centred on, as flat vectors.
        psi: log ψₜ(x), which stands for log p(yₜ, yₜ₊₁, … | xₜ = x) up to a constant.
        sites: the part of log ψₜ that stands for log p(yₜ | xₜ = x).
        active: False if the fit was dropped and the quadratics are zero.
        status: how the fit ended.
        skew: for a scalar state, the terms of log ψₜ beyond the quadratic.
    """

    centre: Float[Array, "time d"]
    psi: Quadratic
    sites: Quadratic
    active: Bool[Array, ""]
    status: Status
    skew: Skew | None = None


def fit_twist(
    model: Model,
    data: Data,
    *,
    refine: bool,
    max_iterations: int,
    cautious: bool,
    skew: bool = False,
) -> Twist:
    """Fit a twist for a model with Gaussian transitions. See `Twisted` for the options."""
    landscape = Landscape(model, data)
    form = landscape.form
    refine = refine and not form.observation.linear_gaussian
    mode, converged = find_mode(landscape, max_iterations)

    # Whatever derivative the twist is given, the score stays consistent. So a fit that failed
    # gets none, which keeps its NaNs out.
    landscape = detach_unless(converged, landscape)
    if not (form.linear_gaussian or (form.linear_states and refine)):
        polished = detach_unless(converged, polish(landscape, mode, 1))
        mode = jax.tree.map(lambda new, old: jnp.where(converged, new, old), polished, mode)
    expansion = landscape.expand(mode, clip=~converged)
    if refine:
        n_passes = min(max_iterations, _MAX_NAIS_PASSES)
        sites, refined = nais.refine(landscape, mode.states, expansion, n_passes)
        if not form.linear_states:
            refined &= _stays_near(expansion, sites)
            sites = select(refined, sites, expansion.sites)
        expansion = expansion._replace(sites=sites)
        converged |= refined & form.linear_states
    posterior = expansion.posterior()

    active = all_finite((mode.states, posterior.psi, posterior.log_determinant()))
    status = Status.when(~(converged & active), Code.NOT_CONVERGED)
    # Only a log-concave posterior is sure to have no second mode.
    status = status.doubting(not form.linear_states)
    if not form.observation.linear_gaussian:
        moments = marginals(posterior)
        shape = probe(landscape, mode.states, moments.covariance)
        status = Status.first(shape.several_peaks, Code.SEVERAL_MODES).merge(status)
        status = status.doubting(shape.not_concave.any(), jnp.argmax(shape.not_concave))
        if cautious and not model.unimodal:
            active &= ~shape.not_concave.any()
    if cautious:
        active &= status.ok
        status = select(active, status, Status.when(True, Code.OK, note=UNTWISTED))
    fitted = (mode.states, posterior.psi, expansion.sites)
    centre, psi, sites = zero_unless(active, fitted)
    twist = Twist(centre, psi, sites, active, status)

    noises = [stage.factor.shape[-2:] for stage in expansion.links]
    if skew and refine and noises == [(1, 1)] * 2:
        usable = active & refined
        series = fit_skew(*detach_unless(usable, (landscape, mode.states, posterior, moments)))
        twist = dataclasses.replace(twist, skew=zero_unless(usable, series))
    return twist


def _stays_near(expansion: Expansion, sites: Quadratic) -> Bool[Array, ""]:
    """Whether new sites keep the mean where the expansion of a nonlinear transition still holds.

    With linear states each NAIS pass raises a true lower bound, so even an unfinished search is
    good. Otherwise the bound is that of the expansion alone, and can rise without end.
    """
    moved = marginals(detach(expansion._replace(sites=sites)).posterior())
    variance = jnp.diagonal(moved.covariance, axis1=1, axis2=2)
    return (moved.mean**2 <= _REACH**2 * variance + jnp.finfo(variance.dtype).eps).all()
