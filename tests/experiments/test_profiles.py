import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from tests import exact
from tests.cases import PAIRS, linear

Y = np.array([0.3, 2.9, -1.8, 4.0, 1.1])


class Independent(sj.Model):
    centre: jax.Array = sj.parameter(default=0.0)
    spread: jax.Array = sj.parameter(constraints.positive, default=1.0)

    def initial(self, step):
        return dist.Normal(self.centre, self.spread)

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


@pytest.mark.shapes
@pytest.mark.quick
def test_a_grid_has_an_axis_for_each_name():
    centres, spreads = np.array([0.0, 1.0]), np.array([0.5, 2.0, -1.0])
    with pytest.warns(sj.StatusWarning, match="INVALID_PARAMETER"):
        found = sj.profile(Independent(), Y, over={"centre": centres, "spread": spreads})
    terms = stats.norm.logpdf(Y[:, None, None], centres[:, None], np.hypot(1, spreads))
    assert_allclose(found.log_likelihood, np.where(spreads > 0, terms.sum(axis=0), -np.inf))
    assert found.to_pandas().log_likelihood[1.0, 0.5] == found.log_likelihood[1, 0]


@pytest.mark.quick
def test_maximising_gives_the_profile_likelihood():
    centres = np.array([0.0, 2.0])
    found = sj.profile(Independent(), Y, over={"centre": centres}, maximise=True)
    variance = ((Y[:, None] - centres) ** 2).mean(axis=0)
    assert found.converged.all()
    assert_allclose(found.models.spread, np.sqrt(variance - 1), rtol=1e-3)
    assert_allclose(found.log_likelihood, -2.5 * (np.log(2 * np.pi * variance) + 1), atol=1e-6)


def test_an_entry_of_an_array_can_be_varied():
    found = sj.profile(linear(), PAIRS, over={"transition_matrix[0, 1]": [0.3, 0.0]})
    assert_allclose(found.models.transition_matrix[1], [[0.8, 0], [-0.2, 0.5]])
    assert_allclose(found.log_likelihood[0], exact.dense_gaussian(linear(), PAIRS).log_likelihood)
    for name in ("transition_matrix", "transition_matrix[0, 2]"):
        with pytest.raises(ValueError, match="Name one entry"):
            sj.profile(linear(), PAIRS, over={name: [0.1]})
    with pytest.raises(ValueError, match="the parameters are"):
        sj.profile(linear(), PAIRS, over={"phi": [0.1]})
