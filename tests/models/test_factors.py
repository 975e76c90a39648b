"""The dynamic factor model, against dense algebra and statsmodels."""

import contextlib
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from smcjax.structural import Poisson
from tests import exact
from tests.cases import KEY
from tests.models.test_arima import macro, standard_errors
from tests.models.test_var import AR, columns, dense, growth, ragged, var_covariance
from tests.tiers import exhaustive

DynamicFactor = sj.models.DynamicFactor
LOADINGS = np.array([[1.0, 0.0], [0.5, -1.0], [0.3, 0.7], [-0.4, 0.2]])
SD, RHO, MEAN = np.array([0.5, 1, 0.7, 0.3]), np.array([0.5, -0.3, 0, 0.8]), np.arange(4.0)


@pytest.mark.parametrize(
    ("noise_ar", "quarterly", "wide"),
    [
        exhaustive(None, (), False),
        (RHO, (0, 3), True),
        exhaustive(None, (1,), True),
        exhaustive(RHO, (), True),
        exhaustive(RHO, (0, 3), False),
    ],
)
def test_the_likelihood_is_that_of_the_joint_law(noise_ar, quarterly, wide):
    n, rho = 12, 0 * RHO if noise_ar is None else noise_ar
    loadings = np.kron(np.eye(n + 4), LOADINGS)
    monthly = loadings @ var_covariance(AR, np.eye(2), n + 4) @ loadings.T
    monthly += var_covariance(np.diag(rho)[None], np.diag(SD**2), n + 4)
    slow = np.isin(np.arange(4), quarterly)
    summing = sum(
        np.kron(np.eye(n, n + 4, 4 - lag), np.diag(np.where(slow, weight, lag == 0)))
        for lag, weight in enumerate([1, 2, 3, 2, 1])
    )
    y = np.random.default_rng(0).normal(size=(n, 4))
    y[np.outer(np.arange(n) % 3 != 2, slow)] = y[-2:, 2] = y[4] = np.nan
    values = {"loadings": LOADINGS, "ar": AR, "mean": MEAN, "noise_sd": SD, "noise_ar": noise_ar}
    with jax.enable_x64(wide):
        model = DynamicFactor(2, 2, quarterly=quarterly, **values)
        found = sj.log_likelihood(model, y)
        assert len(model.state_names) == sj.simulate(model, 1, key=KEY).states.size
    expected = dense(y - MEAN, summing @ monthly @ summing.T)
    assert_allclose(found, expected, rtol=1e-9 if wide else 1e-4)


@pytest.mark.exhaustive
def test_counts_against_quadrature():
    counts = np.array([[1, 4], [0, np.nan], [3, 1]])

    def density(row, x):
        terms = stats.poisson.pmf(counts[int(row)], np.exp(np.c_[0.2 + 0.6 * x, 0.7 - 0.4 * x]))
        return np.nanprod(terms, axis=1)

    truth = exact.latent_ar(0.7, 1.0, density, np.arange(3.0)).log_likelihood
    model = DynamicFactor(family=Poisson(), loadings=[0.6, -0.4], ar=0.7, mean=[0.2, 0.7])
    exact.assert_unbiased(exact.estimates(model, counts, None, 100), truth, precision=0.005)


@pytest.mark.quick
def test_misuse_is_explained():
    with pytest.raises(ValueError, match="too few"):
        sj.fit(DynamicFactor(3), np.ones((9, 2)))
    with pytest.raises(ValueError, match="has 4 series"):
        sj.fit(DynamicFactor(2, loadings=LOADINGS), np.ones((9, 2)))
    with pytest.raises(ValueError, match="observation_names"):
        DynamicFactor(quarterly=["gdp"])
    with pytest.raises(ValueError, match="have no value"):
        sj.start(DynamicFactor())


def standardised(y):
    return (y - np.nanmean(y, axis=0)) / np.nanstd(y, axis=0)


def activity():
    changes = np.diff(macro(["unemp", "tbilrate"]).to_numpy(), axis=0)
    return np.c_[growth("realgdp", "realcons", "realinv", "realdpi"), changes][:, 1:]


def changes(*arguments, log=True):
    table = columns(*arguments)
    return np.diff(np.log(table) if log else table, axis=0)


# The data, and the number of factors, their order and whether the noise is AR(1).
REAL = {
    "activity": (activity, 1, 2, False),
    "ragged activity": (lambda: ragged(activity()), 1, 1, False),
    "activity with AR noise": (activity, 1, 1, True),
    "stocks": (
        lambda: changes("datasets", "EuStockMarkets", "DAX", "SMI", "CAC", "FTSE")[:400],
        1,
        1,
        False,
    ),
    "returns": (
        lambda: ragged(columns("Ecdat", "Capm", "rfood", "rdur", "rcon", "rmrf")),
        1,
        1,
        False,
    ),
    "yields": (
        lambda: changes("Ecdat", "Irates", "r1", "r120", "r3", "r12", "r36", "r6", log=False)[300:],
        2,
        1,
        False,
    ),
    "air": (
        lambda: columns("datasets", "airquality", "Ozone", "Solar.R", "Wind", "Temp"),
        1,
        1,
        False,
    ),
    "casualties": (
        lambda: changes("datasets", "Seatbelts", "drivers", "front", "rear", "VanKilled"),
        1,
        2,
        False,
    ),
    "currencies": (
        lambda: changes("Ecdat", "Garch", "dm", "bp", "cd", "dy", "sf")[:400],
        1,
        1,
        False,
    ),
    "shares": (lambda: columns("Ecdat", "CRSPmon", "ge", "ibm", "mobil"), 1, 1, True),
}


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", REAL)
def test_real_series_against_statsmodels(name):
    kind = pytest.importorskip("statsmodels.tsa.statespace.dynamic_factor").DynamicFactor
    load, k, order, ar_noise = REAL[name]
    y = standardised(load())
    at_bound = name in ("yields", "casualties")
    with pytest.warns(RuntimeWarning, match="boundary") if at_bound else contextlib.nullcontext():
        # From one start the yields end 0.03 short, with a second noise held at 0 and not at 0.03.
        starts = {"n_starts": 4, "key": KEY} if name == "yields" else {}
        fitted = sj.fit(DynamicFactor(k, order, ar_noise=ar_noise), y, **starts)
    theirs, p = kind(y, k, order, error_order=int(ar_noise)), y.shape[1]
    free = np.tri(p, k, dtype=bool)

    def flat(values):
        names = ["free_loadings", "noise_sd", "ar", *["noise_ar"] * ar_noise]
        return np.hstack([np.ravel(values[name]) for name in names])

    def converted(values):
        entries, sd, ar, rho = np.split(values, np.cumsum([free.sum(), p, order * k * k]))
        loadings = np.zeros((p, k))
        loadings[free] = entries
        return np.hstack([loadings.ravel(), sd**2, np.hstack(ar.reshape(order, k, k)).ravel(), rho])

    own, errors = flat(vars(fitted.model)), flat(fitted.standard_errors)
    assert fitted.converged != at_bound
    assert_allclose(fitted.log_likelihood, theirs.loglike(converted(own)), atol=1e-4)
    with warnings.catch_warnings(action="ignore"):
        assert fitted.log_likelihood > theirs.fit(disp=False, maxiter=1000).llf - 1e-3
    # A noise that has gone to 0 has no standard error.
    inside = np.isfinite(errors)
    assert inside.sum() >= len(own) - k

    def value(values):
        whole = own.copy()
        whole[inside] = values
        return theirs.loglike(converted(whole))

    expected = standard_errors(value, own[inside], 0.005 * errors[inside])
    assert_allclose(errors[inside], expected, rtol=0.03)
    ahead = sj.forecast(fitted.model, y, horizon=4, key=KEY, n_draws=2)
    expected = theirs.smooth(converted(own), cov_type="none").get_forecast(4)
    assert_allclose(ahead.observation_mean, expected.predicted_mean, atol=1e-6)
    assert_allclose(ahead.observation_variance, expected.se_mean**2, rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_mixed_frequency_fit_reaches_the_maximum_of_statsmodels():
    kind = pytest.importorskip("statsmodels.tsa.statespace.dynamic_factor_mq").DynamicFactorMQ
    values = {"loadings": LOADINGS[:, 0], "ar": 0.7, "noise_sd": SD, "noise_ar": RHO}
    y = np.array(sj.simulate(DynamicFactor(quarterly=[3], **values), 150, key=KEY).observations)
    y[np.arange(150) % 3 != 2, 3] = y[-2:, 1] = np.nan
    fitted = sj.fit(DynamicFactor(quarterly=[3], ar_noise=True), y)
    theirs = kind(y, k_endog_monthly=3, standardize=False)
    with warnings.catch_warnings(action="ignore"):
        best = theirs.loglike(theirs.fit(disp=False, em_initialization=False).params)
    assert fitted.log_likelihood > best - 1e-3
    model = fitted.model
    own = np.r_[model.free_loadings, model.ar.ravel(), 1, model.noise_ar, model.noise_sd**2]
    assert_allclose(fitted.log_likelihood, theirs.loglike(own), atol=1e-5)
