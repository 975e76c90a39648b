"""Names, dates and magnitudes."""

import datetime
import io
import zoneinfo

import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import smcjax as sj
from tests.cases import KEY, PAIRS, linear
from tests.tiers import tiered
from tests.trust.models import Custom

matplotlib.use("Agg")
MONTHS = pd.date_range("2024-01-01", periods=6, freq="MS")
TABLE = pd.DataFrame(
    {"sales": [1, 2.5, np.nan, 4, 3, 6], "price": [1, 2, 3, 2, 1, 3], "promo": [0, 1, 0, 0, 1, 1]},
    MONTHS,
)
COVARIATES, RIGHT = ["price", "promo"], pytest.approx(-7.763, abs=5e-4)
INDEXES = {
    "dates": MONTHS,
    "periods": MONTHS.to_period("M"),
    "years": pd.Index(range(2019, 2025)),
    "text": MONTHS.strftime("%Y-%m-%d"),
    "German text": MONTHS.strftime("%d.%m.%Y"),
    "weeks": pd.Index(range(1, 7), name="week"),
}
told = sj.StatusWarning


class Sales(sj.Model):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x / 2, 1.0)

    def observation(self, x, step):
        return dist.Normal(x + 2 * step.inputs[0] - step.inputs[1], 1.0)


def first_half(table=TABLE):
    return sj.update(sj.start(Sales()), table.sales[:3], inputs=table[COVARIATES][:3])[0]


@pytest.mark.quick
@pytest.mark.parametrize("convert", [lambda frame: frame, pl.DataFrame], ids=["pandas", "polars"])
def test_a_stream_matches_columns_by_name_across_a_file(convert, tmp_path):
    sj.save_state(tmp_path / "state", first_half())
    swapped = convert({name: TABLE[name].to_numpy()[3:] for name in COVARIATES[::-1]})
    swapped = pd.DataFrame(swapped) if isinstance(swapped, dict) else swapped
    state = sj.update(sj.load_state(tmp_path / "state", Sales()), TABLE.sales[3:], inputs=swapped)[
        0
    ]
    assert state.log_likelihood == RIGHT


def test_single_rows_and_the_columns_of_y_are_matched_too():
    state = first_half()
    for _, row in TABLE[3:].iterrows():
        state = sj.update(state, row.sales, inputs=row[COVARIATES[::-1]])[0]
    assert state.log_likelihood == RIGHT
    y = pd.DataFrame(np.array(PAIRS), columns=["north", "south"])
    state = sj.update(sj.update(sj.start(linear()), y[:2])[0], y[["south", "north"]][2:])[0]
    assert_allclose(state.log_likelihood, sj.log_likelihood(linear(), PAIRS))
    with pytest.warns(told, match="taken by position"):
        sj.update(state, y[2:].set_axis(["east", "west"], axis=1))


@pytest.mark.quick
@pytest.mark.parametrize("kind", INDEXES)
def test_covariates_are_matched_by_time(kind):
    table = TABLE.set_axis(INDEXES[kind])
    assert sj.log_likelihood(Sales(), table.sales, inputs=table[COVARIATES].iloc[::-1]) == RIGHT
    with pytest.warns(told, match="newest-first"):
        sj.log_likelihood(Sales(), table.sales.to_numpy(), inputs=table[COVARIATES].iloc[::-1])


@pytest.mark.parametrize("kind", tiered(INDEXES, quick=["dates"]))
@pytest.mark.parametrize("streamed", [False, True], ids=["data", "state"])
def test_future_inputs_are_matched_by_name_and_time(kind, streamed, tmp_path):
    table = TABLE.set_axis(INDEXES[kind])
    past, future = table.iloc[:3], table[COVARIATES].iloc[3:]

    def ahead(inputs):
        options = {"horizon": 3, "key": KEY, "future_inputs": inputs, "n_draws": 8}
        if not streamed:
            return sj.forecast(Sales(), past.sales, inputs=past[COVARIATES], **options)
        sj.save_state(tmp_path / "state", first_half(table))
        return sj.forecast(sj.load_state(tmp_path / "state", Sales()), **options)

    plain = ahead(future.to_numpy())
    assert_allclose(ahead(future.iloc[::-1, ::-1]).observations, plain.observations)
    assert plain.index.equals(MONTHS[3:] if "text" in kind else future.index)
    with pytest.warns(told, match="not after the end of the data"):
        ahead(past[COVARIATES])


def test_a_state_counts_the_rows_that_came_without_dates():
    y = TABLE.sales.tz_localize("Europe/Paris").asfreq("MS")
    state = sj.start(sj.models.LocalLevel(1.0, 1.0))
    for piece in (y[:2], y[2:3], 4.0):
        state = sj.update(state, piece)[0]
    assert sj.forecast(state, horizon=2, key=KEY, n_draws=2).index.equals(y.index[4:])


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["years", "text", "German text", "weeks"])
def test_a_newest_first_export_is_told(kind):
    export = TABLE.sales.set_axis(INDEXES[kind]).iloc[::-1].to_csv()
    y, model = pd.read_csv(io.StringIO(export), index_col=0).sales, sj.models.LocalLevel(1.0, 1.0)
    with pytest.warns(told, match="newest-first"):
        assert sj.forecast(model, y, horizon=1, key=KEY, n_draws=2).index is None
    with pytest.warns(told, match="not after the last"):
        sj.update(sj.update(sj.start(model), y.iloc[::-1])[0], y.iloc[:1])


@pytest.mark.quick
def test_leftover_row_numbers_are_ordinary():
    backwards = TABLE.reset_index()[::-1].reset_index(drop=True)
    for table in (backwards[::-1], backwards.sort_values("index")):
        assert sj.log_likelihood(Sales(), table.sales, inputs=table[COVARIATES]) == RIGHT
    with pytest.warns(told, match="paired by position"):
        sj.log_likelihood(Sales(), table.sales, inputs=backwards[COVARIATES])


@pytest.mark.quick
def test_a_file_with_semicolons_and_decimal_commas_is_told():
    y = pd.read_csv(io.StringIO("Datum;Wert\n01.07.2024;1,25\n02.07.2024;1,50\n03.07.2024;1,75\n"))
    with pytest.raises(ValueError, match='sep=";"'):
        sj.log_likelihood(sj.models.LocalLevel(1.0, 1.0), y)


@pytest.mark.quick
def test_a_row_of_totals_is_told():
    y = pd.concat([TABLE.sales.set_axis(INDEXES["text"]), pd.Series({"Total": 16.5})])
    with pytest.warns(told, match="row 6 is labelled 'Total'"):
        sj.log_likelihood(sj.models.LocalLevel(1.0, 1.0), y)


def test_a_huge_whole_covariate_does_not_wrap(float32):
    model = Custom(emit=lambda _, x, step: dist.Normal(x + step.inputs / 1e9, 1.0))
    whole = np.array([4_783_560_000, 1])
    values = [sj.log_likelihood(model, [4.0, 1.0], inputs=z) for z in (whole, 1.0 * whole)]
    assert values[0] == values[1]


@pytest.mark.quick
def test_rounded_times_are_told(float32):
    seconds, y = 1_700_000_000 + 60 * np.arange(4), [0.1, 0.2, 0.3, 0.4]
    clocked = Custom(emit=lambda _, x, step: dist.Normal(x + jnp.sin(step.time / 100), 1.0))
    with pytest.warns(told, match=r"reads step\.time.*128"):
        sj.log_likelihood(clocked, y, times=seconds)
    sj.log_likelihood(sj.models.LocalLevel(1.0, 1.0), y, times=seconds)
    with pytest.warns(told, match="float32"):
        sj.log_likelihood(
            sj.models.LocalLevel(1.0, 1.0), y, times=np.float32(seconds + 200 * np.arange(4))
        )


@pytest.mark.quick
@pytest.mark.parametrize("start", ["2024-03-31", "2024-10-27"])
def test_gaps_across_a_clock_change_are_true(start):
    first = datetime.datetime.fromisoformat(start).replace(tzinfo=datetime.UTC)
    zone, hours = zoneinfo.ZoneInfo("Europe/Berlin"), np.arange(4)
    times = [(first + datetime.timedelta(hours=int(h))).astimezone(zone) for h in hours]
    model, y = sj.models.LocalLevel(24.0, 0.1), [0.1, 1.2, -0.3, 0.9]
    assert_allclose(
        sj.log_likelihood(model, y, times=times), sj.log_likelihood(model, y, times=hours / 24)
    )


def test_a_list_of_time_spans_is_as_their_index():
    model, y = sj.models.LocalLevel(24.0, 0.1), [0.1, 1.2, -0.3]
    spans = pd.to_timedelta([0, 1, 5], "h")
    exact = sj.log_likelihood(model, y, times=spans)
    assert sj.log_likelihood(model, y, times=list(spans)) == exact
    state = sj.update(sj.start(model), y[:2], times=list(spans[:2].to_pytimedelta()))[0]
    assert_allclose(sj.update(state, y[2], times=spans[2])[0].log_likelihood, exact)


@pytest.mark.quick
def test_ignored_gaps_are_told_but_not_months_or_business_days():
    def run(times):
        model = sj.models.PoissonAR(0.95, 0.3, 1.0)
        sj.log_likelihood(model, [9, 8, 10, 0, 1, 0], sj.Laplace(), times=times)

    for times in ([0, 1, 2, 50, 51, 52], pd.date_range("2024", periods=7, freq="MS").delete(3)):
        with pytest.warns(told, match="row 3.*ignores `times`"):
            run(times)
    run(MONTHS)
    run(pd.bdate_range("2024-03-27", periods=8).delete([2, 3]))


@pytest.mark.quick
def test_a_default_start_that_is_informative_is_told():
    y = np.array([1120.0, 1160, 963, 1210, 1160])
    sj.log_likelihood(sj.models.LocalLevel(1469.0, 15099.0), y)
    with pytest.warns(told, match="diffuse=True"):
        sj.log_likelihood(sj.models.LocalLevel(1469e8, 15099e8), 1e4 * y)
    with pytest.warns(told, match="diffuse=True"):
        sj.update(sj.start(sj.models.LocalLevel(1469e8, 15099e8)), 1e4 * y)


def test_a_smoother_that_loses_its_digits_is_told(float32):
    matrix = np.diag([1.0, 1, -1]) + np.diag([1.0, 0], 1)
    y = np.random.default_rng(0).normal(size=30).cumsum()

    def model(variance):
        noise = np.diag([0.1, 1e-4, 0.01])
        return sj.models.LinearGaussian(
            np.zeros(3), variance * np.eye(3), matrix, noise, [[1, 0, 1]], 1
        )

    assert sj.smooth(model(1e4), y).status.ok
    with pytest.warns(told, match="PRECISION_LOST"):
        sj.smooth(model(1e12), y)


@pytest.mark.quick
def test_xarray_and_dated_polars_frames():
    data = xr.Dataset.from_dataframe(TABLE.rename_axis("time"))
    backwards = data[COVARIATES].isel(time=slice(None, None, -1))
    found = sj.filter(Sales(), data.sales, inputs=backwards.to_dataarray())
    assert found.log_likelihood == RIGHT
    assert found.index.equals(MONTHS)
    frame = pl.DataFrame(
        {"day": list(MONTHS.date)} | {name: TABLE[name].to_numpy() for name in TABLE}
    )
    inputs = frame["day", "price", "promo"].reverse()
    assert sj.log_likelihood(Sales(), frame["day", "sales"], inputs=inputs) == RIGHT
    with pytest.raises(ValueError, match="newest-first"):
        sj.log_likelihood(Sales(), data.sales[::-1], inputs=backwards)


@pytest.mark.quick
def test_a_model_may_name_its_columns():
    class Named(Sales):
        input_names, observation_names = COVARIATES, ["sales"]

    table = TABLE.iloc[:, ::-1]
    assert sj.log_likelihood(Named(), table, inputs=table) == RIGHT
    assert (
        sj.log_likelihood(Named(), sj.Panel(table.sales, np.zeros(6), inputs=table.fillna(0)))
        == RIGHT
    )


def test_results_carry_the_names_of_series():
    y = pd.DataFrame(np.array(PAIRS), columns=["north", "south"])
    ahead = sj.forecast(linear(), y, horizon=2, key=KEY, n_draws=8)
    table = ahead.to_pandas()
    assert table["observation_mean[south]"].equals(table["observation_mean[1]"])
    ax = sj.plot.bands(ahead, y, component="south")
    assert ax.get_ylabel() == "south"
    assert_allclose(ax.lines[1].get_ydata(), ahead.observation_mean[:, 1])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_estimates_carry_the_names_of_coefficients():
    model, y = sj.models.PoissonAR(0.5, 0.3, [0.1, 0.1]), [1, 2, 0, 4, 3, 6]
    options = {"inputs": TABLE[COVARIATES], "fixed": ("phi", "sigma")}
    assert "coefficients[promo]" in str(sj.fit(model, y, sj.Laplace(), **options))
    options |= {
        "prior": {"coefficients": dist.Normal()},
        "n_samples": 25,
        "n_warmup": 25,
        "n_chains": 1,
    }
    found = sj.sample_posterior(
        model, y, sj.Bootstrap(8), key=KEY, sampler="random_walk", **options
    )
    draws = found.to_arviz().posterior["coefficients"].sel(coefficients_dim_0="promo")
    assert_allclose(draws, found.samples["coefficients"][..., 1])
    assert (
        sj.plot.chains(found, names="coefficients[1]")[0, 0].get_ylabel() == "coefficients[promo]"
    )
