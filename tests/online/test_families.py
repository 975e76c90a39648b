"""Methods whose state between pieces is more than a population."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.cases import COUNTS, KEY, Counts
from tests.tiers import exhaustive, tiered

SAMPLES = Path(__file__).parent / "samples"
SHIP = sj.models.BearingsOnly(0.1, 0.01, start_mean=(1, 1, 0, 0), start_scale=(0.1,) * 4)
BATCHES = sj.BatchTwisted(64, batch_size=3, fit=sj.Twisted(refine=False))
FAMILIES = {
    "batch-twisted": (Counts, COUNTS, BATCHES),
    "random-weight": (sj.models.SineDiffusion, COUNTS / 3, sj.RandomWeight(64)),
    "eis": (Counts, COUNTS, sj.EIS(64)),
    "importance-filter": (Counts, COUNTS, sj.ImportanceFilter(32)),
    "polar-eis": (lambda: SHIP, 0.8 + COUNTS / 100, sj.PolarEIS(64, n_predictive=16)),
}


def halfway(name):
    make, y, method = FAMILIES[name]
    return sj.update(sj.start(make(), method, key=KEY), y[:4])[0]


@pytest.mark.parametrize("name", [exhaustive("batch-twisted"), "random-weight"])
def test_pieces_match_the_whole_across_a_file(name, tmp_path):
    make, y, method = FAMILIES[name]
    sj.save_state(tmp_path / "state", halfway(name))
    state, result = sj.update(sj.load_state(tmp_path / "state", make()), y[4:])
    assert_allclose(state.log_likelihood, sj.log_likelihood(make(), y, method, key=KEY), rtol=1e-7)
    assert np.isfinite(result.mean).all()


@pytest.mark.filterwarnings("ignore:NOT_CONVERGED:smcjax.StatusWarning")
@pytest.mark.parametrize("name", tiered(FAMILIES, quick=["batch-twisted", "eis"]))
def test_a_released_state_goes_on(name):
    make, y, method = FAMILIES[name]
    state = sj.load_state(SAMPLES / f"{name}-1.npz", make())
    assert state.method == method and state.n_steps == 4
    state, result = sj.update(state, y[4:])
    rival = sj.RandomWeight(2048) if name == "random-weight" else sj.Bootstrap(20_000)
    expected = sj.filter(make(), y, rival, key=jax.random.key(1))
    # A lost or misread state is off by several times as much.
    assert_allclose(state.log_likelihood, expected.log_likelihood, atol=0.5)
    assert np.all(np.abs(result.mean - expected.mean[4:]) < 0.6 * np.sqrt(expected.variance[4:]))


@pytest.mark.filterwarnings("ignore:NOT_CONVERGED:smcjax.StatusWarning")
@pytest.mark.parametrize("name", ["eis", "polar-eis"])
def test_version_4_holds_what_version_1_becomes(name):
    make, y, _ = FAMILIES[name]
    old, new = (sj.load_state(SAMPLES / f"{name}-{version}.npz", make()) for version in (1, 4))
    assert jax.tree.map(np.shape, old.carry) == jax.tree.map(np.shape, new.carry)
    means = [sj.update(state, y[4:])[1].mean for state in (old, new)]
    assert_allclose(*means, atol=0.1)
