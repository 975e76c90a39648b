"""Laws without a density, through every verb."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from tests.cases import KEY
from tests.distributions.populations import SIZES, Herd, Y, exact_herd, kernel
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.experiments.test_cuda import assert_lowers
from tests.tiers import exhaustive, tiered
from tests.trust.models import Custom

EXACT, MASSES = exact_herd()
REALS = np.array([0.3, -0.5, np.nan, 1.4, 0.9])


class Bare:
    def __init__(self, draw):
        self.sample = draw


def value_and_slope(model, y=REALS, method=None):
    def value(theta, key):
        return sj.log_likelihood(model.at(theta), y, method, key=key)

    return lambda key: jax.value_and_grad(value)(model.theta, key)


@pytest.mark.optimised
@pytest.mark.parametrize("wide", [True, exhaustive(False)])
def test_the_likelihood_is_that_of_the_forward_recursion(wide):
    with jax.enable_x64(wide):
        assert_unbiased(estimates(Herd(), Y, None, 200), EXACT, precision=0.02)
    assert "only be simulated" in sj.explain(Herd(), Y)


def test_a_bare_sampler_with_counts_as_floats_and_jax_draws():
    def move(theta, x, step):
        def draw(key):
            keys = jax.random.split(key)
            return 1.0 * sj.random.binomial(keys[0], x, 0.6) + jax.random.poisson(keys[1], 1.5)

        return Bare(draw)

    model = Custom(0.0, lambda _: dist.Poisson(10.0), move, lambda _, x, s: dist.Binomial(x, 0.8))
    found = estimates(model, Y[:6], sj.Bootstrap(128), 300)
    assert_unbiased(found, exact_herd(Y[:6])[0], precision=0.03)


def test_a_whole_start_does_not_round_later_states():
    def move(theta, x, step):
        return sj.Simulator(lambda key: {"now": x["now"] / 2, "before": x["now"]})

    def start(theta):
        return Bare(lambda key: {"now": 3, "before": 0})

    model = Custom(0.0, start, move, lambda _, x, step: dist.Normal(x["before"], 1.0))
    found = sj.filter(model, np.zeros(4), sj.Bootstrap(4), key=KEY)
    np.testing.assert_allclose(found.mean["before"], [0, 3, 1.5, 0.75])


@pytest.mark.optimised
@pytest.mark.parametrize("lag", [None, exhaustive(0), 2])
def test_smoothers_meet_the_forward_recursion(lag):
    y, method = Y[:8], sj.Bootstrap(2048)
    found = over_keys(lambda key: sj.smooth(Herd(), y, method, key=key, lag=lag).mean, 100)
    given = [y if lag is None else y[: t + lag + 1] for t in range(len(y))]
    exact = [exact_herd(rows)[1][t] @ SIZES for t, rows in enumerate(given)]
    assert_mean(found, exact, precision=0.02, slack=0.005)


def test_a_lag_keeps_early_steps_diverse_and_lost_ancestors_are_told():
    y, method = np.append(Y, np.tile(Y[4:], 30)), sj.Bootstrap(1024)
    whole = jax.jit(lambda key: sj.smooth(Herd(), y, method, key=key))(KEY)
    assert "fixed_lag" in whole.status.message
    lagged = jax.jit(lambda key: sj.smooth(Herd(), y, sj.Bootstrap(4096), key=key, lag=5))(KEY)
    variance = MASSES[0] @ SIZES**2 - (MASSES[0] @ SIZES) ** 2
    assert lagged.status.ok
    assert lagged.variance[0] == pytest.approx(variance, rel=0.4)
    with pytest.raises(ValueError, match="only be simulated"):
        sj.smooth(Herd(), Y, key=KEY, smoother="marginal")
    with pytest.raises(ValueError, match="`lag` belongs"):
        sj.smooth(Herd(), Y, key=KEY, smoother="genealogy", lag=2)


def test_a_stream_smooths_as_the_whole_series_does(tmp_path):
    method, y = sj.Bootstrap(256), Y[:7]
    whole = sj.smooth(Herd(), y, method, key=KEY, lag=3, quantiles=0.5)
    state, first = sj.update(sj.start(Herd(), method, key=KEY, lag=3), y[:2], quantiles=0.5)
    sj.save_state(tmp_path / "state", state)
    assert sj.load_state(tmp_path / "state", Herd(), method).method == state.method
    state, second = sj.update(sj.load_state(tmp_path / "state", Herd()), y[2:6], quantiles=0.5)
    state, third = sj.update(state, y[6], quantiles=0.5)
    assert np.isnan([*first.lagged.mean, second.lagged.mean[0]]).all()
    np.testing.assert_allclose([*second.lagged.mean[1:], third.lagged.mean], whole.mean[:4])
    np.testing.assert_allclose(third.lagged.quantiles, whole.quantiles[3])
    assert state.log_likelihood == pytest.approx(whole.log_likelihood)
    assert sj.forecast(state, horizon=1, key=KEY, n_draws=8).status.ok
    with pytest.raises(ValueError, match="ancestors"):
        sj.start(Herd(), sj.Kalman(), lag=2)


@pytest.mark.quick
def test_a_stored_state_knows_its_simulator(tmp_path):
    def model(scale):
        def move(theta, x, step):
            return sj.Simulator(lambda key: x + scale * jax.random.normal(key))

        return Custom(move=move)

    sj.save_state(tmp_path / "state", sj.start(model(1), key=KEY))
    with pytest.raises(ValueError, match="`transition`"):
        sj.load_state(tmp_path / "state", model(2))


@pytest.mark.exhaustive
def test_forecasts_replicates_and_panels():
    ahead = sj.forecast(Herd(), Y, sj.Bootstrap(8192), horizon=2, key=KEY)
    law = MASSES[-1] @ kernel(0.6, 1.5) @ kernel(0.6, 1.5)
    assert_mean(ahead.states[:, 1], law @ SIZES, precision=0.05, slack=0.02)
    panel = sj.Panel(Y[:9], [0, 0, 0, 1, 1, 0, 1, 0, 1])
    runs = sj.replicate(Herd(), panel, key=KEY, n_runs=64)
    exact = exact_herd(Y[[0, 1, 2, 5, 7]])[0] + exact_herd(Y[[3, 4, 6, 8]])[0]
    assert_unbiased(runs.log_likelihood, exact, precision=0.03)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_posterior_is_that_of_the_forward_recursion():
    grid = np.linspace(0.005, 0.995, 100)
    masses = np.exp([exact_herd(Y[:12], survival)[0] for survival in grid])
    options = {"fixed": ("arrivals", "founders"), "prior": {"survival": dist.Uniform()}}
    found = sj.sample_posterior(Herd(), Y[:12], sj.Bootstrap(128), key=KEY, **options)
    batches = found.samples["survival"].reshape(20, -1).mean(axis=1)
    assert_mean(batches, masses @ grid / masses.sum(), precision=0.005)


@pytest.mark.optimised
def test_smooth_draws_keep_their_gradient():
    def move(theta, x, step):
        def half(x, key):
            return theta * x + 0.4 * jax.random.normal(key), None

        return sj.Simulator(lambda key: jax.lax.scan(half, x, jax.random.split(key))[0])

    def gaussian(theta, x, step):
        return dist.Normal(theta**2 * x, 0.4 * jnp.sqrt(1 + theta**2))

    value, slope = value_and_slope(Custom(0.9, move=gaussian))(None)
    values, slopes = over_keys(value_and_slope(Custom(0.9, move=move)), 300)
    assert_unbiased(values, value)
    assert_mean(np.exp(values - value) * slopes, slope, precision=0.02)


def simulator(draw, **options):
    return {"move": lambda theta, x, _: sj.Simulator(lambda key: draw(theta, x, key), **options)}


def rounded_outside(theta, x, step):
    count = jnp.round(10 * theta).astype(int)
    return sj.Simulator(lambda key: count + jax.random.normal(key))


def leaky(theta, x, key):
    return jnp.where(x > 0, theta * x, 0.1 * x) + jax.random.normal(key)


def noisy(theta, x, key):
    return x + jax.random.normal(key)


ROUGH = {
    "our count": simulator(lambda theta, x, key: 1.0 * sj.random.binomial(key, 3, theta)),
    "JAX's count": simulator(lambda theta, x, key: jax.random.binomial(key, 3.0, theta)),
    "a coin": simulator(lambda theta, x, key: x + jax.random.bernoulli(key, theta)),
    "a promised coin": simulator(
        lambda t, x, key: x + jax.random.bernoulli(key, t), has_rsample=True
    ),
    "a threshold in the state": simulator(lambda t, x, key: t + (x > 0) + jax.random.normal(key)),
    "rounding outside": {"move": rounded_outside},
    "a rounded start": simulator(noisy) | {"start": lambda theta: dist.Delta(jnp.round(theta))},
    "a part": {
        "start": lambda _: sj.Joint({"a": dist.Normal(), "b": dist.Poisson(1.0)}),
        "move": lambda theta, x, _: sj.Joint(
            {"a": dist.Normal(x["b"]), "b": Bare(lambda key: sj.random.poisson(key, theta))}
        ),
        "emit": lambda _, x, step: dist.Normal(x["a"]),
    },
}
SMOOTH = {
    "our gamma": simulator(lambda theta, x, key: sj.random.gamma(key, theta + x**2)),
    "JAX's gamma": simulator(lambda theta, x, key: jax.random.gamma(key, theta + x**2)),
    "NumPyro's Student": simulator(lambda t, x, key: dist.StudentT(3 + t, x, t).sample(key)),
    "a clip": simulator(lambda t, x, key: jnp.clip(jax.nn.softplus(noisy(t, x, key)) * t, 0, 2)),
    "a softmax": simulator(
        lambda t, x, key: jax.nn.softmax(t * jax.random.normal(key, (3,))).max()
    ),
    "a fixed coin": simulator(lambda theta, x, key: theta * x + jax.random.bernoulli(key, 0.3)),
    "a promise": simulator(leaky, has_rsample=True),
    "counts beside it": simulator(lambda _, x, key: 1.0 * sj.random.poisson(key, 1 + x**2 / 9))
    | {"emit": lambda theta, x, step: dist.Normal(theta * x, 1.0)},
}


@pytest.mark.quick
@pytest.mark.parametrize("case", ROUGH)
def test_a_derivative_that_would_miss_something_is_refused(case):
    with pytest.raises(TypeError, match="There is no gradient"):
        jax.eval_shape(value_and_slope(Custom(0.5, **ROUGH[case])), KEY)


@pytest.mark.parametrize("case", SMOOTH)
def test_any_other_derivative_is_the_slope_for_fixed_noise(case):
    model, method = Custom(0.5, **SMOOTH[case]), sj.Bootstrap(4096, ess_threshold=0)
    run = jax.jit(lambda theta: value_and_slope(model.at(theta), REALS[:2], method)(KEY))
    difference = (run(0.55)[0] - run(0.45)[0]) / 0.1
    assert run(0.5)[1] == pytest.approx(float(difference), rel=0.1)


WRAPPERS = {
    "plain": lambda draw: draw(),
    "scan": lambda draw: jax.lax.scan(lambda _, __: (draw(), None), 0, length=2)[0],
    "while": lambda draw: jax.lax.while_loop(lambda n: n == -1, lambda _: draw(), -1),
    "cond": lambda draw: jax.lax.cond(True, jax.jit(draw), lambda: 0),
}


@pytest.mark.filterwarnings("ignore:.*one key for several draws")
@pytest.mark.parametrize("wrapper", tiered(WRAPPERS, quick=["plain"]))
def test_an_invalid_draw_fails_the_run(wrapper):
    def draw(theta, x, key):
        return x - WRAPPERS[wrapper](lambda: sj.random.binomial(key, 5, theta))

    def emit(theta, x, step):
        return dist.Cauchy(jnp.tanh(x))

    model, method = Custom(1.5, emit=emit, **simulator(draw)), sj.Bootstrap(4)
    assert np.isfinite(sj.log_likelihood(model.at(jnp.array(0.5)), REALS, method, key=KEY))
    with pytest.warns(sj.StatusWarning, match="NOT_A_NUMBER at step 1.*chance above 1"):
        assert np.isnan(sj.log_likelihood(model, REALS, method, key=KEY))


def test_an_extinct_population():
    model = Herd(survival=0.0, arrivals=1e-300, founders=2.0)
    found = sj.filter(model, [np.nan, 0, 0], sj.Bootstrap(16), key=KEY)
    assert found.log_likelihood == pytest.approx(0, abs=1e-12)
    with pytest.warns(sj.StatusWarning, match="IMPOSSIBLE at step 2"):
        assert sj.log_likelihood(model, [np.nan, 0, 1], sj.Bootstrap(16), key=KEY) == -np.inf


NEED_MORE = [sj.Kalman(), sj.ExtendedKalman(), sj.Laplace(), sj.Grid(), sj.FiniteState()]
NEED_MORE += [
    sj.Twisted(),
    sj.Guided(),
    sj.LaplaceGuided(),
    sj.IAPF(),
    sj.EIS(),
    sj.RaoBlackwellised(),
]
NEED_MORE += [sj.ImportanceFilter(), sj.GaussianImportance(), sj.FiniteState(states=SIZES)]


@pytest.mark.quick
@pytest.mark.parametrize("method", NEED_MORE, ids=lambda method: type(method).__name__)
def test_other_methods_name_one_that_serves(method):
    with pytest.raises(ValueError, match="Bootstrap"):
        sj.log_likelihood(Herd(), Y, method, key=KEY)


@pytest.mark.quick
def test_mistakes_are_named():
    with pytest.raises(TypeError, match="function of a key"):
        sj.Simulator(3.0)
    with pytest.raises(TypeError, match=r"smcjax\.Simulator"):
        sj.log_likelihood(Custom(move=lambda theta, x, step: lambda key: x), REALS, key=KEY)
    with pytest.raises(TypeError, match="Only `initial` and `transition`"):
        sj.log_likelihood(Custom(emit=lambda *_: sj.Simulator(jax.random.normal)), REALS, key=KEY)


def test_a_simulator_lowers_for_cuda():
    assert_lowers(lambda key: sj.log_likelihood(Herd(), Y, sj.Bootstrap(8), key=key), KEY)


def test_a_very_negative_integer_is_not_taken_for_an_invalid_count():
    class Debt(sj.Model):
        def initial(self, step):
            return dist.DiscreteUniform(-(10**9) - 3, -(10**9))

        def transition(self, x, step):
            return sj.Simulator(lambda key: x + jax.random.randint(key, (), 0, 2))

        def observation(self, x, step):
            return dist.Normal(x + 1e9, 3.0)

    y = sj.simulate(Debt(), 4, key=KEY).observations
    ahead = sj.forecast(Debt(), y, sj.Bootstrap(64), key=KEY, horizon=2, n_draws=8)
    assert ahead.status.ok and np.isfinite(ahead.observation_mean).all()
