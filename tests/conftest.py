import os

import jax
import jaxlib
import pytest

# Most tests take longer to compile than to run, and these halve that time.
# SMCJAX_OPTIMISE=1 compiles as a user's program does.
QUICK = not os.environ.get("SMCJAX_OPTIMISE")
if QUICK:
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA aborts on a flag that it does not know.
    if jaxlib.__version__.startswith("0.10."):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()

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


@pytest.fixture(autouse=True)
def _optimisation(request):
    optimised = request.node.get_closest_marker("optimised")
    if optimised and optimised.kwargs.get("afresh"):
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", QUICK and not optimised)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    # Each program holds memory maps, and a process may have only so many.
    yield
    jax.clear_caches()
