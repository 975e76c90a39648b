import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from smcjax.runtime.compile import devices
from smcjax.runtime.storage import container
from tests.experiments import job

JOB = [sys.executable, "-m", "tests.experiments.job"]
PATIENCE = 600

# A network namespace with nothing but loopback, so that no traffic can leave whatever is bound.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "sh", "-ec"]
SET_UP = "ip link set lo up; hostname localhost"
TWO_HOSTS = f'{SET_UP}; "$@" 0 & first=$!; "$@" 1; wait $first'


@contextlib.contextmanager
def running(*command):
    # gRPC would send even loopback traffic to a proxy.
    unwanted = [name for name in os.environ if "proxy" in name.lower()]
    environment = {name: value for name, value in os.environ.items() if name not in unwanted}
    # Results agree to rounding only between programs that are compiled alike.
    unoptimised = jax.config.read("jax_disable_most_optimizations")
    process = subprocess.Popen(
        command,
        cwd=Path(__file__).parents[2],
        env=environment
        | {"JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": str(unoptimised)},
        start_new_session=True,
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def assert_as_here(path, n_devices):
    with np.load(path) as result:
        assert result["n_devices"] == n_devices
        assert_allclose(result["values"], job.study(), rtol=1e-12)


@pytest.mark.optimised
def test_a_study_killed_on_four_devices_goes_on_with_the_same_results(tmp_path):
    deadline = time.monotonic() + PATIENCE
    with running(*JOB, tmp_path, "4") as process:
        while not (tmp_path / "study").exists():
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.005)
    assert process.returncode == -signal.SIGKILL
    assert 0 < container.load(tmp_path / "study", "study", version=2).metadata["done"] < job.N_RUNS
    with running(*JOB, tmp_path, "4") as process:
        assert process.wait(PATIENCE) == 0
    assert_as_here(tmp_path / "result0.npz", 4)


@pytest.mark.optimised
def test_two_hosts_get_the_same_results_and_must_make_the_same_call(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, SET_UP]).returncode:
        pytest.skip("keeping the hosts' traffic on loopback needs unshare, ip and user namespaces")
    with running(*ISOLATED, TWO_HOSTS, "sh", *JOB, tmp_path, "2") as process:
        assert process.wait(PATIENCE) == 0
    for host in (0, 1):
        assert_as_here(tmp_path / f"result{host}.npz", 4)
    assert container.load(tmp_path / "study", "study", version=2).metadata["done"] == job.N_RUNS


def test_a_long_filter_can_be_sharded():
    # Its loop is checkpointed, which traces in another way.
    model, y = sj.models.PoissonAR(0.7, 0.5), np.ones(200)
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("runs",))

    def run(key, shared):
        return sj.log_likelihood(model, y, sj.Bootstrap(1024), key=key)

    keys = jax.random.split(jax.random.key(0), 2)
    assert eqx.filter_eval_shape(devices._sharded, run, keys, None, None, mesh).shape == (2,)
