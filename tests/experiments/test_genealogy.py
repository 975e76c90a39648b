import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests import exact
from tests.cases import COUNTS, KEY, Counts, exact_counts
from tests.tiers import exhaustive, quick


def runs(method, n_runs):
    found = exact.over_keys(
        lambda key: sj.likelihood_variance(Counts(), COUNTS, method, key=key), n_runs
    )
    return found, np.exp(found.log_likelihood - exact_counts().log_likelihood)


def test_the_estimate_is_unbiased_under_multinomial_resampling():
    found, ratio = runs(sj.Bootstrap(32, ess_threshold=1, resampling="multinomial"), 40_000)
    assert ratio.var() > 0.1
    exact.assert_mean(ratio**2 * (1 - found.relative_variance), 1, precision=0.008)


@pytest.mark.parametrize(
    "method", [quick(sj.Bootstrap(256)), exhaustive(sj.Auxiliary(256, ess_threshold=1))]
)
def test_the_estimate_is_close_under_systematic_resampling(method):
    found, ratio = runs(method, 4000)
    # A variance from 4000 runs has a standard error of about 2.3%.
    assert_allclose(found.variance.mean(), np.log(ratio).var(), rtol=0.12)


def test_a_collapsed_genealogy_gives_no_number():
    method, y = sj.Bootstrap(4, ess_threshold=1), np.tile(COUNTS, 20)
    with pytest.warns(sj.StatusWarning) as caught:
        found = sj.likelihood_variance(Counts(), y, method, key=KEY)
    assert found.variance == np.inf and any("too few" in str(w.message) for w in caught)
    with pytest.warns(sj.StatusWarning, match="WEIGHTS_COLLAPSED"):
        assert_allclose(found.log_likelihood, sj.log_likelihood(Counts(), y, method, key=KEY))


@pytest.mark.quick
def test_methods_without_one_plain_genealogy_are_refused():
    with pytest.raises(ValueError, match="antithetic=False"):
        sj.likelihood_variance(Counts(), COUNTS, sj.Twisted(8), key=KEY)
    for method in (sj.Grid(), sj.BatchTwisted(8, batch_size=4)):
        with pytest.raises(TypeError, match="one genealogy"):
            sj.likelihood_variance(Counts(), COUNTS, method, key=KEY)
