import functools

import jax
import numpy as np
import pytest
from scipy import linalg

import smcjax as sj
from tests.importance.moments import dense
from tests.tiers import quick


@pytest.mark.parametrize(
    ("n_steps", "d", "moments"), [(1, 1, 2), quick(20, 1, 3), quick(9, 2, 2), (2, 5, 1.5)]
)
def test_both_checks_agree_with_dense_eigenvalues(n_steps, d, moments):
    rng = np.random.default_rng(d)
    chains = [dense.random_chain(rng, n_steps, d) for _ in range(300)]
    expected = np.array([dense.slack(*chain, moments=moments) > 0 for chain in chains])
    assert 10 < expected.sum() < 290
    check = jax.jit(jax.vmap(functools.partial(sj.check_chain_moments, moments=moments)))
    np.testing.assert_array_equal(check(*map(np.stack, zip(*chains, strict=True))).holds, expected)

    priors = np.stack([dense.prior_precision(n_steps, *chain[1:]) for chain in chains])
    proposals = priors + np.stack([linalg.block_diag(*chain[0]) for chain in chains])
    proper = np.linalg.eigvalsh(proposals)[:, 0] > 0
    check = jax.jit(jax.vmap(functools.partial(sj.check_moments, moments=moments)))
    np.testing.assert_array_equal(check(proposals, priors).holds, expected & proper)


@pytest.mark.quick
def test_figure_1():
    chain = dense.stationary(0.975, 0.5)
    passes = [sj.check_chain_moments(np.full(500, 1 / v), *chain).holds for v in (5, 10, 25, 40)]
    assert passes == [False, False, False, True]


@pytest.mark.parametrize(("x64", "gap"), [(True, 1e-4), (False, 1e-2)])
def test_a_hundred_thousand_steps(x64, gap):
    n_steps, chain = 100_000, dense.stationary(0.9, 0.5)
    curvature = np.random.default_rng(0).uniform(0.5, 1.5, n_steps)
    diagonal = np.r_[1, np.full(n_steps - 2, 1 + 0.9**2), 1] / chain[2] / curvature
    below = -0.9 / chain[2] / np.sqrt(curvature[1:] * curvature[:-1])
    critical = linalg.eigvalsh_tridiagonal(diagonal, below, select="i", select_range=(0, 0))[0]
    with jax.enable_x64(x64):
        assert sj.check_chain_moments(curvature * critical * (1 - gap), *chain).holds
        assert not sj.check_chain_moments(curvature * critical * (1 + gap), *chain).holds


def test_singular_and_time_varying_chains():
    # Without noise the states are (1, 2, 6) x, so the condition is 41 C < 1.
    chain = (1.0, np.array([2.0, 3.0]), 0.0)
    assert sj.check_chain_moments(np.full(3, 1 / 41.1), *chain).holds
    assert not sj.check_chain_moments(np.full(3, 1 / 40.9), *chain).holds


@pytest.mark.quick
def test_the_condition_alone_is_not_called_finite():
    assert sj.check_moments(1.9, 1.0).verdict == "unknown"
    assert not sj.check_moments(1.9, 1.0)
    assert sj.check_moments(1.9, 1.0, bounded=True).verdict == "finite"
    assert sj.check_moments(2.0, 1.0, bounded=True).verdict == "not guaranteed"


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.check_moments(np.eye(2), np.eye(3)), "one size"),
        (lambda: sj.check_moments(1.0, -1.0), "positive definite"),
        (lambda: sj.check_moments(1.0, 1.0, moments=0.5), "at least 1"),
        (lambda: sj.check_chain_moments(np.ones((3, 2)), 1.0, 0.5, 1.0), "curvature"),
        (lambda: sj.check_chain_moments(np.ones(3), 1.0, np.ones(3), 1.0), "transition_matrix"),
        (lambda: sj.check_chain_moments(np.ones(3), 1.0, 0.5, -1.0), "semidefinite"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
