"""Exact simulation, filling in, Cox processes and the Euler adaptor."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from smcjax.diffusion.bridges.exact import propagate
from smcjax.diffusion.dynamics import Dynamics
from smcjax.runtime.random.noise import Noise
from tests.diffusion.support import (
    NODES,
    TIMES,
    Coupled,
    Geometric,
    Sine,
    Y,
    assert_filters,
    filters,
    kernel,
    on_grid,
)
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.reference import table
from tests.tiers import quick

KEY = jax.random.key(0)
COX = sj.models.OrnsteinUhlenbeckCox(0.5, 3.0, 0.5)
COX_NODES = np.linspace(-6, 6, 301)


def assert_law(draws, masses, nodes):
    cdf = (np.cumsum(masses) - masses / 2) / masses.sum()
    assert stats.kstest(np.asarray(draws), lambda x: np.interp(x, nodes, cdf)).pvalue > 1e-4


@pytest.mark.quick
def test_simulate_is_exact_in_the_users_coordinates():
    times = np.array([0.0, 0.3, 2.0])
    states = over_keys(lambda key: sj.simulate(Geometric(), 3, key=key, times=times).states, 3000)
    x, decay = 2 * np.log(states), np.exp(-np.diff(times))[None]
    white = (x[:, 1:] - decay * x[:, :-1]) / np.sqrt((1 - decay**2) / 2)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


def moved(model, start, duration, n):
    dynamics, starts = Dynamics(model, start.shape), jnp.tile(start.reshape(1, -1), (n, 1))
    ends, codes = jax.jit(lambda x: propagate(dynamics, x, duration, Noise.from_key(KEY), 10**5))(
        starts
    )
    assert not codes.any()
    return np.asarray(ends)


def test_the_exact_algorithm_with_bounded_phi(float32):
    ends = moved(Sine(1.5), jnp.array(NODES[210], float), 2.5, 50_000)
    assert_law(ends[:, 0], kernel(lambda x: 1.5 * np.sin(x), 2.5)[210], NODES)


def test_the_exact_algorithm_in_two_dimensions():
    start = np.array([2.5, 0.5])
    mean, covariance, _ = Coupled().moments(start, 0.2)
    ends = moved(Coupled(), start, 0.2, 4000)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (ends - mean).T).T
    assert_mean(white, 0.0, precision=0.02)
    assert stats.kstest((white**2).sum(axis=1), stats.chi2(2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("watched", [quick(True), False])
def test_filled_paths_are_bridges_of_the_diffusion(watched):
    nodes, (a, b) = COX_NODES, (175, 140)
    paths = np.tile(nodes[[100, a, b]], (8000, 1))
    y = [0, 1, 1 if watched else np.nan]
    filled = sj.fill_paths(COX, paths, [3.0, 4.0, 5.0], [4.0, 4.3, 4.6, 5.0], key=KEY, y=y).paths
    np.testing.assert_allclose(filled[:, [0, 3]], paths[:, 1:])

    def masses(duration):
        return kernel(lambda x: -x / 2, duration, nodes, watched * 3 * np.abs(nodes))

    assert_law(filled[:, 1], masses(0.3)[a] * masses(0.7)[:, b], nodes)
    assert_law(filled[:, 2], masses(0.6)[a] * masses(0.4)[:, b], nodes)
    joint = masses(0.3)[a][:, None] * masses(0.3) * masses(0.4)[:, b][None]
    assert_mean(filled[:, 1] * filled[:, 2], nodes @ joint @ nodes / joint.sum(), precision=0.01)


@pytest.mark.quick
def test_event_rows():
    y, times = sj.event_rows([0.0, 0.5, 0.5, 1.7], 0, 2, every=1.0)
    assert y.tolist() == [1, 2, 0, 1, 0] and times.tolist() == [0, 0.5, 1, 1.7, 2]
    assert sj.event_rows([], 0, 2)[0].tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"outside .* at row 1"):
        sj.event_rows([0.5, 2.5], 0, 2)


@pytest.mark.parametrize(
    "y",
    [quick([0, 1, 1, 2, 1, 0]), [1, 1, 0, np.nan, 1, 0], [0, 0, 0, 0, 0, 0]],
    ids=["ties", "unwatched", "none"],
)
def test_cox_likelihood(y):
    y, times = np.array(y, float), np.array([0.0, 0.4, 0.4, 0.9, 1.0, 2.5])
    rate = 0.5 + 3 * np.abs(COX_NODES)
    exact = on_grid(
        lambda x: -x / 2,
        stats.norm.pdf,
        lambda count, x: rate**count,
        y,
        times,
        COX_NODES,
        killing=lambda t: rate * ~np.isnan(y[t]),
    )
    assert_filters(
        filters(COX, y, sj.RandomWeight(300), times), exact.log_likelihood, exact.filtered_mean
    )


@pytest.mark.exhaustive
def test_the_cox_data():
    y, times = sj.event_rows(table("cox_events")["time"], 0, 10)
    runs = filters(sj.models.OrnsteinUhlenbeckCox(0.5, 20.0), y, sj.RandomWeight(1000), times, 20)
    assert_unbiased(runs.log_likelihood, 200.7574, precision=0.1)


@pytest.mark.quick
def test_simulated_events_have_the_right_count():
    events = over_keys(lambda key: sj.simulate_events(COX, 1.0, 2.0, key=key, max_events=8), 2000)
    full = events.status.code == sj.Status.Code.CAP_REACHED
    assert 0 < full.mean() < 0.1 and (events.status.code[~full] == 0).all()
    assert (np.isfinite(events.times).sum(axis=1) == events.count)[~full].all()
    # The chance of no event, and the mean count over a stretch too short to fill the store.
    survival = kernel(lambda x: -x / 2, 1.0, COX_NODES, 0.5 + 3 * np.abs(COX_NODES)).sum(axis=1)
    assert_mean(events.count == 0, stats.norm.pdf(COX_NODES) @ survival * 0.04, precision=0.01)
    assert_mean(
        (events.times < 1.3).sum(axis=1), 0.3 * (0.5 + 3 * np.sqrt(2 / np.pi)), precision=0.03
    )


class Rotating(sj.Model):
    """A drift that is no gradient, and noise of rank one."""

    def initial(self, step):
        return dist.Normal(jnp.array([1.0, 0.0]), 1.0)

    def drift(self, x):
        return jnp.array([x[1] + 0.5, -x[0] - x[1]])

    def volatility(self, x):
        return jnp.array([[0.3], [1.0]])

    def observation(self, x, step):
        return dist.Normal(x[0], 1.0)


def test_euler_substeps_equal_missing_rows():
    fine = np.interp(np.arange(16) / 3, np.arange(6), TIMES / 2)
    y = np.full(16, np.nan)
    y[::3] = Y
    exact = sj.log_likelihood(sj.EulerMaruyama(Rotating()), y, sj.Kalman(), times=fine)
    model = sj.EulerMaruyama(Rotating(), 3)
    assert_unbiased(
        estimates(model, Y, sj.Bootstrap(500), 200, times=TIMES / 2), exact, precision=0.03
    )


@pytest.mark.quick
def test_an_euler_step_has_the_models_drift_and_volatility():
    law = sj.EulerMaruyama(Geometric()).transition(2.0, sj.Step(1, 0.25, 0.25, None, 0.0))
    assert law.loc == pytest.approx(2 + 0.5 * (1 / 8 - np.log(2))) and law.scale == pytest.approx(
        0.5
    )
    with pytest.raises(TypeError, match="no `drift`"):
        sj.EulerMaruyama(sj.models.Growth())
