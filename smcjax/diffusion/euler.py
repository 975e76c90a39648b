"""Any stochastic differential equation as an ordinary model, at the price of a bias."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from smcjax.core.method import Key, Method, SmoothRequest
from smcjax.core.model import Law, Model, Step
from smcjax.core.results import SmoothResult
from smcjax.data.options import check_count
from smcjax.distributions.normal import SingularNormal, as_gaussian
from smcjax.laws.rows import Data
from smcjax.laws.sampling import NoiseDriven
from smcjax.particle.bootstrap import Bootstrap

State = Float[Array, "*d"]


class EulerMaruyama(Model):
    """A model of dX = b(X) dt + σ(X) dB, with each gap between rows cut into equal Euler steps.

    A step of length h moves x to x + b(x) h + σ(x) √h u, for standard normal u. The bias is of the
    order of h. With one step in each gap the transition is Gaussian, and every method for Gaussian
    transitions applies.

    Args:
        sde: a `Diffusion`, or any model with `initial`, `observation`, `drift(x)` and
            `volatility(x)`. The last gives a scalar, one scale for each component, or a (d, r)
            matrix. Its parameters are named `sde.name`.
        n_substeps: the number of Euler steps in each gap.
    """

    sde: Any
    n_substeps: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        check_count("n_substeps", self.n_substeps)
        for name in ("initial", "observation", "drift", "volatility"):
            if not callable(getattr(self.sde, name, None)):
                raise TypeError(
                    f"`sde` must have the methods initial, observation, drift and volatility, and "
                    f"{type(self.sde).__name__} has no `{name}`."
                )

    def initial(self, step: Step) -> Law:
        return self.sde.initial(step)

    def observation(self, x: State, step: Step) -> Law:
        return self.sde.observation(x, step)

    def transition(self, x: State, step: Step) -> Law:
        x = jnp.asarray(x, float)
        if self.n_substeps == 1:
            return _euler_step(self.sde, x, step.dt)
        one_step = jax.eval_shape(lambda: as_gaussian(_euler_step(self.sde, x, step.dt)))
        size, length = self.n_substeps * one_step.noise_size, step.dt / self.n_substeps
        return _EulerPath(size, self.sde, x, length, self.n_substeps)

    def default_method(self, verb: str) -> Method | None:
        return _GenealogyBootstrap() if verb == "smooth" and self.n_substeps > 1 else None


def _euler_step(sde: Any, x: State, length: Float[Array, ""]) -> Law:
    mean, volatility = x + length * sde.drift(x), jnp.asarray(sde.volatility(x), float)
    if volatility.ndim == 2:
        return SingularNormal(mean, jnp.sqrt(length) * volatility)
    return dist.Normal(mean, jnp.sqrt(length) * jnp.abs(volatility), validate_args=False)


class _EulerPath(NoiseDriven):
    sde: Any
    start: State
    length: Float[Array, ""]
    n_substeps: int = eqx.field(static=True)

    def from_noise(self, normals: Float[Array, " size"]) -> State:
        def step(x: State, normals: Array) -> tuple[State, None]:
            law = as_gaussian(_euler_step(self.sde, x, self.length))
            assert law is not None
            return law.from_noise(normals), None

        return jax.lax.scan(step, self.start, normals.reshape(self.n_substeps, -1))[0]

    def log_prob(self, value: State) -> Float[Array, ""]:
        raise TypeError(
            "This method needs the transition density, which several Euler steps do not have in "
            'closed form. Use n_substeps=1, Bootstrap with smoother="genealogy", or RandomWeight '
            "on a Diffusion."
        )


class _GenealogyBootstrap(Bootstrap):
    """Follows ancestors where backward sampling, the default smoother, has no density to use."""

    _takes_padding: ClassVar[bool] = True
    _cross_checked: ClassVar[bool] = True

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        if request.smoother == "backward":
            request = dataclasses.replace(request, smoother="genealogy")
        return super().smooth(model, data, key, request)
