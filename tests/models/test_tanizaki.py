import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as sj
from tests.cases import KEY
from tests.exact import assert_mean

pytestmark = pytest.mark.quick

STEP = sj.Step(3, 3.0, 1.0, None, 0.0)


@pytest.mark.parametrize(
    ("model", "mean", "variance"),
    [
        (sj.models.TanizakiLinear(0.9), 1.8, 1),
        (sj.models.TanizakiARCH(0.9), 0, 3.7),
        (sj.models.TanizakiGrowth(), 11 + 8 * np.cos(2.4), 10),
    ],
)
def test_transitions(model, mean, variance):
    law = model.transition(jnp.array(2.0), STEP)
    np.testing.assert_allclose([law.mean, law.variance], [mean, variance])


def test_the_two_volatility_forms_are_one_model():
    x, y = jnp.array(0.7), jnp.array(-1.3)
    plain = sj.models.TanizakiVolatility(0.5).observation(x, STEP)
    logged = sj.models.TanizakiLogVolatility(0.5).observation(x, STEP)
    np.testing.assert_allclose(plain.log_prob(y), stats.norm.logpdf(y, 0, np.exp(0.35)))
    # Two signs, each with |dy / d log y²| = |y| / 2.
    np.testing.assert_allclose(logged.log_prob(jnp.log(y**2)), plain.log_prob(y) + np.log(1.3))
    draws = jax.vmap(logged.sample)(jax.random.split(KEY, 40_000))
    assert_mean(draws, logged.mean, precision=0.02)
    assert_mean((draws - logged.mean) ** 2, logged.variance, precision=0.1)
