import io
import os
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.runtime.compile import programs, progress


def recursion(start, rows, unused, constant):
    def step(carry, row):
        x = jnp.tanh(carry[0] * row[0]) / (1 + carry[0].sum() ** 2) + constant
        x = jax.lax.cond(x.max() > 0.5, lambda: x / 2, lambda: x)
        return (x, carry[1] + row[1]), x.max()

    (x, _), peaks = jax.lax.scan(step, (start, 0.0), (rows, unused))
    return x, peaks


@pytest.mark.optimised
@pytest.mark.skipif(not programs._TESTED, reason="loops are joined only on tested releases of XLA")
@pytest.mark.parametrize(("size", "joined"), [(32, True), (5000, False)])
def test_small_loops_become_one_kernel_with_the_same_values(size, joined):
    """An argument that XLA drops, or replaces by a constant, would abort the process."""
    from smcjax.runtime.compile.small_loops import with_loops_joined

    rows = np.random.default_rng(0).normal(size=(50, size))

    def plain(start, rows):
        return jax.jit(recursion)(start, rows, rows[:, 0], jnp.ones(2).sum() / 10)

    arguments = np.full(size, 0.1), rows
    lowered = jax.jit(lambda *given: with_loops_joined(plain(*given))).lower(*arguments)
    assert ("xla_cpu_small_call" in lowered.as_text()) == joined
    for own, expected in zip(lowered.compile()(*arguments), plain(*arguments), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-12)


@pytest.mark.optimised
@pytest.mark.skipif(not programs._TESTED, reason="loops are joined only on tested releases of XLA")
@pytest.mark.parametrize(
    ("bound", "switch", "step", "refusal"),
    [
        (False, "1", lambda x: x @ x, "UNIMPLEMENTED"),
        (True, "1", lambda x: x @ x, "UNIMPLEMENTED"),
        (False, "1", lambda x: jax.lax.sort(-x), "Failed to materialize"),
        (False, "0", lambda x: x @ x, None),
    ],
)
def test_a_loop_that_xla_refuses_to_join_is_compiled_plainly(
    monkeypatch, bound, switch, step, refusal
):
    from smcjax.runtime.compile import small_loops

    # The emitter of joined loops has no large product and no sort.
    monkeypatch.setattr(small_loops._Joiner, "_is_small", lambda *_: True)
    monkeypatch.setenv("SMCJAX_JOIN_LOOPS", switch)
    errors, recovers_from = [], programs._Program.recovers_from
    monkeypatch.setattr(
        programs._Program,
        "recovers_from",
        lambda own, error: errors.extend([str(error)] * bool(error)) or recovers_from(own, error),
    )

    def repeated(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: step(x), x)

    eager, x = programs.program(repeated), np.random.default_rng(0).normal(size=(40, 40)) / 6
    for _ in range(2):
        found = programs.Bound(repeated, x)(x) if bound else eager(x)
        np.testing.assert_allclose(found, step(step(step(x))), atol=1e-12)
    # XLA is asked once, and never if the switch is off.
    assert [refusal in error for error in errors] == [True] * bool(refusal)


def test_a_loop_that_sorts_is_left_alone():
    def sorting(x):
        return jax.lax.fori_loop(0, 5, lambda _, x: jnp.sort(-x), x)

    np.testing.assert_array_equal(programs.program(sorting)(jnp.arange(3.0)), [-2, -1, 0])


def test_a_program_serves_under_transformations():
    square = programs.program(lambda x: x**2)
    assert jax.jit(lambda: square(jnp.array(3.0)))() == 9 == square(jnp.array(3.0))
    np.testing.assert_array_equal(jax.vmap(jax.grad(square))(jnp.arange(2.0)), [0, 2])


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
def test_a_long_first_call_says_that_it_compiles(monkeypatch, place):
    stream = Terminal() if place == "terminal" else io.StringIO()
    shell = types.SimpleNamespace(kernel=None) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)

    def slow_to_trace(x):
        deadline = time.monotonic() + (0.1 if place == "log" else 10)
        while not stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        return x + 1

    call = programs.program(slow_to_trace)
    call(jnp.ones(1))
    first = stream.getvalue()
    assert ("compiling" in first) == (place != "log")
    call(jnp.zeros(1))
    assert stream.getvalue() == first
    with progress.progress_bar("fit", None) as bar:
        assert bar.disable == (place == "log")


SCRIPT = """
import sys, jax, numpy as np, numpyro.distributions as dist, smcjax as sj
model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
sj.enable_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
y = np.random.default_rng(int(sys.argv[2])).normal(size=30).cumsum()
law = dist.Gamma(np.array(2.0), np.array(3.0))
sj.fit(model, y, prior={"state_variance": law, "observation_variance": dist.LogNormal(*np.ones(2))})
print(*(sum(event.endswith(kind) for event in events) for kind in ("cache_hits", "cache_misses")))
"""


def test_a_new_process_finds_every_program_on_disk(tmp_path):
    def run(seed):
        # Under these two seeds NumPyro orders a law's leaves differently.
        settings = os.environ | {"PYTHONHASHSEED": seed, "JAX_ENABLE_X64": "1"}
        command = [sys.executable, "-c", SCRIPT, tmp_path / "new" / "cache", seed]
        done = subprocess.run(
            command, env=settings, cwd=Path(__file__).parents[2], capture_output=True, check=True
        )
        return tuple(map(int, done.stdout.split()))

    hits, misses = run("1")
    assert hits == 0 < misses and run("6") == (misses, 0)
