"""A share of the sweep of random models. `python -m benchmarks.trust` runs all of it."""

import functools

import pytest

from tests.trust.random_models import FORMS, trial
from tests.trust.sweep import METHODS, outcomes

SHARE = {
    "default": [("linear", "student"), ("nonlinear", "gaussian")],
    "Bootstrap": [("student", "squared"), ("nonlinear", "poisson")],
    "Auxiliary": [("student", "gaussian")],
    "Twisted": [("nonlinear", "poisson"), ("linear", "squared")],
    "IAPF": [("nonlinear", "gaussian")],
}


@functools.cache
def trials_of(form):
    return {number: trial(number) for number in range(FORMS.index(form), 150, len(FORMS))}


@pytest.mark.optimised
def test_no_wrong_number_passes_and_few_right_ones_are_doubted():
    found = [
        outcome
        for name, forms in SHARE.items()
        for form in forms
        for outcome in outcomes(trials_of(form), METHODS[name])
    ]
    assert sum(abs(outcome.error) > 3 for outcome in found) >= 5, "too easy to tell"
    assert [outcome for outcome in found if outcome.missed] == []
    # At a rate of 2%, more than four cautions in these runs have a chance of under 1%.
    near = [outcome.status for outcome in found if outcome.near]
    assert 30 <= len(near) <= 65 and len(near) - near.count("OK") <= 4
