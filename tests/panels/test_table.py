import numpy as np
import pandas as pd
import polars as pl
import pytest

import smcjax as sj
from tests import cases

pytestmark = pytest.mark.quick


def test_rows_are_grouped_and_sorted_by_date():
    dates = pd.to_datetime(["2020-01-05", "2020-01-02", "2020-01-01", "2020-01-02"])
    table = pd.DataFrame({"y": [1, 2, 3, 4], "firm": list("baba")}, index=dates)
    table.iloc[3, 1] = "c"
    panel = sj.Panel(table.y, table.firm, times=table.index)
    assert panel.labels == ("a", "b", "c")
    (block,) = panel.series.layout.blocks
    np.testing.assert_array_equal(block.rows, [[1, 1], [2, 0], [3, 3]])
    np.testing.assert_array_equal(panel.series.times, [4, 1, 0, 1])
    np.testing.assert_array_equal(panel.series.dt, [4, 0, 0, 0])


@pytest.mark.parametrize("column", [list, np.array, pd.Series, pl.Series])
def test_columns_of_any_kind(column):
    panel = sj.Panel(column([1.0, None, 3.0]), column(["x", "w", "x"]), inputs=column([4, 5, 6]))
    assert panel.labels == ("w", "x")
    np.testing.assert_array_equal(panel.series.y, [1, np.nan, 3])
    np.testing.assert_array_equal(panel.series.inputs, [4, 5, 6])


def test_one_long_group_does_not_pad_the_rest():
    lengths = np.r_[5000, np.random.default_rng(0).integers(2, 6, 1000)]
    groups = np.repeat(np.arange(1001), lengths)
    blocks = sj.Panel(np.zeros(len(groups)), groups).series.layout.blocks
    assert [block.rows.shape for block in blocks] == [(1000, 5), (1, 5000)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": [1, 2]}, "one label a row"),
        ({"groups": [1, np.nan, 2]}, "no label at row 1"),
        ({"groups": ["a", "b", np.nan]}, "no label at row 2"),
        ({"groups": pd.Series(["a", None, "b"])}, "no label at row 1"),
        ({"groups": pd.Series([1, 1, 2], index=[2, 1, 0])}, "differ in index"),
        ({"times": [0, 1]}, "one time a row"),
        ({"times": [0, np.nan, 1]}, "row 1"),
        ({"inputs": [0.0, 1.0, np.inf]}, "row 2"),
    ],
)
def test_bad_columns(arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.Panel(pd.Series([1, 2, 3]), **{"groups": [1, 1, 2]} | arguments)


def test_verbs_refuse_what_they_would_misread():
    panel = sj.Panel([1, 2, 3], [1, 1, 2])
    with pytest.raises(TypeError, match="its own covariates"):
        sj.log_likelihood(cases.Counts(), panel, times=[0, 1, 2])
    with pytest.raises(TypeError, match="one series"):
        sj.fit_twist(cases.Counts(), panel)
