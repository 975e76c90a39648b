import jax
import numpy as np
import pytest

import smcjax as sj
from tests import cases, exact
from tests.cases import COUNTS

METHOD = sj.LaplaceTwisted(64, expand_at="observation")


@pytest.mark.quick
def test_the_twist_is_algorithm_11():
    twist = sj.fit_twist(cases.Counts(), COUNTS, METHOD)
    centre, positive = np.ravel(twist.centre), COUNTS > 0
    np.testing.assert_allclose(centre[positive], np.log(COUNTS[positive]), atol=1e-6)
    assert np.all(np.abs(centre[COUNTS == 0]) < 2)

    # ψ = exp(shift x - precision x² / 2), backwards from the last row.
    shift = precision = 0.0
    for t in reversed(range(len(COUNTS))):
        damping = 1 + 0.25 * precision
        shift, precision = 0.7 * (shift - 0.3 * precision) / damping, 0.49 * precision / damping
        if not np.isnan(COUNTS[t]):
            rate = np.exp(centre[t])
            shift, precision = shift + COUNTS[t] - rate + rate * centre[t], precision + rate
        assert twist.psi.curvature[t].item() == pytest.approx(precision)
        assert twist.psi.slope[t].item() == pytest.approx(shift - precision * centre[t])


@pytest.mark.quick
def test_it_is_unbiased():
    draws = exact.estimates(cases.Counts(), COUNTS, METHOD, 2000)
    exact.assert_unbiased(draws, cases.exact_counts().log_likelihood, precision=0.004)


def test_the_mode_search_keeps_track_of_chaotic_dynamics():
    model = sj.models.Lorenz96(interval=0.1)

    def error(key):
        states, y = (lambda s: (s.states, s.observations))(sj.simulate(model, 300, key=key))
        twist = sj.fit_twist(model, y, sj.LaplaceTwisted())
        return ((twist.centre - states) ** 2).mean(axis=1).max(), twist.status.ok

    errors, ok = jax.lax.map(error, jax.random.split(jax.random.key(0), 8))
    # The attractor's variance is 13; a local mode strays that far for a while.
    assert ok.all() and errors.max() < 4
