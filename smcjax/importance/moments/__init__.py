"""Importance sampling with guaranteed moments (Pitt, Tran, Scharth and Kohn)."""

from smcjax.importance.moments.clipping import repair_precision
from smcjax.importance.moments.diagnostics import diagnose_weights
from smcjax.importance.moments.existence import check_chain_moments, check_moments
from smcjax.importance.moments.method import GaussianImportance, StudentImportance
from smcjax.importance.moments.repairs import repair_chain

__all__ = [
    "GaussianImportance",
    "StudentImportance",
    "check_chain_moments",
    "check_moments",
    "diagnose_weights",
    "repair_chain",
    "repair_precision",
]
