"""The samplers' distance from their laws, found by searching their uniforms and not by drawing."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import interpolate, special, stats

import smcjax as sj
from smcjax.laws.draws import sample
from smcjax.runtime.random.count_draws import binomial_from, poisson_from
from smcjax.runtime.random.noise import _SPLIT, _polar, quick_key, threefry
from smcjax.runtime.random.quantile_series import (
    LEAST_MEAN,
    LEAST_SHAPE,
    count_excess,
    log_gamma_ratio,
)
from tests.cases import KEY
from tests.exact import assert_mean, over_keys
from tests.experiments.test_cuda import assert_lowers

BOUND = 1e-6
BOTH = pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])


@jax.jit
def words_below(trials, chance, cuts, angles):
    """For each angle and sign, where among 2³¹ levels the count crosses each cut."""
    signs = (jnp.arange(len(angles)) % 2).astype(jnp.uint32)[None]

    def below(levels):
        uniforms = _polar(2 * levels + signs, jnp.broadcast_to(angles, levels.shape))
        if trials is None:
            return poisson_from(uniforms, jnp.full(levels.shape, chance)) <= cuts[:, None]
        n, p = jnp.full(levels.shape, trials), jnp.full(levels.shape, chance)
        return binomial_from(uniforms, n, p, 1 - p) <= cuts[:, None]

    low = jnp.zeros((len(cuts), len(angles)), jnp.uint32)
    first = below(low)

    def halve(bit, low):
        trial = low + (jnp.uint32(2**30) >> bit.astype(jnp.uint32))
        return jnp.where(below(trial) == first, trial, low)

    return first, jax.lax.fori_loop(0, 31, halve, low)


def distribution(trials, chance, cuts, n_angles=4096):
    """P(draw ≤ cut), with the sampler's own rounding."""
    angles = ((np.arange(2 * n_angles) // 2 + 0.5) / n_angles * 2**32).astype(np.uint32)
    first, last = words_below(trials, jnp.asarray(chance, float), jnp.asarray(cuts, int), angles)
    share = (np.asarray(last, float) + 1) / 2**31
    return np.where(first, share, 1 - share).mean(axis=1)


def distance(trials, chance):
    """In total variation, over every count of a narrow law and over 64 cells of a wide one."""
    chance = float(jnp.asarray(chance, float))
    # SciPy's Poisson distribution function is wrong in the tails at a large mean.
    law = stats.binom(1e18, chance / 1e18) if trials is None else stats.binom(trials, chance)
    reach = max(32, 5 * law.std())
    cuts = np.floor(law.mean() + np.linspace(-reach, reach, 64))
    errors = distribution(trials, chance, cuts) - law.cdf(cuts)
    return np.abs(np.diff(errors, prepend=0, append=0)).sum() / 2


@pytest.mark.optimised
@BOTH
def test_counts_are_within_the_bound(wide):
    binomials = [(0, 0.3), (1, 0.5), (7, 0.9), (39, 0.5), (40, 0.5), (190, 0.1), (210, 0.1)]
    binomials += [(5000, 0.73), (10**9, 1e-8), (10**9 - 1, 3e-5), (10**9 + 7, 0.3337)]
    means = [0.0, 1e-5, 0.7, 8.0, 19.99, 20.0, 300.3, 1e6 + 0.5, 1e9]
    with jax.enable_x64(wide):
        found = {case: distance(*case) for case in binomials + [(None, mean) for mean in means]}
    assert {case: gap for case, gap in found.items() if not gap < BOUND} == {}


@pytest.mark.quick
@pytest.mark.parametrize("chance", [0.0, 0.01, 0.13, 0.33, 0.5])
@pytest.mark.parametrize("times", [1, 1.1, 3, 100, 10_000])
def test_the_count_polynomial_is_within_the_bound_at_every_count(chance, times):
    law = stats.poisson(times * LEAST_MEAN)
    if chance:
        law = stats.binom(np.ceil(times * LEAST_MEAN / chance), chance)
    normals = np.linspace(-6.6, 6.6, 2001)
    quantiles = law.mean() + law.std() * normals + count_excess(normals, law.std(), chance)
    counts = np.arange(np.ceil(quantiles[0]), quantiles[-1])
    reached = special.ndtr(interpolate.CubicSpline(quantiles, normals)(counts))
    assert np.abs(np.diff(reached - law.cdf(counts - 1))).sum() / 2 < BOUND / 3


@pytest.mark.quick
@pytest.mark.parametrize("shape", LEAST_SHAPE + np.array([0, 0.3, 2, 30, 1e4]))
def test_the_gamma_polynomial_is_within_the_bound(shape):
    normals = np.linspace(-6.6, 6.6, 2001)
    quantiles = shape * np.exp(log_gamma_ratio(normals, shape))
    assert (np.diff(quantiles) > 0).all()
    errors = special.gammainc(shape, quantiles) - special.ndtr(normals)
    assert np.abs(np.diff(errors)).sum() / 2 < BOUND / 2


def assert_follows(draws, law):
    """The shares below several quantiles are the law's."""
    cuts = np.unique(law.ppf([0.001, 0.03, 0.25, 0.5, 0.75, 0.97, 0.999]))
    assert_mean(np.asarray(draws)[:, None] <= cuts, law.cdf(cuts), precision=0.003)


@BOTH
def test_gamma_draws_at_any_shape(wide):
    shapes = np.array([0.1, 1.0, 3.5, 200.0, 1e9])
    with jax.enable_x64(wide):
        draws = over_keys(lambda key: sj.random.gamma(key, shapes), 100_000)
    for column, shape in zip(draws.T, shapes, strict=True):
        assert_follows(column, stats.gamma(shape))


def test_a_gamma_draw_has_the_derivative_of_its_moments():
    shapes = np.array([0.0, 0.3, 5.0])
    slope = jax.grad(lambda shapes, key: (sj.random.gamma(key, shapes) ** 2).sum())
    slopes = over_keys(lambda key: slope(shapes, key), 200_000)
    assert np.isfinite(slopes).all()
    assert_mean(slopes[:, 1:], 2 * shapes[1:] + 1, precision=0.03)


LAWS = [
    (dist.Gamma(0.7, 2.0), stats.gamma(0.7, scale=0.5)),
    (dist.Chi2(3.0), stats.chi2(3)),
    (dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    (dist.Beta(0.4, 2.5), stats.beta(0.4, 2.5)),
    (dist.BetaProportion(0.2, 10.0), stats.beta(2, 8)),
    (dist.Dirichlet(np.array([0.5, 2.0, 1.0])), stats.beta(0.5, 3)),
    (dist.StudentT(2.5, 1.0, 3.0).expand([2]), stats.t(2.5, 1, 3)),
    (dist.NegativeBinomial2(40.0, 2.0), stats.nbinom(2, 2 / 42)),
    (dist.BetaBinomial(2.0, 0.7, 100), stats.betabinom(100, 2, 0.7)),
    (dist.Binomial(300, logits=1.0), stats.binom(300, special.expit(1))),
    (dist.Poisson(3.0), stats.poisson(3)),
]


@pytest.mark.quick
@pytest.mark.parametrize(("law", "exact"), LAWS, ids=[type(law).__name__ for law, _ in LAWS])
def test_numpyro_laws_draw_without_rejection(law, exact):
    assert "while" not in str(jax.make_jaxpr(lambda key: sample(law, key))(KEY))
    assert_follows(over_keys(lambda key: sample(law, key).ravel()[0], 50_000), exact)


@pytest.mark.quick
@BOTH
def test_exits_compete(wide):
    rates, n = np.array([0.5, 0.0, 2.0, 0.1]), 400
    with jax.enable_x64(wide):
        draws = over_keys(lambda key: sj.random.euler_multinomial(key, 1.0 * n, rates, 0.3), 50_000)
    chances = -np.expm1(-0.3 * rates.sum()) * rates / rates.sum()
    assert draws.dtype.kind == "i"
    assert not draws[:, 1].any()
    assert_follows(draws[:, 3], stats.binom(n, chances[3]))
    assert_follows(draws.sum(axis=1), stats.binom(n, chances.sum()))
    offsets = draws - n * chances
    assert_mean(offsets[:, 0] * offsets[:, 2], -n * chances[0] * chances[2], precision=0.5)


@BOTH
def test_certain_outcomes(wide):
    big, inf, nan = 10**9 + 1, np.inf, np.nan

    def draws(key):
        rates = [[0, 0], [inf, 3], [1, 2], [nan, 1], [inf, 1], [inf, inf]]
        exits = sj.random.euler_multinomial(key, [9, big, 0, 0, 9, 9], rates, [1, 1, 1, 1, 0, 1])
        floats = sj.random.binomial(key, [2.9999998, 5.0, 0.0], [1, 0, nan])
        counts = sj.random.binomial(key, [big, big, 0], [1, 0, 0.5])
        return exits, floats, counts, sj.random.poisson(key, 0), sj.random.gamma(key, 0)

    with jax.enable_x64(wide):
        exits, floats, counts, *zeros = over_keys(draws, 1000)
    assert (exits[:, :5] == [[0, 0], [big, 0], [0, 0], [0, 0], [0, 0]]).all()
    assert (exits[:, 5].sum(axis=1) == 9).all()
    assert_mean(exits[:, 5, 0], 4.5, precision=0.06)
    assert (floats == [3, 0, 0]).all()
    assert (counts == [big, 0, 0]).all()
    assert not np.any(zeros)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("sampler", "arguments", "name"),
    [
        (sj.random.binomial, (-1, 0.5), "n"),
        (sj.random.binomial, (3, 1.2), "p"),
        (sj.random.poisson, (np.nan,), "mean"),
        (sj.random.euler_multinomial, (3, np.array([1.0, -1.0]), 1.0), "rates"),
        (sj.random.euler_multinomial, (3, np.ones(1), -1.0), "dt"),
        (sj.random.gamma, (-1.0,), "shape"),
    ],
)
def test_invalid_arguments_give_no_ordinary_draw(sampler, arguments, name):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        sampler(KEY, *arguments)
    assert not (jax.jit(sampler)(KEY, *arguments) > -1e9).any()


def test_every_kind_of_key_serves_and_keys_are_independent():
    def pair(key):
        keys = [key, *jax.random.split(key), jax.random.fold_in(key, 5)]
        return jnp.stack([sj.random.poisson(k, 100.0) for k in keys])

    for convert in (jax.random.key_data, quick_key):
        draws = (over_keys(lambda key, convert=convert: pair(convert(key)), 20_000) - 100) / 10
        assert_mean(draws[:, :, None] * draws[:, None], np.eye(4), precision=0.02)
    assert 40 < sj.random.poisson(jax.random.key(0, impl="rbg"), 100.0) < 160


@pytest.mark.optimised
def test_a_quick_key_keeps_every_bit_of_its_words():
    # They pass through floats, among them NaNs and subnormals.
    keys = jax.random.split(KEY, 4096)
    split = jax.jit(jax.vmap(lambda key: jax.random.key_data(jax.random.split(quick_key(key), 3))))
    seeds = jax.random.key_data(keys).T[:, :, None]
    words = threefry(seeds, jnp.arange(3, dtype=jnp.uint32)[None], jnp.uint32(_SPLIT))
    np.testing.assert_array_equal(split(keys), np.stack(words, axis=-1))
    assert_follows(over_keys(lambda key: jax.random.normal(quick_key(key)), 50_000), stats.norm)


def test_draws_lower_for_cuda():
    def draws(key, n):
        exits = sj.random.euler_multinomial(key, n, jnp.array([1.0, 2.0]), 0.1)
        return (
            exits,
            sj.random.binomial(key, n, 0.3),
            sj.random.poisson(key, n),
            sj.random.gamma(key, n),
        )

    assert_lowers(jax.vmap(draws), jax.random.split(KEY, 8), jnp.arange(8))
