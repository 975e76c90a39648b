import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from tests.cases import KEY
from tests.distributions.populations import Flock, Y, exact_flock
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.experiments.test_cuda import assert_lowers
from tests.tiers import exhaustive, quick
from tests.trust.models import slope

DATA = {"times": np.array([1.0, 1.5, 3.2, 3.3, 4.8]), "inputs": np.array([1, 2, 0.5, 1, 0])}


def assert_right_gradient(model, y, exact, precision, **data):
    """The estimate of the likelihood, and that of its derivative, are unbiased."""
    run = jax.value_and_grad(lambda m, key: sj.log_likelihood(m, y, key=key, **data))
    values, slopes = over_keys(lambda key: run(model, key), 300)
    assert_unbiased(values, exact(), precision=0.02)
    for name, at in vars(model).items():
        expected = slope(lambda value, name=name: exact(**{name: value}), float(at))
        assert_mean(np.exp(values - exact()) * getattr(slopes, name), expected, precision=precision)


@pytest.mark.optimised
@pytest.mark.parametrize("wide", [True, exhaustive(False)])
def test_substeps_over_irregular_times_with_covariates(wide):
    with jax.enable_x64(wide):
        assert_right_gradient(
            Flock(), Y[:5], lambda **at: exact_flock(Y[:5], **DATA, **at), 0.05, **DATA
        )


class Exits(sj.Compartments):
    """Two competing exits, one with noise and counted."""

    death: jax.Array = sj.parameter(constraints.positive, default=0.3)
    flight: jax.Array = sj.parameter(constraints.positive, default=0.2)
    noise: jax.Array = sj.parameter(constraints.nonnegative, default=0.7)
    lead_time = 1.0

    def start(self, step):
        return {"here": 12, "away": 0.0}

    def flows(self, x, step):
        dying = sj.Flow("here", None, self.death, count="deaths", noise=self.noise)
        return [dying, sj.Flow("here", "away", self.flight)]

    def observation(self, x, step):
        return dist.Poisson(x["deaths"] + 0.2)


def exact_exits(y, death=0.3, flight=0.2, noise=0.7):
    factors = stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, noise**-2, scale=noise**2)
    before, after, dead, rate = np.ix_(*[np.arange(13)] * 3, death * factors)
    gone = stats.binom.pmf(after, before, np.exp(-rate - flight))
    split = stats.binom.pmf(dead, np.maximum(before - after, 0), rate / (rate + flight))
    joint, masses = (gone * split).mean(axis=3), np.eye(13)[12]
    for count in y:
        masses = masses @ (joint @ stats.poisson.pmf(count, np.arange(13) + 0.2))
    return np.log(masses.sum())


@pytest.mark.optimised
def test_competing_flows_with_noise_and_counts():
    assert_right_gradient(Exits(), [5, 0, 2], lambda **at: exact_exits([5, 0, 2], **at), 0.05)


class Custom(sj.Compartments):
    rate: jax.Array = sj.parameter()
    counts: dict = eqx.field(static=True)
    moves: object = eqx.field(static=True)
    substep, lead_time = 0.25, 1.0

    def start(self, step):
        return dict(self.counts)

    def flows(self, x, step):
        return self.moves(self.rate, x)

    def observation(self, x, step):
        return dist.Poisson(1.0 + jnp.sum(x["b"]))


def pair(moves, a=5, rate=1.0):
    return Custom(rate, (("a", a), ("b", 0)), moves)


@pytest.mark.parametrize(
    ("model", "arrived"),
    [
        (pair(lambda rate, x: [sj.Flow("a", "b", 0 * rate, noise=rate)]), 0),
        (pair(lambda r, x: [sj.Flow("a", "b", jnp.inf, noise=r), sj.Flow("a", None, r)]), 5),
        (pair(lambda rate, x: [sj.Flow("a", "b", rate * (x["b"] / x["a"]))], a=0), 0),
    ],
    ids=["a rate of 0", "an infinite rate", "0/0 in an empty population"],
)
def test_certain_flows_have_an_exact_likelihood_and_no_slope(model, arrived):
    value, slopes = jax.value_and_grad(sj.log_likelihood)(model, [2, 3], sj.Bootstrap(4), key=KEY)
    assert value == pytest.approx(stats.poisson.logpmf([2, 3], 1 + arrived).sum())
    assert slopes.rate == 0


def test_age_groups_and_a_billion_people_in_float32(float32):
    sizes, rates = (10**9, 1000, 0), np.array([1e-9, 2.0, 1.0])
    model = Custom(
        0.0,
        (("a", sizes), ("b", (0, 0, 0))),
        lambda noise, x: [sj.Flow("a", "b", rates, count="moved", noise=noise)],
    )
    states = over_keys(lambda key: sj.simulate(model, 2, key=key).states, 2000)
    assert (states["a"] + states["b"] == sizes).all()
    assert (states["moved"].cumsum(axis=1) == states["b"]).all()
    assert_mean(states["b"][:, 1], -np.expm1(-2 * rates) * sizes, precision=0.2)


def test_a_negative_rate_is_told():
    model = pair(lambda rate, x: [sj.Flow("a", "b", rate)], rate=-1.0)
    with pytest.warns(sj.StatusWarning, match="NOT_A_NUMBER at step 0"):
        sj.log_likelihood(model, [1, 2], sj.Bootstrap(4), key=KEY)
    with pytest.warns(sj.StatusWarning, match="negative scale or rate"):
        sj.simulate(model, 2, key=KEY)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (lambda rate, x: [sj.Flow("a", "c", rate)], "names 'c'"),
        (lambda rate, x: [sj.Flow("a", "b", rate, count="b")], "is a compartment"),
        (lambda rate, x: [sj.Flow("a", "b", jnp.ones(2))], "rate of shape"),
        (lambda rate, x: [sj.Flow(x["a"], "b", rate)], "between names"),
        (lambda rate, x: {("a", "b"): rate}, "list of smcjax.Flow"),
    ],
)
def test_mistakes_are_named(moves, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.log_likelihood(pair(moves), [1, 2], key=KEY)


def exact_epidemic(y, incubation=None):
    """Four people, one step a row. A state is (S, E, I)."""
    masses = {(3, 0, 1): 1.0}
    for count in y:
        later = {}
        for (s, e, i), mass in masses.items():
            chances = -np.expm1(-np.array([2.0 * i / 4, incubation or 0, 0.5]))
            for moved in np.ndindex(s + 1, e + 1, i + 1):
                caught, ill, well = moved
                ill = ill if incubation else caught
                fit = stats.nbinom.pmf(count, 5, 5 / (5 + 0.9 * ill))
                state = s - caught, e + caught - ill, i + ill - well
                chance = stats.binom.pmf(moved, (s, e, i), chances).prod()
                later[state] = later.get(state, 0) + mass * chance * fit
        masses = later
    return np.log(sum(masses.values()))


@pytest.mark.parametrize("extra", [{}, quick({"incubation": 0.8})], ids=["SIR", "SEIR"])
def test_the_catalogue(extra):
    kind, y = sj.models.SEIR if extra else sj.models.SIR, [0, 1, 2, 0]
    model = kind(2.0, 0.5, 0.9, 5.0, population=4, substep=1.0, **extra)
    assert_unbiased(estimates(model, y, sj.Bootstrap(256), 300), exact_epidemic(y, **extra))
    assert model.reproduction_number == 4


def test_only_the_rounded_start_has_no_derivative():
    def value(rate, share):
        model = sj.models.SIR(rate, 0.5, 0.9, 5.0, population=40, susceptible=share, noise=0.1)
        return sj.log_likelihood(model, [0, 1], sj.Bootstrap(8), key=KEY)

    assert_lowers(lambda rate: jax.grad(value)(rate, 0.5), 2.0)
    with pytest.raises(TypeError, match="rounding"):
        jax.eval_shape(jax.grad(value, 1), 2.0, 0.5)
