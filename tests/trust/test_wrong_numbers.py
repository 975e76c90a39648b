"""Models and data that once gave a plausible wrong number without a word."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, signal, stats

import smcjax as sj
from smcjax.experiments.intervals import adjusted_interval
from tests.cases import KEY
from tests.tiers import exhaustive
from tests.trust.models import Custom, forward_backward


def needs(name):
    return pytest.mark.skipif(not hasattr(dist, name), reason="This NumPyro lacks the law.")


@needs("HurdleGamma")
def test_a_hurdle_law_for_the_states():
    y = [0.1, 2.5, -0.4, 3.3, 0.3, 4, 1, -0.2]

    def fit(value):
        above = integrate.quad(lambda x: stats.gamma.pdf(x, 3) * stats.norm.pdf(value - x), 0, 40)
        return 0.4 * stats.norm.pdf(value) + 0.6 * above[0]

    def law(*_):
        return dist.HurdleGamma(0.4, 3.0, 1.0)

    model = Custom(start=law, move=law)
    runs = np.array([sj.log_likelihood(model, y, key=key) for key in jax.random.split(KEY, 30)])
    ratios = np.exp(runs - np.log([fit(value) for value in y]).sum())
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15
    with pytest.raises(ValueError, match="point mass"):
        sj.log_likelihood(model, y, sj.Grid(64))


@pytest.mark.parametrize("flipped", [False, exhaustive(True)])
def test_a_grid_meets_a_density_that_jumps_at_a_moving_bound(flipped):
    def law(width, *_):
        flip = dist.transforms.AffineTransform(width, -width)
        return (
            dist.TransformedDistribution(dist.Uniform(), flip)
            if flipped
            else dist.Uniform(0, width)
        )

    def exact(width):
        return np.log((stats.norm.cdf(y) - stats.norm.cdf(y - width)) / width).sum()

    y, grid = np.array([0.2, 1.9]), sj.Grid(256, bounds=(-0.5, 2))
    found = jax.value_and_grad(lambda w: sj.log_likelihood(Custom(w, law, law), y, grid))(1.3)
    assert_allclose(found[0], exact(1.3), atol=1e-4)
    assert_allclose(found[1], (exact(1.3001) - exact(1.2999)) / 2e-4, atol=0.01)


@needs("HurdleProbs")
@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (lambda m: dist.Poisson(m), lambda m: stats.poisson(m)),
        exhaustive(
            lambda m: dist.NegativeBinomial2(m, 0.3), lambda m: stats.nbinom(0.3, 0.3 / (0.3 + m))
        ),
        exhaustive(lambda m: dist.Binomial(9, m / 9), lambda m: stats.binom(9, m / 9)),
        exhaustive(
            lambda m: dist.Geometric(1 / (1 + m)), lambda m: stats.geom(1 / (1 + m), loc=-1)
        ),
    ],
    ids=["Poisson", "negative binomial", "binomial", "geometric"],
)
def test_hurdle_counts_are_drawn_at_any_mean(law, exact):
    """Rejection would need a trillion tries at the first mean."""
    means, counts = np.array([1e-12, 0.4, 6.0]), np.arange(4)[:, None]
    model = Custom(emit=lambda *_: dist.HurdleProbs(law(jnp.array(means)), 0.25))
    drawn = np.asarray(sj.simulate(model, 40_000, key=KEY).observations)
    chances = np.where(counts == 0, 0.25, 0.75 * exact(means).pmf(counts) / exact(means).sf(0))
    errors = np.sqrt(chances * (1 - chances) / len(drawn))
    assert (np.abs((drawn == counts[:, None]).mean(axis=1) - chances) < 4.5 * errors + 1e-9).all()


@needs("HurdlePoisson")
@pytest.mark.exhaustive
def test_pit_ends_for_a_hurdle_with_a_wide_log_rate():
    def law(*_):
        return dist.Normal(0.0, 4.0)

    model = Custom(0.0, law, law, lambda theta, x, step: dist.HurdlePoisson(0.3, jnp.exp(x - 4)))
    y = sj.simulate(model, 300, key=jax.random.key(1)).observations
    values = jax.jit(lambda: sj.pit(model, y, sj.Bootstrap(64), key=KEY))()
    assert stats.kstest(values, "uniform").pvalue > 1e-3


@needs("LeftCensoredDistribution")
@pytest.mark.parametrize("side", [-1, exhaustive(1)])
def test_predictions_of_a_censored_law_keep_to_its_limit(side):
    kind = dist.RightCensoredDistribution if side > 0 else dist.LeftCensoredDistribution
    model = Custom(
        move=lambda *_: dist.Normal(0.0, 1.0),
        emit=lambda theta, x, step: kind(dist.Normal(x, 1.0), step.inputs),
    )
    true = np.random.default_rng(0).normal(0, np.sqrt(2), 400)
    call = {"method": sj.Bootstrap(2048), "key": KEY}

    def censored(limit):
        return {"y": -side * np.maximum(true, limit), "inputs": true < limit}

    exact = stats.norm(0, np.sqrt(2)).expect(lambda v: max(v, 0.25))
    means = -side * np.asarray(sj.predictions(model, **censored(0.25), **call).mean)
    assert abs(means.mean() - exact) < 4 * stats.sem(means)
    varying = censored(np.linspace(-1, 1, 400))
    for data in (censored(0.25), varying):
        assert stats.kstest(sj.pit(model, **data, **call), "uniform").pvalue > 1e-3
    with pytest.warns(sj.StatusWarning, match="before censoring"):
        sj.predictions(model, **varying, **call)
    if side > 0:
        with pytest.warns(sj.StatusWarning, match="before censoring"):
            sj.forecast(model, **varying, **call, horizon=1, future_inputs=np.array([False]))


@pytest.mark.exhaustive
def test_the_gradient_across_a_gap_for_a_scaled_log_normal():
    def emit(a, x, step):
        scale = dist.transforms.AffineTransform(0.0, jnp.exp(a + x))
        return dist.TransformedDistribution(dist.LogNormal(), scale)

    y, grid = np.array([0.7, np.nan, 2.0, 1.1]), sj.Grid(128, bounds=(-7, 7))
    found = jax.grad(lambda a: sj.log_likelihood(Custom(a, emit=emit), y, grid))(0.3)
    rows = np.array([0, 2, 3])
    covariance = 0.8 ** np.abs(rows[:, None] - rows[None]) + np.eye(3)
    assert_allclose(found, np.linalg.solve(covariance, np.log(y[rows]) - 0.3).sum(), rtol=1e-6)


def test_counts_beyond_the_largest_integer_are_told():
    model = Custom(
        move=lambda theta, x, step: dist.Normal(x + 30, 0.1),
        emit=lambda theta, x, step: dist.Poisson(jnp.exp(x)),
    )
    with pytest.warns(sj.StatusWarning, match="at step 2.*largest integer"):
        sj.forecast(model, [1], sj.Bootstrap(64), horizon=3, key=KEY, n_draws=8)
    with pytest.warns(sj.StatusWarning, match="at step 2.*largest integer"):
        sj.simulate(model, 3, key=KEY)


@pytest.mark.parametrize(
    "smoother", ["backward", *map(exhaustive, ("marginal", "genealogy", "fixed_lag"))]
)
def test_the_gradient_of_a_smoothed_mean(smoother):
    y = np.array([0.2, 1.9, 2.6, -0.5, 0.4, 2.2])

    def exact(variance):
        prior = 1 + variance * np.minimum.outer(np.arange(6), np.arange(6))
        return (prior @ np.linalg.solve(prior + np.eye(6), y))[3]

    def slopes(key):
        def summaries(variance):
            model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
            model = eqx.tree_at(lambda m: m.state_variance, model, variance)
            found = sj.smooth(model, y, sj.Bootstrap(256), key=key, smoother=smoother, n_paths=2)
            return found.mean[3], found.paths.mean()

        return jax.grad(lambda v: summaries(v)[0])(0.5), jax.jvp(summaries, (0.5,), (1.0,))[1][1]

    slopes = jax.jit(slopes)
    means, paths = np.array([slopes(key) for key in jax.random.split(KEY, 60)]).T
    expected = (exact(0.5001) - exact(0.4999)) / 2e-4
    assert abs(means.mean() - expected) < 4 * stats.sem(means) < abs(expected) / 2
    assert np.isnan(paths).all()


def variance_profile(variance):
    """That of a local level's steps, by its dense covariance."""
    rng, rows = np.random.default_rng(0), np.arange(100)
    y = np.cumsum(rng.normal(0, 0.3, 100)) + rng.normal(size=100)
    covariance = 10 + variance * np.minimum.outer(rows, rows) + np.eye(100)
    return stats.multivariate_normal(cov=covariance).logpdf(y)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("grid", "noise", "rtol"),
    [
        (np.logspace(-6, 1, 12), 0, 0.05),
        (np.append(0, np.logspace(-4, 1, 9)), 0, 0.05),
        (np.linspace(1e-6, 0.4, 30), 0, 0.05),
        (np.logspace(-3, 0.5, 25), 0.05, 0.15),
    ],
)
def test_a_profile_interval_on_an_uneven_grid(grid, noise, rtol):
    top = optimize.minimize_scalar(lambda v: -variance_profile(v), bounds=(1e-3, 1))
    cut = -top.fun - stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda v: variance_profile(v) - cut, top.x, end) for end in (1e-6, 10)]
    heights = np.random.default_rng(1).normal([variance_profile(v) for v in grid], noise)
    found = adjusted_interval(grid, heights, 0.95, noisy=noise > 0)
    assert_allclose([found.lower, found.upper, found.estimate], [*ends, top.x], rtol=rtol)
    curvature = -np.diff([variance_profile(top.x + k * 1e-3) for k in (-1, 0, 1)], 2) / 1e-6
    assert_allclose(found.standard_error, curvature**-0.5, rtol=4 * rtol)


@pytest.mark.quick
def test_a_profile_too_coarse_to_interpolate_is_told():
    grid, heights = np.arange(1.0, 8), np.array([-900, -300, -290, -1, 0, -200, -210.0])
    with pytest.warns(RuntimeWarning, match="too far apart"):
        found = adjusted_interval(grid, heights, 0.95, noisy=False)
    assert 3 < found.lower < 4 < 5 < found.upper < 6


def test_a_change_point_needs_a_start():
    chain, y = np.array([[0.97, 0.03], [0, 1]]), np.repeat([0.1, 2.9], 40)
    with pytest.warns(sj.StatusWarning, match=r"leaves regime 0 for good.*start=\[1.0, 0.0\]"):
        sj.start(sj.models.MarkovRegression(chain, [0, 3], 1))
    with pytest.warns(sj.StatusWarning, match="no one stationary law"):
        sj.start(sj.models.MarkovRegression(np.eye(2), [0, 3], 1))
    with pytest.raises(ValueError, match="`start` must be 2 chances"):
        sj.models.MarkovRegression(chain, [0, 3], 1, start=[0.5, 0.6])
    found = sj.smooth(sj.models.MarkovRegression(chain, [0, 3], 1, start=[1, 0]), y)
    total, masses = forward_backward(np.eye(2)[0], chain, stats.norm.pdf(y[:, None], [0, 3]))
    assert_allclose(found.log_likelihood, total, rtol=1e-10)
    assert_allclose(found.probabilities, masses, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "first", "told"),
    [
        ({}, 3.0, True),
        ({"lead_time": 0.0}, 3.0, True),
        ({"lead_time": 7.0}, 3.0, False),
        ({}, np.nan, False),
        ({"observed": "I"}, 3.0, False),
    ],
)
def test_a_first_row_that_counts_less_than_a_gap_is_told(options, first, told):
    model = sj.models.SIR(0.3, 0.1, 0.5, 10.0, population=1000, infected=10, **options)
    weeks = pd.date_range("2024-01-01", periods=3, freq="7D")
    with pytest.warns(sj.DataWarning, match="lead_time=7,") if told else contextlib.nullcontext():
        sj.explain(model, [first, 9, 20], times=weeks)


def posterior(**samples):
    shape, none = next(iter(samples.values())).shape[:2], np.zeros(4, int)
    arrays = np.zeros(shape), np.ones(shape, bool), none, none, 0.0, None, None
    return sj.PosteriorResult(samples, *arrays, sj.Kalman(), "random walk")


@pytest.mark.parametrize("n", [9, 1000])
def test_effective_sample_sizes_are_those_of_arviz(n):
    arviz, noise = pytest.importorskip("arviz"), np.random.default_rng(0).normal(size=(4, n))
    chains = [signal.lfilter([1], [1, -rho], noise) for rho in (-0.9, -0.3, 0, 0.6, 0.99)]
    chains = np.stack([*chains, noise + np.linspace(0, 1, n), noise + np.arange(4)[:, None]], -1)
    found = posterior(a=chains)
    for ours, method in ((found.ess, "mean"), (found.ess_bulk, "bulk"), (found.ess_tail, "tail")):
        options = {"prob": (0.05, 0.95)} if method == "tail" else {}
        theirs = [arviz.ess(own, method=method, **options) for own in np.moveaxis(chains, -1, 0)]
        assert_allclose(ours["a"], theirs, rtol=1e-8)


def test_arviz_keeps_parameters_with_the_names_of_its_axes():
    pytest.importorskip("arviz")
    draws = np.random.default_rng(0).normal(size=(3, 4, 5, 2))
    found = posterior(chain=draws[0], draw=draws[1], draw_=draws[2]).to_arviz().posterior
    assert_allclose([found[name] for name in ("chain_", "draw__", "draw_")], draws)
