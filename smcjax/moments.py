"""Checks and repairs that keep the moments of importance weights finite.

They follow Pitt, Tran, Scharth and Kohn. Each name is also in `smcjax` itself.
"""

from smcjax.importance.moments import (
    check_chain_moments,
    check_moments,
    diagnose_weights,
    repair_chain,
    repair_precision,
)

__all__ = [
    "check_chain_moments",
    "check_moments",
    "diagnose_weights",
    "repair_chain",
    "repair_precision",
]
