from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from smcjax.diffusion.filters.ozaki import ozaki
from tests.diffusion.support import (
    NODES,
    TIMES,
    Coupled,
    DoubleWell,
    Geometric,
    Sine,
    Y,
    assert_filters,
    exact_sine,
    filters,
    on_grid,
)
from tests.exact import assert_mean, assert_unbiased
from tests.reference import table
from tests.tiers import exhaustive

KEY = jax.random.key(0)
METHODS = [sj.RandomWeight(200), sj.ExactPropagation(200), sj.ExactSimulation(200)]


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
class TestSine:
    @pytest.mark.parametrize("y", [Y, [np.nan, np.nan, 2.0, 3.0, 2.5, np.nan]], ids=["gap", "ends"])
    def test_agrees_with_the_generator(self, method, y):
        exact = exact_sine(tuple(y))
        assert_filters(
            filters(Sine(), y, method), exact.log_likelihood, exact.filtered_mean, precision=0.04
        )

    def test_all_missing(self, method):
        assert_unbiased(filters(Sine(), Y * np.nan, method).log_likelihood, 0.0, precision=0.02)

    def test_a_false_bound_is_a_status(self, method):
        runs = filters(Sine(honesty=0.5), Y, method)
        assert set(runs.status.name) == {"BOUND_VIOLATED"} and (runs.status.step == 1).all()
        assert np.isfinite(runs.mean).all() and np.isnan(runs.log_likelihood).all()

    def test_a_cap_is_a_status(self, method):
        runs = filters(Sine(honesty=1e12), Y, method)
        assert set(runs.status.name) == {"CAP_REACHED"}

    def test_an_invalid_parameter_is_rejected(self, method):
        assert (filters(Sine(pull=-1.0), Y, method).log_likelihood == -np.inf).all()


def test_the_papers_settings_are_unbiased_and_have_no_pairs():
    expected, y = exact_sine(), (Sine(), Y)
    plain = filters(*y, sj.RandomWeight(200, antithetic=False, line_points=16))
    assert_filters(plain, expected.log_likelihood, expected.filtered_mean)
    # Independent draws do no better than N from the posterior; pairs do.
    independent = expected.filtered_variance[1] / 200
    assert plain.mean[:, 1].var() > 0.7 * independent
    assert filters(*y, METHODS[0]).mean[:, 1].var() < 0.5 * independent


def test_pseudo_observations_keep_the_weights_even():
    times = 20.0 * np.arange(6)
    y = np.array([0.9, 3.0, 3.5, 2.6, 3.2, 2.8])
    runs = filters(Sine(), y, METHODS[0], times)
    assert runs.ess[:, 1:].mean() > 0.75 * 200
    nodes = np.linspace(-35, 35, 501)
    noise = lambda y, x: stats.norm.pdf(y, x, 0.4)  # noqa: E731
    exact = on_grid(np.sin, stats.norm(0.5).pdf, noise, y, times, nodes)
    assert_unbiased(runs.log_likelihood, exact.log_likelihood, precision=0.08)


@pytest.mark.parametrize(
    "method", [METHODS[0], exhaustive(METHODS[1])], ids=["RandomWeight", "ExactPropagation"]
)
def test_unbounded_phi_with_heavy_tailed_noise(method):
    times, nodes = TIMES / 4, np.linspace(-3.2, 3.2, 161)
    exact = on_grid(
        lambda x: x - x**3,
        stats.norm(0.5, 0.5).pdf,
        lambda y, x: stats.t.pdf(y, 4, 3 * x, 0.4),
        Y,
        times,
        nodes,
    )
    assert_filters(
        filters(DoubleWell(), Y, method, times, 60),
        exact.log_likelihood,
        exact.filtered_mean,
        precision=0.04,
    )


PAIRS = np.array([[0.9, 0.1], [1.2, np.nan], [np.nan, np.nan], [np.nan, -0.4], [1.4, 0.3]])


def kalman_by_hand(model, y, times):
    mean, covariance, total, means = np.array([0.5, 0.0]), np.array([[1.0, 0.3], [0.3, 0.5]]), 0, []
    for row, dt in zip(y, np.diff(times, prepend=times[0]), strict=True):
        mean, added, decay = model.moments(mean, dt)
        covariance, seen = decay @ covariance @ decay.T + added, ~np.isnan(row)
        design = model.DESIGN[seen]
        spread = design @ covariance @ design.T + np.diag(np.asarray(model.noise)[seen] ** 2)
        if seen.any():
            residual, gain = (
                row[seen] - design @ mean - 0.2,
                covariance @ design.T @ np.linalg.inv(spread),
            )
            total += stats.multivariate_normal(cov=spread).logpdf(residual)
            mean, covariance = mean + gain @ residual, covariance - gain @ design @ covariance
        means.append(mean)
    return total, np.array(means)


@pytest.mark.parametrize("noise", [(0.3, 0.5), (0.0, 0.5)], ids=["noisy", "one exact"])
def test_two_dimensions_agree_with_kalman(noise):
    model, times = Coupled(noise), TIMES[:5]
    assert_filters(filters(model, PAIRS, METHODS[0], times), *kalman_by_hand(model, PAIRS, times))


def test_exact_simulation_in_two_dimensions_with_one_component_observed():
    class Partial(Coupled):
        def observation(self, x, step):
            return dist.Delta(x[0] + 0.2)

    y, times = np.array([0.9, 1.0, 0.8]), np.array([0.0, 0.03, 0.05])
    exact = kalman_by_hand(Coupled((0.0, 1.0)), np.stack([y, y * np.nan], axis=1), times)
    runs = filters(Partial(), y, sj.ExactSimulation(100), times, 60)
    assert_filters(runs, *exact, precision=0.04)
    np.testing.assert_allclose(runs.mean[0, :, 0], y - 0.2)


def test_state_dependent_noise_gives_results_in_the_users_coordinates():
    nodes, y = NODES / 2, Y / 2
    exact = on_grid(
        np.negative,
        stats.norm(0.5).pdf,
        lambda y, x: stats.norm.pdf(y, np.exp(x / 2), 0.4),
        y,
        TIMES,
        nodes,
    )
    runs = filters(Geometric(), y, sj.RandomWeight(200, proposal=wide, first_stage=guess))
    assert_unbiased(runs.log_likelihood, exact.log_likelihood, precision=0.03)
    first = stats.norm.pdf(nodes, 0.5) * stats.norm.pdf(y[0], np.exp(nodes / 2), 0.4)
    assert_mean(runs.mean[:, 0], first @ np.exp(nodes / 2) / first.sum(), precision=0.01)


def wide(model, z, y, step):
    return dist.LogNormal((jnp.log(z) + jnp.log(y)) / 2, 0.6 * jnp.sqrt(step.dt))


def guess(model, z, y, step):
    return -((y - z) ** 2)


def test_a_scalar_with_state_dependent_noise_observed_exactly():
    class Seen(Geometric):
        def observation(self, z, step):
            return dist.Delta(2 * z)

    z, seen = Y / 2, ~np.isnan(Y)
    decay = np.exp(-np.diff(TIMES[seen]))
    moves = stats.lognorm(np.sqrt((1 - decay**2) / 8), scale=z[seen][:-1] ** decay)
    exact = moves.logpdf(z[seen][1:]).sum() + stats.lognorm(0.5, scale=np.exp(0.25)).logpdf(z[0])
    runs = filters(Seen(), Y, METHODS[0])
    assert_unbiased(runs.log_likelihood, exact - 5 * np.log(2), precision=0.03)
    np.testing.assert_allclose(runs.mean[0][seen], z[seen])


def test_the_gradient_is_the_score():
    @jax.jit
    def gradients(pull, keys):
        def likelihood(pull, key):
            method = sj.RandomWeight(100, layered=False)
            return sj.log_likelihood(Sine(pull), Y, method, key=key, times=TIMES)

        return jax.vmap(jax.value_and_grad(likelihood), (None, 0))(pull, keys)

    values, slopes = gradients(0.8, jax.random.split(KEY, 300))
    below, above = (exact_sine(pull=0.8 + change).log_likelihood for change in (-1e-3, 1e-3))
    assert_mean(
        np.exp(values - (below + above) / 2) * slopes, (above - below) / 2e-3, precision=0.04
    )


@pytest.mark.quick
@pytest.mark.parametrize("method", [*METHODS[1:], sj.Bootstrap(10)])
def test_rejection_sampling_refuses_a_gradient(method):
    with pytest.raises(TypeError, match=r"no derivative.*RandomWeight"):
        jax.grad(lambda pull: sj.log_likelihood(Sine(pull), Y, method, key=KEY, times=TIMES))(1.0)


@pytest.mark.quick
def test_the_default_smoother_agrees_with_the_generator():
    model = sj.models.SineDiffusion(1.0)
    exact = on_grid(np.sin, stats.norm.pdf, stats.norm.pdf, Y, TIMES)
    keys = jax.random.split(KEY, 30)
    runs = jax.lax.map(lambda key: sj.smooth(model, Y, key=key, times=TIMES), keys)
    assert_mean(runs.mean, exact.smoothed_mean, precision=0.02, slack=0.005)
    assert_mean(runs.variance, exact.smoothed_variance, precision=0.02, slack=0.005)
    assert runs.paths.shape == (30, 100, 6)


def test_float32_one_row_and_online(float32):
    model, method = sj.models.OrnsteinUhlenbeck(0.7, 0.4), sj.RandomWeight(2000)
    exact = sj.filter(model, Y, times=TIMES)
    assert exact.ess is None
    state, totals = sj.start(model, method, key=KEY), []
    for y, time in zip(Y, TIMES, strict=True):
        state, result = sj.update(state, y, times=time)
        totals.append(state.log_likelihood)
    assert result.mean.dtype == jnp.float32
    assert totals[0] == pytest.approx(
        stats.norm.logpdf(Y[0], 0, np.sqrt(0.5 / 0.7 + 0.16)), abs=1e-5
    )
    assert totals[-1] == pytest.approx(exact.log_likelihood, abs=0.5)


@pytest.mark.exhaustive
def test_the_sine_data():
    rows = table("sine_diffusion")
    runs = filters(sj.models.SineDiffusion(), rows["y"], sj.RandomWeight(1000), rows["time"], 30)
    assert_unbiased(runs.log_likelihood, -106.652, precision=0.05)
    assert_mean(runs.mean[:, -1], 4.4662, precision=0.002)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (sj.models.Growth(), sj.RandomWeight(), "subclass of smcjax.Diffusion"),
        (DoubleWell(), sj.ExactSimulation(), "Gaussian observation.*RandomWeight"),
        (sj.models.OrnsteinUhlenbeckCox(1.0, 1.0), sj.ExactPropagation(), "RandomWeight"),
        (sj.models.OrnsteinUhlenbeckCox(1.0, 1.0), sj.Bootstrap(), "RandomWeight"),
        (Sine(), sj.Grid(), "RandomWeight"),
    ],
)
def test_a_method_that_cannot_serve_names_one_that_can(model, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.log_likelihood(model, [1.0, 1.0], method, key=KEY)


@pytest.mark.quick
@pytest.mark.parametrize(
    "build",
    [
        lambda: sj.RandomWeight(max_step=0),
        lambda: sj.RandomWeight(estimator="exact"),
        lambda: sj.RandomWeight(dispersion=-1),
        lambda: sj.ExactSimulation(1),
        lambda: sj.ExactSimulation(ess_threshold=0.5),
        lambda: sj.ExactPropagation(cap=0),
    ],
)
def test_options_are_checked_at_construction(build):
    with pytest.raises(ValueError, match="must be"):
        build()


@pytest.mark.quick
def test_ozakis_proposal_is_near_the_exact_law_of_a_linear_drift():
    linear = SimpleNamespace(linearise=lambda x: (-0.8 * x, jnp.array([[-0.8]])))
    law = jax.jit(lambda x: ozaki(linear, x, 0.5))(jnp.array([2.0]))
    assert_allclose(law.mean, 2 * np.exp(-0.4), rtol=1e-5)
    assert_allclose(law.factor, np.sqrt(-np.expm1(-0.8) / 1.6), rtol=0.02)
