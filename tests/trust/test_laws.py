"""Laws as people write them: right, or told."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import smcjax as sj
from tests import exact
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased, over_keys
from tests.tiers import quick, tiered
from tests.trust.models import Custom, forward_backward, slope

UPPER = [[1.0, 0.8], [0.0, 0.5]]
BY_COLUMNS = jnp.array([[0.9, 0.3], [0.1, 0.7]])
PAIRS, BITS = np.array([[0.3, 0.1], [-0.4, 0.9], [1.0, 0.2]]), np.array([1, 0, 1, 1])
UPPER_FACTOR = Custom(
    emit=lambda theta, x, step: dist.MultivariateNormal(
        x * jnp.ones(2), scale_tril=jnp.array(UPPER) + theta
    )
)
REAL_CHANCE = Custom(emit=lambda theta, x, step: dist.Bernoulli(x))
MARKOV = Custom(
    start=lambda theta: dist.Categorical(jnp.array([0.5, 0.5])),
    move=lambda theta, x, step: dist.Categorical((BY_COLUMNS + theta)[x]),
)
ASYMMETRIC = Custom(
    emit=lambda theta, x, step: dist.MultivariateNormal(x * jnp.ones(2), jnp.array(UPPER) + theta)
)
INSIDE_A_MIXTURE = Custom(
    emit=lambda theta, x, step: dist.MixtureSameFamily(
        dist.Categorical(jnp.array([0.5, 0.6]) + theta), dist.Normal(x, jnp.array([1.0, 3.0]))
    )
)


@pytest.mark.parametrize(
    ("model", "y", "method", "told"),
    [
        *[
            (UPPER_FACTOR, PAIRS, method, "`observation`, `scale_tril` of Multi.* not lower")
            for method in (None, sj.Laplace(), sj.Twisted(8), sj.IAPF(32), sj.EIS(16), sj.Grid(64))
        ],
        (UPPER_FACTOR, PAIRS, sj.GaussianImportance(8), "`scale_tril`"),
        (UPPER_FACTOR, PAIRS, sj.Auxiliary(64), "`scale_tril`"),
        quick(
            MARKOV, BITS, None, "step 1.*`transition`, `probs` of Categorical.* does not sum to 1"
        ),
        (REAL_CHANCE, BITS, None, "`probs` of Bernoulli.* is (negative|above 1)"),
        quick(ASYMMETRIC, PAIRS, None, "`covariance_matrix` .* not symmetric"),
        (INSIDE_A_MIXTURE, BITS, sj.Bootstrap(64), "`probs` of Categorical"),
    ],
)
def test_an_invalid_argument_is_named(model, y, method, told):
    with pytest.warns(sj.StatusWarning, match=f"INVALID_LAW.*{told}"):
        sj.log_likelihood(model, y, method, key=KEY)


def test_an_invalid_argument_is_a_status_of_its_own_run_and_of_a_stream(float32):
    def run(theta):
        return sj.filter(UPPER_FACTOR.at(theta * jnp.eye(2, k=1)), PAIRS).status

    status = jax.jit(jax.vmap(run))(jnp.array([-0.8, 0.0]))
    assert status.name == ["OK", "INVALID_LAW"] and "`scale_tril`" in status.message
    state, _ = sj.update(sj.start(MARKOV, key=KEY), 1.0)
    with pytest.warns(sj.StatusWarning, match="INVALID_LAW at step 1"):
        sj.update(state, 0.0)


def test_fit_passes_an_invalid_argument_on():
    model = Custom(
        emit=lambda t, x, step: dist.MultivariateNormal(
            x + t * jnp.ones(2), None, None, jnp.array(UPPER) + 0 * t
        )
    )
    with pytest.warns(RuntimeWarning, match="`scale_tril`"):
        assert not sj.fit(model, PAIRS).converged


def test_bounds_states_never_visited_and_missing_rows_are_legal():
    model = Custom(
        start=lambda theta: dist.Normal(jnp.array([50.0, 1.0]), jnp.array([1.0, 0.0]) + theta),
        move=lambda theta, x, step: dist.Normal(x, jnp.array([1.0, 0.0]) + theta),
        emit=lambda theta, x, step: dist.Binomial(3, step.inputs * (x[0] - 40) / 20),
    )
    y, inputs = [2, np.nan, 0, 1], [1.0, -7.0, 0.0, 1.0]
    assert sj.filter(model, y, sj.Bootstrap(64), key=KEY, inputs=inputs).status.ok


@pytest.mark.parametrize("method", [quick(sj.ExtendedKalman()), sj.UnscentedKalman(), sj.Laplace()])
def test_a_masked_observation_is_missing(method):
    model = Custom(emit=lambda theta, x, step: dist.Normal(x, 1.0).mask(step.inputs))
    found = sj.log_likelihood(model, [0.3, 50, 0.1, -0.4], method, inputs=[True, False, True, True])
    seen = np.array([0, 2, 3])
    covariance = 0.8 ** np.abs(seen[:, None] - seen[None]) + np.eye(3)
    assert_allclose(found, stats.multivariate_normal(cov=covariance).logpdf([0.3, 0.1, -0.4]))


def test_a_masked_row_may_hold_a_sentinel_and_has_no_rank():
    model = Custom(emit=lambda theta, x, step: dist.Poisson(jnp.exp(x)).mask(step.inputs))
    ranks = sj.pit(model, [1, -999, 2], sj.Bootstrap(64), key=KEY, inputs=[True, False, True])
    assert np.isnan(ranks).tolist() == [False, True, False]


@pytest.mark.parametrize("method", [sj.ExtendedKalman(), sj.UnscentedKalman()])
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x))])
def test_an_angle_may_cross_pi(method, wrap):
    model = Custom(
        start=lambda theta: dist.Normal(2.8, 0.2),
        move=lambda theta, x, step: dist.Normal(x + 0.1, 0.1),
        emit=lambda theta, x, step: dist.VonMises(wrap(x), 80.0),
    )
    y = np.angle(np.exp(1j * (2.8 + 0.1 * np.arange(10) + 0.1 * np.sin(2.0 * np.arange(10)))))
    truth = exact.latent_ar(
        1.0, 0.1, lambda y, x: stats.vonmises.pdf(y - x, 80), y, drift=0.1, start=(2.8, 0.2)
    )
    found = sj.filter(model, y, method)
    assert_allclose(found.log_likelihood, truth.log_likelihood, atol=0.02)
    assert_allclose(found.variance, truth.filtered_variance, rtol=0.02)


CASES, SIZES = np.array([1, 0, 2, 1, 3, 2, 0, 1]), np.arange(120)
REPORTS = {
    "negative binomial": (
        lambda x, share: dist.NegativeBinomial2(share * x, 5.0),
        lambda y, share: stats.nbinom.pmf(y, 5, 5 / (5 + share * SIZES)),
    ),
    "binomial": (
        lambda x, share: dist.Binomial(x, share),
        lambda y, share: stats.binom.pmf(y, SIZES, share),
    ),
    "zero-inflated": (
        lambda x, share: dist.ZeroInflatedPoisson(0.1, share * x),
        lambda y, share: 0.1 * (y == 0) + 0.9 * stats.poisson.pmf(y, share * SIZES),
    ),
}


@pytest.mark.optimised
@pytest.mark.parametrize("name", tiered(REPORTS, exhaustive=["binomial", "zero-inflated"]))
def test_a_population_may_die_out(name):
    law, pmf = REPORTS[name]
    model = Custom(
        jnp.array([1.1, 0.6]),
        start=lambda theta: dist.Poisson(2.0),
        move=lambda theta, x, step: dist.Poisson(theta[0] * x),
        emit=lambda theta, x, step: law(x, theta[1]),
    )

    def truth(growth, share):
        kernel = stats.poisson.pmf(SIZES[None], growth * SIZES[:, None])
        fits = [pmf(y, share) for y in CASES]
        return forward_backward(stats.poisson.pmf(SIZES, 2), kernel, fits)[0]

    both = jax.value_and_grad(lambda t, key: sj.log_likelihood(model.at(t), CASES, key=key))
    values, scores = over_keys(lambda key: both(model.theta, key), 300)
    assert_unbiased(values, truth(1.1, 0.6), precision=0.02)
    expected = [slope(lambda g: truth(g, 0.6), 1.1), slope(lambda s: truth(1.1, s), 0.6)]
    assert_mean(scores, expected, precision=0.05)


def shifted_gamma(theta, x, step):
    shift = dist.transforms.AffineTransform(theta + jnp.tanh(x), 2.0)
    return dist.TransformedDistribution(dist.Gamma(3.0, 1.0), shift)


class OwnGamma:
    def __init__(self, theta, x, step):
        self.shift = theta + 9.0 * (step.index == 1) + jnp.tanh(x)

    def sample(self, key):
        return self.shift + 2 * jax.random.gamma(key, 3.0)

    def log_prob(self, value):
        z = (value - self.shift) / 2
        return jnp.log(jnp.sqrt(z) ** 4) - z - jnp.log(4.0)


@pytest.mark.parametrize("law", [shifted_gamma, OwnGamma])
def test_a_missing_row_leaves_the_gradient_finite(law):
    y = np.array([7.0, np.nan, 4.0, 9.0])

    def truth(theta):
        return exact.latent_ar(
            0.8, 0.6, lambda y, x: stats.gamma.pdf(y, 3, theta + np.tanh(x), 2), y
        ).log_likelihood

    def value(theta):
        return sj.log_likelihood(Custom(theta, emit=law), y, sj.Grid(128, bounds=(-8, 8)))

    assert_allclose(jax.grad(value)(1.5), slope(truth, 1.5), rtol=1e-5)


def test_so_does_one_of_a_scaled_gamma():
    y = np.array([7.0, np.nan, 4.0, 9.0])

    def scaled(theta, x, step):
        scale = dist.transforms.AffineTransform(0.0, jnp.exp(theta + x / 4))
        return dist.TransformedDistribution(dist.Gamma(3.0, 1.0), scale)

    def truth(theta):
        return exact.latent_ar(
            0.8, 0.6, lambda y, x: stats.gamma.pdf(y, 3, 0, np.exp(theta + x / 4)), y
        ).log_likelihood

    def value(theta):
        return sj.log_likelihood(Custom(theta, emit=scaled), y, sj.Grid(128, bounds=(-8, 8)))

    assert_allclose(jax.grad(value)(0.5), slope(truth, 0.5), rtol=1e-5)


def fixed(law):
    """A model whose likelihood is the density of `law()`."""
    return Custom(emit=lambda theta, x, step: law())


MILLIONS = {
    "binomial": (lambda: dist.Binomial(5_000_000, 0.25), 1_251_000, stats.binom(5_000_000, 0.25)),
    "beta-binomial": (
        lambda: dist.BetaBinomial(3.0, 5.0, 5_000_000),
        1_251_000,
        stats.betabinom(5_000_000, 3, 5),
    ),
    "multinomial": (
        lambda: dist.Multinomial(4_000_000, jnp.array([0.25, 0.25, 0.5])),
        [1_001_000, 999_500, 1_999_500],
        stats.multinomial(4_000_000, [0.25, 0.25, 0.5]),
    ),
    "gamma-poisson": (
        lambda: dist.GammaPoisson(4.0, 2.0**-20),
        3e6,
        stats.nbinom(4, 1 / (1 + 2**20)),
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", MILLIONS)
def test_counts_in_the_millions_in_float32(name, float32):
    law, y, truth = MILLIONS[name]
    found = sj.log_likelihood(fixed(law), [y], sj.Bootstrap(2), key=KEY)
    assert_allclose(found, truth.logpmf(y), atol=0.01)


HUGE = {
    "poisson": (lambda: dist.Poisson(1e8), stats.poisson(1e8)),
    "poisson at the switch": (lambda: dist.Poisson(1001.5), stats.poisson(1001.5)),
    "binomial": (lambda: dist.Binomial(10**9, 0.25), stats.binom(10**9, 0.25)),
    "rare binomial": (lambda: dist.Binomial(10**9, 2.0**-24), stats.binom(10**9, 2.0**-24)),
    "common binomial": (
        lambda: dist.Binomial(10**9, logits=18.0),
        stats.binom(10**9, special.expit(18)),
    ),
    "negative binomial": (
        lambda: dist.NegativeBinomial2(2.0**27, 2.0**28),
        stats.nbinom(2**28, 2 / 3),
    ),
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", HUGE)
def test_huge_counts_are_drawn_with_their_own_variance(name, wide):
    law, truth = HUGE[name]
    with jax.enable_x64(wide):
        draws = np.asarray(sj.simulate(fixed(law), 20_000, key=KEY).observations)
    white = (draws - truth.mean()) / truth.std()
    assert_mean(np.stack([white, white**2], axis=1), [0, 1], precision=0.012)


@pytest.mark.parametrize(
    ("law", "y", "inputs", "expected"),
    [
        (
            lambda step: dist.Categorical(jnp.array([0.2, 0.3, 0.5])).expand([2]),
            [[0, 2], [1, np.nan]],
            None,
            np.log(0.2 * 0.5 * 0.3),
        ),
        (
            lambda step: dist.Multinomial(step.inputs, jnp.array([0.4, 0.6])),
            [[1, 2], [5, 0]],
            [3, 5],
            stats.binom.logpmf([1, 5], [3, 5], 0.4).sum(),
        ),
        (
            lambda step: dist.Binomial(step.inputs, 0.4),
            [1, 5],
            [3.0, 5.0],
            stats.binom.logpmf([1, 5], [3, 5], 0.4).sum(),
        ),
    ],
    ids=["expanded categorical", "multinomial", "whole floats"],
)
def test_awkward_count_laws_work(law, y, inputs, expected):
    model = Custom(emit=lambda theta, x, step: law(step))
    assert_allclose(sj.log_likelihood(model, y, sj.Bootstrap(2), key=KEY, inputs=inputs), expected)
    drawn = sj.simulate(model, 2, key=KEY, inputs=inputs).observations
    assert np.isfinite(sj.log_likelihood(model, drawn, sj.Bootstrap(2), key=KEY, inputs=inputs))


@pytest.mark.quick
def test_a_point_mass_in_an_observation_is_not_added_to_a_density():
    def law():
        parts = [dist.Delta(0.0), dist.Normal(0.0, 1.0)]
        mixing = dist.Categorical(jnp.array([0.3, 0.7]))
        return dist.MixtureGeneral(mixing, parts, support=dist.constraints.real)

    found = sj.log_likelihood(fixed(law), [0.0, 0.5], sj.Bootstrap(2), key=KEY)
    assert_allclose(found, np.log(0.3 * 0.7 * stats.norm.pdf(0.5)))


@pytest.mark.quick
def test_a_mixture_has_the_support_of_all_its_parts():
    def law():
        parts = [dist.Uniform(0.0, 1.0), dist.Uniform(0.0, 4.0)]
        return dist.MixtureGeneral(dist.Categorical(jnp.array([0.3, 0.7])), parts)

    assert_allclose(sj.log_likelihood(fixed(law), [3.0], sj.Bootstrap(2), key=KEY), np.log(0.7 / 4))


@jax.custom_jvp
def damped(x):
    return x


damped.defjvp(lambda primals, tangents: (primals[0], 0.3 * tangents[0]))


@pytest.mark.parametrize(
    ("rule", "method"),
    [
        quick(damped, sj.Kalman()),
        (damped, sj.Laplace()),
        (damped, sj.GaussianImportance(4)),
        (jax.jit(jax.lax.stop_gradient), sj.ExtendedKalman()),
    ],
)
def test_a_value_does_not_depend_on_a_rule_for_derivatives(rule, method):
    ruled = Custom(
        move=lambda theta, x, step: dist.Normal(rule(0.8 * x), 0.6),
        emit=lambda theta, x, step: dist.Normal(rule(x), 1.0),
    )
    y = [0.3, 2.0, -1.0, 0.5]
    covariance = 0.8 ** np.abs(np.subtract.outer(range(4), range(4))) + np.eye(4)
    expected = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert_allclose(sj.log_likelihood(ruled, y, method, key=KEY), expected)
