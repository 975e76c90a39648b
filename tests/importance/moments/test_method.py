import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from smcjax.laws.densities import observed_log_density
from tests import cases, exact
from tests.cases import COUNTS, KEY
from tests.tiers import exhaustive


@pytest.mark.quick
def test_smoothing_with_the_default_mixture():
    truth = cases.exact_counts()
    method = sj.GaussianImportance(500)
    runs = exact.over_keys(lambda key: sj.smooth(cases.Counts(), COUNTS, method, key=key), 400)
    exact.assert_unbiased(runs.log_likelihood, truth.log_likelihood, precision=1e-3)
    exact.assert_mean(runs.mean, truth.smoothed_mean, precision=1e-3, slack=2e-4)
    exact.assert_mean(runs.variance, truth.smoothed_variance, precision=2e-3, slack=5e-4)
    exact.assert_mean(runs.paths.mean(axis=1), truth.smoothed_mean, precision=5e-3)
    reported = np.sqrt(np.mean(runs.details["standard_error"] ** 2))
    np.testing.assert_allclose(reported, runs.log_likelihood.std(), rtol=0.2)
    assert set(runs.details["moments"].verdict) == {"finite"}
    assert set(runs.details["plain_moments"].verdict) == {"not guaranteed"}


def test_filtering_moments_have_not_seen_the_future():
    truth = cases.exact_counts()
    method = sj.GaussianImportance(1000, moments=None, refine=False, antithetic=False)
    runs = exact.over_keys(lambda key: sj.filter(cases.Counts(), COUNTS, method, key=key), 200)
    exact.assert_unbiased(runs.log_likelihood, truth.log_likelihood, precision=2e-3)
    exact.assert_mean(runs.mean, truth.filtered_mean, precision=3e-3, slack=1e-3)
    exact.assert_mean(runs.variance, truth.filtered_variance, precision=3e-3, slack=1e-3)
    assert set(runs.details["moments"].verdict) == {"not guaranteed"}


@jax.jit
@jax.vmap
@jax.value_and_grad
def value_and_score(phi, key):
    method = sj.GaussianImportance(64, repair="inflate", refine=False)
    return sj.log_likelihood(cases.Counts(phi=phi), COUNTS, method, key=key)


def test_the_chain_mixture_is_unbiased_and_its_score_consistent():
    values, scores = value_and_score(np.full(2000, 0.7), jax.random.split(KEY, 2000))
    exact.assert_unbiased(values, cases.exact_counts().log_likelihood, precision=2e-3)
    up, down = (cases.exact_counts(phi).log_likelihood for phi in (0.7001, 0.6999))
    ratios = np.exp(values - cases.exact_counts().log_likelihood)
    exact.assert_mean(ratios * scores, (up - down) / 2e-4, precision=0.01)


def test_the_estimate_is_continuous_for_a_fixed_key():
    phi = np.linspace(-0.95, 0.95, 2000)
    values, scores = value_and_score(phi, jnp.broadcast_to(KEY, (2000,)))
    # A jump would be missing from the integral of the derivative. Keys differ by about 0.03.
    steps = (scores[1:] + scores[:-1]) / 2 * np.diff(phi)
    np.testing.assert_allclose(np.diff(values), steps, atol=5e-5)


def test_an_invalid_parameter_spoils_only_its_own_run():
    phi = np.r_[1.2, np.full(1999, 0.7)]
    values, scores = value_and_score(phi, jax.random.split(KEY, 2000))
    assert values[0] == -np.inf
    assert np.isfinite(values[1:]).all() and np.isfinite(scores).all()


class Opaque(eqx.Module):
    """A law that smcjax cannot see to be Gaussian."""

    law: dist.Distribution

    def sample(self, key):
        return self.law.sample(key)

    def log_prob(self, value):
        return self.law.log_prob(value)

    def marginal_log_prob(self, value, observed):
        return observed_log_density(self.law, value, observed)


class Disguised(sj.Model):
    model: sj.Model

    def initial(self, step):
        return self.model.initial(step)

    def transition(self, x, step):
        return sj.SingularNormal(self.model.transition(x, step).loc, jnp.array([0.7, -0.4]))

    def observation(self, x, step):
        law = self.model.observation(x, step)
        return Opaque(dist.MultivariateNormal(law.loc, law.covariance_matrix))


@pytest.mark.parametrize("repair", ["scale", exhaustive("eigenvalues")])
def test_a_vector_state_with_singular_noise_and_missing_components(repair):
    model, truth = Disguised(cases.singular()), exact.dense_gaussian(cases.singular(), cases.PAIRS)
    method = sj.GaussianImportance(200, repair=repair, heavy_share=0.5, refine=False)
    runs = exact.over_keys(lambda key: sj.smooth(model, cases.PAIRS, method, key=key), 400)
    assert runs.log_likelihood.std() > 0.005
    exact.assert_unbiased(runs.log_likelihood, truth.log_likelihood, precision=3e-3)
    exact.assert_mean(runs.variance, truth.smoothed_variance, precision=5e-3, slack=1e-3)
    assert set(runs.details["moments"].verdict) == {"unknown"}


def test_a_linear_gaussian_model_is_exact():
    y = cases.PAIRS[:2]
    found = sj.log_likelihood(cases.linear(), y, sj.GaussianImportance(3), key=KEY)
    np.testing.assert_allclose(found, exact.dense_gaussian(cases.linear(), y).log_likelihood)


class Bounded(cases.Counts):
    def observation(self, x, step):
        return dist.Uniform(x - 1, x + 1)


def test_zero_weights_and_impossible_observations():
    method = sj.GaussianImportance(20_000, refine=False)
    y = np.array([[0.2, 0.9, 1.0], [0.2, 90.0, 1.0]])
    runs = jax.vmap(lambda y: sj.smooth(Bounded(), y, method, key=KEY))(y)
    truth = exact.latent_ar(
        0.7,
        0.5,
        lambda y, x: stats.uniform.pdf(y, x - 1, 2),
        y[0],
        drift=0.3,
        start=(0.4, 0.8),
        reach=4.0,
        size=2000,
    )
    error = runs.details["standard_error"][0]
    assert abs(runs.log_likelihood[0] - truth.log_likelihood) < 4 * error < 0.05
    assert (runs.status.name[1], runs.status.step[1]) == ("IMPOSSIBLE", 1)
    assert runs.log_likelihood[1] == -np.inf and np.isfinite(runs.mean).all()


class Diffuse(cases.Counts):
    def initial(self, step):
        return dist.Normal(0.4, 1e6)


def test_heavy_draws_that_overflow_do_no_harm(float32):
    def run(key):
        method = sj.GaussianImportance(200, refine=False)
        score = jax.value_and_grad(lambda m: sj.log_likelihood(m, COUNTS[4:], method, key=key))
        return score(Diffuse())

    def truth(drift):
        return exact.latent_ar(
            0.7,
            0.5,
            lambda y, x: stats.poisson.pmf(y, np.exp(x)),
            COUNTS[4:],
            drift=drift,
            start=(0.4, 1e6),
        ).log_likelihood

    values, scores = exact.over_keys(run, 200)
    assert values.dtype == np.float32
    exact.assert_unbiased(values, truth(0.3), precision=5e-3)
    slope = (truth(0.3001) - truth(0.2999)) / 2e-4
    exact.assert_mean(np.exp(values - truth(0.3)) * scores.drift, slope, precision=0.02)


@pytest.mark.quick
def test_nonlinear_states_are_refused():
    with pytest.raises(ValueError, match=r"linear mean.*Twisted"):
        sj.log_likelihood(sj.models.Growth(), [1.0, 2.0], sj.GaussianImportance(), key=KEY)


@pytest.mark.quick
@pytest.mark.parametrize(
    "options", [{"moments": 0}, {"moments": "2"}, {"heavy_share": 0}, {"repair": "clip"}]
)
def test_options_are_checked(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sj.GaussianImportance(**options)


def test_collapsed_weights_draw_a_warning():
    y, method = (
        np.tile([0.0, 0.0, 1.0], 300),
        sj.GaussianImportance(256, moments=None, refine=False),
    )
    with pytest.warns(sj.StatusWarning, match="UNEVEN_WEIGHTS"):
        value = sj.log_likelihood(sj.models.PoissonAR(0.2, 3.0), y, method, key=KEY)
    assert np.isfinite(value)


@pytest.mark.parametrize("repair", ["scale", "eigenvalues"])
def test_the_moment_check_sees_a_broken_repair(monkeypatch, repair):
    class Own(cases.Counts):
        """A class of its own, so that no program with the broken repair is used again."""

    monkeypatch.setattr("smcjax.importance.moments.method.repair_sites", lambda _, own, *rest: own)
    monkeypatch.setattr("smcjax.importance.moments.proposals.clip_relative", lambda own, _: own)
    found = sj.smooth(
        Own(), COUNTS, sj.GaussianImportance(16, repair=repair, refine=False), key=KEY
    )
    assert found.details["moments"].verdict == "not guaranteed"
