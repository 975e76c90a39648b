"""Bearings-only tracking, as in DeJong, Dharmarajan, Liesenfeld and Richard (2009)."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.distributions.normal import SingularNormal
from smcjax.models.bearing_filter import BearingGuided
from smcjax.models.wrapped_cauchy import WrappedCauchy


def _four(given: ArrayLike) -> Float[Array, "4"]:
    values = jnp.asarray(given, float)
    if values.shape != (4,):
        raise ValueError(f"BearingsOnly needs one value for each of (x, z, ẋ, ż), got {given}.")
    return values


class BearingsOnly(Model):
    """A ship with state (x, z, ẋ, ż), whose bearing from the origin is seen with noise.

    In each unit of time the velocity takes a N(0, σ² I) step, and the position moves by the mean of
    the old and new velocity. The observation is atan2(z, x), in radians, plus wrapped Cauchy noise.
    The model and its defaults are those of DeJong, Dharmarajan, Liesenfeld and Richard (2009).

    One unit between rows, the default, gives the paper's singular transition (56). `times` with
    longer gaps, whole or not, give the non-singular one (82). No gap may be under 1. The default
    method is an unbiased particle filter that proposes along the observed bearing.

    Args:
        sigma: σ, the standard deviation of the velocity's steps.
        spread: 1 - r, for wrapped Cauchy noise of concentration r.
        start_mean, start_scale: the means and standard deviations of the four independent Gaussian
            components of the state at the start. They are not estimated.
        first_gap: how many units of time the start lies before the first row. It is at least 1.
    """

    sigma: Float[Array, ""] = parameter(constraints.positive, default=0.001)
    spread: Float[Array, ""] = parameter(constraints.open_interval(0, 1), default=0.005**2)
    _: dataclasses.KW_ONLY
    start_mean: Any = eqx.field(default=(-0.05, 0.2, 0.001, -0.055), converter=_four)
    start_scale: Any = eqx.field(default=(0.05, 0.03, 0.0005, 0.001), converter=_four)
    first_gap: float = 1.0

    def initial(self, step: Step) -> Law:
        carried = jax.vmap(_coast, (1, None), 1)(jnp.diag(self.start_scale), self.first_gap)
        factor = jnp.hstack([carried, self._shocks(self.first_gap)])
        return SingularNormal(_coast(self.start_mean, self.first_gap), factor)

    def transition(self, x: Array, step: Step) -> Law:
        return SingularNormal(_coast(x, step.dt), self._shocks(step.dt))

    def observation(self, x: Array, step: Step) -> Law:
        return WrappedCauchy(jnp.arctan2(x[1], x[0]), self.spread)

    def default_method(self, verb: str) -> Any:
        return BearingGuided(4096)

    def _shocks(self, gap: Array | float) -> Float[Array, "4 4"]:
        """A factor of σ² V_D (83), whose second pair of columns vanishes at D = 1."""
        root = jnp.sqrt(gap)
        one_axis = jnp.array([[gap * root / 2, jnp.sqrt(gap * (gap**2 - 1) / 12)], [root, 0]])
        return self.sigma * jnp.kron(one_axis, jnp.eye(2))


def _coast(x: Float[Array, "4"], gap: Array | float) -> Float[Array, "4"]:
    return jnp.concatenate([x[:2] + gap * x[2:], x[2:]])
