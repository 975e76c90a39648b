import jax
import numpy as np
import pytest
from scipy import integrate, stats

import smcjax as sj
from tests import exact
from tests.cases import COUNTS

pytestmark = pytest.mark.quick

Y = np.array([0.3, -0.1, np.nan, 0.5])


def test_model_1():
    truth = exact.latent_ar(0.75, 1.0, stats.norm.pdf, Y, drift=0.2, start=(0.2, 1.0))
    found = sj.log_likelihood(sj.models.OlsenLinear(), Y)
    assert found == pytest.approx(truth.log_likelihood)


def test_model_2_from_the_printed_start():
    def observation(y, x):
        return stats.norm.pdf(y, 0, 0.2 * np.exp(x / 2))

    truth = exact.latent_ar(0.8, 0.2, observation, Y, start=(0.0, 1.0))
    found = sj.log_likelihood(sj.models.OlsenVolatility(stationary=False), Y, sj.Grid())
    assert found == pytest.approx(truth.log_likelihood, abs=1e-5)


def test_model_3():
    y, eye = np.outer(Y, [1.0, -2.0, 0.5]), np.eye(3)
    matrix = 0.42 ** np.array([[1, 2, 3], [2, 1, 2], [3, 2, 1]])
    same = sj.models.LinearGaussian(np.zeros(3), eye, matrix, eye, eye, eye)
    found = sj.log_likelihood(sj.models.OlsenMultivariate(3), y)
    assert found == pytest.approx(exact.dense_gaussian(same, y).log_likelihood)


def test_model_4_from_its_stationary_law():
    def observation(y, x):
        return stats.poisson.pmf(y, np.exp(x))

    truth = exact.latent_ar(0.75, 0.5, observation, COUNTS, drift=0.1)
    found = sj.log_likelihood(sj.models.OlsenCounts(intercept=0.1), COUNTS, sj.Grid())
    assert found == pytest.approx(truth.log_likelihood, abs=1e-5)


def test_lorenz_96_follows_its_equation():
    def velocity(t, x):
        return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)]

    start = np.array([1.0, -3.0, 4.0, 0.5, 7.0, -1.0])
    truth = integrate.solve_ivp(velocity, (0, 0.05), start, rtol=1e-10, atol=1e-10).y[:, -1]
    model = sj.models.Lorenz96(6, n_substeps=3)
    mean = jax.jit(lambda x: model.transition(x, None).mean)(start)
    np.testing.assert_allclose(mean, truth, atol=1e-4)
