"""A full disk, a kill, too little memory and jaxlib's deadlock."""

import errno
import os
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as sj
from smcjax.runtime.compile import memory
from smcjax.runtime.jaxpr.lapack_batches import with_small_batches
from smcjax.runtime.jaxpr.traces import evaluate
from smcjax.runtime.jaxpr.walk import all_programs
from smcjax.runtime.storage import container
from tests.cases import KEY
from tests.experiments.test_devices import running
from tests.trust.models import Custom

LEVEL, Y = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0), np.array([0.3, -0.1, 0.8])


def fill_disk(monkeypatch, after):
    saves, fsync = [], os.fsync

    def failing(descriptor):
        saves.append(fsync(descriptor))
        if len(saves) > after:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", failing)


def leave_draft(path):
    (draft := path.with_name(f".{path.name}.{'0a' * 16}.part")).write_bytes(b"PK")
    return draft


@pytest.mark.filterwarnings("ignore:.*(ESS|R-hat):RuntimeWarning")
def test_a_chain_survives_a_full_disk_and_clears_up_after_a_kill(tmp_path, monkeypatch):
    def chain(name):
        options = {"prior": {"state_variance": dist.LogNormal()}, "fixed": ["observation_variance"]}
        options |= {"n_warmup": 25, "n_samples": 25, "n_chains": 1, "checkpoint": tmp_path / name}
        return sj.sample_posterior(LEVEL, Y, key=KEY, **options).samples["state_variance"]

    with monkeypatch.context() as patch:
        fill_disk(patch, after=1)
        with pytest.warns(RuntimeWarning, match="could not be written .No space"):
            draws = chain("a")
        with pytest.raises(OSError, match="No space"):
            chain("b")
    draft, others = leave_draft(tmp_path / "a"), leave_draft(tmp_path / "a.b")
    assert_array_equal(chain("a"), draws)
    assert (draft.exists(), others.exists()) == (False, True)


def test_so_does_a_study(tmp_path, monkeypatch):
    draft = leave_draft(tmp_path / "study")
    fill_disk(monkeypatch, after=0)
    with pytest.warns(RuntimeWarning, match="could not be written"):
        runs = sj.replicate(LEVEL, Y, n_runs=2, checkpoint=tmp_path / "study")
    assert_allclose(runs.log_likelihood, sj.log_likelihood(LEVEL, Y))
    assert not draft.exists()


@pytest.mark.quick
def test_the_first_save_of_a_process_removes_what_a_killed_one_left(tmp_path):
    draft = leave_draft(tmp_path / "state[1]")
    container.save(tmp_path / "state[1]", "kind", {"a": np.ones(2)})
    assert not draft.exists()


class Own(sj.Bootstrap):
    pass


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_float32_study_goes_on_in_chunks_of_another_size(tmp_path, float32):
    model = sj.models.StochasticVolatility(0.95, 0.25, 0.7)
    y, call = sj.simulate(model, 2000, key=KEY).observations, {"key": KEY, "n_runs": 16}
    with sj.use_plan("accelerator"):
        first, second = (
            sj.replicate(model, y, Own(1024), checkpoint=tmp_path / "a", chunk_size=size, **call)
            for size in (16, 1)
        )
    assert_array_equal(first.log_likelihood, second.log_likelihood)


def test_a_program_beyond_the_memory_is_refused_before_it_runs(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 8 * 10**9)
    unit = np.eye(100)
    model = sj.models.LinearGaussian(unit[0], unit, unit / 2, unit, unit[:1], unit[:1, :1])
    with pytest.raises(ValueError, match=r"would take \d+\.\d GB.*has 8\.0 GB.*fewer rows"):
        sj.smooth(model, np.zeros(50_000), sj.Kalman())


@pytest.mark.quick
def test_the_memory_is_known_on_windows(monkeypatch):
    psutil = types.SimpleNamespace(virtual_memory=lambda: types.SimpleNamespace(total=4 * 10**9))
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    with pytest.raises(ValueError, match=r"has 4\.0 GB"):
        memory.check_memory(3 * 10**9, "The paths", "")


def test_no_large_batch_is_left_for_lapack():
    def factorise(matrix):
        solved = jnp.linalg.solve(matrix, matrix[0] + 1)
        return jnp.linalg.cholesky(matrix), solved, jnp.linalg.eigvalsh(matrix)

    def largest_batch(program):
        names = ("cholesky", "lu", "triangular_solve", "eigh")
        found = [own for each in all_programs(program) for own in each.eqns]
        return max(np.prod(e.invars[0].aval.shape[:-2]) for e in found if e.primitive.name in names)

    roots = np.random.default_rng(0).normal(size=(3, 70, 10, 12))
    matrices = roots @ roots.mT
    program = jax.make_jaxpr(jax.vmap(jax.vmap(factorise)))(matrices)
    safe = with_small_batches(program)
    assert (largest_batch(program), largest_batch(safe)) == (210, 100)
    solved = np.linalg.solve(matrices, matrices[..., 0, :, None] + 1)[..., 0]
    expected = np.linalg.cholesky(matrices), solved, np.linalg.eigvalsh(matrices)
    found = jax.jit(lambda given: evaluate(safe, program.consts, given))(matrices)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


def wide_study():
    model = Custom(
        start=lambda theta: dist.Normal(jnp.zeros(10), 1.0),
        move=lambda theta, x, step: dist.MultivariateNormal(x / 2, jnp.diag(1 + x**2 / 9) + 0.1),
        emit=lambda theta, x, step: dist.Normal(x.sum(), 3.0),
    )
    runs = sj.replicate(model, np.ones(200), sj.Bootstrap(1024), key=KEY, n_runs=8)
    assert np.isfinite(runs.log_likelihood).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("n_devices", [1, 2])
def test_a_covariance_that_depends_on_the_state_does_not_deadlock(n_devices):
    """In a process of its own, which can be killed."""
    code = f"import jax; jax.config.update('jax_num_cpu_devices', {n_devices})\n"
    code += "from tests.experiments.test_machine_faults import wide_study; wide_study()"
    with running(sys.executable, "-c", code) as process:
        assert process.wait(600) == 0
