"""Filtering laws of many states, against quadrature on each of their independent chains."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from tests.cases import KEY
from tests.exact import latent_ar
from tests.tiers import exhaustive


class Cells(sj.Model):
    """Independent AR(1) chains in rotated coordinates, each seen through a count."""

    rotation: jax.Array
    phi: float
    sigma: float

    def initial(self, step):
        return dist.Normal(jnp.zeros(len(self.rotation)), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, step):
        return dist.Poisson(3 * jnp.exp(self.rotation @ x))


def poisson(y, x):
    return stats.poisson.pmf(y, 3 * np.exp(x))


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("d", "phi", "sigma", "gaussian", "limit"),
    [
        (12, 1.0, 0.003, True, 0.25),
        exhaustive(64, 0.9, 0.4, True, 0.1),
        exhaustive(2, 0.9, 0.4, False, 0.1),
    ],
)
def test_the_more_accurate_filter_gives_the_moments_and_says_so(d, phi, sigma, gaussian, limit):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    model = Cells(jnp.asarray(rotation), phi, sigma)
    y = np.asarray(sj.simulate(model, 40, key=KEY).observations)
    # So slow a chain is fixed as far as 40 rows can tell, and the nodes would not resolve it.
    chains = [
        latent_ar(phi, max(sigma, 0.006), poisson, own, start=(0, 1), reach=5, size=1701)
        for own in y.T
    ]
    mean = np.transpose([own.filtered_mean for own in chains]) @ rotation
    variance = np.transpose([own.filtered_variance for own in chains]) @ rotation**2
    found = sj.filter(model, y, key=KEY)
    assert np.mean((found.mean - mean) ** 2 / variance) ** 0.5 < limit
    assert np.mean(found.variance / variance) == pytest.approx(1, abs=0.1)
    assert ("Gaussian approximation" in found.status.message) == gaussian
    assert np.isnan(found.ess).all() == gaussian


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_twisted_filter_that_has_lost_a_chaotic_state_says_so():
    model = sj.models.Lorenz96(20, 8, 0.1, 1, initial_sd=3)
    truth = sj.simulate(model, 100, key=KEY)
    with pytest.warns(sj.StatusWarning):
        sj.filter(model, truth.observations, sj.Twisted(defensive="auto"), key=KEY)
