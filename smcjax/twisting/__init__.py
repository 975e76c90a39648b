"""Twisted particle filters."""

from smcjax.twisting.batch import BatchTwisted
from smcjax.twisting.guided import LaplaceGuided
from smcjax.twisting.iapf import IAPF
from smcjax.twisting.kernel import KernelTwisted
from smcjax.twisting.laplace import LaplaceTwisted
from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted

__all__ = [
    "IAPF",
    "BatchTwisted",
    "KernelTwisted",
    "LaplaceGuided",
    "LaplaceTwisted",
    "Twist",
    "Twisted",
]
