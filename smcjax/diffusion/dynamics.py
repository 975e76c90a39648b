"""A diffusion as the methods see it: on flat vectors, in coordinates with unit noise."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.core.model import Model
from smcjax.diffusion.bridges.loops import computed_once
from smcjax.diffusion.bridges.poisson import Bridges, GeneralisedPoisson, LogEstimate, Point, Scalar
from smcjax.runtime.numerics import linalg
from smcjax.runtime.random.noise import Noise


def read_bounds(bounds: Any, source: str) -> tuple[Scalar, Scalar]:
    """The user's pair of bounds as two scalars. `source` names the pair in an error."""
    if not hasattr(bounds, "__len__") or [jnp.size(bound) for bound in bounds] != [1, 1]:
        raise TypeError(
            f"`{source}` must give two numbers, a lower and an upper bound for the whole box; "
            f"got {bounds!r}. For a vector state, sum over the components."
        )
    return jnp.asarray(bounds[0], float).reshape(()), jnp.asarray(bounds[1], float).reshape(())


class Continuous(Model):
    """What the filters know of a `Diffusion`, which names one of them and so must import them.

    Attributes:
        _has_events: whether the rows count the events of a Cox process.
    """

    _has_events: ClassVar[bool] = False


class Dynamics(eqx.Module):
    """The drift, and the function g whose integral along a Brownian path weighs that path.

    g is φ, plus the intensity of a Cox process while one is `observing` its events.
    """

    model: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    observing: Bool[Array, ""] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def to_unit(self, state: Array) -> Point:
        return self.model._to_unit(state).ravel()

    def from_unit(self, x: Point) -> Array:
        return self.model._from_unit(x.reshape(self.shape))

    def log_jacobian(self, x: Point) -> Scalar:
        """What turns a log density of x into one of the model's own state."""
        return -jnp.log(jnp.abs(jax.jvp(self.from_unit, (x,), (jnp.ones_like(x),))[1])).sum()

    def drift(self, x: Point) -> Point:
        return self.model._unit_drift(x.reshape(self.shape)).ravel()

    def linearise(self, x: Point) -> tuple[Point, Float[Array, "d d"]]:
        """The drift and its Jacobian."""
        jacobian, drift = jax.jacfwd(lambda x: (self.drift(x),) * 2, has_aux=True)(x)
        return computed_once(drift), computed_once(jacobian)

    def potential_change(self, start: Point, end: Point) -> Scalar:
        ends = start.reshape(self.shape), end.reshape(self.shape)
        return computed_once(self.model._potential_change(*ends))

    def value(self, x: Point) -> Scalar:
        drift, jacobian = self.linearise(x)
        phi = (drift**2 + linalg.diagonal(jacobian)).sum() / 2
        if self.observing is None:
            return phi
        return phi + jnp.where(self.observing, self.intensity(x), 0)

    def intensity(self, x: Point) -> Scalar:
        intensity = jnp.asarray(self.model.intensity(self.from_unit(x)), float).reshape(())
        return jnp.where(intensity < 0, jnp.nan, intensity)

    def bounds(self, lower: Point, upper: Point) -> tuple[Scalar, Scalar]:
        least, most = read_bounds(self.model.phi_bounds(*self._box(lower, upper)), "phi_bounds")
        if self.observing is None:
            return least, most
        extra = [jnp.where(self.observing, b, 0) for b in self.intensity_bounds(lower, upper)]
        return least + extra[0], most + extra[1]

    def intensity_bounds(self, lower: Point, upper: Point) -> tuple[Scalar, Scalar]:
        bounds = self.model.intensity_bounds(*self._box(lower, upper))
        return read_bounds(bounds, "intensity_bounds")

    def log_ratio(
        self, estimator: GeneralisedPoisson, bridges: Bridges, noise: Noise
    ) -> LogEstimate:
        """An estimate of the transition density over that of Brownian motion, by Girsanov."""
        estimate = estimator.estimate(self, bridges, noise)
        change = jax.vmap(self.potential_change)(bridges.start, bridges.end)
        return estimate._replace(log_abs=estimate.log_abs + change)

    def _box(self, lower: Point, upper: Point) -> tuple[Array, Array]:
        corners = self.from_unit(lower), self.from_unit(upper)
        return jnp.minimum(*corners), jnp.maximum(*corners)
