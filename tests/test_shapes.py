import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from smcjax.runtime.numerics import linalg


@pytest.mark.shapes
def test_a_wrong_shape_is_noticed(pytestconfig):
    if not pytestconfig.getoption("--check-shapes"):
        pytest.skip("needs --check-shapes")
    assert linalg.cholesky(jnp.eye(2)).shape == (2, 2)
    with pytest.raises(TypeCheckError, match="matrix"):
        linalg.cholesky(jnp.ones((2, 3)))
