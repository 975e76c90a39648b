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
from tests.cases import COUNTS, KEY, PAIRS, Counts, exact_counts, singular
from tests.online.cases import PUSH, THIRDS, TIMES, Bounded, Reader, Y, feed, rows
from tests.tiers import exhaustive, quick

FUTURE = {"future_inputs": {"push": PUSH[6:]}, "future_times": TIMES[6:], "horizon": 3}


def reader_moments():
    """Of the state and observation at steps 6 to 8; each observation feeds the next state."""
    past = sj.filter(Reader(), Y[:6], sj.Kalman(), **rows(slice(6)))
    mean, cov = np.array([past.mean[-1], Y[5]]), np.diag([past.variance[-1], 0])
    matrix, found = np.array([[0.6, 0.2], [0.6, 0.2]]), []
    for t in range(6, 9):
        mean = matrix @ mean + 0.1 * t + PUSH[t] + np.array([0, 0.05 * TIMES[t]])
        cov = matrix @ cov @ matrix.T + 0.25 * (TIMES[t] - TIMES[t - 1]) + np.diag([0, 0.49])
        found.append([mean, np.diag(cov)])
    return np.array(found).transpose(1, 2, 0)


@pytest.mark.parametrize("online", [quick(False), True])
def test_a_forecast_has_the_exact_moments(online):
    options = FUTURE | {"key": KEY, "n_draws": 40_000, "quantiles": [0.1]}
    if online:
        result = sj.forecast(feed(sj.start(Reader()), THIRDS[:2])[0], **options)
    else:
        result = sj.forecast(Reader(), Y[:6], **rows(slice(6)), **options)
    mean, variance = reader_moments()
    draws = np.stack([result.states, result.observations], axis=1)
    exact.assert_mean(draws, mean, precision=0.01)
    exact.assert_mean((draws - mean) ** 2, variance, precision=0.02)
    assert_allclose([result.mean, result.observation_mean], mean)
    assert_allclose([result.variance, result.observation_variance], variance)
    assert_allclose(result.observation_quantiles[:, 0], stats.norm.ppf(0.1, mean, variance**0.5)[1])
    assert_allclose(result.log_likelihood, sj.log_likelihood(Reader(), Y[:6], **rows(slice(6))))


class Feedback(Reader):
    """Linear Gaussian for a filter, which knows the previous observation. A forecast does not."""

    def observation(self, x, step):
        return dist.Normal(x, 0.5 + jnp.abs(jnp.nan_to_num(step.previous_observation)))


def test_where_there_is_no_formula_the_summaries_are_those_of_the_draws():
    result = sj.forecast(Feedback(), Y[:6], **rows(slice(6)), **FUTURE, key=KEY, quantiles=[0.1])
    draws = np.stack([result.states, result.observations], axis=1)
    assert_allclose([result.mean, result.observation_mean], draws.mean(axis=0))
    assert_allclose([result.variance, result.observation_variance], draws.var(axis=0))
    assert_allclose(result.observation_quantiles[:, 0], np.quantile(draws[:, 1], 0.1, 0), atol=0.02)


@pytest.mark.parametrize("method", [None, sj.Grid(128), exhaustive("online")])
def test_counts_are_forecast_from_the_filtering_law(method):
    def mean(key):
        source = (Counts(), COUNTS, method)
        if method == "online":
            source = sj.update(sj.start(Counts(), key=key), COUNTS)[:1]
        return sj.forecast(*source, horizon=2, key=key, n_draws=1000, quantiles=None).mean

    first = 0.3 + 0.7 * exact_counts().filtered_mean[-1]
    exact.assert_mean(exact.over_keys(mean, 40), [first, 0.3 + 0.7 * first], precision=0.006)


def test_vector_states_and_dates():
    y = pd.DataFrame(PAIRS, pd.date_range("2024-01-01", periods=6, freq="MS"))
    result = sj.forecast(singular(), y, horizon=2, key=KEY, n_draws=20_000)
    truth = exact.dense_gaussian(singular(), np.vstack([PAIRS, np.full((2, 2), np.nan)]))
    mean = truth.filtered_mean[6:]
    exact.assert_mean(result.states, mean, precision=0.01)
    exact.assert_mean(
        (result.states - mean[None]) ** 2, truth.filtered_variance[6:], precision=0.02
    )
    assert_allclose([result.mean, result.variance], [mean, truth.filtered_variance[6:]])
    frame = result.to_pandas()
    assert list(frame.index.month) == [7, 8]
    assert_allclose(frame["observation_mean[1]"], result.observation_mean[:, 1])


def test_a_gradient_is_right_or_refused():
    def spread(sigma):
        return sj.forecast(Reader(sigma), Y[:6], **rows(slice(6)), **FUTURE, key=KEY).variance[-1]

    assert_allclose(jax.grad(spread)(0.5), (spread(0.50001) - spread(0.49999)) / 2e-5, rtol=1e-6)
    with pytest.raises(TypeError, match="only with a Gaussian filter"):
        jax.grad(
            lambda m: sj.forecast(m, COUNTS, sj.Bootstrap(8), horizon=1, key=KEY).mean[0],
        )(Counts())


def test_nothing_is_forecast_from_a_failed_filter(float32):
    with pytest.warns(sj.StatusWarning, match="IMPOSSIBLE at step 1"):
        result = sj.forecast(Bounded(), [0.0, 50.0], sj.Bootstrap(16), horizon=1, key=KEY)
    assert result.mean.dtype == np.float32
    assert np.isnan(result.mean).all()
    assert np.isnan(result.observations).all()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"future_inputs": None}, "3 rows of `future_inputs`"),
        ({"future_times": None}, "Give `future_times` in the same way"),
        ({"future_times": TIMES[5:8]}, "`future_times` at row 0 is not after"),
        ({"horizon": 2}, "`future_times` has 3 rows"),
        ({"horizon": 0}, "`horizon` must be at least 1"),
    ],
)
def test_a_future_that_does_not_fit_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sj.forecast(Reader(), Y[:6], **rows(slice(6)), **(FUTURE | change), key=KEY)


@pytest.mark.shapes
@pytest.mark.quick
def test_pit_is_the_predictive_distribution_function():
    values = sj.pit(Reader(), Y[:7], key=KEY, n_draws=40_000, **rows(slice(7)))
    mean, variance = reader_moments()[:, 1, 0]
    expected = stats.norm.cdf([Y[0], Y[6]], [0.45, mean], np.sqrt([0.64 + 0.49, variance]))
    assert_allclose(values[::6], expected, atol=exact.Z * 0.5 / 200)
    assert np.isnan(values).tolist() == np.isnan(Y[:7]).tolist()


def test_pit_of_counts_is_uniform_for_the_right_model_only():
    y = sj.simulate(Counts(drift=-0.1), 1500, key=jax.random.key(1)).observations
    right, wrong = (
        stats.kstest(sj.pit(model, y, sj.Bootstrap(256), key=KEY, n_draws=31), "uniform").pvalue
        for model in (Counts(drift=-0.1), Counts(drift=0.1))
    )
    assert right > 1e-3
    assert wrong < 1e-6


def test_draws_from_an_undefined_law_are_reported():
    class Echo(Counts):
        def observation(self, x, step):
            return dist.Poisson(jnp.exp(x) + step.previous_observation)

    class Broken(Bounded):
        def transition(self, x, step):
            return dist.Normal(jnp.log(1.5 - step.index), 1.0)

    with pytest.warns(sj.StatusWarning, match="NOT_A_NUMBER at step 2"):
        sj.forecast(Echo(), [1, np.nan], sj.Bootstrap(8), horizon=2, key=KEY, quantiles=None)
    with pytest.warns(sj.StatusWarning, match="step 2 is NaN"):
        sj.simulate(Broken(), 4, key=KEY)
