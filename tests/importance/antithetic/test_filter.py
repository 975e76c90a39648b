import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax as sj
from smcjax.gaussian.square_root import Belief
from smcjax.importance.antithetic.draws import Scheme
from smcjax.runtime.random.noise import Noise
from tests import exact
from tests.cases import COUNTS, KEY, PAIRS, Counts, linear, singular
from tests.exact import assert_mean, assert_unbiased, estimates
from tests.importance import cases
from tests.tiers import quick


@pytest.mark.parametrize(
    "method",
    [
        sj.ImportanceFilter(5),
        quick(sj.ImportanceFilter(21, importance="kalman", antithetic="within", lattice=False)),
    ],
    ids=["default", "paper"],
)
def test_unbiased(method):
    found = estimates(cases.Bent(), COUNTS, method, 3000)
    assert_unbiased(found, cases.exact_bent().log_likelihood, precision=0.02)


@pytest.mark.quick
@pytest.mark.parametrize("lattice", [False, True])
@pytest.mark.parametrize(
    ("antithetic", "covariance"), [(None, None), ("within", 2.25 - 2.5), ("across", -2.25 - 2)]
)
def test_draws_follow_the_mixture_and_pairs_covary(antithetic, covariance, lattice):
    parts = Belief(jnp.zeros(1), jnp.eye(1)), Belief(jnp.array([3.0]), 2 * jnp.eye(1))
    scheme = Scheme(4, antithetic, lattice)
    points, log_densities = exact.over_keys(
        lambda key: scheme.from_two_normals(*parts, Noise.from_key(key)), 20_000
    )
    x = points[..., 0]
    np.testing.assert_allclose(
        np.exp(log_densities), (stats.norm.pdf(x) + stats.norm.pdf(x, 3, 2)) / 2
    )
    assert_mean(x.mean(axis=1), 1.5, precision=0.02)
    assert_mean(((x - 1.5) ** 2).mean(axis=1), 2.25 + 2.5, precision=0.06)
    if covariance is not None:
        assert_mean((x[:, :2] - 1.5) * (x[:, 2:] - 1.5), covariance, precision=0.06)


@pytest.mark.quick
def test_a_vector_model_with_gaps_and_its_densities():
    def run(model):
        return sj.filter(model, PAIRS, sj.ImportanceFilter(1000), key=KEY, particles=True)

    model = linear()
    found, expected = run(model), exact.dense_gaussian(model, PAIRS)
    assert abs(found.log_likelihood - expected.log_likelihood) < 0.01
    np.testing.assert_allclose(found.mean, expected.filtered_mean, atol=0.01)
    np.testing.assert_allclose(found.variance, expected.filtered_variance, atol=0.01)

    move = np.asarray(model.transition_matrix)
    mean = move @ expected.filtered_mean[2] + model.transition_offset
    covariance = move @ found.covariance[2] @ move.T + model.transition_cov
    np.testing.assert_allclose(found.details["predicted_mean"][3], mean, atol=0.01)
    np.testing.assert_allclose(found.details["predicted_covariance"][3], covariance, atol=0.01)
    laws = {"predicted": (mean, covariance), "filtered": (found.mean[3], found.covariance[3])}
    for name, moments in laws.items():
        density = stats.multivariate_normal(*moments).pdf(found.particles[3])
        np.testing.assert_allclose(
            np.exp(found.details[f"log_{name}_density"][3]), density, atol=0.005
        )

    with pytest.warns(sj.StatusWarning, match="NOT_A_NUMBER at step 1"):
        assert np.isnan(run(singular()).log_likelihood)


@pytest.mark.parametrize(
    "importance", [(0.0, 1.0), lambda *_: dist.Normal(0.6, 0.3)], ids=["uniform", "overshooting"]
)
def test_a_state_on_an_interval(importance):
    def logit_normal(value, mean, scale=1.0):
        return stats.norm.pdf(special.logit(value), mean, scale) / (value * (1 - value))

    y = np.array([0.8, 0.3, np.nan, 0.9])
    expected = exact.quadrature(
        lambda x: logit_normal(x, 0, 2**0.5),
        lambda new, old, t: logit_normal(new, old),
        logit_normal,
        y,
        np.linspace(0.0005, 0.9995, 1000),
    )
    method = sj.ImportanceFilter(20, importance=importance, lattice=False)
    assert_unbiased(
        estimates(sj.models.TanizakiLogistic(), y, method, 2000), expected.log_likelihood
    )


class Switching(sj.Model):
    def initial(self, step):
        return dist.Bernoulli(0.2)

    def transition(self, x, step):
        return dist.Bernoulli(0.1 + 0.6 * x)

    def observation(self, x, step):
        return dist.Normal(2.0 * x, 1.0)


def test_the_users_density_serves_discrete_states():
    y, mass = np.array([0.3, 1.9, 1.2]), np.array([0.8, 0.2])
    for value in y:
        mass = mass * stats.norm.pdf(value, [0, 2]) @ np.array([[0.9, 0.1], [0.3, 0.7]])
    method = sj.ImportanceFilter(8, importance=lambda model, step, y: dist.Bernoulli(logits=y - 1))
    assert_unbiased(estimates(Switching(), y, method, 4000), np.log(mass.sum()))
    with pytest.raises(ValueError, match="a function for `importance`"):
        sj.log_likelihood(Switching(), y, sj.ImportanceFilter(), key=KEY)


def test_the_gradient_is_exact_for_the_key_and_near_the_score():
    found = cases.assert_smooth(sj.ImportanceFilter(300))
    np.testing.assert_allclose(found, cases.exact_score(), atol=0.005)


def test_streams():
    cases.assert_streams(sj.ImportanceFilter(16))


@pytest.mark.exhaustive
def test_hard_counts_in_float32(float32):
    cases.assert_hard_counts(sj.ImportanceFilter(500), tolerance=0.2)


def test_an_impossible_row():
    cases.assert_impossible_row_is_contained(sj.ImportanceFilter(100, importance=(-6, 6)))


def test_no_block_of_n_by_n_is_held_even_under_grad():
    method = sj.ImportanceFilter(5000, importance=(-6, 6))
    score = jax.jit(jax.grad(lambda model: sj.log_likelihood(model, COUNTS, method, key=KEY)))
    assert score.lower(Counts()).compile().memory_analysis().temp_size_in_bytes < 5000**2


@pytest.mark.quick
@pytest.mark.parametrize(
    "options",
    [{"importance": "ekf"}, {"importance": (1, 0)}, {"inflation": 0.5}, {"antithetic": True}],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sj.ImportanceFilter(**options)


def test_weights_that_round_to_zero_survive_until_a_jump(float32):
    model, y = sj.models.LocalLevel(0.01, 1.0, initial_variance=100.0), [0.0] * 5 + [8.0] * 25
    found = sj.filter(model, y, sj.ImportanceFilter(importance=(-10.0, 20.0)), key=KEY)
    # An even lattice of three points to a standard deviation integrates far better than this.
    assert abs(found.log_likelihood - sj.log_likelihood(model, y)) < 0.01
