"""The accelerator's plan, run on the CPU: the same results, within the budget, in few steps."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from benchmarks import devices
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.jaxpr.traces import inner_programs
from tests.cases import KEY
from tests.tiers import exhaustive, tiered

MODEL = sj.models.StochasticVolatility(0.9, 0.3, 0.7)
VERBS = devices.cases(0.03)


def sequential_steps(program):
    """The turns of all its scans."""
    return sum(
        own.params.get("length", 0) + own.params.get("length", 1) * sequential_steps(body)
        for own in program.eqns
        for body in inner_programs(own)
    )


@pytest.mark.quick
def test_items_and_their_derivatives_are_the_same_in_any_batches():
    items, slopes = np.linspace(0, 1, 7), np.arange(1000.0)

    def total(a):
        found = map_items(lambda x: (jnp.sin(a * x * slopes).sum(), x > 0.5), items)
        return jnp.where(found[1], found[0], 0).sum()

    def steps(**plan):
        with sj.use_plan(**plan):
            return sequential_steps(jax.make_jaxpr(total)(0.3))

    assert [steps(kind="cpu"), steps(kind="accelerator")] == [7, 0]
    assert 1 < steps(kind="accelerator", memory=1e5) < 7
    angles = np.outer(items[items > 0.5], slopes)
    expected = np.sin(0.3 * angles).sum(), (angles * np.cos(0.3 * angles)).sum()
    with sj.use_plan("accelerator", memory=1e5):
        assert_allclose(jax.jit(jax.value_and_grad(total))(0.3), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="must be one of"), sj.use_plan("gpu"):
        pass


IN_CI = {"log_likelihood, Bootstrap, panel"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", tiered(VERBS, exhaustive=VERBS.keys() - IN_CI))
@pytest.mark.parametrize("memory", [exhaustive(2e4), 1e9], ids=["several batches", "one batch"])
def test_each_verb_agrees_with_the_plan_of_a_cpu(name, memory):
    with sj.use_plan("cpu"):
        expected = VERBS[name][0](KEY)
    assert np.isfinite(expected)
    with sj.use_plan("accelerator", memory=memory):
        assert_allclose(VERBS[name][0](KEY), expected, rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", [sj.Bootstrap(64), sj.Twisted(16, ess_threshold=0)], ids=type)
def test_a_noisy_fit_agrees_with_the_plan_of_a_cpu(method):
    y, found = sj.simulate(MODEL, 30, key=KEY).observations, []
    for kind in ("cpu", "accelerator"):
        with sj.use_plan(kind):
            found.append(sj.fit(MODEL, y, method, key=KEY, fixed=["phi", "sigma"]))
    assert abs(found[0].model.beta - found[1].model.beta) < 0.2 * found[0].standard_errors["beta"]


@pytest.mark.parametrize("kind", ["accelerator", exhaustive("cpu")])
def test_the_gradient_of_a_panel_whose_filters_are_checkpointed(kind):
    y, level = (
        np.random.default_rng(0).normal(size=140),
        sj.models.LocalLevel(0.3, 1.0, initial_variance=1.0),
    )
    panel, rows = sj.Panel(y, np.arange(140) // 70), np.arange(70)

    def exact(variance):
        covariance = 1 + 0.3 * np.minimum.outer(rows, rows) + variance * np.eye(70)
        return stats.multivariate_normal(cov=covariance).logpdf(y.reshape(2, 70)).sum()

    def slope(key):
        gradient = jax.grad(lambda model: sj.log_likelihood(model, panel, sj.Bootstrap(), key=key))
        return gradient(level).observation_variance

    with sj.use_plan(kind):
        slopes = np.array([*map(jax.jit(slope), jax.random.split(KEY, 20))])
    expected = (exact(1.0001) - exact(0.9999)) / 2e-4
    assert abs(slopes.mean() - expected) < 4 * stats.sem(slopes) < abs(expected) / 4


def on_panel(n, method, model=MODEL):
    panel = sj.Panel(np.ones(500 * n), np.arange(500 * n) // 500)

    def run(key, model=model):
        # XLA would spend minutes on working with so large a constant.
        return sj.log_likelihood(model, jax.lax.optimization_barrier(panel), method, key=key)

    return run


def over_posterior(n):
    drawn = types.SimpleNamespace(samples={"phi": np.full((1, n // 5), 0.9)})
    y, method = np.ones(2500), sj.Bootstrap(4096)
    return lambda key: sj.smooth(MODEL, y, method, key=key, posterior=drawn).mean


def chains(n):
    options = {"prior": {"beta": dist.LogNormal()}, "fixed": ["phi", "sigma"], "n_chains": n // 10}
    y, method = np.ones(500), sj.Bootstrap(2**18)
    return lambda key: sj.sample_posterior(MODEL, y, method, key=key, **options).samples


# From a size, of which 100 is usual, to a function of a key.
CALLS = {
    "runs": lambda n: (
        lambda key: (
            sj.replicate(
                MODEL, np.ones(500), sj.Bootstrap(), key=key, n_runs=100 * n
            ).log_likelihood
        )
    ),
    "groups": lambda n: on_panel(10 * n, sj.Bootstrap(4096)),
    "gradient over groups": lambda n: (
        lambda key: jax.grad(on_panel(n, sj.Bootstrap()), 1)(key, MODEL)
    ),
    "draws of a posterior": over_posterior,
    "chains": chains,
    "importance filter": lambda n: (
        lambda key: sj.log_likelihood(MODEL, np.ones(50), sj.ImportanceFilter(41 * n), key=key)
    ),
    "marginal smoother": lambda n: (
        lambda key: (
            sj.smooth(MODEL, np.ones(50), sj.Bootstrap(41 * n), key=key, smoother="marginal").mean
        )
    ),
}


@pytest.mark.parametrize("name", tiered(CALLS, exhaustive=CALLS.keys() - {"runs"}))
def test_ten_times_the_usual_size_keeps_to_the_budget(name):
    budget = 2e9 if "posterior" in name else 1e9
    with sj.use_plan("accelerator", memory=budget):
        planned = jax.jit(CALLS[name](1000)).lower(KEY).compile().memory_analysis()
    # A plan that took one item at a time would keep to any budget.
    assert budget / 50 < planned.temp_size_in_bytes < budget


@pytest.mark.parametrize("name", tiered(CALLS, exhaustive=CALLS.keys() - {"runs", "groups"}))
def test_the_steps_in_turn_do_not_grow_while_the_items_fit(name):
    def steps(kind, n):
        with sj.use_plan(kind, memory=1e13):
            return sequential_steps(jax.make_jaxpr(CALLS[name](n))(KEY))

    few, many = steps("accelerator", 20), steps("accelerator", 100)
    # A binary search among the particles grows with the logarithm of their number.
    assert many < 1.2 * few if name in ("importance filter", "marginal smoother") else many == few
    assert many < steps("cpu", 100) / 2


@pytest.mark.quick
def test_the_check_of_a_device_tells_noise_from_a_difference():
    values = np.array([1.0, 1.2, 0.9, 1.1, 0.8])
    verdicts = [devices.verdict(own, values, 1e-6) for own in (values, values[::-1], values + 1)]
    assert verdicts == ["same", "within error", "DIFFERENT"]
    assert devices.verdict(values * np.nan, values, 1e-6) == "DIFFERENT"
