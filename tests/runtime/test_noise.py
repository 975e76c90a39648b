import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from smcjax.runtime.random.noise import Noise, _box_muller, _polar, threefry
from tests.cases import KEY
from tests.exact import assert_mean

pytestmark = pytest.mark.quick


def test_generator_is_the_one_in_jax():
    seed, counters = jax.random.bits(KEY, (2,), jnp.uint32), jnp.arange(64, dtype=jnp.uint32) * 7919
    ours = jnp.concatenate(threefry(seed, counters[:32], counters[32:]))
    np.testing.assert_array_equal(ours, threefry_2x32(seed, counters))


def test_draws_have_their_laws():
    noise = Noise.from_key(KEY)
    normals = np.asarray(noise.normal((1_000_001,)))
    assert stats.kstest(normals, "norm").pvalue > 1e-4
    assert stats.kstest(np.asarray(noise.uniform((100_000,))), "uniform").pvalue > 1e-4
    powers = np.stack([normals**2, normals**4, np.abs(normals) > 3.5], axis=1)
    assert_mean(powers, [1, 3, 2 * stats.norm.sf(3.5)], precision=0.02)


def test_the_two_normals_of_a_counter_are_independent():
    first, second = np.asarray(Noise.from_key(KEY).normal((2, 200_000)))
    products = [first * second, first**2 * second, first * second**2, first**2 * second**2 - 1]
    assert_mean(np.column_stack(products), 0, precision=0.01)


def test_tails_reach_six_standard_deviations():
    extreme = _box_muller(
        _polar(jnp.zeros(2, jnp.uint32), jnp.array([2**31 - 1, 2**31], jnp.uint32))
    )
    np.testing.assert_allclose(extreme, np.sqrt(64 * np.log(2)) * np.array([1, -1]), rtol=1e-6)


def test_streams_are_uncorrelated():
    noise, n = Noise.from_key(KEY), 100_000
    sources = [
        noise,
        noise.child(0),
        noise.child(1),
        noise.substream(1),
        noise.substream(1).child(0),
    ]
    draws = [source.normal((n,)) for source in sources] + [noise.uniform((n,))]
    for values in (np.array(draws), np.abs(draws)):
        assert np.abs(np.corrcoef(values) - np.eye(len(draws))).max() < 4.5 / np.sqrt(n)


def test_antithetic_halves_mirror_each_other():
    draws = Noise.from_key(KEY).antithetic_normal((5, 2))
    np.testing.assert_array_equal(draws[3:], -draws[:2])
    assert len(np.unique(np.abs(draws))) == 6
