import jax
import numpy as np
import pytest
from scipy import stats

import smcjax as sj
from tests import cases, exact
from tests.cases import COUNTS, KEY, Counts, exact_counts
from tests.exact import assert_mean


def test_counts_match_quadrature():
    truth, method = exact_counts(), sj.Grid(128)
    filtered = sj.filter(Counts(), COUNTS, method)
    smoothed = sj.smooth(Counts(), COUNTS, method, key=KEY, n_paths=5000)
    found = filtered.log_likelihood, filtered.mean, filtered.variance
    for ours, value in zip((*found, smoothed.mean, smoothed.variance), truth, strict=False):
        np.testing.assert_allclose(ours, value, atol=1e-6)
    assert_mean(smoothed.paths, truth.smoothed_mean, precision=0.01)


def test_gradient_matches_quadrature():
    slope = jax.jit(jax.grad(lambda phi: sj.log_likelihood(Counts(phi=phi), COUNTS, sj.Grid(128))))
    gap = exact_counts(phi=0.7001).log_likelihood - exact_counts(phi=0.6999).log_likelihood
    np.testing.assert_allclose(slope(0.7), gap / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("variance", [1e-2, 1e12])
def test_bounds_are_found_far_from_the_start(variance):
    model = sj.models.LocalLevel(1.0, 0.5, initial_mean=1000.0, initial_variance=variance)
    y = 1000 + 2.0 * np.arange(12)
    result, truth = (sj.filter(model, y, m, quantiles=[0.2]) for m in (sj.Grid(512), sj.Kalman()))
    np.testing.assert_allclose(result.log_likelihood, truth.log_likelihood, atol=1e-5)
    np.testing.assert_allclose(result.quantiles, truth.quantiles, atol=0.01)


def test_time_varying_dynamics_with_several_modes():
    def transition(new, x, t):
        return stats.norm.pdf(new, x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), 10**0.5)

    y = np.array([0.3, 4.0, 11.0, 0.1, 6.5])
    truth = exact.quadrature(
        stats.norm(0, 5**0.5).pdf,
        transition,
        lambda y, x: stats.norm.pdf(y, x**2 / 20),
        y,
        np.linspace(-40, 40, 1501),
    )
    found = sj.log_likelihood(sj.models.Growth(), y, sj.Grid())
    np.testing.assert_allclose(found, truth.log_likelihood, atol=1e-5)


@pytest.mark.parametrize(
    ("grid", "status"),
    [(sj.Grid(16, bounds=(-9, 9)), "TOO_COARSE"), (sj.Grid(64, bounds=(-1, 1)), "TOO_NARROW")],
)
def test_a_poor_grid_gives_no_number(grid, status):
    with pytest.warns(sj.StatusWarning, match=status):
        assert np.isnan(sj.log_likelihood(Counts(), COUNTS, grid))


def test_vector_states_are_refused():
    with pytest.raises(ValueError, match=r"scalar state.*Twisted"):
        sj.log_likelihood(cases.linear(), cases.PAIRS, sj.Grid())
