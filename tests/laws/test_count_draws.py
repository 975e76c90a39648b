import numpy as np
import pytest
from scipy import stats

from smcjax.laws.count_draws import _WIDE, quantile_offset


@pytest.mark.parametrize("chance", [0.0, 0.01, 0.2, 0.5])
def test_the_expansion_is_within_its_bound_where_it_takes_over(chance):
    law = stats.poisson(_WIDE)
    if chance:
        law = stats.binom(round(_WIDE / (chance * (1 - chance))), chance)
    normals = np.linspace(-7, 7, 400_001)
    quantiles = law.mean() + np.asarray(quantile_offset(normals, law.var(), chance))
    counts = np.arange(np.ceil(quantiles[0]), quantiles[-1])
    masses = np.diff(stats.norm.cdf(np.interp(counts, quantiles, normals)))
    assert np.abs(masses - law.pmf(counts[:-1])).sum() / 2 < 1e-6
