from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as sj
from smcjax.experiments import runner
from smcjax.experiments.study import read_study
from smcjax.runtime.storage import container
from tests import exact
from tests.cases import COUNTS, KEY, Counts, exact_counts

METHOD = sj.Bootstrap(64)
SAMPLE = Path(__file__).parent / "samples" / "study-1.npz"


def study(model=None, **options):
    return sj.replicate(model or Counts(), COUNTS, METHOD, **({"key": KEY, "n_runs": 7} | options))


def single(model, y, *folds):
    key = KEY
    for number in folds:
        key = jax.random.fold_in(key, number)
    return sj.log_likelihood(model, y, METHOD, key=key)


@pytest.mark.optimised
def test_run_i_has_its_own_key_however_the_work_is_cut():
    expected = [single(Counts(), COUNTS, run) for run in range(7)]
    assert_allclose(study().log_likelihood, expected, rtol=1e-12)
    assert_array_equal(study(chunk_size=3).log_likelihood, study().log_likelihood)
    assert_array_equal(study(n_runs=2).log_likelihood, study().log_likelihood[:2])


@pytest.mark.quick
def test_summaries_are_of_the_runs(capsys):
    runs, truth = study(n_runs=5000, progress=True), exact_counts().log_likelihood
    values = np.asarray(runs.log_likelihood)
    exact.assert_unbiased(values, truth)
    assert_allclose(runs.log_mean_likelihood, np.log(np.exp(values).mean()))
    assert_allclose([runs.mean, runs.variance], [values.mean(), values.var(ddof=1)])
    assert "5000/5000" in capsys.readouterr().err


@pytest.mark.quick
def test_stacks_give_every_pair_and_a_failed_run_spoils_no_other():
    models, other = [Counts(), Counts(phi=1.5), Counts(phi=0.2)], COUNTS[::-1]
    with pytest.warns(sj.StatusWarning, match="10 of 18 runs"):
        runs = sj.replicate(models, sj.Stack([COUNTS, -COUNTS, other]), METHOD, key=KEY, n_runs=2)
    assert runs.axes == ("model", "data", "run")
    assert_allclose(runs.log_likelihood[2, 0, 1], single(models[2], COUNTS, 1, 0))
    assert_allclose(runs.log_likelihood[0, 2, 1], single(models[0], other, 1, 2))
    assert_array_equal(np.isfinite(runs.log_likelihood), runs.status.ok)
    assert runs.to_pandas().status[1, 0, 1] == "INVALID_PARAMETER"
    assert runs.to_pandas().status[0, 1, 0] == "INVALID_DATA"


def test_paired_stacks_can_keep_their_filtered_moments():
    models = [sj.models.LocalLevel(variance, 1.0, initial_variance=2.0) for variance in (0.5, 3.0)]
    ys = np.array([[0.3, 1.0, np.nan], [-1.0, 2.0, 0.5]])
    runs = sj.replicate(models, sj.Stack(ys), paired=True, verb="filter")
    expected = sj.filter(models[1], ys[1])
    assert runs.log_likelihood.shape == (2, 1)
    assert_allclose(runs.log_likelihood[1, 0], expected.log_likelihood)
    assert_allclose(runs.filtered.mean[1, 0], expected.mean)


def test_a_panel_is_one_data_set():
    model = sj.models.LocalLevel(0.5, 1.0, initial_variance=2.0)
    panel = sj.Panel([0.3, 1.0, -1.0, 2.0, 0.5], list("aabbb"))
    assert_allclose(sj.replicate(model, panel).log_likelihood, sj.log_likelihood(model, panel))


def test_a_study_can_be_traced(float32):
    def mean(phi):
        return study(Counts(phi=phi), n_runs=2000).log_mean_likelihood

    value, slope = jax.jit(jax.value_and_grad(mean))(0.7)
    above, below = (exact_counts(phi).log_likelihood for phi in (0.701, 0.699))
    assert value.dtype == np.float32
    assert_allclose(value, exact_counts().log_likelihood, atol=0.05)
    assert_allclose(slope, (above - below) / 0.002, atol=0.3)


def test_vectorised_chunks_keep_to_the_memory_budget():
    expected = study().log_likelihood
    large = read_study(Counts(), (COUNTS, None, None), METHOD, KEY, 10**6)
    with sj.use_plan("accelerator"):
        few, many = (runner.Runner(large, memory=memory).capacity for memory in (1e5, 1e8))
        assert_allclose(study(memory=1e5).log_likelihood, expected, rtol=1e-10)
    # A run holds at least its particles and their weights.
    assert 1 <= few <= 1e5 / (64 * 16)
    assert 900 * few < many <= 1e8 / (64 * 16)


@pytest.mark.quick
def test_an_interrupted_study_does_only_what_is_left(tmp_path, monkeypatch):
    chunk, asked, expected = runner.Runner.chunk, [], study()

    def interrupted(self, runs):
        asked.append(runs.tolist())
        if len(asked) == 2:
            raise KeyboardInterrupt
        return chunk(self, runs)

    monkeypatch.setattr(runner.Runner, "chunk", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study(checkpoint=tmp_path / "study", chunk_size=2)
    for _ in range(2):
        assert eqx.tree_equal(study(checkpoint=tmp_path / "study", chunk_size=5), expected)
    assert asked == [[0, 1], [2, 3], [2, 3, 4, 5, 6]]


@pytest.mark.quick
@pytest.mark.parametrize("version", [1, 2])
def test_a_released_checkpoint_opens_for_its_own_study_only(tmp_path, version):
    path = tmp_path / "study"
    path.write_bytes(SAMPLE.with_name(f"study-{version}.npz").read_bytes())
    stored = container.load(path, "study", version=2).arrays["log_likelihood"]
    assert_array_equal(study(checkpoint=path).log_likelihood, stored)
    for name, other in {"key": jax.random.key(1), "n_runs": 8, "model": Counts(0.1)}.items():
        with pytest.raises(ValueError, match=f"another {name}"):
            study(checkpoint=path, **{name: other})
    with pytest.raises(ValueError, match="another data"):
        sj.replicate(Counts(), COUNTS + 1, METHOD, key=KEY, n_runs=7, checkpoint=path)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": Counts(phi=1.5)}, "Parameter `phi`"),
        ({"model": [Counts(), sj.models.Growth()]}, "Model 1 differs"),
        ({"model": sj.Stack(Counts())}, "same leading axis"),
        ({"times": sj.Stack([np.arange(8), np.zeros(8)])}, "Data set 1: `times`"),
        ({"paired": True}, "`paired` needs"),
        ({"key": None}, "needs a key"),
        ({"n_runs": 0}, "at least 1"),
        ({"memory": "2GB"}, "number of bytes"),
        ({"devices": 2}, "must be a list"),
        ({"checkpoint": "no/such/folder"}, "does not exist"),
    ],
)
def test_bad_calls_say_what_is_wrong(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(**options)


@pytest.mark.quick
def test_a_full_chunk_fills_every_worker(monkeypatch):
    monkeypatch.setattr(runner, "count_workers", lambda devices: 3)
    own = runner.Runner(
        read_study(Counts(), (COUNTS, None, None), METHOD, KEY, 9), chunk_size=10**9
    )
    assert own._next_size() == 3 * own.capacity
