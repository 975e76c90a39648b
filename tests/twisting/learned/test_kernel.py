import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import smcjax as sj
from tests import cases, exact
from tests.cases import KEY, PAIRS
from tests.twisting.learned.models import JUMPS, Jumpy, exact_jumps


@pytest.mark.optimised
def test_two_inner_draws_are_unbiased():
    # So few that a normaliser from other draws than the pick's would be far off.
    method = sj.KernelTwisted(32, n_pilot=16, n_inner=2, bandwidth=0.5, ess_threshold=1.0)
    draws = exact.estimates(Jumpy(), JUMPS, method, 6000)
    exact.assert_unbiased(draws, exact_jumps().log_likelihood, precision=0.02)


def test_batches_beat_the_bootstrap_and_give_the_filtering_law():
    truth = exact_jumps()
    method = sj.BatchTwisted(128, batch_size=3, fit=sj.KernelTwisted(n_pilot=128))
    runs = exact.over_keys(lambda key: sj.filter(Jumpy(), JUMPS, method, key=key), 200)
    exact.assert_unbiased(runs.log_likelihood, truth.log_likelihood, precision=0.02)
    exact.assert_mean(runs.mean, truth.filtered_mean, precision=0.01, slack=0.01)
    plain = exact.estimates(Jumpy(), JUMPS, sj.Bootstrap(128), 200)
    assert runs.log_likelihood.var() < plain.var() / 2


@pytest.mark.quick
def test_a_vector_state_in_float32(float32):
    model = cases.linear()
    draws = exact.estimates(model, PAIRS, sj.KernelTwisted(32, n_pilot=32, n_inner=4), 400)
    exact.assert_unbiased(draws, exact.dense_gaussian(model, PAIRS).log_likelihood, precision=0.03)


@pytest.mark.quick
def test_a_discrete_state_is_refused():
    class Switching(Jumpy):
        def initial(self, step):
            return dist.Categorical(jnp.array([0.5, 0.5]))

        def transition(self, x, step):
            return self.initial(step)

        def observation(self, x, step):
            return dist.Normal(1.0 * x, 1.0)

    with pytest.raises(ValueError, match=r"real scalar or vector.*Bootstrap"):
        sj.log_likelihood(Switching(), JUMPS, sj.KernelTwisted(8), key=KEY)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["n_pilot", "n_inner", "bandwidth", "defensive"])
def test_bad_options_are_refused(name):
    with pytest.raises(ValueError, match=name):
        sj.KernelTwisted(8, **{name: 0})
