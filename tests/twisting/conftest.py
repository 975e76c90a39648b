import jax
import pytest


@pytest.fixture
def quick_compilation():
    """For large programs on tiny data, where optimising costs more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
