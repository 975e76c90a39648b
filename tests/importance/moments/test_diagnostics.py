import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from smcjax.importance.moments.diagnostics import ess_and_error

pytestmark = pytest.mark.quick

N = 5000


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.2, 0.8, 3.0])
def test_against_scipy(shape):
    weights = stats.genpareto(shape).rvs(N, random_state=np.random.default_rng(0))
    found = sj.diagnose_weights(np.log(weights) - 900)
    top = np.sort(weights)[-501:]
    excesses = (top[1:] - top[0]) / (top[250] - top[0])
    index = stats.genpareto.fit(excesses, shape, floc=0, scale=1)[0]
    np.testing.assert_allclose(found.tail_index, index, atol=3e-3)
    np.testing.assert_allclose(found.p_value, stats.norm.sf(index, 0.5, 1.5 / 500**0.5), atol=1e-3)
    np.testing.assert_allclose(found.log_mean, np.log(weights.mean()) - 900)
    np.testing.assert_allclose(found.standard_error, stats.sem(weights) / weights.mean())
    np.testing.assert_allclose(found.ess, weights.sum() ** 2 / (weights**2).sum())


def test_the_test_has_its_nominal_size(float32):
    log_weights = np.random.default_rng(1).exponential(0.5, (400, 2000))
    rejections = np.mean(jax.vmap(sj.diagnose_weights)(log_weights).p_value < 0.2)
    assert abs(rejections - 0.2) < 4 * (0.2 * 0.8 / 400) ** 0.5


def test_degenerate_weights():
    equal, dead = (sj.diagnose_weights(np.full(N, value)) for value in (3.0, -np.inf))
    np.testing.assert_allclose([equal.ess, equal.standard_error], [N, 0], atol=1e-9)
    assert np.isnan(equal.tail_index)
    assert (dead.ess, dead.log_mean) == (0, -np.inf)
    spread = sj.diagnose_weights(np.random.default_rng(2).normal(0, 500, N))
    assert spread.p_value < 1e-6


def test_bad_arguments():
    with pytest.raises(ValueError, match="row 1"):
        sj.diagnose_weights([0.0, np.nan, 1.0])
    with pytest.raises(ValueError, match="vector"):
        sj.diagnose_weights(np.zeros((3, 3)))
    with pytest.raises(ValueError, match="tail_share"):
        sj.diagnose_weights(np.zeros(3), tail_share=10)


@pytest.mark.quick
@pytest.mark.parametrize(("split", "strata"), [(1, []), (2, [2]), (4, [])])
def test_the_error_is_by_strata_unless_one_holds_a_single_draw(split, strata):
    weights = np.array([0.1, 0.3, 0.05, 0.15, 0.4])
    error = jax.jit(lambda: ess_and_error(jnp.log(weights), split=split)[1])()
    parts = np.split(weights, strata)
    assert_allclose(error**2, sum(len(part) * part.var(ddof=1) for part in parts))
