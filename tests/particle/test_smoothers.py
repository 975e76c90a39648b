import numpy as np
import pytest

import smcjax as sj
from tests import cases, exact
from tests.cases import COUNTS, KEY, PAIRS, Counts, exact_counts
from tests.exact import assert_mean, over_keys
from tests.tiers import quick


@pytest.mark.parametrize(
    ("smoother", "method"),
    [
        ("genealogy", sj.Bootstrap(400)),
        quick("marginal", sj.Auxiliary(400)),
        quick("backward", sj.Auxiliary(400, ess_threshold=1)),
        ("backward", sj.Twisted(400)),
    ],
)
def test_smoothed_counts_match_quadrature(smoother, method):
    result = over_keys(lambda k: sj.smooth(Counts(), COUNTS, method, key=k, smoother=smoother), 100)
    truth = exact_counts()
    # Self-normalised averages have a bias of order 1/N.
    tolerances = {"precision": 0.01, "slack": 1 / 400}
    assert_mean(result.mean, truth.smoothed_mean, **tolerances)
    assert_mean(result.variance, truth.smoothed_variance, **tolerances)
    assert_mean(result.paths.mean(axis=1), truth.smoothed_mean, **tolerances)


@pytest.mark.parametrize("make", [cases.linear, cases.singular])
def test_paths_have_the_joint_smoothing_law(make):
    truth = exact.dense_gaussian(make(), PAIRS)
    paths = over_keys(lambda key: sj.smooth(make(), PAIRS, sj.Bootstrap(1000), key=key).paths, 100)
    centred = (paths - truth.smoothed_mean).reshape(100, 100, -1)
    products = np.einsum("rpi,rpj->rij", centred, centred) / 100
    assert_mean(products, truth.path_covariance, precision=0.015, slack=1 / 1000)


def test_backward_sampling_keeps_early_states_diverse():
    y, method = np.tile(COUNTS, 40), sj.Bootstrap(200, ess_threshold=1)
    with pytest.warns(sj.StatusWarning, match="errors add up"):
        distinct = {
            name: len(np.unique(sj.smooth(Counts(), y, method, key=KEY, smoother=name).paths[:, 0]))
            for name in ("genealogy", "backward")
        }
    assert distinct["genealogy"] < 10 < 40 < distinct["backward"]
