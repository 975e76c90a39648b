"""The constraint on the coefficients of a stationary autoregression.

They correspond one to one to partial autocorrelations between -1 and 1 (Barndorff-Nielsen and
Schou, 1973), by the Durbin-Levinson recursion.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpyro.distributions import biject_to, constraints, transforms

Vector = Float[Array, " order"]


def _partial_autocorrelations(coefficients: Vector) -> Vector:
    found = []
    while len(coefficients):
        found.append(last := coefficients[-1])
        coefficients = (coefficients[:-1] + last * coefficients[:-1][::-1]) / (1 - last**2)
    return jnp.stack(found[::-1])


class _Stationary(constraints.ParameterFreeConstraint):
    event_dim = 1

    def __call__(self, coefficients: Vector) -> Bool[Array, ""]:
        return (jnp.abs(_partial_autocorrelations(coefficients)) < 1).all()

    def feasible_like(self, prototype: Vector) -> Vector:
        return jnp.zeros_like(prototype)

    def __repr__(self) -> str:
        return "those of a stationary autoregression"


stationary = _Stationary()


class _FromPartials(transforms.ParameterFreeTransform):
    domain, codomain = constraints.real_vector, stationary

    def __call__(self, x: Vector) -> Vector:
        coefficients = jnp.zeros(0)
        for partial in jnp.tanh(x):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return coefficients

    def _inverse(self, y: Vector) -> Vector:
        return jnp.arctanh(_partial_autocorrelations(y))

    def log_abs_det_jacobian(self, x: Vector, y: Vector, intermediates: object = None) -> Array:
        return jnp.linalg.slogdet(jax.jacfwd(self.__call__)(x))[1]


biject_to.register(_Stationary, lambda _: _FromPartials())
