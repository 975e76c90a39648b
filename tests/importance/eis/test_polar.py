import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import smcjax as sj
from smcjax.gaussian.square_root import Belief
from smcjax.importance.eis import polar
from smcjax.importance.eis.rays import Ray, range_moments, range_quantile
from smcjax.models.bearing_filter import BearingGuided
from smcjax.models.wrapped_cauchy import WrappedCauchy
from tests.cases import COUNTS, KEY, Counts
from tests.exact import assert_mean, assert_unbiased, over_keys
from tests.tiers import exhaustive


@pytest.mark.quick
def test_range_quantiles():
    centres, scores = (grid.ravel() for grid in np.meshgrid([-4, -1, 0, 2, 30.0], [-4, -1, 0.1, 4]))
    found = jax.jit(jax.vmap(range_quantile))(centres, scores)
    for c, z, t in zip(centres, scores, np.asarray(found), strict=True):
        below, above = (
            integrate.quad(lambda s, c=c: s * stats.norm.pdf(s, c), *ends, epsabs=0)[0]
            for ends in ((0, t), (t, t + 12))
        )
        assert abs(stats.norm.ppf(below / (below + above)) - z) < 1e-4


@pytest.mark.quick
def test_range_moments():
    for c in (-4.0, 0.0, 1.5, 30.0):
        mass, first, second = (
            integrate.quad(lambda t, c=c, k=k: t**k * stats.norm.pdf(t, c), 0, 40, epsabs=0)[0]
            for k in (1, 2, 3)
        )
        expected = first / mass - c, np.sqrt(second / mass - (first / mass) ** 2)
        np.testing.assert_allclose(range_moments(jnp.array(c)), expected, rtol=1e-6)


@pytest.mark.quick
def test_bearing_and_ray_multiply_to_the_gaussian():
    mean, factor = (
        jnp.array([0.5, -0.3, 1.0]),
        jnp.array([[0.7, 0, 0], [0.4, 0.5, 0], [-1, 2, 0.3]]),
    )

    def draw(bearing):
        ray = Ray.of(Belief(mean, factor), bearing)
        state, log_given = ray.draw(jnp.array([0.3, -1.2]))
        return state, log_given + ray.log_marginal, jnp.exp(ray.log_marginal)

    bearings = np.linspace(-np.pi, np.pi, 200, endpoint=False) + 0.01
    states, log_densities, marginal = jax.jit(jax.vmap(draw))(bearings)
    np.testing.assert_allclose(np.arctan2(states[:, 1], states[:, 0]), bearings, atol=1e-9)
    np.testing.assert_allclose(
        log_densities, stats.multivariate_normal(mean, factor @ factor.T).logpdf(states)
    )
    np.testing.assert_allclose(2 * np.pi * marginal.mean(), 1)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "gaps", [[1, 1, 1, 1.0], exhaustive([1, 2, 1.5, 3])], ids=["singular", "regular"]
)
def test_agrees_with_a_large_bootstrap_run(gaps):
    """Near the observer, across the cut at θ = 0, with a gap and moderate noise."""
    model = sj.models.BearingsOnly(
        0.1, 0.01, start_mean=(1, -0.2, 0, 0.1), start_scale=(0.25, 0.15, 0.05, 0.05)
    )
    y, times = np.array([6.15, 0.1, np.nan, 0.4]), np.cumsum(gaps)

    def runs(method, n):
        found = over_keys(lambda key: sj.filter(model, y, method, key=key, times=times), n)
        if isinstance(method, sj.PolarEIS):
            uneven = found.ess.min(axis=1) < 700
            assert found.status.name == np.where(uneven, "NOT_CONVERGED", "OK").tolist()
        return found.log_likelihood, found.mean

    (values, means), (truth, true_means) = (
        runs(sj.PolarEIS(1000), 32),
        runs(sj.Bootstrap(400_000), 4),
    )
    # The slack is the bias of constant weights, which is 0.036 in the singular case.
    assert_mean(values, truth.mean(), precision=0.01, slack=0.04)
    assert_mean(means, true_means.mean(axis=0), precision=0.01, slack=0.005)

    values, means = runs(None, 64)
    error = 4 * truth.std(ddof=1) / 2
    assert_unbiased(values, truth.mean(), precision=0.01, slack=error)
    assert_mean(means, true_means.mean(axis=0), precision=0.005, slack=0.005)


def errors_on_simulated_tracks(model, reference, n_sets, n_rows):
    """For each set, the worst mean in standard deviations, the log-likelihood, and if it is OK."""

    def compare(key):
        y = sj.simulate(model, n_rows, key=key).observations
        found, truth = (sj.filter(model, y, m, key=KEY) for m in (sj.PolarEIS(500), reference))
        worst = jnp.abs((found.mean - truth.mean) / jnp.sqrt(truth.variance)).max()
        return worst, jnp.abs(found.log_likelihood - truth.log_likelihood), found.status.ok

    return jax.lax.map(compare, jax.random.split(KEY, n_sets))


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_keeps_the_track_when_bearings_are_often_wild():
    model = sj.models.BearingsOnly(spread=0.01)
    means, likelihoods, ok = errors_on_simulated_tracks(model, sj.Bootstrap(100_000), 16, 15)
    # The reference is good to a quarter of a deviation. A lost track is off by several.
    assert means.max() < 1.5 and np.median(means) < 0.3
    assert ok.sum() >= 4 and likelihoods[ok].max() < 0.5


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_papers_sharp_bearings():
    reference = BearingGuided(50_000, share=0.85)
    means, likelihoods, ok = errors_on_simulated_tracks(sj.models.BearingsOnly(), reference, 6, 10)
    assert ok.all() and means.max() < 0.5
    # The reference's own standard deviation is about 0.1.
    assert np.median(likelihoods) < 0.15 and likelihoods.max() < 0.6


def test_mass_that_the_sampler_misses_is_reported(monkeypatch):
    narrow = sj.PiecewiseKernel(-0.02, 0.02)

    def around_the_observation(log_bearing, gaussians, seen):
        return narrow.through(jnp.linspace(-0.02, 0.02, 103), log_bearing)

    monkeypatch.setattr(polar, "_bearing_sampler", around_the_observation)
    monkeypatch.setattr(polar.PolarEIS, "_one_mode", False)
    method = sj.PolarEIS(63, n_predictive=7)
    with pytest.warns(sj.StatusWarning, match="SEVERAL_MODES at step 0"):
        sj.filter(sj.models.BearingsOnly(spread=0.01), np.array([3.0]), method, key=KEY)


@pytest.mark.quick
def test_the_transition_over_a_gap_is_that_of_its_unit_steps():
    model = sj.models.BearingsOnly(sigma=0.3)
    move = np.kron([[1, 1], [0, 1]], np.eye(2))
    shock = 0.09 * np.kron([[0.25, 0.5], [0.5, 1]], np.eye(2))
    x, total = np.array([1.0, 2, 3, 4]), np.zeros((4, 4))
    for gap in (1, 2, 3):
        total = move @ total @ move.T + shock
        law = model.transition(jnp.asarray(x), sj.Step(1, gap, float(gap), None, 0.0))
        np.testing.assert_allclose(law.covariance_matrix, total, atol=1e-12)
        np.testing.assert_allclose(law.mean, np.linalg.matrix_power(move, gap) @ x)


@pytest.mark.quick
def test_wrapped_cauchy():
    law, angles = WrappedCauchy(0.0, 0.3), np.linspace(0.1, 6.2, 7)
    np.testing.assert_allclose(law.log_prob(angles), stats.wrapcauchy(0.7).logpdf(angles))
    assert_mean(np.cos(jax.vmap(law.sample)(jax.random.split(KEY, 20_000))), 0.7, precision=0.005)


@pytest.mark.quick
def test_refuses_other_models():
    with pytest.raises(ValueError, match="start with a position"):
        sj.filter(Counts(), COUNTS, sj.PolarEIS(), key=KEY)
