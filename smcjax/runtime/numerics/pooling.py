"""Pool independent unbiased estimates of a likelihood."""

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from smcjax.core.trees import Numeric, namespace
from smcjax.runtime.numerics.host import logsumexp


def pool(
    log_likelihoods: Float[ArrayLike, " run"], count: Int[ArrayLike, ""]
) -> tuple[Float[Numeric, ""], Float[Numeric, ""]]:
    """The log of the mean of the first `count` likelihoods, and its standard error.

    The mean is unbiased, as that of the logs would not be. The error is by the delta method.
    """
    xp = namespace((log_likelihoods, count))
    values, n = xp.asarray(log_likelihoods), xp.asarray(count, float)
    filled = xp.arange(len(values)) < count
    pooled = logsumexp(xp.where(filled, values, -np.inf)) - xp.log(n)
    return pooled, xp.std(xp.exp(values - pooled), where=filled) / xp.sqrt(xp.maximum(n - 1, 1))
