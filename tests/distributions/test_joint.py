"""States with discrete and real parts."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from tests import exact
from tests.cases import KEY
from tests.distributions.regimes import SwitchingLevel, Y, central_slope, switching_exact
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.ordinary import Jumps
from tests.tiers import exhaustive, quick
from tests.trust.models import Custom


def weighted_scores(model, y, method, exact_value, n_runs):
    """Runs whose mean is exactly the score, if the gradient is that of an unbiased estimate."""
    values, slopes = over_keys(
        lambda key: jax.value_and_grad(sj.log_likelihood)(model, y, method, key=key), n_runs
    )
    return jax.tree.map(lambda slope: np.exp(values - exact_value) * slope, slopes), values


@pytest.mark.parametrize(
    "method",
    [quick(sj.RaoBlackwellised(32)), sj.Bootstrap(256)],
    ids=lambda method: type(method).__name__,
)
def test_likelihood_and_score_of_a_switching_model(method):
    total = switching_exact()[0]
    slopes, values = weighted_scores(SwitchingLevel(), Y, method, total, 1500)
    assert_unbiased(values, total)
    expected = central_slope(lambda *theta: switching_exact(*theta)[0], np.array([0.8, 0.7]))
    assert_mean(np.stack([slopes.stay, slopes.drift], axis=1), expected, precision=0.04)


@pytest.mark.quick
def test_the_default_filters_and_smooths_a_switching_model():
    def run(key):
        filtered, smoothed = (verb(SwitchingLevel(), Y, key=key) for verb in (sj.filter, sj.smooth))
        assert filtered.method == "RaoBlackwellised(1024)"
        levels = smoothed.paths["level"]
        return filtered.mean, smoothed.mean, (levels[:, 1:] * levels[:, :-1]).mean(axis=0)

    filtered, smoothed, products = over_keys(run, 60)
    _, regime, level, expected = switching_exact()
    assert_mean(smoothed["regime"], regime, precision=0.01)
    assert_mean(smoothed["level"], level, precision=0.01)
    assert_mean(products, expected, precision=0.04)
    assert_mean(filtered["level"][:, 3], switching_exact(y=Y[:4])[2][-1], precision=0.01)


def test_a_switching_model_runs_online():
    def total(key):
        state, _ = sj.update(sj.start(SwitchingLevel(), key=key), Y[:2])
        assert isinstance(state.method, sj.RaoBlackwellised)
        return sj.update(state, Y[2:])[0].log_likelihood

    assert_unbiased(over_keys(total, 50), switching_exact()[0])


RETURNS = np.array([0.3, -3.1, 0.5, np.nan, -1.2, 0.1])


def jump_densities(y, x, chance):
    variance = 0.65**2 * np.exp(x)
    calm = (1 - chance) * stats.norm.pdf(y, 0, np.sqrt(variance))
    return calm, chance * stats.norm.pdf(y, -1, np.sqrt(variance + 4))


def jumps_exact(phi=0.8, chance=0.1):
    return exact.latent_ar(phi, 0.3, lambda y, x: sum(jump_densities(y, x, chance)), RETURNS)


@pytest.mark.parametrize(
    "method",
    [sj.Twisted(16), exhaustive(sj.Bootstrap(512))],
    ids=lambda method: type(method).__name__,
)
def test_likelihood_and_score_with_jumps(method):
    total = jumps_exact().log_likelihood
    slopes, values = weighted_scores(Jumps(phi=0.8, chance=0.1), RETURNS, method, total, 600)
    assert_unbiased(values, total)
    expected = central_slope(
        lambda *theta: jumps_exact(*theta).log_likelihood, np.array([0.8, 0.1])
    )
    assert_mean(np.stack([slopes.phi, slopes.chance], axis=1), expected, precision=0.08)
    assert values.var() < 0.005 or isinstance(method, sj.Bootstrap)


def test_a_summed_out_part_is_in_the_results():
    found = over_keys(
        lambda key: sj.smooth(Jumps(phi=0.8, chance=0.1), RETURNS, sj.Twisted(), key=key).mean, 40
    )

    def with_jump_at(row):
        def density(t, x):
            calm, jump = jump_densities(RETURNS[int(t)], x, 0.1)
            return jump + calm * (t != row)

        rows = np.where(np.isnan(RETURNS), np.nan, np.arange(len(RETURNS)))
        return exact.latent_ar(0.8, 0.3, density, rows).log_likelihood

    chances = np.exp([with_jump_at(row) - jumps_exact().log_likelihood for row in range(6)])
    assert_mean(found["jump"], np.where(np.isnan(RETURNS), 0.1, chances), precision=0.005)


@pytest.mark.quick
def test_a_part_with_memory_is_not_summed_out():
    def move(theta, x, step):
        return sj.Joint(
            {"h": dist.Normal(0.8 * x["h"] + x["jump"], 0.3), "jump": dist.Bernoulli(0.1)}
        )

    model = Custom(
        start=lambda theta: sj.Joint({"h": dist.Normal(), "jump": dist.Bernoulli(0.1)}),
        move=move,
        emit=lambda theta, x, step: dist.Normal(0.0, jnp.exp(x["h"] / 2)),
    )
    assert sj.explain(model, RETURNS).startswith("Bootstrap")
    with pytest.raises(ValueError, match="cannot serve"):
        sj.log_likelihood(model, RETURNS, sj.Twisted(), key=KEY)


def test_real_parts_of_two_kinds_are_twisted_together():
    def move(theta, x, step):
        level = dist.StudentT(4.0, 0.7 * x["level"], 0.5)
        return sj.Joint({"level": level, "rate": dist.LogNormal(0.5 * jnp.log(x["rate"]), 0.4)})

    model = Custom(
        start=lambda theta: sj.Joint({"level": dist.Normal(), "rate": dist.LogNormal()}),
        move=move,
        emit=lambda theta, x, step: dist.Normal(jnp.stack([x["level"], jnp.log(x["rate"])]), 0.6),
    )
    y = np.array([[0.2, 0.9], [2.4, -0.3], [1.0, np.nan]])
    nodes, fit = np.linspace(-12, 12, 801), lambda y, x: stats.norm.pdf(y, x, 0.6)
    moves = [
        lambda new, old, t: stats.t.pdf(new, 4, 0.7 * old, 0.5),
        lambda new, old, t: stats.norm.pdf(new, old / 2, 0.4),
    ]
    total = sum(
        exact.quadrature(stats.norm.pdf, move, fit, column, nodes).log_likelihood
        for move, column in zip(moves, y.T, strict=True)
    )
    assert_unbiased(estimates(model, y, sj.Twisted(32), 400), total, precision=0.003)


def test_a_joint_is_simulated_and_checked():
    path = sj.simulate(SwitchingLevel(), 4000, key=KEY).states
    after_calm = path["regime"][1:][path["regime"][:-1] == 0]
    assert_mean(after_calm, 0.2, precision=0.01)
    with pytest.raises(TypeError, match=r"dist\.Delta"):
        sj.Joint({"x": 1.0})
    with pytest.warns(sj.StatusWarning, match="INVALID_LAW.*`probs` of Categorical"):
        sj.log_likelihood(SwitchingLevel(stay=1.2), Y, sj.Bootstrap(64), key=KEY)
