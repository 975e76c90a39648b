import gc
import os
from pathlib import Path

import jax
import jaxlib
import pytest

# Most tests take longer to compile than to run, and these halve that time.
# SMCJAX_OPTIMISE=1 compiles as a user's program does.
QUICK = not os.environ.get("SMCJAX_OPTIMISE")
if QUICK:
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA aborts on a flag that it does not know.
    if jaxlib.__version__.startswith(("0.8.", "0.10.")):
        flags = os.environ.get("XLA_FLAGS", "")
        quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{flags} {quick}".strip()

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption(
        "--exhaustive", action="store_true", help="run every cell of the pitfalls table"
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--exhaustive"):
        extra = [item for item in items if item.get_closest_marker("exhaustive")]
        config.hook.pytest_deselected(items=extra)
        items[:] = [item for item in items if item not in extra]


def pytest_collection_finish():
    # Tracing makes millions of objects, and looking through them often takes a tenth of the time.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _optimisation(request):
    optimised = bool(request.node.get_closest_marker("optimised"))
    jax.config.update("jax_disable_most_optimizations", QUICK and not optimised)
    # JAX's caches do not see that option. They see this one, which changes nothing on a CPU.
    jax.config.update("jax_default_matmul_precision", "highest" if optimised else None)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    yield
    # Each program holds memory maps, and a process may have only 65,530.
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 12_000:
        jax.clear_caches()
        gc.collect()
