import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from tests import exact, reference
from tests.cases import COUNTS, KEY, PAIRS, Counts, exact_counts, linear, singular
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.importance import cases


@pytest.mark.parametrize("make", [linear, singular])
def test_equals_kalman(make):
    found, expected = (
        sj.filter(make(), PAIRS, sj.EIS(51), key=KEY),
        exact.dense_gaussian(make(), PAIRS),
    )
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-9)
    np.testing.assert_allclose(found.mean, expected.filtered_mean, atol=1e-9)
    np.testing.assert_allclose(found.variance, expected.filtered_variance, atol=1e-9)


def test_counts_agree_with_quadrature():
    found, expected = sj.filter(Counts(), COUNTS, sj.EIS(4000), key=KEY), exact_counts()
    # The sd of the log-likelihood is that of the last step alone, under 0.2 / √4000.
    assert abs(found.log_likelihood - expected.log_likelihood) < 0.012
    np.testing.assert_allclose(found.mean, expected.filtered_mean, atol=0.03)
    assert found.details["converged"].all() and found.details["r_squared"].min() > 0.9


def test_streams():
    cases.assert_streams(sj.EIS(4000))


def test_the_gradient_is_exact_for_the_key_and_near_the_score():
    np.testing.assert_allclose(cases.assert_smooth(sj.EIS(4000)), cases.exact_score(), atol=0.03)


@pytest.mark.optimised
def test_only_the_whole_mixture_is_unbiased():
    assert not sj.EIS().unbiased and not sj.EIS(predictive="constant").unbiased
    assert not sj.EIS(100, predictive="mixture", n_predictive=50).unbiased
    method = sj.EIS(16, predictive="mixture")
    assert method.unbiased
    assert_unbiased(
        estimates(cases.Bent(), COUNTS, method, 2000), cases.exact_bent().log_likelihood
    )


def test_constant_weights_give_the_variational_filter_and_its_bias():
    """With many draws (50) tends to the recursion below, not to the likelihood."""
    y, (mean, variance), limit = np.zeros(8), (0.4, 0.64), 0.0
    nodes = np.linspace(-12, 8, 2001)
    for _ in y:
        prior = stats.norm.pdf(nodes, mean, variance**0.5)
        limit += np.log(np.trapezoid(prior * np.exp(-np.exp(nodes)), nodes))
        m, v = mean, variance
        for _ in range(200):
            rate = np.exp(m + v / 2)
            v = 1 / (1 / variance + rate)
            m += v * ((mean - m) / variance - rate) / 2
        mean, variance = 0.3 + 0.95 * m, 0.95**2 * v + 0.25
    truth = exact.latent_ar(
        0.95, 0.5, lambda y, x: np.exp(-np.exp(x)), y, drift=0.3, start=(0.4, 0.8)
    ).log_likelihood
    method = sj.EIS(4000, predictive="constant", n_regression=4000)
    found = estimates(Counts(phi=0.95), y, method, 64)
    assert_mean(found, limit, precision=abs(limit - truth) / 8)


def test_inner_eis_serves_a_nonlinear_transition():
    found = estimates(cases.Bent(), COUNTS, sj.EIS(100, predictive="inner"), 32)
    # The slack is for the interpolated weights, which follow the linearised transition.
    assert_mean(found, cases.exact_bent().log_likelihood, precision=0.01, slack=0.01)


class Lagged(sj.Model):
    """`Bent` with a function of its last state carried along: singular and nonlinear."""

    def initial(self, step):
        return dist.Normal(jnp.array([0.4, 0.0]), 0.8)

    def transition(self, x, step):
        law = cases.Bent().transition(x[0], step)
        carried = x[1] + 0.2 * jnp.tanh(x[1]) + 0.1 * x[0]
        return sj.SingularNormal(jnp.stack([law.loc, carried]), jnp.array([1.0, 0.3]) * law.scale)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x[0]))


@pytest.mark.optimised
def test_a_singular_nonlinear_transition():
    method = sj.EIS(200, n_regression=60, n_predictive=64)
    found = [sj.log_likelihood(Lagged(), COUNTS, method, key=k) for k in jax.random.split(KEY, 8)]
    assert_mean(found, cases.exact_bent().log_likelihood, precision=0.04, slack=0.03)
    with pytest.raises(ValueError, match=r"singular\. Use predictive='inner'"):
        sj.log_likelihood(Lagged(), COUNTS, sj.EIS(predictive="mixture"), key=KEY)


def test_a_partly_analytic_sampler_and_the_refined_expectation_are_exact_when_gaussian():
    model = sj.models.LinearGaussian(
        [1.0, -0.5], np.eye(2), [[0.8, 0.3], [-0.2, 0.5]], [[0.5, 0.2], [0.2, 0.3]], [[0, 0.9]], 0.4
    )
    method = sj.EIS(10, fitted_components=[1], positive_expectation=True, predictive="constant")
    found = sj.filter(model, PAIRS[:, :1], method, key=KEY, expectation=lambda x: jnp.exp(x[1]))
    expected = exact.dense_gaussian(model, PAIRS[:, :1])
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-9)
    np.testing.assert_allclose(found.variance, expected.filtered_variance, atol=1e-9)
    lognormal = np.exp(expected.filtered_mean + expected.filtered_variance / 2)[:, 1]
    np.testing.assert_allclose(found.expectation, lognormal, rtol=1e-9)


def test_hard_counts_in_float32(float32):
    cases.assert_hard_counts(sj.EIS(1000), tolerance=0.2)


def test_an_impossible_row():
    cases.assert_impossible_row_is_contained(sj.EIS(100, predictive="constant"))


def test_a_missed_mode_is_reported():
    model, y = sj.models.Growth(), jnp.array([2.0, 5.0, 9.0, 3.0])
    found = over_keys(lambda key: sj.filter(model, y, sj.EIS(64), key=key), 48)
    # Some samplers come out wide enough for both modes, and those runs are right.
    truth = float(sj.log_likelihood(model, y, sj.Grid()))
    missed = found.log_likelihood < truth - 2
    assert set(np.array(found.status.name)[missed]) == {"SEVERAL_MODES"}
    assert_unbiased(found.log_likelihood[found.status.ok], truth, precision=0.25)


def test_pound_dollar():
    model, y, expected, _ = reference.pound_dollar()
    assert abs(sj.log_likelihood(model, y, sj.EIS(1000), key=KEY) - expected) < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"predictive": "exact"},
        {"n_predictive": 1},
        {"fitted_components": (0, 0)},
        {"n_particles": 1},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sj.EIS(**options)
