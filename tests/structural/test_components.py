"""Each component against statsmodels' exact diffuse smoother, and published values."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import smcjax as sj
from smcjax.constraints import stationary
from smcjax.structural import (
    AR,
    Cycle,
    Gaussian,
    Level,
    Poisson,
    Regression,
    Seasonal,
    Structural,
    Trend,
)
from tests.cases import KEY
from tests.exact import assert_unbiased, estimates
from tests.reference import table
from tests.tiers import exhaustive

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"note": "text", "price": RNG.normal(3, 1, 48), "law": 1 * (np.arange(48) > 30)}
)
Y = 20 + RNG.normal(size=48).cumsum() + np.resize([2, 0, -3, 1], 48) + TABLE.price.to_numpy()
Y[[0, 1, 3, 7, 20, 47]] = np.nan
COVARIATES = {"exog": TABLE[["law", "price"]].to_numpy(), "mle_regression": False}

# Our components for a unit u, statsmodels' options and parameters, and where its states are.
CASES = {
    "level, dummies and regression": (
        lambda u: dict(
            level=Level(0.5 * u), seasonal=Seasonal(4, 0.2 * u), z=Regression(["law", "price"])
        ),
        dict(level="llevel", seasonal=4, **COVARIATES),
        lambda u: [(0.5 * u) ** 2, (0.2 * u) ** 2],
        {"level": [0], "seasonal": [1], "law": [4], "price": [5]},
    ),
    "trend and two sets of waves": (
        lambda u: dict(
            trend=Trend(0.5 * u, 0.1 * u),
            a=Seasonal(4, 0.0, harmonics=1),
            b=Seasonal(7.3, 0.1 * u, harmonics=2),
        ),
        dict(
            level="lltrend",
            freq_seasonal=[{"period": 4, "harmonics": 1}, {"period": 7.3, "harmonics": 2}],
            stochastic_freq_seasonal=[False, True],
        ),
        lambda u: [(0.5 * u) ** 2, (0.1 * u) ** 2, (0.1 * u) ** 2],
        {"level": [0], "slope": [1], "a": [2], "b": [4, 6]},
    ),
    "cycle and autoregression": (
        lambda u: dict(level=Level(0.0), cycle=Cycle(9.0, 0.3 * u), ar=AR([0.6, -0.3], 0.7 * u)),
        dict(level="dconstant", cycle=True, stochastic_cycle=True, autoregressive=2),
        lambda u: [(0.3 * u) ** 2, (0.7 * u) ** 2, 2 * np.pi / 9, 0.6, -0.3],
        {"level": [0], "cycle": [1], "ar": [3]},
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("case", CASES)
def test_components_meet_statsmodels_in_any_unit(case):
    components, options, parameters, places = CASES[case]
    peer = UnobservedComponents(Y, use_exact_diffuse=True, **options).smooth([0.81, *parameters(1)])
    n_diffuse = peer.filter_results.initial_diffuse_state_cov.trace()
    for unit in (1, 1e-6, 1e9):
        model = Structural(family=Gaussian(0.9 * unit), **components(unit))
        found = sj.smooth(model, unit * Y, inputs=TABLE)
        gain = n_diffuse * np.log(2 * np.pi) / 2 - (np.isfinite(Y).sum() - n_diffuse) * np.log(unit)
        assert_allclose(found.log_likelihood, peer.llf + gain, atol=1e-6, rtol=0)
        for name, rows in places.items():
            own, covariance = found.component(name), peer.smoothed_state_cov[np.ix_(rows, rows)]
            assert_allclose(own.mean / unit, peer.smoothed_state[rows].sum(axis=0), atol=1e-6)
            assert_allclose(own.variance / unit**2, covariance.sum(axis=(0, 1)), atol=1e-6)


@pytest.mark.exhaustive
def test_all_the_waves_of_a_fixed_seasonal_are_its_dummies():
    def seasonal(**options):
        model = Structural(level=Level(0.5), s=Seasonal(4, 0, **options), family=Gaussian(0.9))
        return sj.smooth(model, Y).component("s")

    waves, dummies = seasonal(harmonics=2), seasonal()
    assert_allclose([waves.mean, waves.variance], [dummies.mean, dummies.variance], atol=1e-9)


@pytest.mark.shapes
def test_drifting_coefficients_and_a_damped_cycle_meet_least_squares():
    y, x = Y[:12], TABLE.price.to_numpy()[:12]
    model = Structural(z=Regression("price", 0.2), c=Cycle(6.0, 0.5, 0.8), family=Gaussian(0.9))
    t, seen = np.arange(12), np.isfinite(y)
    lags = np.abs(t[:, None] - t)
    cycle = 0.25 / (1 - 0.64) * 0.8**lags * np.cos(2 * np.pi / 6 * lags)
    noise = cycle + 0.04 * np.outer(x, x) * np.minimum.outer(t, t) + 0.81 * np.eye(12)
    weights = np.linalg.solve(noise[np.ix_(seen, seen)], x[seen])
    found = sj.smooth(model, y, inputs={"price": x}).component("price")
    assert_allclose(found.mean[0], weights @ y[seen] / (weights @ x[seen]))
    assert_allclose(found.variance[0], 1 / (weights @ x[seen]))


def test_a_fit_needs_no_start_and_does_not_depend_on_the_unit():
    model = Structural(level=Level(), seasonal=Seasonal(4, sd=0.0))
    peer = UnobservedComponents(
        Y, "llevel", seasonal=4, stochastic_seasonal=False, use_exact_diffuse=True
    )
    exact = np.sqrt(peer.fit(disp=0, pgtol=1e-9, factr=10).params)
    for unit in (1, 1e-6, 1e9):
        fitted = sj.fit(model, unit * Y)
        assert list(fitted.estimates) == ["family.sd", "level.sd"]
        assert_allclose(np.array(list(fitted.estimates.values())) / unit, exact, rtol=1e-3)
        assert fitted.converged
    assert fitted.model.seasonal.sd == 0
    assert fitted.model.level.sd == fitted.estimates["level.sd"]


def test_an_autoregression_stays_stationary():
    transform, place = biject_to(stationary), jnp.array([2.0, -1.5, 0.7])
    coefficients = transform(place)
    assert np.abs(np.roots([1, *-coefficients])).max() < 1
    assert_allclose(transform.inv(coefficients), place)
    with pytest.raises(ValueError, match=r"ar\.coefficients.*stationary"):
        sj.log_likelihood(Structural(ar=AR([0.7, 0.4], 1.0)), Y)


@pytest.mark.quick
def test_mistakes_are_named():
    model = Structural(level=Level(), z=Regression(["Law"]))
    with pytest.raises(ValueError, match="no column 'Law'"):
        sj.fit(model, Y, inputs=TABLE)
    with pytest.raises(ValueError, match="Pass a table"):
        sj.fit(model, Y)
    with pytest.raises(ValueError, match=r"level\.sd.*no value"):
        sj.simulate(model, 3, key=KEY)
    with pytest.raises(TypeError, match="such as Level"):
        Structural(level=Level)
    with pytest.raises(ValueError, match="at most 2"):
        Seasonal(5, harmonics=3)


def test_a_proper_start_serves_a_bootstrap_filter():
    model, y = Structural(level=Level(0.5), family=Gaussian(0.9), initial_sd=2.0), [0.4, 1.0, -0.2]
    exact = sj.log_likelihood(sj.models.LocalLevel(0.25, 0.81, initial_variance=4.0), y)
    assert_unbiased(estimates(model, y, sj.Bootstrap(128), 400), exact)


@pytest.mark.exhaustive
def test_the_nile():
    model = Structural(level=Level(1469.1**0.5), family=Gaussian(15099**0.5))
    found = sj.smooth(model, table("nile").set_index("year").flow)
    assert_allclose(found.log_likelihood, -632.5456251, atol=1e-6, rtol=0)
    assert_allclose(found.to_pandas().loc[1871, "mean[level]"], 1111.67, atol=0.005)


def test_the_drivers():
    data = table("seatbelts").assign(petrol=lambda data: np.log(data.PetrolPrice))
    parts = {"seasonal": Seasonal(12, 0.0), "regression": Regression(["petrol", "law"])}
    model = Structural(level=Level(0.000268**0.5), family=Gaussian(0.00403**0.5), **parts)
    found = sj.smooth(model, np.log(data.drivers), inputs=data)
    assert_allclose(found.log_likelihood, 197.0928458, atol=1e-6, rtol=0)
    assert_allclose(found.mean[-1, -2:], [-0.2767237, -0.2375923], atol=1e-6)
    assert_allclose(found.variance[-1, -2:] ** 0.5, [0.0983757, 0.0464311], atol=1e-6)
    residuals = sj.predictions(model, np.log(data.drivers), inputs=data).residuals
    assert_allclose(residuals[-1], 0.0898007, atol=1e-6)
    assert np.flatnonzero(np.isnan(residuals)).tolist() == [*range(13), 169]


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_van_drivers():
    data = table("seatbelts")
    parts = {"seasonal": Seasonal(12, sd=0.0), "regression": Regression(["law"])}
    model = Structural(level=Level(0.0245), family=Poisson(), **parts)
    laplace = sj.log_likelihood(model, data.VanKilled, sj.Laplace(), inputs=data)
    assert_allclose(laplace, -488.8707478, atol=1e-5, rtol=0)
    runs = sj.replicate(model, data.VanKilled, inputs=data, key=KEY, n_runs=16)
    assert_unbiased(runs.log_likelihood, -488.862, precision=0.002, slack=0.002)


@pytest.mark.parametrize("wide", [exhaustive(True), False])
def test_a_yearly_wave_in_daily_data_is_least_squares(wide):
    # Over the first weeks its columns are collinear to every digit.
    days = np.arange(500)
    angles = 2 * np.pi / 365.25 * np.outer(days, np.arange(1, 11))
    design = np.column_stack([np.ones(500), days, np.cos(angles), np.sin(angles)])
    y = 5 + days / 100 + np.sin(angles[:, 0]) + np.random.default_rng(1).normal(0, 0.3, 500)
    best, information = np.linalg.lstsq(design, y)[0], design.T @ design / 0.09
    exact = (
        stats.norm.logpdf(y, design @ best, 0.3).sum()
        - np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    )
    with jax.enable_x64(wide):
        model = Structural(trend=Trend(0, 0), year=Seasonal(365.25, 0), family=Gaussian(0.3))
        found, filtered = sj.smooth(model, y), sj.filter(model, y)
        slopes = jax.grad(sj.log_likelihood)(model, y)
    close = {"rtol": 1e-7 if wide else 2e-3, "atol": 1e-9 if wide else 1e-3}
    assert_allclose(found.log_likelihood, exact, **close)
    assert_allclose(found.component("year").mean, design[:, 2:] @ best[2:], **close)
    assert_allclose(found.variance[0, 0], np.linalg.inv(information)[0, 0], rtol=close["rtol"])
    assert_allclose(filtered.mean[-1], found.mean[-1], **close)
    assert_allclose(
        slopes.family.sd / 500, (((y - design @ best) ** 2).sum() / 0.09 - 478) / 0.3 / 500, **close
    )


@pytest.mark.quick
@pytest.mark.parametrize("component", [Cycle(6.0, 0.5, 0.8), AR([0.5, -0.3], 0.7)])
def test_a_stationary_component_starts_from_its_stationary_law(component):
    matrix, noise, start = map(np.asarray, jax.jit(lambda part: part.block())(component))
    spread = start @ start.T
    assert_allclose(matrix @ spread @ matrix.T + noise @ noise.T, spread, atol=1e-12)


def test_a_long_season_is_a_shift_with_the_likelihood_of_statsmodels():
    y = np.random.default_rng(0).normal(size=90).cumsum()
    model = Structural(level=Level(0.5), season=Seasonal(40, 0.1), family=Gaussian(1.0))
    peer = UnobservedComponents(y, "llevel", seasonal=40, use_exact_diffuse=True)
    assert_allclose(
        sj.log_likelihood(model, y), peer.loglike([1, 0.25, 0.01]) + 20 * np.log(2 * np.pi)
    )
