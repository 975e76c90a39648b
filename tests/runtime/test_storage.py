import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax.runtime.storage import container
from tests.cases import COUNTS, Counts

pytestmark = pytest.mark.quick

SAMPLE = Path(__file__).parent / "samples" / "container-1.npz"


def content():
    return {"key": jax.random.key(3), "pair": (np.arange(3.0), np.array([True, False]))}


def purpose():
    return {"model": Counts(), "method": sj.Bootstrap(8), "data": {"y": COUNTS}}


@pytest.fixture
def path(tmp_path):
    container.save(tmp_path / "a", "sample", content(), metadata={"done": 2}, made_for=purpose())
    return tmp_path / "a"


@pytest.mark.parametrize("released", [False, True])
def test_a_file_gives_back_what_was_saved(path, released):
    stored = container.load(SAMPLE if released else path, "sample", version=2, made_for=purpose())
    assert (stored.version, stored.metadata) == (1, {"done": 2})
    assert eqx.tree_equal(stored.restore(content()), content())


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            container.load(path, "sample")


def test_a_changed_number_is_noticed(path):
    path.write_bytes(path.read_bytes().replace(np.float64(2).tobytes(), np.float64(3).tobytes()))
    with pytest.raises(ValueError, match="damaged"):
        container.load(path, "sample")


def test_other_files_are_named_for_what_they_are(path, tmp_path):
    with pytest.raises(ValueError, match="kind 'sample', not 'study'"):
        container.load(path, "study")
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64 to True"):
        container.load(path, "sample")
    with pytest.raises(ValueError, match=r"not \['other'\]"):
        container.load(path, "sample").restore({"other": 0})
    container.save(path, "sample", content(), version=2)
    with pytest.raises(ValueError, match="newer smcjax"):
        container.load(path, "sample")
    path.write_text("date,count")
    np.savez(tmp_path / "plain.npz", x=np.zeros(2))
    for other in (path, tmp_path / "plain.npz"):
        with pytest.raises(ValueError, match="not a file that smcjax wrote"):
            container.load(other, "sample")


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"model": Counts(phi=0.6)}, r"`model.phi` is 0.7 in the file and 0.6 here"),
        ({"model": sj.models.Growth()}, "is Counts in the file and Growth here"),
        ({"method": sj.Bootstrap(8, resampling="residual")}, "method.resampling"),
        ({"data": {"y": COUNTS[::-1]}}, r"data\['y'\]"),
    ],
)
def test_a_file_made_for_something_else_says_what_differs(path, other, message):
    with pytest.raises(ValueError, match=message):
        container.load(path, "sample", made_for=other)


def test_a_class_may_move_and_gain_an_option(path):
    class Bootstrap(sj.Bootstrap):
        jitter: float = 0.0

    assert container.load(path, "sample", made_for={"method": Bootstrap(8)}).version == 1
    with pytest.raises(ValueError, match="jitter"):
        container.load(path, "sample", made_for={"method": Bootstrap(8, 0.1)})


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    with pytest.raises(ValueError, match="`x` holds Python objects"):
        container.save(path, "sample", {"x": np.array([{}], dtype=object)})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        container.save(path, "sample", {"x": jnp.ones(2)})
    assert container.load(path, "sample").metadata == {"done": 2}
    assert list(path.parent.iterdir()) == [path]
