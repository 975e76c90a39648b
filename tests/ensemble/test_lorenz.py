from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from smcjax.ensemble.divergence import Sums
from tests.cases import KEY
from tests.ensemble.cases import benchmark, errors, lorenz_data, lorenz_step
from tests.tiers import exhaustive

SAMPLE = Path(__file__).parents[1] / "online" / "samples" / "ensemble-4.npz"
MODEL = sj.models.Lorenz96(20, 8, 0.1, 1, initial_sd=3)
STATES, Y = lorenz_data(20, 100, 0.1, 2)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("method", "published"),
    [
        (sj.EnsembleKalman(24), 0.18),
        exhaustive(sj.EnsembleKalman(24, inflation=1.013, localisation=False), 0.18),
        exhaustive(sj.EnsembleKalman(7), 0.22),
        exhaustive(sj.EnsembleKalman(), 0.18),
        exhaustive(None, 0.18),
    ],
    ids=["24", "24 tuned", "7", "100", "default"],
)
def test_the_error_is_that_of_dapper(method, published):
    model, states, y = benchmark(3000)
    error, claimed = errors(sj.filter(model, y, method, key=KEY), states, first=400)
    assert error < published + 0.02
    assert 0.8 < claimed / error < 1.3


def plain_filter(y, n=10_000):
    """The filter with perturbed observations, and so many members that it needs no tuning."""
    rng, means, variances = np.random.default_rng(1), [], []
    x = 2 + 3 * rng.normal(size=(n, 20))
    for row in y:
        cov = np.cov(x.T)
        gain = np.linalg.solve(cov[::2, ::2] + np.eye(10), cov[::2])
        x = x + (row + rng.normal(size=(n, 10)) - x[:, ::2]) @ gain
        means.append(x.mean(axis=0))
        variances.append(x.var(axis=0))
        x = lorenz_step(x) + 0.1 * rng.normal(size=x.shape)
    return np.array(means), np.array(variances)


@pytest.mark.optimised
def test_the_default_keeps_twenty_states():
    filtered, smoothed = (verb(MODEL, Y, key=KEY) for verb in (sj.filter, sj.smooth))
    mean, variance = plain_filter(Y)
    assert np.sqrt(np.mean((filtered.mean - mean) ** 2 / variance)) < 0.25
    for result, most in ((filtered, 0.55), (smoothed, 0.35)):
        error, claimed = errors(result, STATES, first=20)
        assert result.method == "EnsembleKalman(1024)"
        assert error < most
        assert 0.8 < claimed / error < 1.25
    state, first = sj.update(sj.start(MODEL, key=KEY), Y[:50])
    state, second = sj.update(state, Y[50:])
    assert_allclose(np.vstack([first.mean, second.mean]), filtered.mean, atol=1e-6)
    assert_allclose(state.log_likelihood, filtered.log_likelihood)


def test_a_stored_localised_stream_goes_on():
    """The file is that of `EnsembleKalman(16)` after 40 rows."""
    state = sj.load_state(SAMPLE, MODEL)
    assert (state.n_steps, state.carry["near/entries"].shape) == (40, (20, 20))
    _, result = sj.update(state, Y[40:])
    assert errors(result, STATES[40:])[0] < 0.6


@pytest.mark.exhaustive
def test_a_localised_stream_of_single_rows_is_the_batch():
    method = sj.EnsembleKalman(16)
    state, means = sj.start(MODEL, method, key=KEY), []
    for row in Y[:20]:
        state, result = sj.update(state, row)
        means.append(result.mean)
    assert_allclose(means, sj.filter(MODEL, Y[:20], method, key=KEY).mean, atol=1e-8)


def test_a_lost_state_gets_a_caution():
    method = sj.EnsembleKalman(8, inflation=1.0, localisation=False)
    with pytest.warns(sj.StatusWarning, match="DIVERGED"):
        result = sj.filter(MODEL, Y, method, key=KEY)
    assert errors(result, STATES, first=20)[0] > 2
    assert not result.status.failed
    assert np.isfinite(result.log_likelihood)


@pytest.mark.quick
def test_the_caution_finds_a_small_region_and_ignores_an_outlier():
    @jax.jit
    def alarms(squares):
        def step(sums, row):
            return (sums := sums.after(row, 0.0, row >= 0)), sums.diverged

        return jax.lax.scan(step, Sums.zero(1000), squares)[1]

    right = np.random.default_rng(0).chisquare(1, (200, 1000))
    outlier, region = right.copy(), right.copy()
    outlier[100, 7] = 1e6
    region[100:, :3] *= 16
    assert not alarms(outlier).any()
    assert 100 < np.argmax(alarms(region)) < 120
    assert alarms(1.4 * right)[:5].any()


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_sparse_counts_are_tracked_with_no_caution():
    class Counted(sj.models.Lorenz96):
        def observation(self, x, step):
            return dist.Poisson(jnp.exp(x / 3 - 2))

    model = Counted(30, 8.0, 0.2, 1.0)
    for key in jax.random.split(KEY, 6):
        truth = sj.simulate(model, 300, key=key)
        result = sj.filter(model, truth.observations, sj.EnsembleKalman(256), key=KEY)
        error, claimed = errors(result, truth.states, first=50)
        assert 0.8 < claimed / error < 1.3


@pytest.mark.exhaustive
@pytest.mark.parametrize("verb", [sj.filter, sj.smooth])
def test_padding_changes_nothing(verb):
    method = sj.EnsembleKalman(16)
    verb(MODEL, Y[:40], method, key=KEY)
    padded = verb(MODEL, Y[:41], method, key=KEY)
    plain = jax.jit(lambda y: verb(MODEL, y, method, key=KEY))(Y[:41])
    assert_allclose(padded.mean, plain.mean, atol=1e-8)
    assert_allclose(padded.log_likelihood, plain.log_likelihood)
