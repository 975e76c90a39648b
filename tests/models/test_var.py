"""The vector autoregression, against dense algebra and statsmodels."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from tests.cases import KEY
from tests.models.test_arima import macro, r_data, standard_errors
from tests.tiers import exhaustive

VAR = sj.models.VAR
AR = np.array([[[0.5, 0.3], [-0.2, 0.4]], [[0.1, 0.0], [0.3, -0.2]]])
COV = np.array([[1.0, 0.4], [0.4, 0.5]])


def responses(ar, n):
    weights = [np.eye(ar.shape[1])]
    for _ in range(n - 1):
        weights.append(sum(matrix @ own for matrix, own in zip(ar, weights[::-1], strict=False)))
    return np.array(weights)


def var_covariance(ar, cov, n):
    """Of n rows laid end to end, from the weights of the infinite moving average."""
    weights = responses(ar, 400)
    lags = [np.einsum("tij,jk,tlk->il", weights[h:], cov, weights[: 400 - h]) for h in range(n)]
    return np.block(
        [[lags[s - t] if s >= t else lags[t - s].T for t in range(n)] for s in range(n)]
    )


def dense(y, cov):
    seen = ~np.isnan(y).ravel()
    return stats.multivariate_normal.logpdf(y.ravel()[seen], cov=cov[np.ix_(seen, seen)])


@pytest.mark.parametrize("wide", [True, exhaustive(False)], ids=["float64", "float32"])
def test_the_likelihood_with_gaps_and_covariates(wide):
    y, z = np.random.default_rng(0).normal(size=(2, 12, 2))
    y[0, 1] = y[4] = y[11, 0] = np.nan
    with jax.enable_x64(wide):
        model = VAR(2, ar=AR.tolist(), cov=COV.tolist(), mean=[1, -2], coefficients=AR[0].tolist())
        found = sj.log_likelihood(model, y, inputs=z)
    expected = dense(y - [1, -2] - z @ AR[0].T, var_covariance(AR, COV, 12))
    assert_allclose(found, expected, rtol=1e-10 if wide else 1e-5)


@pytest.mark.quick
def test_impulse_responses_and_the_intercept():
    model = VAR(2, ar=AR, cov=COV, mean=[1, -2])
    assert_allclose(model.impulse_responses(5, orthogonal=False), responses(AR, 6))
    assert_allclose(model.impulse_responses(5), responses(AR, 6) @ np.linalg.cholesky(COV))
    assert_allclose(model.intercept + AR.sum(axis=0) @ [1, -2], [1, -2])


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="each of 1 lags"):
        VAR(ar=AR)
    with pytest.raises(ValueError, match="have no value"):
        VAR().impulse_responses(3)
    with pytest.raises(ValueError, match="stable vector autoregression"):
        sj.log_likelihood(VAR(ar=np.eye(2), cov=COV, constant=False), np.ones((4, 2)))


def growth(*columns):
    return 100 * np.diff(np.log(macro(list(columns)).to_numpy()), axis=0)


def ragged(y):
    y = np.array(y, float)
    y[:5, 0] = y[-2:, 1] = y[40] = np.nan
    return y


def columns(package, name, *chosen):
    return r_data(package, name)[list(chosen)].to_numpy(float)


REAL = {
    "growth": (lambda: growth("realgdp", "realcons", "realinv"), 2),
    "ragged growth": (lambda: ragged(growth("realdpi", "realcons")), 1),
    "rates": (lambda: macro(["infl", "unemp", "tbilrate"]).to_numpy()[1:], 2),
    "money and prices": (lambda: growth("m1", "cpi"), 4),
    "seats": (lambda: ragged(np.log(columns("datasets", "Seatbelts", "front", "rear"))), 2),
    "stocks": (
        lambda: (
            100
            * np.diff(np.log(columns("datasets", "EuStockMarkets", "DAX", "FTSE")[:400]), axis=0)
        ),
        1,
    ),
    "yields": (lambda: columns("Ecdat", "Irates", "r3", "r60")[300:], 2),
    "air": (lambda: columns("datasets", "airquality", "Ozone", "Wind", "Temp"), 1),
    "returns": (lambda: columns("Ecdat", "Capm", "rfood", "rdur", "rmrf"), 1),
    "beaver": (lambda: columns("datasets", "beaver2", "temp", "time") / [1, 1000], 1),
}


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", REAL)
def test_real_series_against_varmax(name):
    varmax = pytest.importorskip("statsmodels.tsa.statespace.varmax").VARMAX
    y, order = REAL[name][0](), REAL[name][1]
    fitted, k = sj.fit(VAR(order), y), y.shape[1]
    assert fitted.converged
    theirs, lower = varmax(y, order=(order, 0), trend="c"), np.tril_indices(k)

    def flat(values):
        return np.hstack([values["mean"], np.ravel(values["ar"]), np.asarray(values["cov"])[lower]])

    def converted(values):
        mean, ar, entries = np.split(values, [k, k + order * k * k])
        ar, cov = ar.reshape(order, k, k), np.zeros((k, k))
        cov[lower] = entries
        intercept = mean - ar.sum(axis=0) @ mean
        return np.hstack([intercept, np.hstack(ar).ravel(), np.linalg.cholesky(cov)[lower]])

    own, errors = flat(vars(fitted.model)), flat(fitted.standard_errors)
    assert_allclose(fitted.log_likelihood, theirs.loglike(converted(own)), atol=1e-5)
    with warnings.catch_warnings(action="ignore"):
        assert fitted.log_likelihood > theirs.fit(disp=False, maxiter=500).llf - 1e-3
    expected = standard_errors(lambda at: theirs.loglike(converted(at)), own, 0.002 * errors)
    assert_allclose(errors, expected, rtol=0.02)
    ahead = sj.forecast(fitted.model, y, horizon=6, key=KEY, n_draws=2)
    results = theirs.smooth(converted(own), cov_type="none")
    expected = results.get_forecast(6)
    assert_allclose(ahead.observation_mean, expected.predicted_mean, rtol=1e-6, atol=1e-8)
    assert_allclose(ahead.observation_variance, expected.se_mean**2, rtol=1e-6)
    expected = results.impulse_responses(4, impulse=1, orthogonalized=True)
    assert_allclose(fitted.model.impulse_responses(4)[:, :, 1], expected, atol=1e-8)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_fit_is_the_same_in_any_units():
    y, units = growth("realgdp", "realcons", "realinv"), np.array([1e-3, 1, 1e3])
    plain, scaled = (sj.fit(VAR(2), own) for own in (y, y * units))
    assert scaled.converged
    assert_allclose(scaled.log_likelihood, plain.log_likelihood, atol=1e-3)
    errors = scaled.standard_errors["ar"] / np.outer(units, 1 / units)[None]
    assert_allclose(errors, plain.standard_errors["ar"], rtol=0.02)
