from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from smcjax.grid.method import _search_bounds
from tests import cases, exact
from tests.cases import COUNTS, KEY, Counts, exact_counts
from tests.exact import assert_mean


@pytest.mark.quick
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


@pytest.mark.quick
@pytest.mark.parametrize(
    ("grid", "status"),
    [(sj.Grid(16, bounds=(-9, 9)), "TOO_COARSE"), (sj.Grid(64, bounds=(-1, 1)), "TOO_NARROW")],
)
def test_a_poor_grid_gives_no_number(grid, status):
    with pytest.warns(sj.StatusWarning, match=status):
        assert np.isnan(sj.log_likelihood(Counts(), COUNTS, grid))


@pytest.mark.quick
def test_vector_states_are_refused():
    with pytest.raises(ValueError, match=r"scalar state.*Twisted"):
        sj.log_likelihood(cases.linear(), cases.PAIRS, sj.Grid())


@pytest.mark.quick
def test_bounds_that_are_too_wide_close_in_from_both_sides():
    def grid_on(bounds):
        nodes = jnp.linspace(*bounds, 129)
        masses = jax.nn.softmax(-((nodes - 3) ** 2) / 2)[None]
        run = SimpleNamespace(masses=masses, increments=jnp.zeros(1), coarse=jnp.zeros(1, bool))
        return SimpleNamespace(nodes=nodes, spacing=nodes[1] - nodes[0], forward=lambda _: run)

    lower, upper = jax.jit(lambda: _search_bounds(grid_on, jnp.array([-97.0, 103]), None, 0.0))()
    assert 6 < upper - 3 < 12
    assert_allclose(3 - lower, upper - 3)
