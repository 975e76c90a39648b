import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.cases import COUNTS, KEY, Counts, exact_counts

pytestmark = pytest.mark.quick


def test_a_comparison_tabulates_the_replicates():
    methods = [sj.Bootstrap(64), sj.Grid(64, bounds=(-5, 6))]
    table = sj.compare(Counts(), COUNTS, methods, key=KEY, n_runs=21)
    runs = sj.replicate(Counts(), COUNTS, methods[0], key=KEY, n_runs=21).log_likelihood
    frame = table.to_pandas()
    assert list(frame.index) == ["Bootstrap(64)", "Grid(64, bounds=(-5.0, 6.0))"]
    assert_allclose(frame["mean"], [np.mean(runs), exact_counts().log_likelihood], atol=1e-5)
    assert_allclose(frame.variance, [np.var(runs, ddof=1), 0])
    assert_allclose(frame.variance_time, frame.variance * frame.time)
    assert (frame.time > 0).all()
    header, first, _ = str(table).splitlines()
    assert "variance × time" in header
    assert first.split()[:2] == ["Bootstrap(64)", f"{np.mean(runs):.4f}"]


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(ValueError, match="Kalman cannot serve"):
        sj.compare(Counts(), COUNTS, {"exact": sj.Kalman()})
    with pytest.raises(TypeError, match="one model"):
        sj.compare([Counts()], COUNTS, key=KEY)
    with pytest.raises(TypeError, match="list or dict"):
        sj.compare(Counts(), COUNTS, [], key=KEY)
