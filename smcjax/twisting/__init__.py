"""Twisted particle filters."""

from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted

__all__ = ["Twist", "Twisted"]
