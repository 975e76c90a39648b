import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from tests import exact
from tests.cases import COUNTS, KEY, PAIRS, Counts, exact_counts, linear
from tests.online.cases import THIRDS, TIMES, Bounded, Reader, Y, feed, rows
from tests.tiers import quick

ALL = slice(None)
DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(TIMES, "D")


@pytest.mark.parametrize(
    ("method", "times"),
    [
        quick(sj.Kalman(), TIMES),
        (sj.Kalman(), None),
        (sj.Kalman(), DATES),
        (sj.UnscentedKalman(), TIMES),
        (sj.Grid(256), TIMES),
        quick(sj.Bootstrap(64), TIMES),
        (sj.Auxiliary(64), TIMES),
    ],
    ids=["times", "no times", "dates", "unscented", "grid", "bootstrap", "auxiliary"],
)
def test_pieces_match_the_whole(method, times):
    reference = method if method.random else sj.Kalman()
    whole = sj.filter(Reader(), Y, reference, key=KEY, **rows(ALL, times))
    state, results = feed(sj.start(Reader(), method, key=KEY), THIRDS, times)
    assert state.n_steps == 9
    assert_allclose(state.log_likelihood, whole.log_likelihood, rtol=1e-9)
    assert_allclose(sum(r.log_likelihood for r in results), whole.log_likelihood, rtol=1e-9)
    assert_allclose(np.concatenate([r.mean for r in results]), whole.mean, rtol=1e-8)
    assert_allclose(np.concatenate([r.variance for r in results]), whole.variance, rtol=1e-8)


def test_single_rows_have_no_time_axis():
    whole = sj.filter(Reader(), Y, sj.Kalman(), key=KEY, **rows(ALL, DATES))
    state, results = feed(sj.start(Reader()), range(9), DATES)
    assert isinstance(state.method, sj.Kalman)
    assert_allclose(np.array([r.mean for r in results]), whole.mean)

    state, first = sj.update(sj.start(linear()), PAIRS[0])
    state, rest = sj.update(state, PAIRS[1:])
    truth = exact.dense_gaussian(linear(), PAIRS)
    assert_allclose(np.vstack([first.mean[None], rest.mean]), truth.filtered_mean)
    assert_allclose(state.log_likelihood, truth.log_likelihood)


def test_a_vector_row_with_covariates_is_told_from_a_series():
    class Pair(Bounded):
        def observation(self, x, step):
            return dist.Normal(x + step.inputs[jnp.arange(2)], 1.0)

    state, result = sj.update(sj.start(Pair()), [1.0, 2.0], inputs=[0.5, 0.1])
    expected = stats.multivariate_normal([0.5, 0.1], 1 + np.eye(2)).logpdf([1, 2])
    assert state.n_steps == 1
    assert_allclose(result.log_likelihood, expected)


@pytest.mark.optimised
def test_a_stream_runs_under_scan_vmap_and_grad():
    method, keys = sj.Bootstrap(32), jax.random.split(KEY, 3)

    def streamed(model, key):
        return jax.lax.scan(sj.update, sj.start(model, method, key=key), COUNTS)[0].log_likelihood

    def whole(model, key):
        return sj.log_likelihood(model, COUNTS, method, key=key)

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f), (None, 0)))(Counts(), keys)
        for f in (streamed, whole)
    )
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-9)


def test_fresh_and_running_streams_share_a_vmap():
    fresh = sj.start(Reader(), inputs={"push": 0.0})
    running, _ = feed(fresh, THIRDS[:1])
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), fresh, running)
    found, _ = jax.jit(jax.vmap(lambda state: feed(state, THIRDS[1:2])))(both)
    expected = [feed(state, THIRDS[1:2])[0].log_likelihood for state in (fresh, running)]
    assert_allclose(found.log_likelihood, expected)


def test_the_default_runs_online_and_is_right():
    class Opinionated(Counts):
        def default_method(self, verb):
            return sj.Twisted(8)

    def total(key):
        state, _ = sj.update(sj.start(Opinionated(), key=key), COUNTS[:4])
        return sj.update(state, COUNTS[4:])[0].log_likelihood

    exact.assert_unbiased(exact.over_keys(total, 200), exact_counts().log_likelihood)


def test_a_grid_follows_a_state_that_wanders_off():
    model = sj.models.LocalLevel(1.0, 0.5, initial_mean=0.0, initial_variance=1.0)
    y = np.arange(300) + np.sin(np.arange(300))
    state = sj.start(model, sj.Grid(128))
    for piece in y.reshape(-1, 10):
        state, _ = sj.update(state, piece)
    assert_allclose(state.log_likelihood, sj.log_likelihood(model, y, sj.Kalman()), rtol=1e-8)
    # The old grid did not reach the states that explain so large a jump.
    with pytest.warns(sj.StatusWarning, match="GRID_TOO_.* at step 300"):
        sj.update(state, y[-10:] + 70)


def test_the_total_does_not_drift_in_float32(float32):
    model = sj.models.LocalLevel(1.0, 0.5, initial_mean=0.0, initial_variance=1.0)
    state, results = jax.lax.scan(sj.update, sj.start(model), jnp.ones(200_000))
    terms = np.asarray(results.log_likelihood)
    total = terms.astype(np.float64).sum()
    assert state.log_likelihood.dtype == np.float32
    assert abs(np.cumsum(terms)[-1] - total) > 10
    assert abs(float(state.log_likelihood) - total) <= np.spacing(np.float32(-total))


def test_timestamps_keep_their_gaps_in_float32(float32):
    class Gaps(Bounded):
        def observation(self, x, step):
            return dist.Normal(step.dt + 0 * x, 1.0)

    state = sj.start(Gaps(), sj.Kalman())
    for time in (1.7e9, 1.7e9 + 0.25):
        state, result = sj.update(state, 0.0, times=time)
    assert_allclose(result.log_likelihood, stats.norm.logpdf(0.25), rtol=1e-6)


def test_a_failure_stays_visible():
    state, _ = sj.update(sj.start(Bounded(), sj.Bootstrap(64), key=KEY), [0.1, 0.2])
    for piece in ([0.3, 50.0], [0.1, 0.2]):
        with pytest.warns(sj.StatusWarning, match="IMPOSSIBLE at step 3"):
            state, result = sj.update(state, piece)
        assert state.log_likelihood == result.log_likelihood == -np.inf
        assert np.isfinite(result.mean).all()


@pytest.mark.quick
def test_traced_faults_become_a_status_with_the_step_of_the_stream():
    state, _ = feed(sj.start(Reader()), THIRDS[:1])

    def second(y, times, sigma):
        own = dataclasses.replace(state, model=Reader(sigma))
        return sj.update(own, y, inputs={"push": np.zeros(2)}, times=times)[0]

    y = np.array([[1, 1], [1, np.inf], [1, 1], [1, 1]])
    times = np.array([[4.0, 5], [4, 5], [2, 5], [4, 5]])
    found = jax.vmap(second)(y, times, np.array([1.0, 1, 1, -1]))
    assert found.status.name == ["OK", "INVALID_DATA", "INVALID_DATA", "INVALID_PARAMETER"]
    assert found.status.step.tolist() == [-1, 4, 3, -1]
    assert np.isfinite(found.log_likelihood).tolist() == [True, False, False, False]


@pytest.mark.quick
def test_bad_calls_say_what_to_do():
    state, _ = feed(sj.start(Reader()), THIRDS[:1])
    with pytest.raises(ValueError, match="not after the last"):
        feed(state, [slice(2, 5)])
    with pytest.raises(ValueError, match="had numbers as times and these have no times"):
        feed(state, THIRDS[1:], None)
    with pytest.raises(TypeError, match="returns a pair"):
        sj.update((state, None), 1.0)
    with pytest.raises(TypeError, match="cannot run online"):
        sj.start(Reader(), sj.Twisted(8), key=KEY)
    with pytest.raises(TypeError, match="needs a key"):
        sj.start(Counts())
    with pytest.raises(ValueError, match="`sigma`"):
        sj.start(Reader(-1.0))


@pytest.mark.shapes
@pytest.mark.quick
def test_a_date_index_is_kept_and_may_not_repeat():
    y = pd.Series(Y, DATES)
    state, results = feed(sj.start(Reader()), THIRDS[:1])
    state, result = sj.update(state, y.iloc[3:6], **rows(THIRDS[1]))
    assert results[0].index is None
    assert result.index.equals(DATES[3:6])
    with pytest.raises(ValueError, match="not after the last date"):
        sj.update(state, y.iloc[5:8], **rows(THIRDS[2]))
