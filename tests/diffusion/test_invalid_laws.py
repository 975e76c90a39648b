import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import smcjax as sj
from tests.cases import KEY


class Unnormalised(sj.Diffusion):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, step):
        return dist.Categorical(probs=jnp.stack([0.6 + 0 * x, 0.6 + 0 * x]))

    def potential(self, x):
        return -jnp.cos(x)

    def phi_bounds(self, lower, upper):
        return -0.5, 0.625


def test_the_backward_smoother_checks_the_laws_too():
    with pytest.warns(sj.StatusWarning, match="INVALID_LAW.*does not sum to 1"):
        sj.smooth(Unnormalised(), [0, 1, 1], sj.RandomWeight(16), key=KEY, n_paths=0)
