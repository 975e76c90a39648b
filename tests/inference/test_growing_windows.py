"""Chains and iterated filtering on series of nearby lengths share their programs."""

import jax
import numpy as np
import pytest

import smcjax as sj
from smcjax.verbs import padding
from tests.cases import KEY
from tests.inference.problems import LONG, PRIOR, Noisy
from tests.tiers import quick

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
N, PADDED = 41, 48


def chain(n=N, method=None, **options):
    sizes = {"n_samples": 25, "n_warmup": 200, "n_chains": 2, "sampler": "random_walk"}
    return sj.sample_posterior(Noisy(), LONG[:n], method, key=KEY, prior=PRIOR, **sizes | options)


@pytest.fixture
def pad_to(monkeypatch):
    """Set the padded length of any call, and get the list of lengths that were padded to."""
    pad, lengths = padding.padded, []
    monkeypatch.setattr(padding, "padded", lambda series, n: lengths.append(n) or pad(series, n))

    def set_length(length):
        monkeypatch.setattr(padding, "_capacity", lambda *_: length)
        monkeypatch.setattr(padding, "_served", lambda *_: {})
        return lengths

    return set_length


CALLS = {
    "exact": lambda: chain(n_paths=2),
    "correlated particles": lambda: chain(method=sj.Bootstrap(32), correlation=0.9, n_paths=2),
    "iterated filtering": lambda: sj.iterated_filter(
        Noisy(), LONG[:N], sj.Bootstrap(32), key=KEY, prior=PRIOR, n_starts=1, n_iterations=4
    ),
}


@pytest.mark.parametrize("name", [quick("exact"), "correlated particles", "iterated filtering"])
def test_padding_changes_no_draw(pad_to, name):
    pad_to(0)
    own = CALLS[name]()
    lengths = pad_to(PADDED)
    padded = CALLS[name]()
    assert lengths == [PADDED]
    assert name == "iterated filtering" or own.accepted.any(axis=1).all()
    for a, b in zip(*map(jax.tree.leaves, (own, padded)), strict=True):
        np.testing.assert_allclose(b, a, rtol=1e-8, atol=1e-8, strict=True)


def test_a_longer_window_compiles_nothing(pad_to):
    compiled = []

    def count(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details["fun_name"])

    pad_to(PADDED)
    chain(n_paths=2)
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        longer = chain(N + 3, n_paths=2)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert longer.paths.shape == (2, 2, N + 3) and not compiled


def test_a_checkpoint_does_not_depend_on_earlier_calls(pad_to, tmp_path):
    pad_to(0)
    first = chain(n_paths=2, checkpoint=tmp_path / "chain")
    lengths = pad_to(PADDED)
    resumed = chain(n_paths=2, checkpoint=tmp_path / "chain", n_samples=50)
    assert not lengths
    np.testing.assert_array_equal(resumed.samples["sd"][:, :25], first.samples["sd"])


def test_a_surrogate_that_takes_no_padding_gets_none(pad_to):
    class Own(sj.Kalman):
        pass

    lengths = pad_to(PADDED)
    chain(n_paths=2, surrogate=Own())
    assert not lengths
