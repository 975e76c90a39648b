"""A filter that twists each move towards its own row alone, and so runs online."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax

from smcjax.analysis.approximations import rough_gaussian
from smcjax.analysis.concavity import has_concave_observation
from smcjax.analysis.structure import structure
from smcjax.core.model import Model
from smcjax.core.trees import all_finite, detach, zero_unless
from smcjax.gaussian.forward import filtered_mode
from smcjax.laws.rows import Data
from smcjax.particle.loop import Population
from smcjax.particle.method import ParticleMethod, Plan
from smcjax.runtime.numerics import linalg
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.defensive import DefensiveProposal
from smcjax.twisting.proposal import TwistedRow
from smcjax.twisting.tilted import needs_limited_rise, with_limited_rise
from smcjax.twisting.twisted import reparameterise_or_refuse
from smcjax.twisting.window import predicted

# The untwisted shares for a log-concave observation and for any other, which may have more peaks.
_LIGHT_SHARE, _HEAVY_SHARE = 0.1, 0.7


class LaplaceGuided(ParticleMethod):
    """A particle filter that proposes from the transition times a Gaussian fit to the current row.

    The fit is made at the mode of the particles' prediction times the observation density. Unless
    that density is linear Gaussian, a share of the particles ignores the fit. The proposal is a
    form of the local linearisation in Doucet, Godsill and Andrieu (2000).

    It serves the same models as `Twisted`, and does not draw blindly from a vague initial law. Its
    likelihood is unbiased. It never looks ahead, so it runs online.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        antithetic: move the particles in pairs with opposite noise.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(0.5, 1.0, initial_variance=1.0)
        >>> y, key = [0.5, 0.9, 0.2], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.LaplaceGuided(256), key=key)
        >>> print(f"{value:.0f}")
        -4
    """

    _: dataclasses.KW_ONLY
    antithetic: bool = eqx.field(static=True, default=True)

    _takes_padding: ClassVar[bool] = True
    _cross_checked: ClassVar[bool] = True

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        own = reparameterise_or_refuse(self, model, data)
        share = None
        if not structure(own, data).observation.linear_gaussian:
            share = _LIGHT_SHARE if has_concave_observation(own, data[0].step) else _HEAVY_SHARE
        options = {"tempered": share == _HEAVY_SHARE, "limits_rise": needs_limited_rise(own, data)}
        return Plan(_Guide(own, share, self.antithetic, **options), data)


class _Guide(DefensiveProposal):
    limits_rise: bool = eqx.field(static=True, default=False)

    def prepare(self, population: Population | None, row: Data) -> TwistedRow:
        model, fixed, population = detach((self.model, row, population))
        if population is None:
            ahead = rough_gaussian(model.initial(fixed.step))
            factor = linalg.triangularise(ahead.factor)[0]
        else:
            ahead = predicted(lambda x: rough_gaussian(model.transition(x, fixed.step)), population)
            factor = ahead.factor

        def log_density(x: jax.Array) -> jax.Array:
            return fixed.log_density(model, x.reshape(ahead.loc.shape))

        centre, site = filtered_mode(log_density, ahead.loc.ravel(), factor)
        fit = centre, with_limited_rise(site) if self.limits_rise else site
        return TwistedRow(row, *zero_unless(all_finite(fit), fit))
