import os

import jax
import jaxlib
import pytest

# Nearly all of the suite's time is compilation, and these cut it by more than half.
# SMCJAX_OPTIMISE=1 compiles as a user's program does.
if not os.environ.get("SMCJAX_OPTIMISE"):
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA aborts on a flag that it does not know.
    if jaxlib.__version__.startswith("0.10."):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    # Each program holds memory maps, and a process may have only so many.
    yield
    jax.clear_caches()
