import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from smcjax.runtime.numerics.weighted import log_sum

pytestmark = pytest.mark.quick


def test_a_log_sum_and_its_slopes_at_ties_zeros_and_nan():
    terms = np.array([[0.3, 0.3, -2], [-900, -np.inf, -901], [-np.inf] * 3, [np.inf, 0, 1]]).T
    assert_allclose(jax.jit(log_sum)(terms), special.logsumexp(terms, axis=0))
    slopes = jax.grad(lambda terms: log_sum(terms).sum())(terms[:, :3])
    assert_allclose(slopes, np.c_[special.softmax(terms[:, :2], axis=0), np.zeros(3)])
    # XLA gives large sums to a library whose minimum and maximum skip NaN.
    for shape, rest in itertools.product([(64,), (100_000,), (64, 1000)], [0.0, -np.inf, np.nan]):
        assert np.isnan(jax.jit(log_sum)(jnp.full(shape, rest).at[5].set(np.nan))).all()


def test_a_peak_that_was_rounded_another_way_does_not_overflow(float32, monkeypatch):
    # Whether XLA computes the terms twice depends on its release, so the effect is put in here.
    terms = jnp.array([-9e8, -1e9])
    for error in (-128, 128):
        monkeypatch.setattr(jax.lax, "stop_gradient", lambda peak, error=error: peak + error)
        assert_allclose(log_sum(terms), -9e8, rtol=1e-6)
