"""One-step predictions, and results that average over a posterior."""

import types

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from smcjax import structural as st
from tests.cases import KEY, PAIRS, linear
from tests.exact import assert_mean, dense_gaussian, latent_ar
from tests.online.cases import Bounded

matplotlib.use("Agg")
Y = np.array([0.3, 1.1, np.nan, 0.4, -0.6, 0.9])


@pytest.mark.quick
def test_kalman_predictions_are_those_of_the_joint_gaussian():
    y = pd.DataFrame(np.array(PAIRS), columns=["north", "south"])
    found = sj.predictions(linear(), y)
    totals = [0, *(dense_gaussian(linear(), PAIRS[: t + 1]).log_likelihood for t in range(len(y)))]
    assert_allclose(np.nan_to_num(found.log_density), np.diff(totals), atol=1e-9)
    # With one component seen, the last row's density is that component's.
    alone = np.array(PAIRS)
    alone[-1] = 0.7, np.nan
    density = dense_gaussian(linear(), alone).log_likelihood - totals[-2]
    assert_allclose(
        stats.norm.logpdf(0.7, found.mean[-1, 0], found.variance[-1, 0] ** 0.5), density
    )
    assert_allclose(
        found.to_pandas()["residuals[south]"],
        ((y.to_numpy() - found.mean) / found.variance**0.5)[:, 1],
    )


@pytest.mark.optimised
def test_predicted_counts_meet_quadrature():
    model, y = sj.models.PoissonAR(0.8, 0.4, 1.0), np.array([2, 6, np.nan, 1, 4])

    def exact(rows):
        return latent_ar(
            0.8, 0.4, lambda k, x: stats.poisson.pmf(k, np.exp(1 + x)), rows
        ).log_likelihood

    runs = jax.lax.map(lambda key: sj.predictions(model, y, key=key), jax.random.split(KEY, 30))
    densities = np.diff([0, *(exact(y[: t + 1]) for t in range(5))])
    assert_mean(np.nan_to_num(runs.log_density), densities, precision=0.01)
    masses = np.exp([exact([*y[:4], k]) - exact(y[:4]) for k in range(45)])
    mean = masses @ np.arange(45)
    assert_mean(runs.mean[:, 4], mean, precision=0.02)
    assert_mean(runs.variance[:, 4], masses @ np.arange(45) ** 2 - mean**2, precision=0.05)


def test_a_diffuse_start_leaves_its_first_rows_without_a_prediction():
    model = st.Structural(trend=st.Trend(0.5, 0.1), family=st.Gaussian(1.0))
    exact, drawn = (sj.predictions(model, Y, method, key=KEY) for method in (None, sj.Laplace()))
    blank = [True, True, True, False, False, False]
    for values in (exact.residuals, drawn.residuals, sj.pit(model, Y, key=KEY)):
        assert np.isnan(values).tolist() == blank
    assert np.abs(drawn.residuals - exact.residuals)[3:].max() < 4 / 4096**0.5


def test_diagnostics_and_components_are_drawn():
    model = st.Structural(trend=st.Trend(0.5, 0.1), family=st.Gaussian(1.0))
    y = pd.Series(np.r_[Y, Y], pd.period_range("2020-01", periods=12, freq="M"))
    found = sj.predictions(model, y)
    over_time, lags, _ = sj.plot.diagnostics(found)
    assert_allclose(over_time.lines[0].get_ydata(), found.residuals)
    centred = np.nan_to_num(found.residuals - np.nanmean(found.residuals))
    assert_allclose(lags.patches[0].get_height(), centred[1:] @ centred[:-1] / (centred @ centred))
    smoothed = sj.smooth(model, y)
    axes = sj.plot.components(smoothed)
    assert [ax.get_ylabel() for ax in axes] == ["trend.level", "trend.slope"]
    assert_allclose(axes[1].lines[0].get_ydata(), smoothed.mean[:, 1])


@pytest.mark.quick
def test_results_over_a_posterior_are_the_mixture_of_its_draws():
    def level(variance):
        return sj.models.LocalLevel(variance, 0.5, initial_variance=4.0)

    variances = np.resize([0.01, 9.0, 9.0, 9.0], (2, 100))
    posterior = types.SimpleNamespace(samples={"state_variance": variances})
    calm, wild = (sj.smooth(level(variance), Y) for variance in (0.01, 9.0))
    mean = 0.25 * calm.mean + 0.75 * wild.mean
    variance = sum(w * (r.variance + (r.mean - mean) ** 2) for w, r in ((0.25, calm), (0.75, wild)))
    found = sj.smooth(level(1.0), Y, key=KEY, posterior=posterior, quantiles=0.9, n_paths=400)
    assert_allclose([found.mean, found.variance], [mean, variance])
    assert found.paths.shape == (400, 6)
    shares = [stats.norm.cdf(found.quantiles[:, 0], r.mean, r.variance**0.5) for r in (calm, wild)]
    assert_allclose(0.25 * shares[0] + 0.75 * shares[1], 0.9, atol=4 * (0.09 / 2000) ** 0.5)

    ahead = sj.forecast(level(1.0), Y, horizon=2, key=KEY, posterior=posterior)
    assert ahead.states.shape == (4096, 2)
    spread = variance[-1] + 2 * variances.mean() + 0.5
    assert_mean((ahead.observations[:, 1] - mean[-1]) ** 2, spread, precision=0.5)
    with pytest.raises(ValueError, match="fit no parameter"):
        sj.smooth(sj.models.PoissonAR(0.5, 0.5), [1, 2], key=KEY, posterior=posterior)


@pytest.mark.quick
def test_drawn_predictions_are_sound_and_few_draws_give_ranks_between_0_and_1():
    y, method = np.linspace(-0.5, 0.5, 30), sj.Bootstrap(256)
    assert sj.predictions(Bounded(), y, method, key=KEY, n_draws=256).status.ok
    values = sj.pit(Bounded(), y, method, key=KEY, n_draws=1)
    assert ((values > 0) & (values < 1)).all()
