"""Diffusions with unit noise and a gradient drift: the class that needs no time discretisation."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from smcjax.core.method import Method
from smcjax.core.model import Law, Step
from smcjax.core.status import Code
from smcjax.core.trees import without_derivative
from smcjax.diffusion.bridges.exact import DEFAULT_CAP, NO_DERIVATIVE, propagate
from smcjax.diffusion.dynamics import Continuous, Dynamics
from smcjax.diffusion.filters.random_weight import RandomWeight
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.random.noise import Noise

State = Float[Array, "*d"]


class Diffusion(Continuous):
    """A model whose state follows dX = ∇A(X) dt + dB in continuous time, seen at any `times`.

    X is a scalar or a vector, B is standard Brownian motion, and A is the potential. Such a model
    can be filtered with no discretisation error (Fearnhead, Papaspiliopoulos and Roberts, 2008),
    and its default method is `RandomWeight`.

    Subclass it and give `initial`, `observation`, `potential` and `phi_bounds`. The last bounds
    φ = (‖∇A‖² + ΔA) / 2 on a box. For components that are observed exactly, let `observation`
    return a `numpyro.distributions.Delta`.
    """

    def potential(self, x: State) -> ArrayLike:
        """A, whose gradient is the drift. It must be twice differentiable."""
        raise self._undefined("potential(self, x)", "a number")

    def phi_bounds(self, lower: State, upper: State) -> tuple[ArrayLike, ArrayLike]:
        """A lower and an upper bound of `phi` on the box between two states.

        They must be finite on a finite box. If they are finite on an infinite one too, they are
        used everywhere, which saves drawing layers.
        """
        raise self._undefined("phi_bounds(self, lower, upper)", "two numbers")

    def phi(self, x: State) -> Float[Array, ""]:
        """(‖∇A‖² + ΔA) / 2, by automatic differentiation."""
        dynamics = Dynamics(self, jnp.shape(x))
        return dynamics.value(dynamics.to_unit(jnp.asarray(x, float)))

    def drift(self, x: State) -> State:
        return jax.grad(lambda x: jnp.sum(self.potential(x)))(x)

    def volatility(self, x: State) -> ArrayLike:
        return 1.0

    def transition(self, x: State, step: Step) -> Law:
        return ExactTransition(self, jnp.asarray(x, float), step.dt)

    def default_method(self, verb: str) -> Method | None:
        return RandomWeight()

    # The methods work where the noise is of unit size. `ScalarDiffusion` overrides these four.

    def _to_unit(self, state: State) -> State:
        return state

    def _from_unit(self, x: State) -> State:
        return x

    def _unit_drift(self, x: State) -> State:
        return Diffusion.drift(self, x)

    def _potential_change(self, start: State, end: State) -> Float[Array, ""]:
        return jnp.sum(self.potential(end)) - jnp.sum(self.potential(start))


class ExactTransition(eqx.Module):
    """A diffusion after some time. A draw is NaN if a bound fails or a cap is reached."""

    model: Diffusion
    start: State
    duration: Float[Array, ""]

    # There is no density to take a score from; `sample` refuses the derivative instead.
    has_rsample: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray) -> State:
        return _sample(without_derivative(self, NO_DERIVATIVE), key)

    def log_prob(self, value: State) -> Float[Array, ""]:
        raise TypeError(
            f"This method needs the transition density, and that of {type(self.model).__name__}, a "
            "diffusion, has no closed form. Use RandomWeight, which estimates it without bias, or "
            "wrap the model in EulerMaruyama."
        )


@jitted
def _sample(law: ExactTransition, key: PRNGKeyArray) -> State:
    dynamics = Dynamics(law.model, law.start.shape)
    start = dynamics.to_unit(law.start)[None]
    end, code = propagate(dynamics, start, law.duration, Noise.from_key(key), DEFAULT_CAP)
    return jnp.where(code[0] == Code.OK, dynamics.from_unit(end[0]), jnp.nan)
