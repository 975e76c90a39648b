import gc
import importlib
import os
import sys
from pathlib import Path

import jax
import jaxlib
import jaxtyping
import pytest

# Most tests take longer to compile than to run, and these halve that time.
# SMCJAX_OPTIMISE=1 compiles as a user's program does.
UNOPTIMISED = not os.environ.get("SMCJAX_OPTIMISE")
if UNOPTIMISED:
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA aborts on a flag that it does not know.
    if jaxlib.__version__.startswith(("0.8.", "0.10.")):
        flags = os.environ.get("XLA_FLAGS", "")
        cheap = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{flags} {cheap}".strip()

# For the workers, which start later. Each has one core, so more threads would only wait.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run the long sweeps too")
    parser.addoption("--check-shapes", action="store_true", help="check annotations at run time")


def pytest_configure(config):
    # A failure that a test did not expect must not pass as a warning. In pyproject.toml, this
    # filter would import smcjax before any plugin could instrument it.
    config.addinivalue_line("filterwarnings", "error::smcjax.StatusWarning")
    if config.getoption("--check-shapes"):
        assert "smcjax" not in sys.modules, "The hook would see nothing."
        # The hook looks the checker up as an attribute, and pytest has made its own `tests`.
        sys.modules["tests"].shapes = importlib.import_module("tests.shapes")
        jaxtyping.install_import_hook("smcjax", "tests.shapes.check")


def pytest_ignore_collect(collection_path, config):
    # Other files build odd arguments on purpose as they are imported.
    if config.getoption("--check-shapes") and collection_path.match("test_*.py"):
        return "mark.shapes" not in collection_path.read_text(encoding="utf-8") or None
    return None


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--exhaustive"):
        extra = [item for item in items if item.get_closest_marker("exhaustive")]
        config.hook.pytest_deselected(items=extra)
        items[:] = [item for item in items if item not in extra]
    # The long tests go first, so that the workers end together.
    items.sort(key=lambda item: item.get_closest_marker("optimised") is None)


def pytest_collection_finish():
    # Tracing makes millions of objects, and looking through them often takes a tenth of the time.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _optimisation(request):
    optimised = bool(request.node.get_closest_marker("optimised"))
    jax.config.update("jax_disable_most_optimizations", UNOPTIMISED and not optimised)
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
