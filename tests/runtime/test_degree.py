import jax
import jax.numpy as jnp
import pytest

from smcjax.runtime.jaxpr.degree import Degree, degree

pytestmark = pytest.mark.quick

MATRIX = jnp.arange(4.0).reshape(2, 2)

AFFINE = [
    lambda x: MATRIX @ x + 1,
    lambda x: jnp.array([x[0] + x[1], x[1] / 3]),
    lambda x: jnp.roll(x, 1).at[0].set(-x.sum()),
    lambda x: jnp.where(MATRIX[0] > 0, x, 2 * x)[jnp.array([1, 0])],
    lambda x: jax.lax.cond(MATRIX[0, 0] > 0, lambda: x, lambda: -x),
    lambda x: jnp.einsum("ij,j->i", jnp.exp(MATRIX), x) + x.mean(),
]
NONLINEAR = [
    lambda x: x * x,
    lambda x: 1 / x,
    lambda x: x + jnp.sign(x),
    lambda x: jnp.where(x > 100, 0, x),
    lambda x: x.astype(int).astype(float),
    lambda x: MATRIX[jnp.argmax(x)],
    jax.nn.relu,
]


@pytest.mark.parametrize("function", AFFINE)
def test_affine_functions_are_recognised(function):
    assert degree(function, jnp.ones(2)) == Degree.AFFINE


@pytest.mark.parametrize("function", NONLINEAR)
def test_kinks_and_jumps_are_not_affine(function):
    assert degree(function, jnp.ones(2)) == Degree.NONLINEAR


def test_using_only_the_shape_is_constant():
    assert degree(lambda x: jnp.ones_like(x) * len(x), jnp.ones(2)) == Degree.CONSTANT
