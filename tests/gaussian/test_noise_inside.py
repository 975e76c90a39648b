"""The extended Kalman filter where the noise is not additive."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms
from scipy import special, stats

import smcjax as sj
from tests.cases import KEY
from tests.tiers import exhaustive

SHARES = np.array([0.7, 0.2, np.nan, 0.55, 0.9])


def logistic_by_hand():
    """Tanizaki's (26), expanded in the state and in both noises."""
    mean, variance, total, means = 0.5, 2 / 16, 0.0, []
    for y in SHARES:
        centre = special.expit(mean)
        slope = centre * (1 - centre)
        if not np.isnan(y):
            spread = slope**2 * (variance + 1)
            total += stats.norm.logpdf(y, centre, spread**0.5)
            mean += variance * slope / spread * (y - centre)
            variance /= variance + 1
        means.append(mean)
        mean = special.expit(mean)
        variance = (mean * (1 - mean)) ** 2 * (variance + 1)
    return total, np.array(means)


@pytest.mark.quick
def test_the_logistic_model():
    total, means = logistic_by_hand()
    found = sj.filter(sj.models.TanizakiLogistic(), SHARES, sj.ExtendedKalman())
    np.testing.assert_allclose(found.log_likelihood, total)
    np.testing.assert_allclose(found.mean, means)


class TwoLogistics(sj.Model):
    """The same twice over, with the state inside the transforms and the noise broadcast."""

    def initial(self, step):
        return sj.models.TanizakiLogistic().initial(step).expand((2,)).to_event(1)

    def transition(self, x, step):
        links = [transforms.AffineTransform(x, -1.0), transforms.SigmoidTransform()]
        return dist.TransformedDistribution(dist.Normal().expand((2,)), links)

    observation = transition


@pytest.mark.parametrize("verb", [exhaustive(sj.filter), sj.smooth])
def test_a_vector_in_float32(verb, float32):
    total, means = logistic_by_hand()
    found = verb(TwoLogistics(), jnp.stack([SHARES, SHARES], axis=1), sj.ExtendedKalman())
    np.testing.assert_allclose(found.log_likelihood, 2 * total, rtol=1e-4)
    np.testing.assert_allclose(found.mean[-1], means[-1], rtol=1e-4)


def test_it_guides_the_importance_filter():
    model, method = sj.models.TanizakiLogistic(), sj.ImportanceFilter(400, importance="kalman")
    found = sj.log_likelihood(model, SHARES, method, key=KEY)
    assert abs(found - sj.log_likelihood(model, SHARES, sj.Grid(bounds=(1e-4, 1 - 1e-4)))) < 0.02
