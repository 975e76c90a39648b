"""Likelihoods of real data against values computed apart from this package."""

import jax
import numpy as np
import pytest

import smcjax as sj
from tests import reference
from tests.exact import assert_mean, assert_unbiased, estimates
from tests.tiers import exhaustive


def label(value):
    return getattr(value, "__name__", type(value).__name__)


@pytest.mark.parametrize(
    ("load", "method", "expected", "tolerance"),
    [
        (reference.nile, sj.Kalman(), None, 1e-6),
        (reference.nile_with_gaps, sj.Kalman(), None, 1e-6),
        exhaustive(reference.nile_with_gaps, sj.Twisted(2), None, 1e-6),
        (reference.pound_dollar, sj.Grid(256), None, 1e-4),
        (reference.pound_dollar_with_gaps, sj.Grid(256), None, 1e-4),
        exhaustive(reference.sp500, sj.Grid(256), None, 1e-4),
        (reference.sp500_with_crash, sj.Grid(256), None, 1e-4),
        (reference.polio, sj.Grid(256), None, 1e-4),
        exhaustive(reference.thalamic, sj.Grid(512), None, 1e-4),
        (reference.growth, sj.Grid(), None, 1e-4),
        (reference.pound_dollar, sj.Laplace(), -918.7990, 1e-4),
        exhaustive(reference.van_drivers, sj.Laplace(), -499.0985, 1e-4),
        (reference.three_currencies, sj.Laplace(), -1771.12753, 1e-5),
    ],
    ids=label,
)
def test_deterministic_values(load, method, expected, tolerance):
    model, y, exact, inputs = load()
    found = sj.log_likelihood(model, y, method, key=jax.random.key(0), inputs=inputs)
    np.testing.assert_allclose(found, expected or exact, atol=tolerance, rtol=0)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("load", "method", "precision"),
    [
        (reference.pound_dollar, None, 0.003),
        exhaustive(reference.pound_dollar_with_gaps, sj.Bootstrap(1024), 0.15),
        exhaustive(reference.pound_dollar, sj.Auxiliary(1024, adaption="first_order"), 0.15),
        exhaustive(reference.sp500_with_crash, sj.Twisted(128), 0.02),
        exhaustive(reference.nile_with_gaps, sj.Guided(1024), 0.05),
        exhaustive(reference.polio, sj.Twisted(512), 0.005),
        exhaustive(reference.thalamic, sj.Twisted(128), 0.15 / 40**0.5),
        exhaustive(reference.growth, None, 0.2),
    ],
    ids=label,
)
def test_monte_carlo_values(load, method, precision):
    model, y, exact, inputs = load()
    assert_unbiased(estimates(model, y, method, 40, inputs=inputs), exact, precision=precision)


@pytest.mark.exhaustive
def test_van_drivers():
    model, y, exact, inputs = reference.van_drivers()
    found = estimates(model, y, sj.Twisted(128), 40, inputs=inputs)
    # The published value is itself an estimate, good to 0.001.
    assert_mean(found, exact, precision=0.002, slack=0.002)
