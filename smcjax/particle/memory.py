"""Refusing a history of particles that cannot fit in memory."""

from smcjax.core.model import Model
from smcjax.laws.rows import Data, example_state
from smcjax.runtime.memory import check_memory, size_in_bytes

# A stored particle's weight, ancestor and look-ahead.
_BYTES_BESIDE_STATE = 20


def check_history(model: Model, data: Data, n_particles: int) -> None:
    """Refuse to store every step's particles if they would not fit."""
    each = size_in_bytes(example_state(model, data[0].step)) + _BYTES_BESIDE_STATE
    check_memory(
        len(data) * n_particles * each,
        f"Storing {n_particles:,} particles for {len(data):,} steps",
        "Use fewer particles, or filter and ask for quantiles or an expectation instead.",
    )
