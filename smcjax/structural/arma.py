"""The autoregressive moving average, as a component."""

import numbers

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from smcjax.core.parameters import parameter
from smcjax.data.options import check_count
from smcjax.distributions.stable import invertible, stationary
from smcjax.structural.components import Block, Component, arma_block
from smcjax.structural.scales import Deviation, Zero, deviation


class ARMA(Component):
    """A stationary and invertible ARMA process, which starts from its stationary law.

    The process is xₜ = φ₁ xₜ₋₁ + … + eₜ + θ₁ eₜ₋₁ + …. Under Gaussian noise of its own, a moving
    average that is as long as the autoregression cannot be told from that noise.

    Args:
        ar: φ, with a coefficient for each lag. An integer is the order instead, and leaves the
            coefficients to `fit`, which keeps them stationary.
        ma: θ, or its order, in the same way. `fit` keeps it invertible.
        sd: the standard deviation of the innovations, above 0. By default the data give a rough
            value, as a start for `fit`.
    """

    ar: Float[Array, " p"] | None = parameter(stationary)
    ma: Float[Array, " q"] | None = parameter(invertible)
    sd: Deviation = deviation(guess=0.5)

    def __init__(
        self, ar: ArrayLike | None = 1, ma: ArrayLike | None = 1, sd: float | Deviation = None
    ) -> None:
        self.ar, self.ma = _coefficients("ar", ar, 0.5), _coefficients("ma", ma, 0.1)
        self.sd = sd  # type: ignore[assignment]

    def __check_init__(self) -> None:
        if isinstance(self.sd, Zero):
            raise ValueError("An ARMA with sd=0 is 0 throughout. Leave it out.")

    def block(self) -> Block:
        ar, ma = self._polynomials()
        return arma_block(ar, ma, jnp.asarray(self.sd))

    def states(self, name: str) -> list[str]:
        ar, ma = self._polynomials()
        return [name, *(f"{name}.lag{k}" for k in range(1, max(len(ar), len(ma) + 1)))]

    def _polynomials(self) -> list[Array]:
        return [jnp.zeros(0) if own is None else own for own in (self.ar, self.ma)]


def _coefficients(name: str, given: ArrayLike | None, first: float) -> Array | None:
    if isinstance(given, numbers.Integral):
        check_count(f"The order `{name}` of ARMA", given, minimum=0)
        given = first * np.eye(1, int(given))[0]
    return (
        None if given is None or not np.size(given) else jnp.atleast_1d(jnp.asarray(given, float))
    )
