"""The diffusions of Fearnhead, Papaspiliopoulos and Roberts (2008)."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Step
from smcjax.core.parameters import parameter
from smcjax.diffusion import CoxProcess, Diffusion

Scalar = Float[Array, ""]


class SineDiffusion(Diffusion):
    """The sine diffusion of Fearnhead, Papaspiliopoulos and Roberts (2008), seen through noise.

    The model is::

        dX = sin(X) dt + dB,  from X ~ N(0, 1)
        y ~ N(X, σ²)

    Args:
        sigma: σ, the standard deviation of the observation noise.
    """

    sigma: Scalar = parameter(constraints.positive, default=0.2)

    def initial(self, step: Step) -> Law:
        return dist.Normal(0.0, 1.0)

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x, self.sigma)

    def potential(self, x: Array) -> Scalar:
        return -jnp.cos(x)

    def phi_bounds(self, lower: Array, upper: Array) -> tuple[ArrayLike, ArrayLike]:
        # φ = 5/8 - (cos x - 1/2)² / 2, so the range of the cosine gives the range of φ.
        def holds(phase: float) -> Array:
            return jnp.floor((upper - phase) / (2 * jnp.pi)) >= (lower - phase) / (2 * jnp.pi)

        ends = jnp.cos(lower), jnp.cos(upper)
        least = jnp.where(holds(jnp.pi), -1, jnp.minimum(*ends))
        most = jnp.where(holds(0.0), 1, jnp.maximum(*ends))
        nearest, furthest = _distances(least - 0.5, most - 0.5)
        return 5 / 8 - furthest**2 / 2, 5 / 8 - nearest**2 / 2


class _MeanReverting(Diffusion):
    """dX = -ρ X dt + dB from its stationary law. A vector ρ gives independent components."""

    rho: Float[Array, "*d"] = parameter(constraints.positive)

    def initial(self, step: Step) -> Law:
        return dist.Normal(0.0, jnp.sqrt(0.5 / self.rho))

    def potential(self, x: Array) -> Scalar:
        return -(self.rho * x**2).sum() / 2

    def phi_bounds(self, lower: Array, upper: Array) -> tuple[ArrayLike, ArrayLike]:
        least, most = (((self.rho * x) ** 2 - self.rho).sum() / 2 for x in _distances(lower, upper))
        return least, most

    def transition(self, x: Array, step: Step) -> Law:
        variance = -jnp.expm1(-2 * self.rho * step.dt) / (2 * self.rho)
        return dist.Normal(
            jnp.exp(-self.rho * step.dt) * x, jnp.sqrt(variance), validate_args=False
        )


class OrnsteinUhlenbeck(_MeanReverting):
    """A diffusion that reverts to zero, seen through Gaussian noise.

    The state starts from its stationary law, and the model is::

        dX = -ρ X dt + dB
        y ~ N(X, σ²)

    Its transition is known, so the default method is `Kalman`. The diffusion filters do not use it,
    and treat the model like any other with an unbounded φ.

    Args:
        rho: ρ, the positive rate of reversion. A vector gives independent components.
        sigma: σ, the standard deviation of the observation noise.
    """

    sigma: Float[Array, "*d"] = parameter(constraints.positive)

    def observation(self, x: Array, step: Step) -> Law:
        return dist.Normal(x, self.sigma)

    def default_method(self, verb: str) -> Any:
        return None


class OrnsteinUhlenbeckCox(_MeanReverting, CoxProcess):
    """A Cox process whose intensity grows with the size of an Ornstein-Uhlenbeck state.

    The state starts from its stationary law, and the model is::

        dX = -ρ X dt + dB
        events arrive at the rate a + β |X|

    It comes from Fearnhead, Papaspiliopoulos and Roberts (2008). `smcjax.event_rows` turns the
    times of events into its data.

    Args:
        rho: ρ, the positive rate of reversion. A vector gives independent components, whose
            absolute values are summed.
        beta: β, the positive slope of the intensity.
        a: the intensity at X = 0, which must not be negative.
    """

    beta: Scalar = parameter(constraints.positive)
    a: Scalar = parameter(constraints.nonnegative, default=0.0)

    def intensity(self, x: Array) -> Scalar:
        return self.a + self.beta * jnp.abs(x).sum()

    def intensity_bounds(self, lower: Array, upper: Array) -> tuple[ArrayLike, ArrayLike]:
        nearest, furthest = _distances(lower, upper)
        return self.intensity(nearest), self.intensity(furthest)


def _distances(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest |x| between two values."""
    return jnp.maximum(jnp.maximum(lower, -upper), 0), jnp.maximum(-lower, upper)
