from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.cases import KEY
from tests.data.test_labels import RIGHT, TABLE, Sales
from tests.online.cases import THIRDS, Bounded, Reader, Y, feed, rows
from tests.tiers import tiered

SAMPLES = Path(__file__).parent / "samples"
METHODS = {"kalman": sj.Kalman(), "bootstrap": sj.Bootstrap(64), "grid": sj.Grid(256)}


def after_first_third(method):
    return feed(sj.start(Reader(), method, key=KEY), THIRDS[:1])[0]


@pytest.mark.parametrize("name", tiered(METHODS, quick=["kalman", "bootstrap"]))
def test_a_loaded_state_goes_on_as_if_never_stopped(name, tmp_path):
    state = after_first_third(METHODS[name])
    sj.save_state(tmp_path / "state", state)
    loaded = sj.load_state(tmp_path / "state", Reader())
    assert eqx.tree_equal(feed(loaded, THIRDS[1:])[1], feed(state, THIRDS[1:])[1])
    assert loaded.log_likelihood == state.log_likelihood

    released = sj.load_state(SAMPLES / f"{name}-1.npz", Reader())
    truth = sj.log_likelihood(Reader(), Y, sj.Kalman(), **rows(slice(None)))
    tolerance = 1.5 if released.method.random else 1e-7
    assert_allclose(feed(released, THIRDS[1:])[0].log_likelihood, truth, atol=tolerance)


@pytest.mark.quick
def test_a_version_2_file_holds_what_version_1_did():
    old, new = (sj.load_state(SAMPLES / f"bootstrap-{version}.npz", Reader()) for version in (1, 2))
    assert jax.tree.structure(old) == jax.tree.structure(new)
    assert_allclose(new.log_likelihood, old.log_likelihood, atol=1.5)


@pytest.mark.quick
def test_a_fresh_state_and_a_raw_key_can_be_stored(tmp_path):
    state = sj.start(Reader(), key=jax.random.PRNGKey(4))
    sj.save_state(tmp_path / "state", state)
    loaded = sj.load_state(tmp_path / "state", Reader())
    assert (loaded.method, loaded.carry, loaded.n_steps) == (None, None, 0)
    assert np.array_equal(loaded.key, state.key)


@pytest.mark.quick
def test_the_wrong_file_model_or_method_is_refused(tmp_path):
    sample = SAMPLES / "bootstrap-1.npz"
    with pytest.raises(ValueError, match=r"another model.*Reader in the file and Bounded here"):
        sj.load_state(sample, Bounded())
    with pytest.raises(ValueError, match=r"model\.sigma"):
        sj.load_state(sample, Reader(0.6))
    with pytest.raises(ValueError, match="n_particles"):
        sj.load_state(sample, Reader(), sj.Bootstrap(8))
    (tmp_path / "short").write_bytes(sample.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut short"):
        sj.load_state(tmp_path / "short", Reader())


@pytest.mark.quick
def test_a_method_that_holds_code_must_be_passed(tmp_path):
    method = sj.Guided(8, lambda model, x, y, step: model.transition(x, step))
    sj.save_state(tmp_path / "state", sj.start(Reader(), method, key=KEY))
    with pytest.raises(ValueError, match="Pass the same `method`"):
        sj.load_state(tmp_path / "state", Reader())
    assert sj.load_state(tmp_path / "state", Reader(), method).method is method


def test_a_method_that_holds_code_passes_through_jit():
    methods = [sj.Guided(8, print, initial_proposal=print), sj.Auxiliary(8, first_stage=print)]
    methods += [sj.RandomWeight(8, proposal=print), sj.ImportanceFilter(8, importance=print)]
    assert len(jax.tree.leaves(jax.eval_shape(lambda same: same, methods))) == 1


def test_a_version_3_file_keeps_its_names_and_dates():
    state = sj.load_state(SAMPLES / "labelled-3.npz", Sales())
    future = TABLE[["promo", "price"]][3:]
    assert sj.forecast(state, horizon=3, key=KEY, future_inputs=future.to_numpy()).index.equals(
        future.index
    )
    assert sj.update(state, TABLE.sales[3:], inputs=future)[0].log_likelihood == RIGHT


def test_stored_lagged_and_diffuse_streams_go_on():
    y = [0.3, 1.1, 0.4, 0.9]
    for name, diffuse in (("lagged", False), ("diffuse", True)):
        model = sj.models.LocalLevel(0.5, 1.0, initial_variance=4.0, diffuse=diffuse)
        state, result = sj.update(sj.load_state(SAMPLES / f"{name}-3.npz", model), y[2:])
        assert_allclose(
            state.log_likelihood, sj.log_likelihood(model, y), atol=1e-9 if diffuse else 0.5
        )
        assert diffuse or np.isfinite(result.lagged.mean).all()
