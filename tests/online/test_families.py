"""Methods whose state between pieces is more than a population."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.cases import COUNTS, KEY, Counts


@pytest.mark.parametrize(
    ("model", "y", "method"),
    [
        (Counts(), COUNTS, sj.BatchTwisted(16, batch_size=3, fit=sj.Twisted(refine=False))),
        (sj.models.SineDiffusion(), COUNTS / 3, sj.RandomWeight(16)),
    ],
    ids=["BatchTwisted", "RandomWeight"],
)
def test_pieces_match_the_whole_across_a_file(model, y, method, tmp_path):
    state, first = sj.update(sj.start(model, method, key=KEY), y[:4])
    sj.save_state(tmp_path / "state", state)
    state, second = sj.update(sj.load_state(tmp_path / "state", model), y[4:])
    assert_allclose(state.log_likelihood, sj.log_likelihood(model, y, method, key=KEY), rtol=1e-7)
    assert np.isfinite([first.mean, second.mean]).all()
