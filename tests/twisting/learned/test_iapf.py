import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax.gaussian.quadratic import Quadratic
from smcjax.twisting.learned.mixture import TwistMixture
from tests import cases, exact
from tests.cases import COUNTS, KEY, PAIRS
from tests.twisting.learned.models import Jumpy


@pytest.mark.quick
def test_defaults_give_an_unbiased_likelihood_and_the_filtering_law():
    truth = cases.exact_counts()
    runs = exact.over_keys(
        lambda key: sj.filter(cases.Counts(), COUNTS, sj.IAPF(256), key=key), 300
    )
    exact.assert_unbiased(runs.log_likelihood, truth.log_likelihood, precision=0.0015)
    exact.assert_mean(runs.mean, truth.filtered_mean, precision=0.004, slack=0.003)
    exact.assert_mean(runs.variance, truth.filtered_variance, precision=0.004, slack=0.003)
    assert np.all(runs.status.ok) and np.all(runs.details["iterations"] == 4)
    history = runs.details["log_likelihood_history"]
    assert np.isfinite(history[:, :4]).all() and np.isnan(history[:, 4:]).all()
    # The estimate is a fresh one, and not the pilot's that ended the search.
    assert abs(np.corrcoef(history[:, 3], runs.log_likelihood)[0, 1]) < 0.3


def test_any_mixture_is_unbiased():
    n = len(COUNTS)
    shapes = Quadratic(
        jnp.tile(jnp.array([[1.5], [-1.0]]), (n, 1, 1)),
        jnp.tile(jnp.array([[[3.0]], [[0.5]]]), (n, 1, 1, 1)),
    )
    psi = TwistMixture(
        jnp.ones((n, 1)), jnp.tile(jnp.array([0.0, -1.0]), (n, 1)), shapes, -jnp.ones(n)
    )
    draws = exact.estimates(cases.Counts(), COUNTS, sj.IAPF(16, twist=psi), 20_000)
    exact.assert_unbiased(draws, cases.exact_counts().log_likelihood, precision=0.006)


def test_a_diagonal_twist_with_singular_noise_and_missing_components():
    model = cases.singular()
    method = sj.IAPF(64, family="diagonal", objective="regularised", start="bootstrap", repeats=1)
    truth = exact.dense_gaussian(model, PAIRS).log_likelihood
    exact.assert_unbiased(exact.estimates(model, PAIRS, method, 1000), truth, precision=0.003)


def test_one_full_fit_is_exact_for_a_linear_model_in_float32(float32):
    method = sj.IAPF(64, objective="log", start="bootstrap", repeats=0, defensive=0.0)
    draws = exact.estimates(cases.linear(), PAIRS, method, 5)
    assert draws.dtype == np.float32
    truth = exact.dense_gaussian(cases.linear(), PAIRS).log_likelihood
    np.testing.assert_allclose(draws, truth, atol=2e-3)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_mixture_follows_several_modes_of_a_nonlinear_model():
    model, y = sj.models.Growth(), [0.9, 6.1, 0.4, 11.0, 1.3, 2.8, 9.5, 0.1]
    draws = exact.estimates(model, y, sj.IAPF(256, n_components=2, repeats=1), 1500)
    exact.assert_unbiased(draws, sj.log_likelihood(model, y, sj.Grid()), precision=0.02)


def test_the_gradient_is_the_score_though_row_0_has_no_transition():
    # With dt = 0 at row 0, this model's transition has an infinite derivative there.
    y, method = [0.3, 1.1, np.nan, 0.2], sj.IAPF(256, start="bootstrap", repeats=0)

    def score(method, key=None):
        def log_likelihood(variances):
            model = sj.models.LocalLevel(*variances, initial_variance=2.0)
            return sj.log_likelihood(model, y, method, key=key)

        return jax.grad(log_likelihood)(jnp.array([0.5, 0.8]))

    draws = exact.over_keys(lambda key: score(method, key), 200)
    exact.assert_mean(draws, score(sj.Kalman()), precision=0.01, slack=0.003)


class TestDoubling:
    model, y = sj.models.OlsenCounts(), np.array([1, 0, 4, 6])
    method = sj.IAPF(16, k=2, tau=1e-9, max_iterations=9, start="bootstrap", objective="log")

    def expected_sizes(self, estimates, limit):
        sizes = [16]
        for i in range(len(estimates) - 1):
            stalled = i >= 2 and sizes[i - 2] == sizes[i] and estimates[i] <= estimates[i - 1]
            sizes.append(min(sizes[i] * (2 if stalled else 1), limit))
        return sizes

    def test_under_vmap_each_run_doubles_by_the_rule_up_to_its_limit(self):
        method = dataclasses.replace(self.method, tau=0.01, max_doublings=1)
        runs = exact.over_keys(lambda key: sj.filter(self.model, self.y, method, key=key), 1000)
        truth = sj.log_likelihood(self.model, self.y, sj.Grid())
        exact.assert_unbiased(runs.log_likelihood, truth, precision=0.004)
        details = runs.details
        assert set(details["n_particles"]) == {16, 32}
        np.testing.assert_allclose(details["twisted_ess"][:, 0], details["n_particles"])
        assert set(runs.status.name) == {"OK", "NOT_CONVERGED"}
        for run, count in enumerate(details["iterations"]):
            estimates = details["log_likelihood_history"][run, :count]
            sizes = details["n_particles_history"][run, :count]
            assert sizes.tolist() == self.expected_sizes(estimates, 32)
            ratios = np.exp(estimates[-2:])
            assert (ratios.std(ddof=1) < 0.01 * ratios.mean()) == (runs.status.code[run] == 0)

    def test_adapt_doubles_and_hands_back_the_tuned_method(self):
        method = dataclasses.replace(self.method, max_iterations=6)
        with pytest.warns(sj.StatusWarning, match="NOT_CONVERGED"):
            found = sj.adapt(self.model, self.y, method, key=KEY)
        sizes = found.details["n_particles_history"].tolist()
        assert sizes == self.expected_sizes(found.details["log_likelihood_history"], np.inf)
        assert found.method.n_particles == sizes[-1] > 16
        assert sj.log_likelihood(self.model, self.y, found.method, key=KEY) == found.log_likelihood
        with pytest.raises(ValueError, match="was fitted for"):
            sj.log_likelihood(self.model, self.y[:2], found.method, key=KEY)

    @pytest.mark.quick
    def test_adapt_refuses_to_be_traced(self):
        with pytest.raises(TypeError, match="max_doublings"):
            jax.jit(lambda key: sj.adapt(self.model, self.y, key=key))(KEY)


def test_hard_counts_and_invalid_parameters_side_by_side():
    model = sj.models.PoissonAR(0.7, 3.0)
    y = np.array([[1e6, 1.1e6, 9e5], [0, 0, 0], [np.nan] * 3, [np.nan, np.nan, 2], [1, 2, 3]])

    def run(y, phi):
        return sj.log_likelihood(dataclasses.replace(model, phi=phi), y, sj.IAPF(512), key=KEY)

    found = jax.jit(jax.vmap(run))(y, jnp.array([0.7] * 4 + [1.2]))
    # With counts near a million, each state is its count's logarithm and Laplace is exact.
    expected = [sj.log_likelihood(model, y[0], sj.Laplace())]
    expected += [sj.log_likelihood(model, row, sj.Grid()) for row in y[1:4]]
    np.testing.assert_allclose(found, [*expected, -np.inf], atol=0.15)


@pytest.mark.quick
@pytest.mark.parametrize(
    "options",
    [
        {"family": "banded"},
        {"objective": "log", "n_components": 2},
        {"defensive": -0.1},
        {"k": 1},
        {"tau": 0},
        {"max_iterations": 3},
        {"repeats": 2, "max_doublings": 1},
        {"optimiser": "adam"},
        {"twist": 3},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, TypeError), match="|".join(options)):
        sj.IAPF(64, **options)


@pytest.mark.quick
def test_a_model_it_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="KernelTwisted"):
        sj.log_likelihood(Jumpy(), COUNTS, sj.IAPF(64), key=KEY)
    with pytest.raises(ValueError, match="at least 42 particles"):
        sj.log_likelihood(sj.models.OlsenMultivariate(10), np.zeros((2, 10)), sj.IAPF(8), key=KEY)
