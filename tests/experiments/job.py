"""A study in a process of its own, for the tests that need other devices, hosts or a kill.

Usage: python -m tests.experiments.job FOLDER DEVICES [HOST]
"""

import socket
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.runtime.compile.devices import map_runs

N_RUNS = 1003


def study(**options):
    model, y, key = sj.models.PoissonAR(0.7, 0.5), [1, 0, 4, np.nan, 6], jax.random.key(0)
    runs = sj.replicate(model, y, sj.Bootstrap(64), key=key, n_runs=N_RUNS, **options)
    return runs.log_likelihood


def assert_hosts_must_agree(host):
    model, key = sj.models.LocalLevel(1.0, 1.0), jax.random.key
    prior = dict.fromkeys(["state_variance", "observation_variance"], dist.HalfNormal())
    with pytest.raises(ValueError, match="different `data`"):
        sj.replicate(model, [1.0, host], n_runs=4)
    with pytest.raises(ValueError, match="different `key`"):
        sj.replicate(model, [1.0, 2.0], sj.Bootstrap(8), key=key(host), n_runs=4)
    with pytest.raises(ValueError, match="different `key`"):
        sj.sample_posterior(model, [1.0, 2.0], key=key(host), prior=prior)


def assert_hosts_must_share_a_chain_file(host, folder):
    model, prior = sj.models.LocalLevel(1.0, 1.0), {"state_variance": dist.LogNormal()}
    call = {"key": jax.random.key(0), "prior": prior, "fixed": ["observation_variance"]}
    call |= {"n_warmup": 25, "n_samples": 25, "checkpoint": folder / f"chain{host}"}
    # Only host 0 writes, so at the second call host 1 finds nothing.
    with warnings.catch_warnings(action="ignore"):
        sj.sample_posterior(model, [1.0, 2.0], **call)
    with pytest.raises(ValueError, match="hosts see different files"):
        sj.sample_posterior(model, [1.0, 2.0], **call)


def _echo(key, shared):
    return key


def main(folder, n_devices, host=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(n_devices))
    if host is not None:
        # The collectives listen on the address of the host's name, which JAX cannot be told.
        if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
            sys.exit("The host's name must resolve to loopback.")
        address = "127.0.0.1:7311"
        jax.distributed.initialize(
            address, 2, int(host), coordinator_bind_address=address, initialization_timeout=300
        )
    values = study(checkpoint=Path(folder) / "study", chunk_size=None if host else 5)
    if host is not None:
        assert_hosts_must_agree(int(host))
        assert_hosts_must_share_a_chain_file(int(host), Path(folder))
    keys = jax.random.split(jax.random.key(1), 5)
    assert (map_runs(_echo, keys) == keys).all()
    np.savez(Path(folder) / f"result{host or 0}", values=values, n_devices=jax.device_count())


if __name__ == "__main__":
    main(*sys.argv[1:])
