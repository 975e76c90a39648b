"""Checks and repairs that keep the moments of importance weights finite.

They follow Pitt, Tran, Scharth and Kohn. Each name is also in `smcjax` itself.
"""

from smcjax.importance.moments.clipping import repair_precision
from smcjax.importance.moments.diagnostics import diagnose_weights
from smcjax.importance.moments.existence import check_chain_moments, check_moments
from smcjax.importance.moments.repairs import repair_chain

__all__ = [
    "check_chain_moments",
    "check_moments",
    "diagnose_weights",
    "repair_chain",
    "repair_precision",
]
