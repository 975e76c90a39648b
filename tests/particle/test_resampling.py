import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smcjax.particle.resampling import SCHEMES, resample
from smcjax.runtime.random.noise import Noise
from tests.exact import assert_mean, over_keys

pytestmark = [pytest.mark.quick, pytest.mark.parametrize("scheme", SCHEMES)]
COMPILED = {name: jax.jit(function) for name, function in SCHEMES.items()}
ALMOST_ONE = np.nextafter(np.float32(1), np.float32(0))


def ancestors(scheme, weights, uniforms):
    weights = np.asarray(weights, np.float32)
    uniforms = np.broadcast_to(np.asarray(uniforms, np.float32), weights.shape)
    found = np.asarray(
        COMPILED[scheme](weights, uniforms[0] if scheme == "systematic" else uniforms)
    )
    assert found.shape == weights.shape
    assert 0 <= found.min() <= found.max() < len(weights)
    assert np.all(weights[found] > 0)
    return found


def test_mean_offspring_are_n_times_the_weights(scheme, float32):
    weights = jnp.array([0.55, 0.3, 0.15])

    def offspring(key):
        def count(scale):
            return jnp.bincount(resample(scheme, scale * weights, Noise.from_key(key)), length=3)

        return jax.vmap(count)(jnp.array([1, 1e-30]))

    assert_mean(over_keys(offspring, 50_000), 3 * np.asarray(weights), precision=0.004)


@pytest.mark.parametrize("n", [12, 49])
def test_equal_weights_with_extreme_uniforms(scheme, n, float32):
    for uniform in (0, ALMOST_ONE):
        ancestors(scheme, np.full(n, 1 / n), uniform)
    if scheme != "multinomial":
        np.testing.assert_array_equal(ancestors(scheme, np.full(n, 1 / n), 0.5), np.arange(n))


def test_a_million_particles_many_without_weight(scheme, float32):
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=10**6) * (rng.random(10**6) < 0.3)
    weights[:100] = weights[-100:] = 0
    uniforms = np.minimum(rng.random(10**6), ALMOST_ONE)
    uniforms[[0, -1]] = ALMOST_ONE
    found = ancestors(scheme, weights, uniforms)
    share = weights[:500_000].sum() / weights.sum()
    assert abs(np.mean(found < 500_000) - share) < 4 * 0.5 / 1000


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    logs=st.lists(st.floats(-60, 0) | st.just(-np.inf), min_size=12, max_size=12).filter(
        lambda logs: max(logs) > -np.inf
    ),
    uniform=st.floats(0, float(ALMOST_ONE), width=32),
)
def test_any_weights_give_valid_offspring(scheme, logs, uniform):
    weights = np.exp(logs)
    with jax.enable_x64(False):
        counts = np.bincount(ancestors(scheme, weights, uniform), minlength=12)
    surplus = counts - 12 * weights / weights.sum()
    if scheme != "multinomial":
        assert surplus.min() > -1.001
    if scheme == "systematic":
        assert surplus.max() < 1.001
