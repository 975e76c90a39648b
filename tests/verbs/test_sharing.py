"""Calls that share a program, or a stored file, still get their own results."""

import collections
import shutil
import types
from pathlib import Path

import numpy as np
import pytest

import smcjax as sj
from smcjax.runtime.storage import container
from smcjax.verbs import padding
from tests.cases import KEY

MODEL = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
Y = np.random.default_rng(0).normal(size=34)
FACTOR, QUEUE = 1.0, collections.deque([1.0])


@pytest.mark.parametrize(
    "make", [lambda: lambda x: FACTOR * x, lambda: lambda x: QUEUE[0] * x], ids=["number", "object"]
)
def test_a_new_lambda_sees_the_present_value_of_a_global(monkeypatch, make):
    for factor in (2.0, 3.0):
        monkeypatch.setitem(globals(), "FACTOR", factor)
        QUEUE[0] = factor
        found = sj.filter(MODEL, Y[:1], sj.Bootstrap(64), key=KEY, expectation=make())
        np.testing.assert_allclose(found.expectation, factor * found.mean)


def test_padding_changes_no_average_over_a_posterior(monkeypatch):
    posterior = types.SimpleNamespace(samples={"state_variance": np.array([[0.5, 2.0]])})
    monkeypatch.setattr(padding, "_served", lambda *_: {len(Y): 48})
    found = sj.smooth(MODEL, Y, key=KEY, n_paths=2, posterior=posterior)
    monkeypatch.undo()
    models = [sj.models.LocalLevel(own, 1.0, initial_variance=1.0) for own in (0.5, 2.0)]
    each = [sj.smooth(model, Y).mean for model in models]
    np.testing.assert_allclose(found.mean, np.mean(each, axis=0))
    assert found.paths.shape == (2, len(Y))


def test_a_file_tells_of_a_change_in_any_part_of_the_library(monkeypatch, tmp_path):
    root = Path(sj.__file__).parent
    copy = shutil.copytree(root, tmp_path / "smcjax", ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.setattr(container, "__file__", copy / Path(container.__file__).relative_to(root))
    before = container._library_digest.__wrapped__()
    (copy / "particle" / "resampling.py").write_text("")
    assert container._library_digest.__wrapped__() != before
