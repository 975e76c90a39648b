"""Pictures of results.

Each function takes matplotlib axes as `ax`, or makes some, and returns them. matplotlib is
optional, and is imported only then.
"""

from smcjax.plot.checks import diagnostics, pit
from smcjax.plot.parameters import chains, comparison, profile, traces
from smcjax.plot.states import bands, components, ess, probabilities, simulations

__all__ = [
    "bands",
    "chains",
    "comparison",
    "components",
    "diagnostics",
    "ess",
    "pit",
    "probabilities",
    "profile",
    "simulations",
    "traces",
]
