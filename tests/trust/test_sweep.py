"""A share of the sweep of random models. `python -m benchmarks.trust` runs all of it."""

import functools

import pytest
from scipy import stats

from tests.trust.random_models import FORMS, trial
from tests.trust.sweep import FAR, METHODS, outcomes

PLAIN = {"Bootstrap": [("student", "squared"), ("student", "gaussian"), ("nonlinear", "poisson")]}
CI_SHARE = {"Twisted": [("nonlinear", "poisson"), ("linear", "squared")]}
LARGER_SHARE = CI_SHARE | {
    "default": [("linear", "student"), ("nonlinear", "gaussian")],
    "Auxiliary": [("student", "gaussian")],
    "IAPF": [("nonlinear", "gaussian")],
}


@functools.cache
def trials_of(form):
    return {number: trial(number) for number in range(FORMS.index(form), 150, len(FORMS))}


def run(share):
    return [
        outcome
        for name, forms in share.items()
        for form in forms
        for outcome in outcomes(trials_of(form), METHODS[name])
    ]


@pytest.mark.parametrize(
    "share",
    [CI_SHARE, pytest.param(LARGER_SHARE, marks=[pytest.mark.exhaustive, pytest.mark.optimised])],
    ids=["small", "large"],
)
def test_no_wrong_number_passes_and_false_alarms_are_few(share):
    # The bootstrap filter's errors belong to its algorithm, so no better method takes them away.
    plain = run(PLAIN)
    assert sum(abs(outcome.error) > FAR for outcome in plain) >= 5, "too easy to tell"

    found = plain + run(share)
    assert [outcome for outcome in found if outcome.missed] == []
    near = [outcome.status for outcome in found if outcome.near]
    assert len(near) >= 0.375 * len(found), "too few right answers to tell"
    # At a rate of 2%, more false alarms than this have a chance of under 1%.
    assert len(near) - near.count("OK") <= stats.binom.isf(0.01, len(near), 0.02)
