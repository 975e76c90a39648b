import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from smcjax import extend
from tests import cases, exact
from tests.cases import COUNTS, KEY, PAIRS, Counts, exact_counts
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.tiers import quick


def heavy_proposal(model, x, y, step):
    return dist.StudentT(6.0, (model.drift + model.phi * x + jnp.log(y + 0.5)) / 2, 0.5)


def heavy_start(model, y, step):
    return dist.Normal(jnp.log(y + 0.5), 1.0)


@pytest.mark.parametrize(
    "method",
    [
        sj.Bootstrap(4, ess_threshold=0),
        quick(sj.Bootstrap(4, ess_threshold=0.5)),
        sj.Bootstrap(4, ess_threshold=1, resampling="multinomial"),
        sj.Bootstrap(4, ess_threshold=0.8, resampling="stratified"),
        sj.Bootstrap(4, ess_threshold=1, resampling="residual"),
        quick(sj.Guided(4, heavy_proposal, initial_proposal=heavy_start)),
        quick(sj.Auxiliary(4, ess_threshold=1)),
        sj.Auxiliary(4, adaption="first_order"),
        quick(sj.Auxiliary(4, adaption="second_order", ess_threshold=0.9)),
        sj.Auxiliary(4, first_stage=lambda model, x, y, step: y * x / 3, ess_threshold=1),
    ],
    ids=lambda method: type(method).__name__,
)
def test_likelihood_of_counts_is_unbiased(method):
    found = estimates(Counts(), COUNTS, method, 100_000)
    assert_unbiased(found, exact_counts().log_likelihood, precision=0.015)


@pytest.mark.parametrize("method", [sj.Guided(3), quick(sj.Auxiliary(3, ess_threshold=1))])
def test_optimal_proposals_are_unbiased_with_singular_noise_and_gaps(method):
    truth = exact.dense_gaussian(cases.singular(), PAIRS).log_likelihood
    assert_unbiased(estimates(cases.singular(), PAIRS, method, 20_000), truth, precision=0.005)


def test_full_adaption_leaves_equal_weights():
    result = sj.filter(cases.linear(), PAIRS, sj.Auxiliary(50, ess_threshold=1), key=KEY)
    np.testing.assert_allclose(result.ess, 50)


class BoundedNoise(Counts):
    def observation(self, x, step):
        return dist.Uniform(x - 0.5, x + 0.5)


def test_a_first_stage_of_zero_does_not_bias_the_likelihood():
    y = np.array([0.5, 1.3])
    before = np.linspace(0, 1, 20_001)
    reach = np.diff(stats.norm.cdf([[0.8], [1.8]], 0.3 + 0.7 * before, 0.5), axis=0)[0]
    truth = np.log(np.trapezoid(stats.norm.pdf(before, 0.4, 0.8) * reach, before))
    found = estimates(BoundedNoise(), y, sj.Auxiliary(8, ess_threshold=1), 50_000)
    assert np.isneginf(found).any()
    assert_unbiased(found, truth)


@pytest.mark.quick
def test_summaries_are_those_of_the_filtering_law():
    truth, levels = exact.dense_gaussian(cases.linear(), PAIRS), np.array([0.1, 0.7])
    result = over_keys(
        lambda key: sj.filter(
            cases.linear(),
            PAIRS,
            sj.Auxiliary(2000, ess_threshold=0.9),
            key=key,
            quantiles=levels,
            expectation=lambda x: {"exp": jnp.exp(x[1])},
            particles=True,
        ),
        40,
    )
    mean, variance = truth.filtered_mean, truth.filtered_variance
    assert_mean(result.mean, mean, precision=0.01)
    assert_mean(result.variance, variance, precision=0.01)
    quantiles = stats.norm.ppf(levels[:, None], mean[:, None], np.sqrt(variance[:, None]))
    assert_mean(result.quantiles, quantiles, precision=0.02)
    assert_mean(result.expectation["exp"], np.exp(mean + variance / 2)[:, 1], precision=0.02)
    stored = np.einsum("rtn,rtnd->rtd", np.exp(result.log_weights), result.particles)
    np.testing.assert_allclose(stored, result.mean, atol=1e-12)


SWITCHES, LEVELS = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([-1.0, 1.5])


class Regime:
    """A law of one's own over a pytree: a regime, and how long it has lasted."""

    def __init__(self, probabilities, before):
        self.probabilities, self.before = probabilities, before

    def sample(self, key):
        regime = jax.random.categorical(key, jnp.log(self.probabilities))
        age = jnp.where(regime == self.before["regime"], self.before["age"] + 1, 0)
        return {"regime": regime, "age": age}

    def log_prob(self, value):
        return jnp.log(self.probabilities[value["regime"]])


class Switching(sj.Model):
    def initial(self, step):
        return Regime(jnp.array([0.3, 0.7]), {"regime": -1, "age": 0})

    def transition(self, x, step):
        return Regime(jnp.asarray(SWITCHES)[x["regime"]], x)

    def observation(self, x, step):
        return dist.Normal(jnp.asarray(LEVELS)[x["regime"]], 1.0)


def test_discrete_pytree_states_match_the_forward_algorithm():
    y, forward = [0.2, -1.4, 2.0, 0.9], np.array([0.3, 0.7])
    for t, value in enumerate(y):
        forward = (forward @ SWITCHES if t else forward) * stats.norm.pdf(value, LEVELS)
    result = over_keys(lambda key: sj.filter(Switching(), y, key=key), 100)
    assert_unbiased(result.log_likelihood, np.log(forward.sum()))
    assert_mean(result.mean["regime"][:, -1], forward[1] / forward.sum(), precision=0.005)


class SometimesNaN(Counts):
    def transition(self, x, step):
        return dist.Normal(jnp.where((step.index == 3) & (x > 2), jnp.nan, x), 1.0)


@pytest.mark.quick
def test_one_nan_particle_is_a_status_even_at_a_missing_row():
    with pytest.warns(sj.StatusWarning, match="NOT_A_NUMBER at step 3"):
        result = sj.filter(SometimesNaN(), COUNTS, sj.Bootstrap(500, ess_threshold=0), key=KEY)
    assert np.isnan(result.log_likelihood)


@pytest.mark.quick
def test_a_history_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"GB.*fewer particles"):
        sj.smooth(Counts(), np.ones(100_000), sj.Bootstrap(10**7), key=KEY)


class Misshapen(extend.StateProposal):
    def propose(self, prior, parents, n, row, noise):
        return extend.Move(jnp.zeros(n), jnp.zeros((n, 1)))


class MisshapenFilter(extend.ParticleMethod):
    def plan(self, model, data, noise):
        return extend.Plan(Misshapen(model), data)


@pytest.mark.quick
def test_potentials_of_the_wrong_shape_are_not_broadcast():
    with pytest.raises(AssertionError, match="one log potential for each particle"):
        sj.log_likelihood(sj.models.PoissonAR(0.5, 1.0), [1, 2], MisshapenFilter(4), key=KEY)
