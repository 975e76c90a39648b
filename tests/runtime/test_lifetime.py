"""Programs are shared while they are valid, and dropped when they are old."""

import functools
import gc
import sys
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import smcjax as sj
from smcjax.runtime.compile import lifetime, programs
from tests.cases import KEY

MAPS = Path("/proc/self/maps")
SCALE, TABLE, FRAME = 1.0, np.ones(3), pd.DataFrame({"scale": [1.0]})
SETTINGS = {"nested": [types.SimpleNamespace(scale=1.0)]}
LABELLED = xr.DataArray(np.ones(1))
THIS = sys.modules[__name__]


def scale():
    return SCALE


class Scaled:
    scale = 1.0

    def __call__(self):
        return self.scale


def closure():
    value = 1.0

    def change(_):
        nonlocal value
        value = 2.0

    return lambda: value, change


@pytest.fixture(autouse=True)
def store(monkeypatch):
    """An empty store, so that these tests drop no other test's programs."""
    monkeypatch.setattr(lifetime, "_store", lifetime._Store())
    yield lifetime._store
    TABLE[:], LABELLED[:], FRAME.loc[0, "scale"] = 1, 1, 1.0


@pytest.mark.quick
@pytest.mark.parametrize(
    ("read", "change"),
    [
        pytest.param(lambda: SCALE, lambda m: m.setattr(THIS, "SCALE", 2.0), id="rebound"),
        pytest.param(lambda: scale(), lambda m: m.setattr(THIS, "SCALE", 2.0), id="in a helper"),
        pytest.param(lambda: THIS.SCALE, lambda m: m.setattr(THIS, "SCALE", 2.0), id="by module"),
        pytest.param(functools.partial(scale), lambda m: m.setattr(THIS, "SCALE", 2), id="partial"),
        pytest.param(lambda: TABLE[1], lambda _: TABLE.fill(2), id="in place"),
        pytest.param(lambda: FRAME.iloc[0, 0], lambda _: FRAME.update(2 * FRAME), id="frame"),
        pytest.param(
            lambda: SETTINGS["nested"][0].scale,
            lambda m: m.setattr(SETTINGS["nested"][0], "scale", 2.0),
            id="nested",
        ),
        pytest.param(Scaled(), lambda m: m.setattr(Scaled, "scale", 2.0), id="class attribute"),
        pytest.param(*closure(), id="closure"),
        pytest.param(lambda: LABELLED.item(), lambda _: LABELLED.values.fill(2), id="xarray"),
    ],
)
def test_a_changed_free_variable_is_seen(monkeypatch, read, change):
    times = programs.jitted(lambda read, x: read() * x)
    assert times(read, np.float32(3)) == 3
    change(monkeypatch)
    assert times(read, np.float32(3)) == 6


@pytest.mark.quick
def test_a_law_that_reads_a_global_gives_the_new_likelihood(monkeypatch):
    traces = []

    class Reader(sj.Model):
        def initial(self, step):
            traces.append(step)
            return dist.Normal(0.0, SCALE)

        def transition(self, x, step):
            return dist.Normal(0 * x, SCALE)

        def observation(self, x, step):
            return dist.Normal(x, 1.0)

    y = [0.3, -1.2]
    for value in (1.0, 3.0):
        monkeypatch.setattr(THIS, "SCALE", value)
        exact = stats.norm(0, np.hypot(1, value)).logpdf(y).sum()
        np.testing.assert_allclose(sj.log_likelihood(Reader(), y), exact)
    # What the laws themselves write is no change.
    traces.clear()
    sj.log_likelihood(Reader(), y)
    assert traces == []


def test_a_repeated_lambda_shares_its_program(store):
    model, sizes = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0), []
    for _ in range(3):
        sj.filter(model, [0.3, 0.1], sj.Bootstrap(64), key=KEY, expectation=lambda x: x > 0)
        sizes.append(len(store.entries))
    assert sizes == [sizes[0]] * 3


@pytest.mark.quick
@pytest.mark.skipif(not MAPS.exists(), reason="only Linux lists its memory maps")
@pytest.mark.parametrize("limit", ["room", "maps"])
def test_old_programs_give_their_memory_maps_back(store, monkeypatch, limit):
    if limit == "room":
        store.room = 2
    else:
        monkeypatch.setattr(lifetime, "_MOST_MAPS", 0)
        monkeypatch.setattr(lifetime, "_FEWEST", 2)
        monkeypatch.setattr(lifetime, "gc", types.SimpleNamespace(collect=lambda: None))
    waves = programs.program(lambda x: jnp.sin(jnp.cumsum(jnp.sort(x))).sum())

    def code_maps_after(sizes):
        for size in sizes:
            waves(np.ones(size))
        gc.collect()
        return MAPS.read_text().count(" r-xp ")

    first = code_maps_after(range(3, 6))
    assert code_maps_after(range(6, 14)) <= first + 4 and len(store.entries) == 2


@pytest.mark.quick
def test_a_loop_over_more_programs_than_fit_earns_room(store):
    store.room, made = 2, []
    for _ in range(5):
        for number in range(5):
            lifetime.kept(lifetime.Signature.split(number)[0], made.append)
    assert len(made) < 10 and store.room == 5
