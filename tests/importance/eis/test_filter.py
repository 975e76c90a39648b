import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from smcjax.importance.eis.predictive import Memory, _interpolated_weight, interpolation_nodes
from tests import exact, reference
from tests.cases import COUNTS, KEY, PAIRS, Counts, exact_counts, linear, singular
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.importance import cases
from tests.tiers import exhaustive, quick


@pytest.mark.parametrize("make", [quick(linear), quick(singular)])
def test_equals_kalman(make):
    found, expected = (
        sj.filter(make(), PAIRS, sj.EIS(51), key=KEY),
        exact.dense_gaussian(make(), PAIRS),
    )
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-9)
    np.testing.assert_allclose(found.mean, expected.filtered_mean, atol=1e-9)
    np.testing.assert_allclose(found.variance, expected.filtered_variance, atol=1e-9)


@pytest.mark.quick
def test_counts_agree_with_quadrature():
    found, expected = sj.filter(Counts(), COUNTS, sj.EIS(4000), key=KEY), exact_counts()
    # The sd of the log-likelihood is that of the last step alone, under 0.2 / √4000.
    assert abs(found.log_likelihood - expected.log_likelihood) < 0.012
    np.testing.assert_allclose(found.mean, expected.filtered_mean, atol=0.03)
    assert found.details["converged"].all() and found.details["r_squared"].min() > 0.9


def test_streams():
    cases.assert_streams(sj.EIS(4000))


def test_the_gradient_is_exact_for_the_key_and_near_the_score():
    np.testing.assert_allclose(cases.assert_smooth(sj.EIS(4000)), cases.exact_score(), atol=0.03)


@pytest.mark.optimised
def test_only_the_whole_mixture_is_unbiased():
    assert not sj.EIS().unbiased and not sj.EIS(predictive="constant").unbiased
    assert not sj.EIS(100, predictive="mixture", n_predictive=50).unbiased
    method = sj.EIS(16, predictive="mixture")
    assert method.unbiased
    assert_unbiased(
        estimates(cases.Bent(), COUNTS, method, 2000), cases.exact_bent().log_likelihood
    )


def test_constant_weights_give_the_variational_filter_and_its_bias():
    """With many draws (50) tends to the recursion below, not to the likelihood."""
    y, (mean, variance), limit = np.zeros(8), (0.4, 0.64), 0.0
    nodes = np.linspace(-12, 8, 2001)
    for _ in y:
        prior = stats.norm.pdf(nodes, mean, variance**0.5)
        limit += np.log(np.trapezoid(prior * np.exp(-np.exp(nodes)), nodes))
        m, v = mean, variance
        for _ in range(200):
            rate = np.exp(m + v / 2)
            v = 1 / (1 / variance + rate)
            m += v * ((mean - m) / variance - rate) / 2
        mean, variance = 0.3 + 0.95 * m, 0.95**2 * v + 0.25
    truth = exact.latent_ar(
        0.95, 0.5, lambda y, x: np.exp(-np.exp(x)), y, drift=0.3, start=(0.4, 0.8)
    ).log_likelihood
    method = sj.EIS(4000, predictive="constant", n_regression=4000)
    found = estimates(Counts(phi=0.95), y, method, 64)
    assert_mean(found, limit, precision=abs(limit - truth) / 8)


def test_inner_eis_serves_a_nonlinear_transition():
    found = estimates(cases.Bent(), COUNTS, sj.EIS(100, predictive="inner"), 32)
    # The slack is for the interpolated weights, which follow the linearised transition.
    assert_mean(found, cases.exact_bent().log_likelihood, precision=0.01, slack=0.01)


class Lagged(sj.Model):
    """`Bent` with a function of its last state carried along: singular and nonlinear."""

    def initial(self, step):
        return dist.Normal(jnp.array([0.4, 0.0]), 0.8)

    def transition(self, x, step):
        law = cases.Bent().transition(x[0], step)
        carried = x[1] + 0.2 * jnp.tanh(x[1]) + 0.1 * x[0]
        return sj.SingularNormal(jnp.stack([law.loc, carried]), jnp.array([1.0, 0.3]) * law.scale)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x[0]))


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_singular_nonlinear_transition():
    method = sj.EIS(200, n_regression=60, n_predictive=64)
    found = [sj.log_likelihood(Lagged(), COUNTS, method, key=k) for k in jax.random.split(KEY, 8)]
    assert_mean(found, cases.exact_bent().log_likelihood, precision=0.04, slack=0.03)
    with pytest.raises(ValueError, match=r"singular\. Use predictive='inner'"):
        sj.log_likelihood(Lagged(), COUNTS, sj.EIS(predictive="mixture"), key=KEY)


def test_a_partly_analytic_sampler_and_the_refined_expectation_are_exact_when_gaussian():
    model = sj.models.LinearGaussian(
        [1.0, -0.5], np.eye(2), [[0.8, 0.3], [-0.2, 0.5]], [[0.5, 0.2], [0.2, 0.3]], [[0, 0.9]], 0.4
    )
    method = sj.EIS(10, fitted_components=[1], positive_expectation=True, predictive="constant")
    found = sj.filter(model, PAIRS[:, :1], method, key=KEY, expectation=lambda x: jnp.exp(x[1]))
    expected = exact.dense_gaussian(model, PAIRS[:, :1])
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-9)
    np.testing.assert_allclose(found.variance, expected.filtered_variance, atol=1e-9)
    lognormal = np.exp(expected.filtered_mean + expected.filtered_variance / 2)[:, 1]
    np.testing.assert_allclose(found.expectation, lognormal, rtol=1e-9)


@pytest.mark.exhaustive
def test_hard_counts_in_float32(float32):
    cases.assert_hard_counts(sj.EIS(1000), tolerance=0.2)


def test_an_impossible_row():
    cases.assert_impossible_row_is_contained(sj.EIS(100, predictive="constant"))


class Squared(sj.Model):
    """The sign of the state is never seen, so each of two modes holds about half the mass."""

    size: int = 1

    def initial(self, step):
        return dist.Normal(jnp.full(self.size, 0.05), 1.0)

    def transition(self, x, step):
        return dist.Normal(0.9 * x, 0.3)

    def observation(self, x, step):
        return dist.Normal(x[0] ** 2, 0.3)


SQUARES = np.array([2.0, 2.4, np.nan, 1.7, 2.2])


def exact_squares(y=SQUARES):
    return exact.latent_ar(0.9, 0.3, lambda y, x: stats.norm.pdf(y, x**2, 0.3), y, start=(0.05, 1))


def test_a_missed_mode_is_reported():
    """Losing one mode costs log 2, which is less than the cross-check notices."""
    found = over_keys(lambda key: sj.filter(Squared(), SQUARES, sj.EIS(256), key=key), 48)
    missed = found.log_likelihood < exact_squares().log_likelihood - np.log(2) / 2
    assert missed.sum() >= 10
    assert set(np.array(found.status.name)[missed]) == {"SEVERAL_MODES"}


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("sampler", "size"), [("piecewise", 1), ("mixture", 1), exhaustive("mixture", 2)]
)
def test_flexible_samplers_follow_both_modes(sampler, size):
    method, expected = sj.EIS(128, sampler=sampler, max_iterations=20), exact_squares()
    found = over_keys(lambda key: sj.filter(Squared(size), SQUARES, method, key=key), 100)
    assert method.unbiased and found.status.ok.mean() > 0.9, found.status.message
    assert_unbiased(found.log_likelihood, expected.log_likelihood, precision=0.03)
    assert_mean(found.mean[..., 0], expected.filtered_mean, precision=0.03, slack=0.01)
    # One Gaussian over both modes would give well over 1.
    assert np.median(found.details["weight_dispersion"][:, 0]) < 0.3


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_piecewise_sampler_keeps_narrow_modes_of_the_growth_model():
    model = sj.models.Growth()
    y = sj.simulate(model, 40, key=KEY).observations
    found = estimates(model, y, sj.EIS(256, sampler="piecewise"), 32)
    assert_unbiased(found, sj.log_likelihood(model, y, sj.Grid()), precision=0.03)


@pytest.mark.exhaustive
def test_the_piecewise_sampler_on_hard_counts_in_float32(float32):
    cases.assert_hard_counts(sj.EIS(300, sampler="piecewise"), tolerance=0.2)


class CountsUpTo(Counts):
    """Its density is NaN at step 1 for states above the input."""

    def observation(self, x, step):
        broken = (step.index == 1) & (x > step.inputs)
        return super().observation(jnp.where(broken, jnp.nan, x), step)


def test_the_piecewise_sampler_steps_around_nan_only_where_there_is_no_mass():
    def run(limit):
        method, inputs = sj.EIS(300, sampler="piecewise"), jnp.full(len(COUNTS), limit)
        return sj.filter(CountsUpTo(), COUNTS, method, key=KEY, inputs=inputs)

    expected = exact_counts()
    sds = np.array([0, 2, 10])
    found = jax.vmap(run)(expected.filtered_mean[1] + sds * expected.filtered_variance[1] ** 0.5)
    assert list(found.status.name) == ["NOT_A_NUMBER", "NOT_A_NUMBER", "OK"]
    assert (found.status.step[:2] == 1).all() and np.isnan(found.log_likelihood[:2]).all()
    whole = run(1e6).log_likelihood
    np.testing.assert_allclose(found.log_likelihood[2], whole, atol=1e-3)


@pytest.mark.parametrize("sampler", [exhaustive("piecewise"), "mixture"])
def test_flexible_samplers_have_a_gradient(sampler):
    def score(key):
        method = sj.EIS(200, sampler=sampler, max_iterations=10)
        return jax.grad(lambda p: sj.log_likelihood(Counts(*p), COUNTS, method, key=key))(
            jnp.array([0.7, 0.5, 0.3])
        )

    assert_mean(over_keys(score, 64), cases.exact_score(), precision=0.05, slack=0.01)


def test_the_piecewise_sampler_refines_an_expectation():
    method = sj.EIS(400, sampler="piecewise", positive_expectation=True)
    found = sj.filter(Counts(), COUNTS, method, key=KEY, expectation=lambda x: x**2)
    expected = exact_counts().filtered_variance + exact_counts().filtered_mean ** 2
    np.testing.assert_allclose(found.expectation, expected, rtol=0.02)
    with pytest.warns(sj.StatusWarning, match="NOT_A_NUMBER"):
        sj.filter(Counts(), COUNTS, method, key=KEY, expectation=lambda x: x)


def test_joint_eis_equals_kalman():
    found = sj.filter(linear(), PAIRS, sj.EIS(51, predictive="joint", n_predictive=16), key=KEY)
    expected = exact.dense_gaussian(linear(), PAIRS)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-5)
    np.testing.assert_allclose(found.variance, expected.filtered_variance, atol=1e-5)
    with pytest.raises(ValueError, match=r"singular\. Use predictive='inner'"):
        sj.log_likelihood(Lagged(), COUNTS, sj.EIS(predictive="joint"), key=KEY)
    with pytest.warns(sj.StatusWarning, match="NOT_A_NUMBER"):
        sj.filter(singular(), PAIRS, sj.EIS(51, predictive="joint", n_predictive=16), key=KEY)


def test_joint_eis_serves_a_nonlinear_transition():
    found = over_keys(
        lambda key: sj.filter(cases.Bent(), COUNTS, sj.EIS(400, predictive="joint"), key=key), 32
    )
    expected = cases.exact_bent()
    # The slack is for the blur between the nodes.
    assert_mean(found.log_likelihood, expected.log_likelihood, precision=0.003, slack=0.002)
    assert_mean(found.mean, expected.filtered_mean, precision=0.005, slack=0.002)


@pytest.mark.exhaustive
def test_the_default_restores_what_constant_weights_lose():
    model, y = Counts(phi=0.95), np.zeros(8)
    truth = exact.latent_ar(
        0.95, 0.5, lambda y, x: np.exp(-np.exp(x)), y, drift=0.3, start=(0.4, 0.8)
    ).log_likelihood
    constant = estimates(model, y, sj.EIS(1000, predictive="constant"), 32).mean() - truth
    assert_mean(estimates(model, y, sj.EIS(1000), 32), truth, precision=abs(constant) / 12)


def test_interpolated_weights_have_no_floor(float32):
    nodes, log_shares = interpolation_nodes(jnp.zeros((64, 1)))
    memory = Memory(None, nodes, log_shares, log_shares + 10 * nodes[:, 0] - 50, 0.0)
    # Given u a node is N(0.6 u, 0.64), so the mean of its weight is a lognormal's.
    found = _interpolated_weight(memory, jnp.array([[0.6]]), jnp.array([[-6.0]]))
    np.testing.assert_allclose(found, 10 * 0.6 * -6 + 10**2 * 0.64 / 2 - 50, atol=0.01)


class Volatilities(sj.Model):
    size: int

    def initial(self, step):
        return dist.Normal(jnp.zeros(self.size), 0.35 / (1 - 0.95**2) ** 0.5)

    def transition(self, x, step):
        return dist.Normal(0.95 * x, 0.35)

    def observation(self, x, step):
        return dist.Normal(0.0, jnp.exp(x / 2))


@pytest.mark.optimised
def test_the_error_of_a_vector_state_is_sized_and_reported():
    model = Volatilities(4)
    series = np.array(over_keys(lambda key: sj.simulate(model, 100, key=key).observations, 12))
    run = jax.jit(lambda y, key: sj.filter(model, y, sj.EIS(), key=key))
    found = [run(y, key) for y, key in zip(series, jax.random.split(KEY, 12), strict=True)]

    def truth(y):
        def density(y, x):
            return stats.norm.pdf(y, 0, np.exp(x / 2))

        return sum(
            exact.latent_ar(0.95, 0.35, density, one, size=161).log_likelihood for one in y.T
        )

    errors = np.array([r.log_likelihood - truth(y) for r, y in zip(found, series, strict=True)])
    sizes = np.array([r.details["approximation_error"] for r in found])
    # A root mean square of 12 is good to a fifth.
    assert 0.4 < np.sqrt(np.mean((errors / sizes[:, -1]) ** 2)) < 1.8
    assert {r.status.name for r in found} == {"BIASED"}
    assert [r.status.step for r in found] == list((sizes > 0.1).argmax(axis=1))
    assert min(r.status.step for r in found) > 10


def test_a_stream_adds_up_its_error():
    model, method = Volatilities(2), sj.EIS(64, n_predictive=32)
    y = sj.simulate(model, 8, key=KEY).observations
    state, _ = sj.update(sj.start(model, method, key=KEY), y[:4])
    whole = sj.filter(model, y, method, key=KEY).details["approximation_error"]
    np.testing.assert_allclose(sj.update(state, y[4:])[1].details["approximation_error"], whole[4:])


@pytest.mark.exhaustive
def test_pound_dollar():
    model, y, expected, _ = reference.pound_dollar()
    assert abs(sj.log_likelihood(model, y, sj.EIS(1000), key=KEY) - expected) < 0.01


@pytest.mark.quick
@pytest.mark.parametrize(
    "options",
    [
        {"predictive": "exact"},
        {"n_predictive": 1},
        {"fitted_components": (0, 0)},
        {"n_particles": 1},
        {"sampler": "student"},
        {"n_components": 0},
        {"predictive": "joint", "sampler": "mixture"},
        {"fitted_components": (0,), "sampler": "piecewise"},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sj.EIS(**options)
