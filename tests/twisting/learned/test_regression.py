import jax
import numpy as np
import optax
import pytest
from scipy import optimize, special

from smcjax.twisting.learned.regression import TwistRegression
from tests.tiers import quick


def fit(points, log_targets, *, full=True, k=1, objective="distance", optimiser=None, steps=None):
    regression = TwistRegression(full, k, objective, optimiser, steps)
    points = np.reshape(points, (len(points), -1))
    return jax.tree.map(np.asarray, jax.jit(regression.fit)(points, log_targets))


def log_psi(psi, points):
    offsets = np.reshape(points, (len(points), -1)) - psi.centre
    squares = np.einsum("ni,kij,nj->nk", offsets, psi.shapes.curvature, offsets)
    return special.logsumexp(psi.levels + offsets @ psi.shapes.slope.T - squares / 2, axis=1)


def distance(log_values, log_targets):
    """(4.17) at the best λ, over the squared length of the targets."""
    psi, targets = (np.exp(x - x.max()) for x in (log_values, log_targets))
    return 1 - (psi @ targets) ** 2 / (psi @ psi) / (targets @ targets)


@pytest.mark.quick
def test_a_gaussian_target_is_found_though_it_underflows_at_every_point():
    """Section 4.9: tiny targets, whose peak is far from the cloud."""
    points = np.random.default_rng(0).normal(size=(200, 3)) @ [[1, 0, 0], [2, 1, 0], [0, 3, 0.1]]
    curvature = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 4.0]])
    peak = np.array([9.0, -12.0, 20.0])
    log_targets = -1e4 - np.einsum("ni,ij,nj->n", points - peak, curvature, points - peak) / 2
    psi = fit(points, log_targets)
    np.testing.assert_allclose(psi.shapes.curvature[0], curvature, atol=0.01)
    found = psi.centre + np.linalg.solve(psi.shapes.curvature[0], psi.shapes.slope[0])
    np.testing.assert_allclose(found, peak, atol=0.05)


POINTS = np.random.default_rng(1).normal(0.5, 0.8, size=300)
SKEWED = 2 * POINTS - np.exp(POINTS)


@pytest.mark.parametrize(
    "options",
    [quick({}), {"objective": "regularised"}, {"optimiser": optax.adam(0.01), "steps": 200}],
    ids=["distance", "regularised", "adam"],
)
def test_the_distance_reaches_its_minimum(options):
    best = optimize.minimize(
        lambda c: 1e3 * distance(c[0] * POINTS + c[1] * POINTS**2, SKEWED), [1.0, -1.0]
    )
    reached = distance(log_psi(fit(POINTS, SKEWED, **options), POINTS), SKEWED)
    assert reached == pytest.approx(best.fun / 1e3, rel=1e-3)


def test_an_optimiser_that_diverges_leaves_the_start():
    psi = fit(POINTS, SKEWED, optimiser=optax.sgd(1e4))
    start = np.polyfit(POINTS, SKEWED, 2, w=np.exp(SKEWED))
    assert psi.shapes.curvature.item() == pytest.approx(-2 * start[0], rel=1e-5)


@pytest.mark.quick
def test_the_log_objective_is_least_squares_and_ignores_strays():
    psi = fit(np.r_[POINTS, 40.0, 1.0], np.r_[SKEWED, -1e17, np.nan], objective="log")
    gap = log_psi(psi, POINTS) - np.polyval(np.polyfit(POINTS, SKEWED, 2), POINTS)
    assert np.ptp(gap) < 1e-5


@pytest.mark.quick
def test_a_mixture_finds_both_peaks():
    points = np.random.default_rng(2).normal(0, 2, size=400)
    log_targets = np.logaddexp(-2 * (points - 2) ** 2, -0.4 - (points + 1.5) ** 2)
    assert distance(log_psi(fit(points, log_targets, k=2), points), log_targets) < 1e-3


def test_many_dimensions_do_not_overfit_the_few_largest_targets():
    rng, d = np.random.default_rng(3), 40
    curvature = np.eye(d) + 0.05 * (np.eye(d, k=1) + np.eye(d, k=-1))
    points = rng.normal(size=(1000, d))
    psi = fit(points, -np.einsum("ni,ij,nj->n", points, curvature, points) / 2, full=False)
    np.testing.assert_allclose(psi.shapes.curvature[0], np.eye(d), atol=0.15)
