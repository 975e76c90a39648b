"""Gaussian twists, and their fit from the Laplace and NAIS approximations."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.analysis.concavity import has_concave_observation
from smcjax.analysis.diffuse import n_diffuse
from smcjax.core.model import Model
from smcjax.core.notes import Note
from smcjax.core.status import Code, Status
from smcjax.core.trees import (
    all_finite,
    detach,
    detach_unless,
    differentiated_as,
    select,
    zero_unless,
)
from smcjax.gaussian import nais
from smcjax.gaussian.chain import Posterior
from smcjax.gaussian.diffuse import judge_start
from smcjax.gaussian.mode import LogJoint, Path, find_mode, newton_step
from smcjax.gaussian.quadratic import Quadratic
from smcjax.gaussian.shape import probe
from smcjax.gaussian.unbounded import check_bounded
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.twisting.nonlinear import refine_nonlinear
from smcjax.twisting.skew import Series, Skew, fit_skew
from smcjax.twisting.tilted import needs_limited_rise, with_limited_rise

_MAX_NAIS_PASSES = 40
# Beyond this size, the few nodes of a quadrature tell little that the mode does not.
_LARGE_STATE = 4


class Twist(eqx.Module):
    """Gaussian look-ahead functions for one series. Make one with `smcjax.fit_twist`.

    Pass it to `Twisted(twist=...)` to save a new fit at each call. Any twist gives an unbiased
    likelihood, so one can serve nearby parameter values too.

    Attributes:
        centre: the path that the quadratics are centred on, with one flat vector for each row.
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
    skew: Skew | Series | None = None


def check_shape(centre: Float[Array, "steps states"], model: Model, data: Data, verb: str) -> None:
    """Raise unless a twist with this centre, which `verb` has made, suits the call."""
    if centre.shape != (expected := (len(data), example_state(model, data[0].step).size)):
        raise ValueError(
            f"`twist` was fitted for (steps, states) = {centre.shape}, but this call has "
            f"{expected}. Fit a new one with smcjax.{verb}."
        )


def fit_twist(
    exact: LogJoint,
    *,
    refine: bool,
    max_iterations: int,
    cautious: bool,
    skew: bool = False,
    rough: bool = False,
) -> Twist:
    """Fit a twist for a reparameterised model. See `Twisted` for the options."""
    model, data, log_joint = exact.model, exact.data, exact.with_gaussian_states()
    form, gaussian = log_joint.form, exact.form.gaussian_states
    linear = gaussian and form.linear_states
    # No particle can be drawn from a flat prior, so there is nothing to fall back on.
    cautious = not (diffuse := n_diffuse(model, data[0].step)) and cautious
    concave = form.observation.linear_gaussian or has_concave_observation(
        model, data[0].step, surely=True
    )
    # Short of the mode, a posterior without bound looks like any other.
    rough = rough and linear and concave and not diffuse
    mode, converged = find_mode(log_joint, max_iterations, rough=rough)
    simple = linear or (gaussian and mode.states.shape[1] >= _LARGE_STATE)
    refine = refine and not (simple and form.observation.linear_gaussian)
    n_passes, refined = min(max_iterations, _MAX_NAIS_PASSES), jnp.array(False)

    # Whatever derivative the twist is given, the score stays consistent. So a fit that failed
    # gets none, which keeps its NaNs out.
    log_joint = detach(log_joint) if refine and not linear else detach_unless(converged, log_joint)
    if not (form.linear_gaussian or refine):
        mode = differentiated_as(mode, _after_newton_step, log_joint, mode, converged)
    expansion = log_joint.expand(mode, clip=~converged)
    if refine and linear:
        fitted, refined = nais.refine(log_joint, mode.states, expansion, n_passes)
    else:
        fitted = nais.SitePosterior.of(expansion, expansion.sites)
    sites, feedback, psi, moments = fitted
    posterior = Posterior(expansion.links, feedback, psi)
    series: Skew | Series | None = None
    if not gaussian and needs_limited_rise(model, data):
        psi, sites = jax.vmap(with_limited_rise)(psi), jax.vmap(with_limited_rise)(sites)
    scalar = all(stage.factor.shape[-2:] == (1, 1) for stage in expansion.links)
    skew = skew and refine and scalar
    if refine and not linear:
        found, refined = refine_nonlinear(
            model, data, mode.states, psi, moments[:2], max_passes=n_passes, skewed=skew
        )
        psi, series = select(refined, found.psi, psi), found.skew

    active = all_finite((mode.states, psi, posterior.log_determinant()))
    status = Status.when(~((converged | refined) & active), Code.NOT_CONVERGED)
    # Only a log-concave posterior is sure to have no second mode.
    status = status.doubting(not linear)
    if not concave:
        shape = probe(log_joint, mode.states, moments.covariance)
        status = Status.first(shape.several_peaks, Code.SEVERAL_MODES).merge(status)
        status = status.doubting(shape.not_concave.any(), jnp.argmax(shape.not_concave))
        if cautious and not model.unimodal:
            active &= ~shape.not_concave.any()
    status = status.merge(judge_start(log_joint.start(), posterior, (converged | refined) & active))
    if diffuse:
        bounded = check_bounded(log_joint, mode, expansion.sites, expansion.posterior(), converged)
        status = select(bounded.ok, status, bounded)
    if cautious:
        active &= status.ok
        status = select(active, status, Status.when(True, Code.OK, note=Note.UNTWISTED))
    usable = active & refined
    if skew and linear:
        series = fit_skew(*detach_unless(usable, (log_joint, mode.states, posterior, moments)))
    centre, psi, sites = zero_unless(active, (mode.states, psi, sites))
    return Twist(centre, psi, sites, active, status, zero_unless(usable, series))


def _after_newton_step(log_joint: LogJoint, mode: Path, converged: Bool[Array, ""]) -> Path:
    return detach_unless(converged, newton_step(log_joint, mode))
