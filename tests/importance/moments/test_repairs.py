import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import smcjax as sj
from smcjax.importance.moments.clipping import smooth_minimum
from tests.importance.moments import dense

CHAIN = dense.stationary(0.8, 0.5)
CURVATURE = np.random.default_rng(0).lognormal(-1.2, 1.0, 30)


@pytest.mark.quick
def test_the_cubic_joins_both_pieces_smoothly():
    values, slopes = jax.vmap(jax.value_and_grad(lambda x: smooth_minimum(x, 1.0, 1e-5)))(
        1 + 1e-5 * np.array([-2, -1 + 1e-6, -0.5, -1e-6, 1])
    )
    np.testing.assert_allclose((values - 1) / 1e-5, [-2, -1, -0.375, 0, 0], atol=1e-5)
    np.testing.assert_allclose(slopes, [1, 1, 1.25, 0, 0], atol=1e-4)


@pytest.mark.quick
def test_clipping_changes_only_the_directions_that_fail():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(5, 5))
    prior, precision = root @ root.T, root @ np.diag([0.7, 1.0, 1.4, 1.6, 30]) @ root.T
    repaired = jax.jit(lambda *m: sj.repair_precision(*m, moments=3))(precision, prior)
    cap = 1.5 * (1 - 1e-5)
    np.testing.assert_allclose(repaired, root @ np.diag([0.7, 1, 1.4, cap, cap]) @ root.T, 1e-7)
    assert sj.check_moments(repaired, prior, moments=3).holds


@pytest.mark.quick
@pytest.mark.parametrize("values", [[1, 1, 5, 5], [3, 3, 3, 3], [1, 1, 1, 1], [0.5, 1.5, 2.5, 9]])
def test_clipping_has_the_right_gradient_at_repeated_eigenvalues(values):
    rng = np.random.default_rng(2)
    direction, weights = rng.normal(size=(2, 4, 4))
    direction += direction.T
    at = (np.diag(values).astype(float), direction, weights)
    difference = (_clipped_sum(1e-6, *at)[0] - _clipped_sum(-1e-6, *at)[0]) / 2e-6
    np.testing.assert_allclose(_clipped_sum(0.0, *at)[1], difference, rtol=1e-6)


@jax.jit
@jax.value_and_grad
def _clipped_sum(step, precision, direction, weights):
    prior = jnp.eye(4) + step * direction.T @ direction
    return (weights * sj.repair_precision(precision + step * direction, prior)).sum()


@pytest.mark.quick
@pytest.mark.parametrize(("phi", "moments", "v"), [(0.975, 2, 39.5), (-0.6, 2, 2), (0.0, 3, 1)])
def test_proposition_4(phi, moments, v):
    chain = dense.stationary(phi, 0.5)
    repaired = sj.repair_chain(CURVATURE, *chain, moments=moments, repair="bound")
    np.testing.assert_allclose(repaired, np.minimum(CURVATURE, 1 / v), rtol=1e-4)
    assert dense.slack(repaired, *chain, moments=moments) > 0


@pytest.mark.quick
def test_algorithm_1_is_the_limit_of_the_printed_one():
    v, variances = 0.5 * 1.8 / 0.2, 1 / CURVATURE
    while dense.slack(1 / variances, *CHAIN) <= 0:
        variances = np.where(variances < v, variances * 1.002, variances)
    repaired = sj.repair_chain(CURVATURE, *CHAIN)
    np.testing.assert_allclose(repaired, 1 / variances, rtol=0.005)
    assert dense.slack(repaired, *CHAIN) > 0
    np.testing.assert_array_equal(sj.repair_chain(CURVATURE / 10, *CHAIN), CURVATURE / 10)


def test_algorithm_2_finds_the_largest_scale():
    rng = np.random.default_rng(3)
    chains = [dense.random_chain(rng, 9, 2) for _ in range(40)]
    repaired = jax.jit(jax.vmap(sj.repair_chain))(*map(np.stack, zip(*chains, strict=True)))
    for found, (curvature, *chain) in zip(repaired, chains, strict=True):
        load = linalg.eigvalsh(linalg.block_diag(*curvature), dense.prior_precision(9, *chain))[-1]
        np.testing.assert_allclose(found, curvature / max(load, 1), rtol=1e-4)
        assert dense.slack(found, *chain) > 0


@pytest.mark.parametrize("repair", ["inflate", "scale"])
def test_the_search_has_the_right_gradient(repair):
    @jax.jit
    @jax.value_and_grad
    def total(phi, factor):
        chain = dense.stationary(phi, 0.5)
        return sj.repair_chain(CURVATURE * factor * phi, *chain, repair=repair).sum()

    for factor in (0.01, 1.0, 50.0):
        difference = (total(0.8 + 1e-5, factor)[0] - total(0.8 - 1e-5, factor)[0]) / 2e-5
        np.testing.assert_allclose(total(0.8, factor)[1], difference, rtol=1e-4)


@pytest.mark.parametrize("chain", [CHAIN, (1e12, 1.0, 0.3), (1.0, 1.05, 0.0)])
def test_repairs_hold_in_float32(chain, float32):
    repaired = np.asarray(sj.repair_chain(CURVATURE, *chain), dtype=float)
    with jax.enable_x64(True):
        assert sj.check_chain_moments(repaired, *chain).holds
        assert not sj.check_chain_moments(repaired * 1.02, *chain).holds


def test_scalar_repairs_refuse_a_vector_state():
    with pytest.raises(ValueError, match='Use repair="scale"'):
        sj.repair_chain(*dense.random_chain(np.random.default_rng(0), 9, 2), repair="inflate")
