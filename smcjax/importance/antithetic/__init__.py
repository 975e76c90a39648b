"""The antithetic importance sampling filter of Tanizaki (1999)."""

from smcjax.importance.antithetic.method import ImportanceFilter

__all__ = ["ImportanceFilter"]
