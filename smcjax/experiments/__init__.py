"""Many runs at once: replicates, profiles and comparisons, on all the hardware there is."""

from smcjax.experiments.comparison import Comparison, compare
from smcjax.experiments.genealogy import VarianceEstimate, likelihood_variance
from smcjax.experiments.profiles import Profile, profile
from smcjax.experiments.replicates import Replicates, replicate
from smcjax.experiments.study import Stack

__all__ = [
    "Comparison",
    "Profile",
    "Replicates",
    "Stack",
    "VarianceEstimate",
    "compare",
    "likelihood_variance",
    "profile",
    "replicate",
]
