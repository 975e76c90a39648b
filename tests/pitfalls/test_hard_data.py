"""Data at the edge of what floats and Gaussian approximations can hold."""

import jax
import numpy as np
import pytest
from scipy import stats

import smcjax as sj
from tests import cases, exact
from tests.cases import KEY
from tests.exact import assert_unbiased
from tests.pitfalls.table import MILLIONS, NAN
from tests.tiers import exhaustive

ZEROS = np.array([0, 1, 1] + [0] * 49)
CALM = np.array([0.3, 0.0, -0.8, 0.0, 1.1, -0.2] + [NAN] * 4)
CRASH = np.where(np.arange(10) == 6, -22.9, np.nan_to_num(CALM, nan=0.7))


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_the_default_is_right_on_hard_returns(wide):
    for y, beta in ((CALM, 0.9), (CRASH, 0.9), (CALM / 100, 0.008)):
        expected = cases.exact_volatility(0.95, 0.25, beta, y).log_likelihood
        with jax.enable_x64(wide):
            model = cases.Volatility(0.95, 0.25, beta)
            values = [sj.log_likelihood(model, y, key=key) for key in jax.random.split(KEY, 24)]
        assert_unbiased(values, expected, precision=0.003, slack=1e-4)


@pytest.mark.optimised
@pytest.mark.parametrize("wide", [exhaustive(True), False], ids=["float64", "float32"])
def test_the_default_is_right_on_hard_counts(wide):
    def counts(y, x):
        return stats.poisson.pmf(y, np.exp(x))

    def sharp(y, x):
        return stats.poisson.pmf(y, 1e6 * np.exp(x))

    millions = np.append(MILLIONS, [NAN] * 46)
    level = np.log(1e6)
    table = [
        ((0.95, 2.0, 0.0), ZEROS, exact.latent_ar(0.95, 2.0, counts, ZEROS, reach=60.0)),
        ((0.5, 1.0, level), millions, exact.latent_ar(0.5, 1.0, sharp, MILLIONS, reach=0.02)),
    ]
    for parameters, y, expected in table:
        with jax.enable_x64(wide):
            model = sj.models.PoissonAR(*parameters)
            values = [sj.log_likelihood(model, y, key=key) for key in jax.random.split(KEY, 1000)]
        assert_unbiased(values, expected.log_likelihood, precision=0.02, slack=0.01 * (not wide))
