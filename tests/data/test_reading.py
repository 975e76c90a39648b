import numpy as np
import pandas as pd
import polars as pl
import pytest

import smcjax as sj
from smcjax.data.reading import read_series
from tests import cases

pytestmark = pytest.mark.quick

Y = [3, None, 0, 2]
DATES = pd.date_range("2020-01-01", periods=4)
MODEL = sj.models.PoissonAR(0.6, 0.4)

FORMS = {
    "list": Y,
    "tuple": (3, np.nan, 0, 2),
    "column": np.array(Y, dtype=float)[:, None],
    "float32": np.array(Y, dtype=np.float32),
    "masked": np.ma.masked_equal([3, -99, 0, 2], -99),
    "pandas": pd.Series(Y, index=DATES),
    "nullable": pd.Series(Y, dtype="Int64"),
    "frame": pd.DataFrame({"y": pd.array(Y, dtype="Float64")}),
    "object": pd.Series([3, pd.NA, 0, 2], dtype=object),
    "categorical": pd.Series(Y, dtype="category"),
    "polars": pl.Series(Y),
    "polars frame": pl.DataFrame({"y": Y}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_series_gives_the_same_answer(form):
    def run(y):
        return sj.log_likelihood(MODEL, y, sj.Bootstrap(8), key=cases.KEY)

    assert run(FORMS[form]) == run(np.array(Y, dtype=float))


BAD = [
    ({"y": ["1", "2", ".", "0"]}, r"text '\.' at row 2"),
    ({"y": pd.Series(["1", "null", "3"])}, "text 'null' at row 1"),
    ({"y": pl.Series(["1,23", "2"])}, "text '1,23' at row 0"),
    ({"y": [1, 2, 0, -np.inf]}, "infinite at row 3"),
    ({"y": [1, 2, -1, 0]}, "negative at row 2"),
    ({"y": [1, 2.5, 1, 0]}, "fractional count at row 1"),
    ({"y": []}, "no rows"),
    ({"y": 3}, "single number"),
    ({"y": [[1, 2], [3]]}, "changes length at row 1"),
    ({"y": np.ones((1, 4))}, "transposed"),
    ({"y": pd.Series(Y, index=DATES[::-1])}, "newest-first"),
    ({"y": pd.Series(Y, index=DATES[[0, 1, 1, 2]])}, "duplicate date at row 2"),
    ({"inputs": np.ones(3)}, "`inputs` has 3 rows"),
    ({"inputs": {"offset": [0, 0, np.nan, 0]}}, r"inputs\['offset'\]` is NaN or infinite at row 2"),
    ({"inputs": np.ones((4, 2))}, "1 `coefficients`"),
    ({"y": FORMS["pandas"], "inputs": pd.Series(1, DATES.shift(1))}, "differ in date at row 0"),
    ({"times": [0, 1, 0.5, 2]}, "decreases at row 2"),
    ({"times": [0, 1, 1, 2]}, "duplicate at row 2"),
    ({"times": [0, 1, 2]}, "`times` has 3 rows"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD)
def test_bad_data_are_named_with_their_row(arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.log_likelihood(MODEL, method=sj.Bootstrap(8), key=cases.KEY, **{"y": Y} | arguments)


def test_a_transposed_vector_series_is_named():
    with pytest.raises(ValueError, match=r"y\.T"):
        sj.log_likelihood(cases.linear(), cases.PAIRS.T)


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates,
        lambda dates: dates.to_numpy(),
        lambda dates: dates.to_period("D"),
        lambda dates: pd.Series(dates.to_period("D")),
        lambda dates: dates.tz_localize("UTC"),
        lambda dates: list(dates.date),
        lambda dates: pl.Series(list(dates.date)),
    ],
)
def test_dates_as_times_become_days(convert):
    series = read_series([1, 2, 3], None, convert(DATES[[0, 1, 3]]))
    np.testing.assert_array_equal(series.dt, [0, 1, 2])


def test_gaps_between_timestamps_survive_float32(float32):
    np.testing.assert_array_equal(read_series([1, 2], None, [1.7e9, 1.7e9 + 1]).dt, [0, 1])


@pytest.mark.shapes
def test_the_index_is_kept():
    result = sj.filter(MODEL, FORMS["pandas"], sj.Bootstrap(8), key=cases.KEY, quantiles=[0.1])
    table = result.to_pandas()
    assert table.index.equals(DATES)
    assert list(table) == ["mean", "variance", "q0.1"]
    np.testing.assert_array_equal(table["mean"], result.mean)
