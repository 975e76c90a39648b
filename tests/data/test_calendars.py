"""A forecast's dates are those that the index itself would go on with, or there are none."""

import datetime
import io
import json
import re
import warnings

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pandas import offsets

import smcjax as sj
from smcjax.data.calendars import Calendar
from smcjax.data.timelines import instants
from smcjax.online.future import Past
from smcjax.runtime.storage.identity import rebuild
from smcjax.structural import Gaussian, Level, Regression, Seasonal, Structural
from smcjax.verbs.checks import read_call
from tests.cases import KEY
from tests.tiers import exhaustive, quick

LEVEL = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
STEPS = st.integers(1, 4)
WORKING_DAYS = {
    "weekmask": st.lists(st.booleans(), min_size=7, max_size=7).filter(lambda days: sum(days) > 1),
    "holidays": st.lists(st.dates(datetime.date(2024, 1, 1), datetime.date(2024, 12, 31))),
}
HOURS = {"start": st.sampled_from(["06:00", "08:30"]), "end": st.sampled_from(["12:00", "17:30"])}
NAMES = "D B h min s ms us ns W-WED MS ME BMS BME SMS SME QS-FEB QE BQE YS-JUL YE WOM-2TUE LWOM-FRI"
OFFSETS = st.one_of(
    st.builds(
        lambda n, name: pd.tseries.frequencies.to_offset(f"{n}{name}"),
        STEPS,
        st.sampled_from(NAMES.split()),
    ),
    st.builds(offsets.CustomBusinessDay, STEPS, **WORKING_DAYS),
    st.builds(offsets.CustomBusinessDay, calendar=st.builds(np.busdaycalendar, **WORKING_DAYS)),
    st.builds(offsets.CustomBusinessMonthEnd, STEPS, **WORKING_DAYS),
    st.builds(offsets.CustomBusinessMonthBegin, STEPS, **WORKING_DAYS),
    st.builds(offsets.BusinessHour, STEPS, **HOURS),
    st.builds(offsets.CustomBusinessHour, STEPS, **HOURS, **WORKING_DAYS),
    st.builds(offsets.FY5253, weekday=STEPS, startingMonth=STEPS),
    st.builds(offsets.Easter, STEPS),
    st.builds(pd.DateOffset, months=STEPS),
    st.builds(pd.DateOffset, years=STEPS, days=STEPS),
)
ZONES = st.sampled_from(
    [
        *(None, None, "UTC", "America/New_York", "Australia/Lord_Howe", "dateutil/Europe/Berlin"),
        *(dateutil.tz.tzutc(), dateutil.tz.tzoffset(None, -12600), dateutil.tz.tzlocal()),
        datetime.timezone(datetime.timedelta(hours=5, minutes=45), "Nepal"),
    ]
)
STARTS = st.datetimes(datetime.datetime(2024, 1, 1), datetime.datetime(2024, 11, 30))


@st.composite
def dates(draw):
    start, offset = draw(STARTS).replace(second=0, microsecond=0), draw(OFFSETS)
    unit = "ns" if isinstance(offset, offsets.Nano) else "us"
    try:
        return pd.date_range(
            start, periods=draw(st.integers(6, 30)), freq=offset, tz=draw(ZONES), unit=unit
        )
    except ValueError:  # The zone skips or repeats one of these times.
        assume(False)


@st.composite
def periods(draw):
    name = draw(st.sampled_from(["Y", "Y-JUN", "Q", "Q-NOV", "M", "W", "W-TUE", "D", "h", "min"]))
    whole = pd.period_range(draw(STARTS), periods=40, freq=f"{draw(STEPS)}{name}")
    return whole[:: draw(STEPS)]


def continued(index, n=5):
    """As from a state's file."""
    past = Past.of_index(index)
    stored = Calendar(*rebuild(json.loads(json.dumps(past.calendar))))
    assert stored == past.calendar
    assert hash(stored) == hash(past.calendar)
    return stored.after(past.last, n)


def labels(index):
    return [str(label) for label in index]


@pytest.mark.parametrize("n_examples", [quick(100), exhaustive(5000)])
def test_any_offset_zone_or_period_goes_on_as_itself(n_examples):
    @settings(max_examples=n_examples, derandomize=True, deadline=None, database=None)
    @given(dates() | periods())
    def check(whole):
        found = continued(whole[:-5])
        if isinstance(whole.freq, offsets.Nano):
            assert found is None
        else:
            assert labels(found) == labels(whole[-5:])

    check()


NEW_YORK = pd.date_range("2024-03-08", periods=60, freq="h", tz="America/New_York")
WITHOUT_OFFSET = {
    "the 15th": pd.to_datetime(
        [f"2024-{month}-15" for month in range(7, 13)] + ["2025-1-15", "2025-2-15"]
    ),
    "weekdays": pd.DatetimeIndex(pd.bdate_range("2024-01-03", periods=15).to_numpy()),
    "summer time": pd.DatetimeIndex(list(NEW_YORK[:53])),
    "month codes": pd.Index(range(202301, 202313)),
    "yearly codes": pd.Index(range(201512, 202512, 100)),
    "years": pd.Index(range(1995, 2020)),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", WITHOUT_OFFSET)
def test_a_regular_index_without_an_offset_goes_on(name):
    whole = WITHOUT_OFFSET[name]
    assert labels(continued(whole[:-5])) == labels(whole[-5:])


@pytest.mark.quick
@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(202301, 202313)),
        pd.Index(range(202340, 202353)),
        pd.Index(range(20231, 20235)),
        pd.Index(range(20230220, 20230227)),
        pd.to_datetime(["2024-07-30", "2024-08-30", "2024-09-30"]),
        pd.PeriodIndex(["2024-01", "2024-04", "2024-06", "2024-11"], freq="M"),
        pd.date_range("2024-01-01", periods=3, freq=type("Own", (offsets.BusinessDay,), {})()),
    ],
)
def test_dates_in_doubt_are_absent(index):
    assert continued(index) is None


def test_a_stream_keeps_its_holidays_and_zone_through_a_file(tmp_path):
    offset = offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu", holidays=["2024-07-04"])
    whole = pd.date_range("2024-06-27", periods=9, freq=offset, tz="dateutil/Asia/Jerusalem")
    state = sj.update(sj.start(LEVEL), pd.Series(1.0, whole[:2]))[0]
    sj.save_state(tmp_path / "state", state)
    state = sj.load_state(tmp_path / "state", LEVEL)
    state = sj.update(state, pd.Series(1.0, pd.DatetimeIndex(list(whole[2:4]))))[0]
    assert labels(sj.forecast(state, horizon=5, key=KEY, n_draws=2).index) == labels(whole[4:])


def test_polars_keeps_its_zone():
    hours = pl.Series("time", instants(NEW_YORK).astype(int)).cast(pl.Datetime("us", "UTC"))
    frame = pl.DataFrame(
        [hours.dt.convert_time_zone("America/New_York"), pl.Series("y", np.ones(60))]
    )
    ahead = sj.forecast(LEVEL, frame[:55], horizon=5, key=KEY, n_draws=2)
    assert labels(ahead.index) == labels(NEW_YORK[55:])


def seasonal(period):
    return Structural(level=Level(0.1), season=Seasonal(period, 0.0), family=Gaussian(1.0))


DAYS, WEEKDAYS = pd.date_range("2024-01-01", periods=140), pd.bdate_range("2024-01-01", periods=60)
MONTHS = pd.period_range("2020-01", periods=36, freq="M")
OPEN = pd.date_range("2024-01-01 09:00", periods=160, freq="bh")
ABSENT = {
    "days": (7, DAYS.delete([30, 90]), "2024-01-31, .*asfreq"),
    "periods": (12, MONTHS.delete(14), "2021-03, .*period_range"),
    "no season": (None, MONTHS.delete(14), "2021-03"),
    "month ends": (12, MONTHS.to_timestamp(how="end").normalize().delete(1), "2020-02-29"),
    "text": (7, DAYS.delete(3).strftime("%Y-%m-%d"), "2024-01-04"),
    "years": (4, pd.Index(range(1990, 2020)).delete(9), "1999"),
    "a holiday": (5, WEEKDAYS.delete(10), "2024-01-15"),
    "a week without weekends": (7, WEEKDAYS, "2024-01-06"),
    "an hour": (24, NEW_YORK.delete(50), "2024-03-10 03:00"),
    "an open hour": (8, OPEN.delete(20), "2024-01-03 13:00"),
    "trading days": (None, WEEKDAYS.delete([10, 33, 34]), None),
    "trading hours": (None, OPEN.delete(20), None),
    "weekdays": (5, WEEKDAYS, None),
    "open hours": (8, OPEN, None),
    "months": (12, MONTHS.to_timestamp(), None),
    "summer time": (7, pd.date_range("2024-03-01", periods=300, tz="Europe/Berlin"), None),
}


def read(model, y, **options):
    """The warnings of reading a call, which compiles nothing."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_call(model, y, None, options.get("inputs"), None)
    return " ".join(str(own.message) for own in caught if own.category is sj.DataWarning)


@pytest.mark.quick
@pytest.mark.parametrize("name", ABSENT)
def test_the_first_absent_date_is_named(name):
    period, index, named = ABSENT[name]
    told = read(seasonal(period) if period else LEVEL, pd.Series(1.0, index))
    assert re.search(f"lacks {named}", told) if named else not told


@pytest.mark.exhaustive
def test_a_date_that_is_absent_between_the_pieces_of_a_stream_is_named():
    model = Structural(season=Seasonal(3, 0.0), family=Gaussian(1.0), initial_sd=1.0)
    state = sj.update(sj.start(model), pd.Series(1.0, DAYS[:4]))[0]
    with pytest.warns(sj.DataWarning, match="lacks 2024-01-05"):
        sj.update(state, pd.Series(1.0, DAYS[5:9]))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("index", "other", "told"),
    [
        (
            NEW_YORK[:20],
            pd.date_range("2024-03-07", periods=99, freq="h"),
            "`inputs` has no time zone",
        ),
        (pd.date_range("2024-03-09", periods=9, freq="h"), NEW_YORK, "`y` has no time zone"),
        (NEW_YORK[:20], NEW_YORK.tz_convert("Asia/Tokyo"), None),
        (DAYS[:9].tz_localize("UTC"), DAYS, None),
        (DAYS.to_period("M").unique(), DAYS, "up to 31 rows"),
        (DAYS[DAYS.day == 1], DAYS, "up to 31 rows"),
        (MONTHS.asfreq("Q").unique(), MONTHS, "up to 3 rows"),
        (MONTHS[3:9], MONTHS.to_timestamp(), None),
        (WEEKDAYS, DAYS, None),
    ],
)
def test_covariates_of_another_zone_or_frequency_are_told(index, other, told):
    model = Structural(b=Regression("z"), family=Gaussian(1.0))
    found = read(model, pd.Series(1.0, index), inputs=pd.DataFrame({"z": 1.0}, other))
    assert told in found if told else not found


@pytest.mark.quick
@pytest.mark.parametrize("options", [{}, {"index_col": 0}, {"index_col": 0, "parse_dates": True}])
@pytest.mark.parametrize("mark", [";", "\t"])
@pytest.mark.parametrize("value", ["12", "1.5", "1,5"])
def test_a_wrong_separator_is_named(options, mark, value):
    text = f"date;sales\n2024-01-01;{value}\n2024-01-02;{value}\n".replace(";", mark)
    with warnings.catch_warnings(action="ignore"):
        table = pd.read_csv(io.StringIO(text), **options)
    with pytest.raises(ValueError, match="wrong separator"):
        sj.log_likelihood(LEVEL, table)
