"""Gradients and smoothers, where `log_prob` does not describe the draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import smcjax as sj
from tests import exact
from tests.cases import KEY
from tests.exact import assert_mean, over_keys
from tests.tiers import exhaustive
from tests.trust.models import Custom, forward_backward, slope

Y = np.array([0.4, 1.3, 0.9, 2.6, 2.2, 1.7, 2.9, 2.4])


def scores(model, y, n_runs=100, method=sj.Bootstrap(512)):  # noqa: B008
    def value(theta, key):
        return sj.log_likelihood(model.at(theta), y, method, key=key)

    return over_keys(lambda key: jax.grad(value)(model.theta, key), n_runs)


def rare_shocks(drift, x, step):
    mean = 0.8 * x + drift
    parts = [dist.Delta(mean), dist.Normal(mean, 1.0)]
    mixing = dist.Categorical(jnp.array([0.8, 0.2]))
    return dist.MixtureGeneral(mixing, parts, support=dist.constraints.real)


def exact_rare_shocks(drift):
    """The log-likelihood and the smoothed means: given the rows with a shock, all is Gaussian."""
    n = len(Y)
    spread = np.linalg.inv(np.eye(n) - 0.8 * np.eye(n, k=-1))
    mean, weights, means = spread @ np.r_[0, [drift] * (n - 1)], [], []
    for shocks in np.ndindex(*[2] * (n - 1)):
        covariance = spread * np.r_[1, shocks] @ spread.T
        chance = np.prod(np.where(shocks, 0.2, 0.8))
        weights.append(chance * stats.multivariate_normal(mean, covariance + np.eye(n)).pdf(Y))
        means.append(mean + covariance @ np.linalg.solve(covariance + np.eye(n), Y - mean))
    return np.log(sum(weights)), np.average(means, axis=0, weights=weights)


RARE_SHOCKS = Custom(0.3, move=rare_shocks)


@pytest.mark.quick
def test_a_point_mass_that_moves_has_the_right_gradient():
    expected = slope(lambda drift: exact_rare_shocks(drift)[0], 0.3)
    assert_mean(scores(RARE_SHOCKS, Y, 200), expected, precision=0.05, slack=0.02)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_point_mass_that_moves_is_fitted():
    best = optimize.minimize_scalar(lambda drift: -exact_rare_shocks(drift)[0], (0.3, 0.8)).x
    error = (-slope(lambda d: slope(lambda e: exact_rare_shocks(e)[0], d), best, 1e-3)) ** -0.5
    fitted = sj.fit(RARE_SHOCKS, Y, key=KEY)
    assert fitted.converged
    assert_allclose(fitted.estimates["theta"], best, atol=0.25 * error)
    assert_allclose(fitted.standard_errors["theta"], error, rtol=0.2)


@pytest.mark.parametrize("smoother", ["backward", exhaustive("marginal")])
def test_a_point_mass_is_smoothed(smoother):
    def means(key):
        return sj.smooth(
            RARE_SHOCKS, Y, sj.Bootstrap(256), key=key, smoother=smoother, n_paths=0
        ).mean

    assert_mean(over_keys(means, 60), exact_rare_shocks(0.3)[1], precision=0.02, slack=0.01)


@pytest.mark.quick
@pytest.mark.parametrize("method", [sj.Grid(64), sj.ImportanceFilter(16)])
def test_methods_that_need_a_density_refuse_a_point_mass(method):
    with pytest.raises(ValueError, match="point mass"):
        sj.log_likelihood(RARE_SHOCKS, Y, method, key=KEY)


@dataclasses.dataclass
class Stub:
    draw: Any

    def sample(self, key):
        return self.draw(key)

    def log_prob(self, value):
        return 0.0


SMOOTH_STUB = Custom(
    0.3, move=lambda drift, x, step: Stub(lambda k: 0.8 * x + drift + 0.6 * jax.random.normal(k))
)
ROUGH_STUB = Custom(
    0.0,
    start=lambda logit: dist.Delta(0.0),
    move=lambda logit, x, step: Stub(
        lambda k: 3.0 * jax.random.bernoulli(k, jax.nn.sigmoid(logit))
    ),
)


def exact_stub(drift):
    return exact.latent_ar(0.8, 0.6, stats.norm.pdf, Y, drift=drift, start=(0, 1))


@pytest.mark.quick
def test_a_stub_with_smooth_draws_has_the_right_gradient():
    expected = slope(lambda drift: exact_stub(drift).log_likelihood, 0.3)
    assert_mean(scores(SMOOTH_STUB, Y), expected, precision=0.05, slack=0.02)


def test_a_stub_with_rough_draws_refuses_only_the_gradient_that_it_lacks():
    with pytest.raises(TypeError, match="Stub depend on an argument that its log_prob ignores"):
        scores(ROUGH_STUB, Y)
    model = dataclasses.replace(
        ROUGH_STUB,
        move=lambda theta, x, step: ROUGH_STUB.move(0.0, x, step),
        emit=lambda theta, x, step: dist.Normal(x + theta, 1.0),
    )

    def truth(shift):
        fits = stats.norm.pdf(Y[1:, None] - shift, [0, 3]).mean(axis=1)
        return stats.norm.logpdf(Y[0] - shift) + np.log(fits).sum()

    assert_mean(scores(model, Y), slope(truth, 0.0), precision=0.03)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_stub_with_rough_draws_is_fitted_by_differences():
    def loss(logit):
        chances = stats.logistic.cdf([-logit, logit])
        return -np.log(stats.norm.pdf(Y[1:, None], [0, 3]) @ chances).sum()

    fitted = sj.fit(ROUGH_STUB, Y, key=KEY)
    best = optimize.minimize_scalar(loss).x
    assert_allclose(fitted.estimates["theta"], best, atol=0.25 * fitted.standard_errors["theta"])


def assert_smooths_and_tells(model, y, smoother, pick, expected):
    runs = over_keys(
        lambda key: sj.smooth(model, y, sj.Bootstrap(256), key=key, smoother=smoother, n_paths=0),
        60,
    )
    assert_mean(pick(runs.mean), expected, precision=0.03, slack=0.02)
    assert set(runs.status.name) == {"DENSITY_MISMATCH"}


@pytest.mark.parametrize("smoother", ["backward", exhaustive("marginal")])
def test_a_stub_is_smoothed_by_ancestors(smoother):
    assert_smooths_and_tells(SMOOTH_STUB, Y, smoother, np.asarray, exact_stub(0.3).smoothed_mean)


def test_a_method_that_weighs_by_a_stub_says_so():
    with pytest.warns(sj.StatusWarning, match="DENSITY_MISMATCH"):
        sj.log_likelihood(SMOOTH_STUB, Y, sj.ImportanceFilter(64), key=KEY)


SWITCHES = np.array([[0.8, 0.2], [0.3, 0.7]])


@dataclasses.dataclass
class Regimes:
    """The regime and the one before it. The density leaves out the second unless it is `whole`."""

    last: Any
    whole: bool

    def sample(self, key):
        now = jax.random.bernoulli(key, jnp.asarray(SWITCHES)[self.last, 1])
        return jnp.stack([now.astype(int), self.last])

    def log_prob(self, value):
        log_prob = jnp.log(jnp.asarray(SWITCHES)[self.last, value[0]])
        return jnp.where(self.whole & (value[1] != self.last), -jnp.inf, log_prob)


def lagged(whole):
    return Custom(
        start=lambda theta: Regimes(jnp.array(0), whole),
        move=lambda theta, x, step: Regimes(x[0], whole),
        emit=lambda theta, x, step: dist.Normal(0.5 * x[0] + 2.5 * x[1], 0.7),
    )


@pytest.mark.quick
def test_a_density_that_leaves_out_a_lag_is_not_used_to_smooth():
    pairs = np.array(list(np.ndindex(2, 2)))
    kernel = SWITCHES[pairs[:, None, 0], pairs[None, :, 0]] * (
        pairs[:, None, 0] == pairs[None, :, 1]
    )
    fits = stats.norm.pdf(Y[:, None], pairs @ [0.5, 2.5], 0.7)
    expected = forward_backward(kernel[0], kernel, fits)[1] @ pairs[:, 0]
    assert_smooths_and_tells(lagged(False), Y, "backward", lambda mean: mean[..., 0], expected)
    runs = over_keys(lambda key: sj.smooth(lagged(True), Y, sj.Bootstrap(256), key=key), 60)
    assert runs.status.ok.all()
    assert_mean(runs.mean[..., 0], expected, precision=0.02, slack=0.01)


@dataclasses.dataclass
class WithJump:
    theta: Any
    has_rsample = True

    def sample(self, key):
        one, other = jax.random.split(key)
        level = self.theta[0] + jax.random.normal(one)
        return {"level": level, "jump": jax.random.bernoulli(other, self.theta[1]).astype(float)}

    def log_prob(self, value):
        chance = jnp.where(value["jump"] == 1, self.theta[1], 1 - self.theta[1])
        return jax.scipy.stats.norm.logpdf(value["level"], self.theta[0]) + jnp.log(chance)


def with_jumps(law):
    return Custom(
        jnp.array([0.2, 0.3]),
        start=law,
        move=lambda theta, x, step: law(theta),
        emit=lambda theta, x, step: dist.Normal(x["level"] + 2 * x["jump"], 1.0),
    )


def test_the_discrete_part_of_a_law_with_has_rsample_gets_its_score():
    def truth(mean, chance):
        fits = stats.norm.pdf(Y[:, None], [mean, mean + 2], 2**0.5)
        return np.log(fits @ [1 - chance, chance]).sum()

    expected = [slope(lambda m: truth(m, 0.3), 0.2), slope(lambda c: truth(0.2, c), 0.3)]
    assert_mean(scores(with_jumps(WithJump), Y), expected, precision=0.08, slack=0.02)

    class WithoutDensity(WithJump):
        log_prob = Stub.log_prob

    with pytest.warns(sj.StatusWarning, match="has_rsample"):
        scores(with_jumps(WithoutDensity), Y, 2)


@pytest.mark.optimised
def test_fit_sees_a_wrong_gradient_that_no_reading_can():
    """The mean jumps at a threshold, which the derivative along a path misses."""
    model = Custom(
        0.0,
        start=lambda level: dist.Normal(level, 1.0),
        move=lambda level, x, step: dist.Normal(level, 1.0),
        emit=lambda level, x, step: dist.Normal(jnp.where(x > 0, 3.0, 0.0), 1.0),
    )
    y = np.tile(Y, 3)

    def loss(level):
        return -np.log(stats.norm.pdf(y[:, None], [0, 3]) @ stats.norm.cdf([-level, level])).sum()

    with pytest.warns(RuntimeWarning, match="disagrees with its differences"):
        fitted = sj.fit(model, y, sj.Bootstrap(), key=KEY)
    best = optimize.minimize_scalar(loss).x
    assert_allclose(fitted.estimates["theta"], best, atol=0.25 * fitted.standard_errors["theta"])
