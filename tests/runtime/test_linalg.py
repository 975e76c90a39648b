import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.runtime.numerics import linalg
from tests.tiers import quick


@pytest.mark.quick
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


@pytest.mark.parametrize("n", [3, quick(6)])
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


@pytest.mark.parametrize("transpose", [quick(False), True])
def test_library_calls_are_never_batched_on_a_cpu_and_keep_their_derivatives(transpose):
    def ours(matrix, right):
        return linalg.solve_lower(linalg.cholesky(matrix), right, transpose=transpose)

    def theirs(matrix, right):
        return jax.scipy.linalg.solve_triangular(
            jnp.linalg.cholesky(matrix), right, int(transpose), True
        )

    rng = np.random.default_rng(0)
    roots, rights = rng.normal(size=(3, 6, 9)), rng.normal(size=(2, 6))

    def batched(solve):
        slopes = jax.value_and_grad(lambda *both: jnp.sin(solve(*both)).sum(), (0, 1))
        return jax.jit(jax.vmap(jax.vmap(slopes, (None, 0)), (0, None)))

    arguments = roots @ roots.mT, rights
    jax.tree.map(np.testing.assert_allclose, batched(ours)(*arguments), batched(theirs)(*arguments))
    calls = [
        line for line in batched(ours).lower(*arguments).as_text().splitlines() if "@lapack" in line
    ]
    assert calls
    assert not [line for line in calls if "3x6x6" in line]


@pytest.mark.parametrize("rank", [3, 6])
def test_a_semidefinite_factor_has_the_derivative_of_its_covariance(rank):
    root, change = np.random.default_rng(0).normal(size=(2, 6, rank))
    root[1] = change[1] = 0 if rank < 6 else root[1]

    def rebuilt(root):
        return linalg.gram(linalg.semidefinite_cholesky(linalg.gram(root)))

    found = jax.jit(lambda: jax.jvp(rebuilt, (root,), (change,)))()
    expected = root @ root.T, root @ change.T + change @ root.T
    np.testing.assert_allclose(found, expected, atol=1e-10)
