"""The verbs under `jax.disable_jit` and `jax.set_mesh`, and a first import while JAX is tracing."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from threadpoolctl import ThreadpoolController

import smcjax as sj
from smcjax.runtime.compile import blas
from smcjax.structural import Gaussian, Level, Structural
from tests.cases import KEY
from tests.trust.models import Custom

Y = np.array([0.3, -0.5, 1.4])
# Each is a standard random walk from N(0, 1), seen through standard noise.
WALKS = {
    "catalogue": sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0),
    "structural": Structural(level=Level(1.0), family=Gaussian(1.0), initial_sd=1.0),
    "own": Custom(move=lambda theta, x, step: dist.Normal(x, step.dt**0.5)),
}
STATES = 1.0 + np.minimum.outer(np.arange(3), np.arange(3))
EXACT = stats.multivariate_normal(cov=STATES + np.eye(3)).logpdf(Y)


@pytest.fixture
def _without_jit():
    with jax.disable_jit():
        yield
        assert jax.config.jax_disable_jit


@pytest.mark.usefixtures("_without_jit")
class TestWithoutJit:
    @pytest.mark.parametrize("name", WALKS)
    def test_the_likelihood(self, name):
        assert sj.log_likelihood(WALKS[name], Y) == pytest.approx(EXACT)

    def test_one_row_whose_scan_has_no_steps(self):
        exact = stats.norm(scale=2**0.5).logpdf(Y[0])
        assert sj.log_likelihood(WALKS["own"], Y[:1]) == pytest.approx(exact)

    def test_a_twisted_smoother(self):
        found = sj.smooth(WALKS["own"], Y, sj.Twisted(16), key=KEY)
        assert found.log_likelihood == pytest.approx(EXACT)

    def test_a_chain_of_particle_filters_with_a_checkpoint(self, tmp_path):
        call = {"key": KEY, "prior": {"theta": dist.Normal()}, "n_warmup": 25, "n_samples": 25}

        def draws(**options):
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                found = sj.sample_posterior(WALKS["own"], Y, sj.Bootstrap(16), **call, **options)
            return found.samples["theta"]

        own = draws(checkpoint=tmp_path / "chain.npz")
        with jax.disable_jit(False):
            np.testing.assert_array_equal(own, draws())

    def test_a_fit(self):
        model = Custom(start=lambda theta: dist.Normal(theta), move=WALKS["own"].move)
        weights = np.linalg.solve(STATES + np.eye(3), np.ones(3))
        assert sj.fit(model, Y).model.theta == pytest.approx(weights @ Y / weights.sum(), abs=1e-3)


def test_a_first_import_while_tracing_makes_no_array_and_keeps_no_trace():
    program = """
import jax

def importing(x):
    import smcjax.extend
    return x

with jax.checking_leaks():
    assert not jax.make_jaxpr(importing)(1.0).eqns
assert not jax.live_arrays()

from smcjax.runtime.compile.programs import is_staged
assert not is_staged()
jax.make_jaxpr(lambda: None if is_staged() else 1 / 0)()
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(sj.__file__).parents[1])


UNDER_A_MESH = """
import warnings, jax, numpy as np, numpyro.distributions as dist, smcjax as sj
from jax.sharding import AxisType
warnings.simplefilter("ignore")

def results():
    model, key = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0), jax.random.key(0)
    y, prior = [0.3, 2.1, -1.5, 0.4], {"state_variance": dist.LogNormal()}
    call = {"key": key, "fixed": ["observation_variance"], "prior": prior}
    runs = [
        sj.replicate(model, y, sj.Bootstrap(16), key=key, n_runs=3, devices=devices).log_likelihood
        for devices in (None, jax.devices()[:1])
    ]
    chains = sj.sample_posterior(model, y, n_chains=2, n_warmup=25, n_samples=25, **call)
    fitted = sj.fit(model, y, **call)
    return *runs, chains.samples["state_variance"], fitted.model.state_variance

expected = results()
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((2,), ("mine",), axis_types=(kind,))):
        for found, own in zip(results(), expected, strict=True):
            np.testing.assert_allclose(found, own, rtol=1e-6)
"""


def test_verbs_that_use_the_devices_work_under_a_callers_mesh():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    quickly = {"JAX_ENABLE_X64": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "XLA_FLAGS": flags}
    command = [sys.executable, "-c", UNDER_A_MESH]
    subprocess.run(command, env=os.environ | quickly, cwd=Path(__file__).parents[2], check=True)


def test_blas_has_one_thread_until_the_last_of_two_overlapping_calls_ends(monkeypatch):
    libraries = ThreadpoolController().select(user_api="blas")
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)

    def counts():
        return {library["num_threads"] for library in libraries.info()}

    with libraries.limit(limits=2):
        before, first, second = counts(), blas.one_blas_thread(), blas.one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before
