import jax
import numpy as np
import pytest

from smcjax.runtime import linalg


@pytest.mark.parametrize("n", [1, 3, 6])
def test_factors_and_solves_agree_with_numpy(n):
    wide = np.random.default_rng(n).normal(size=(n, n + 2))
    lower = np.linalg.cholesky(wide @ wide.T)

    @jax.jit
    def ours(wide):
        matrix = linalg.gram(wide)
        factors = linalg.cholesky(matrix), linalg.semidefinite_cholesky(matrix)
        solves = [linalg.solve_lower(factors[0], wide, transpose=flag) for flag in (False, True)]
        return *factors, linalg.triangularise(wide)[0], *solves

    expected = lower, lower, lower, np.linalg.solve(lower, wide), np.linalg.solve(lower.T, wide)
    for found, value in zip(ours(wide), expected, strict=True):
        np.testing.assert_allclose(found, value, atol=1e-10)


@pytest.mark.parametrize("n", [3, 6])
def test_rank_deficient_factors_have_right_values_and_derivatives(n):
    rng = np.random.default_rng(n)
    left, right = rng.normal(size=(n, 2)), rng.normal(size=(2, n + 1))
    left[1] = 0

    def squares(scale):
        wide = (left + scale * left**2) @ right
        factors = linalg.triangularise(wide)[0], linalg.semidefinite_cholesky(wide @ wide.T)
        grams = [matrix @ matrix.T for matrix in (wide, *factors)]
        return grams, grams

    for truth, *ours in jax.jit(jax.jacrev(squares, has_aux=True))(0.3):
        for found in ours:
            np.testing.assert_allclose(found, truth, atol=1e-9)
