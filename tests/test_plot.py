import dataclasses
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as sj
from smcjax import plot
from smcjax.core.results import RowLabels

DATES = pd.period_range("2020-01", periods=3, freq="M")
MEAN = np.array([[1.0, 10.0], [2.0, 20.0], [3.0, 30.0]])
OK = sj.Status(np.array(0), np.array(-1))
FILTERED = sj.FilterResult(np.zeros(()), OK, MEAN, np.full((3, 2), 4.0))


@pytest.fixture(autouse=True)
def _drawn_and_closed():
    plt.switch_backend("Agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def reach(band):
    heights = band.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def replicates(values):
    failed = np.where(np.isfinite(values), 0, 10)
    return sj.Replicates(np.array(values), sj.Status(failed, failed), None, ("run",))


@pytest.mark.quick
def test_bands_lie_over_the_data_and_its_dates():
    _, given = plt.subplots()
    ax = plot.bands(FILTERED, pd.DataFrame(MEAN + 1, DATES), component=1, level=0.95, ax=given)
    points, line = ax.lines
    assert ax is given
    assert_array_equal(points.get_ydata(), [11, 21, 31])
    assert_array_equal(line.get_ydata(), [10, 20, 30])
    assert_array_equal(line.get_xdata(), DATES.to_timestamp())
    assert_allclose(reach(ax.collections[0]), [10 - 2 * 1.95996, 30 + 2 * 1.95996], rtol=1e-5)


@pytest.mark.quick
def test_a_forecast_follows_the_data_with_its_quantiles():
    spread = MEAN[:, :1] + np.array([5.0, -5, 1, -1])[None]
    result = sj.Forecast(
        *(np.zeros(()), OK, MEAN, MEAN),
        levels=(0.95, 0.05, 0.75, 0.25),
        states=None,
        observations=None,
        observation_mean=MEAN[:, 0],
        observation_variance=MEAN[:, 0],
        observation_quantiles=spread,
    )
    ax = plot.bands(result, [0.0, 1.0])
    assert_array_equal(ax.lines[1].get_xdata(), [2, 3, 4])
    assert [reach(band) for band in ax.collections] == [(-4, 8), (0, 4)]
    assert ax.collections[0].get_label() == "5–95%"


@pytest.mark.quick
def test_ess_marks_the_steps_that_resampled():
    sizes, resampled = np.array([9.0, 2, 7]), np.array([False, False, True])
    result = dataclasses.replace(FILTERED, ess=sizes, resampled=resampled, labels=RowLabels(DATES))
    line, marks = plot.ess(result).lines
    assert_array_equal(line.get_ydata(), sizes)
    assert_array_equal(marks.get_xdata(), DATES[2:].to_timestamp())


@pytest.mark.quick
def test_a_comparison_counts_the_runs_that_it_cannot_draw():
    runs = {"a": replicates([1.0, 2, 6]), "b": replicates([3.0, -np.inf, 5])}
    ax = plot.comparison(sj.Comparison(runs, np.array([0.002, 0.01])), exact=2.5)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a\n2 ms", "b\n10 ms, 1 failed"]
    assert {(2, 2), (4, 4), (2.5, 2.5)} <= {tuple(line.get_xdata()) for line in ax.lines}


@pytest.mark.quick
def test_only_a_maximised_profile_has_a_cut_off():
    grid, runs = np.array([0.3, 0.1, 0.2]), replicates([[-5.0], [-7.0], [-4.0]])
    (curve,) = plot.profile(sj.Profile(("phi",), (grid,), runs, None, None)).lines
    assert_array_equal(curve.get_ydata(), [-7, -4, -5])
    _, cut = plot.profile(sj.Profile(("phi",), (grid,), runs, None, np.ones(3, bool))).lines
    assert_allclose(cut.get_ydata(), -4 - 3.8415 / 2, rtol=1e-4)
    surface = sj.Profile(("a", "b"), (grid, grid[:2]), replicates(MEAN[..., None]), None, None)
    assert_allclose(plot.profile(surface).lines[0].get_xydata(), [[0.2, 0.1]])


@pytest.mark.quick
def test_chains_have_a_row_for_each_entry():
    draws = np.arange(24.0).reshape(2, 6, 2)
    axes = plot.chains({"b": draws, "a": draws[..., 0]})
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["a", "b[0]", "b[1]"]
    assert_array_equal(axes[2, 0].lines[1].get_ydata(), draws[1, :, 1])
    assert plot.chains({"b": draws}, names=["b[1]"]).shape == (1, 2)


@pytest.mark.quick
def test_pit_bars_are_a_density_without_the_missing_rows():
    bars = plot.pit([0.1, 0.2, np.nan, 0.3, 0.9], bins=2).containers[0]
    assert [bar.get_height() for bar in bars] == [1.5, 0.5]


@pytest.mark.quick
def test_what_cannot_be_drawn_says_why(monkeypatch):
    with pytest.raises(ValueError, match="`component`"):
        plot.bands(FILTERED)
    with pytest.raises(ValueError, match="2 rows"):
        plot.bands(FILTERED, [1, 2], component=0)
    with pytest.raises(ValueError, match="particle method"):
        plot.ess(FILTERED)
    with pytest.raises(TypeError, match="result of compare"):
        plot.comparison(FILTERED)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.pit([0.5])


def test_importing_does_not_load_matplotlib():
    code = "import sys, smcjax.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.quick
def test_simulations_are_drawn_over_the_data():
    paths = np.arange(12.0).reshape(4, 3)
    ax = sj.plot.simulations(sj.Simulation(paths, paths), [1.0, 5.0, 2.0], times=[2, 4, 8])
    np.testing.assert_array_equal(ax.lines[4].get_ydata(), np.median(paths, axis=0))
    np.testing.assert_array_equal(ax.lines[5].get_xydata(), [[2, 1], [4, 5], [8, 2]])


@pytest.mark.quick
def test_probabilities_are_stacked_and_tabulated_under_the_states_values():
    chances = np.array([[0.2, 0.8], [0.5, 0.5], [0.3, 0.7]])
    found = {"probabilities": chances, "details": {"states": np.array([1, 4])}}
    result = dataclasses.replace(FILTERED, **found)
    ax = plot.probabilities(result)
    assert_allclose([reach(area) for area in ax.collections], [(0, 0.5), (0.2, 1)])
    assert [area.get_label() for area in ax.collections] == ["state 1", "state 4"]
    assert_array_equal(result.to_pandas()[["probability[1]", "probability[4]"]], chances)
    with pytest.raises(ValueError, match="FiniteState"):
        plot.probabilities(FILTERED)
