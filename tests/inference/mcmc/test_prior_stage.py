"""Refusing a proposal for its prior alone leaves the posterior as it is."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.inference.mcmc import kernel
from tests.cases import KEY


class Shifted(sj.Model):
    shift: jax.Array = sj.parameter()

    def initial(self, step):
        return dist.Normal(0.0, 0.6)

    def transition(self, x, step):
        return dist.Normal(0.0, 0.6)

    def observation(self, x, step):
        return dist.Normal(x + self.shift, 0.8)


@pytest.mark.optimised
def test_the_chain_is_exact_when_the_prior_stage_decides_often(monkeypatch):
    monkeypatch.setattr(kernel, "_PRIOR_MARGIN", 0.3)
    prior = {"shift": dist.Normal(0.0, 1.0)}
    found = sj.sample_posterior(Shifted(1.0), [3.0, 2.0, 3.0], key=KEY, prior=prior, n_samples=4000)
    # Three unit-variance readings and a standard prior give N(2, 1/4).
    draws, ess = np.ravel(found.samples["shift"]), float(found.ess["shift"])
    assert abs(draws.mean() - 2) < 4 * 0.5 / ess**0.5
    np.testing.assert_allclose(draws.std(), 0.5, rtol=4 / ess**0.5)
