"""The one-pass Laplace twist (Olsen, 2022, section 6.4 and algorithm 11)."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from smcjax.core.status import Code, Status
from smcjax.core.trees import all_finite, detach, zero_unless
from smcjax.data.options import check_choice
from smcjax.gaussian.forward import forward_sites
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.newton import Iterate, newton_search
from smcjax.gaussian.quadratic import Vector
from smcjax.laws.rows import Data
from smcjax.runtime.numerics import linalg
from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted

_NEWTON_STEPS = 30
_TOLERANCE = 1e-3


class LaplaceTwisted(Twisted):
    """A twisted filter whose twist comes from one backward pass over Taylor expansions.

    It expands each log observation density to second order, and needs no pilot run (Olsen, 2022,
    algorithm 11). It is `Twisted` with `refine` off and a choice of where to expand, and it serves
    the same models. Its likelihood is unbiased. It does not run online.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        expand_at: "posterior", the joint posterior mode of the states, or "observation", the mode
            of each p(yₜ | x) alone as in the paper. Where that mode does not exist, as for a count
            of 0, the filtered mode takes its place. "observation" applies only to Gaussian states,
            and cannot be combined with `cautious`.
        refine: improve the twist at the posterior mode, as `Twisted` does by default.
        twist: a twist from `smcjax.fit_twist`, to use in place of a new fit.
        skew: for a scalar state, also correct the moves for what a refined twist's quadratic leaves
            out.
        antithetic: move the particles in pairs with opposite noise.
        cautious: run untwisted, as a bootstrap filter, if the fit does not converge or an
            observation density is found not to be log-concave in the state.
        max_iterations: the most Newton steps to take in the search for the mode.
        defensive: the share of the particles that ignore the twist, which guards against modes that
            it misses. "auto" chooses 0, 0.25 or 0.9 by pilot runs, which take several times as long
            as the run itself.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y, key = [1, 0, 3, 3], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.LaplaceTwisted(64), key=key)
        >>> print(f"{value:.0f}")
        -7
    """

    _: dataclasses.KW_ONLY
    expand_at: str = eqx.field(static=True, default="posterior")
    refine: bool = eqx.field(static=True, default=False)

    _cross_checked: ClassVar[bool] = True

    @property
    def _takes_diffuse(self) -> bool:  # type: ignore[override]
        return not self.defensive and self.expand_at == "posterior"

    def __check_init__(self) -> None:
        check_choice("expand_at", self.expand_at, ("posterior", "observation"))
        if self.cautious and self.expand_at == "observation":
            raise ValueError('`cautious` probes the posterior mode. Use expand_at="posterior".')

    def _fit(self, log_joint: LogJoint) -> Twist:
        if self.expand_at == "posterior" or not log_joint.form.gaussian_states:
            return super()._fit(log_joint)
        filtered, _ = forward_sites(log_joint.model, log_joint.data)
        log_joint = detach(log_joint)
        centre = jax.vmap(_observation_mode, (None, 0, 0))(log_joint, log_joint.data, filtered)
        expansion = log_joint.expand(log_joint.through(centre), clip=True)
        fitted = (centre, expansion.posterior().psi, expansion.sites)
        active = all_finite(fitted)
        centre, psi, sites = zero_unless(active, fitted)
        status = Status.when(~active, Code.NOT_CONVERGED)
        status = status.doubting(not log_joint.form.linear_gaussian)
        return Twist(centre, psi, sites, active, status)


def _observation_mode(log_joint: LogJoint, row: Data, start: Vector) -> Vector:
    """Newton's method from `start`, which is also the answer if there is no strict maximum."""

    def at(x: Vector) -> Iterate:
        site = log_joint.site(x, row)
        root = linalg.cholesky(site.curvature)
        full = linalg.solve_lower(root, linalg.solve_lower(root, site.slope), transpose=True)
        # From the flat side of an exponential a full step overshoots; half a step may not.
        steps = 0.5 ** jnp.arange(20)[:, None] * full[None]
        values = jax.vmap(log_joint.log_observation, (0, None))(x[None] + steps, row)
        return Iterate(x, steps[jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf))], full)

    last = newton_search(at, start, jnp.zeros_like(start), _NEWTON_STEPS)
    mode = last.point + last.step
    return jnp.where((jnp.abs(last.fit) <= _TOLERANCE * (1 + jnp.abs(mode))).all(), mode, start)
