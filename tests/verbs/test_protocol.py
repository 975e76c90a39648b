"""What a step tells a model, in filtering and in simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax as sj
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.tiers import quick

TIMES, PUSH = np.array([0.5, 1.0, 2.5, 2.7]), np.array([0.4, -1.0, 2.0, 0.3])
DATA = {"times": TIMES, "inputs": {"push": PUSH}}
Y = np.array([51.0, 48.0, 30.0, 27.0])


class Everything(sj.Model):
    def initial(self, step):
        return dist.Normal(50 + step.inputs["push"] + step.time, 1.0)

    def transition(self, x, step):
        mean = jnp.exp(-step.dt) * x + step.inputs["push"] + 0.1 * step.previous_observation
        return dist.Normal(mean, jnp.sqrt(step.dt))

    def observation(self, x, step):
        return dist.Normal(x + 0.2 * step.previous_observation + step.index, 2 + step.time)


def joint_law():
    """Each variable as its mean followed by its loadings on the eight noises."""
    one, noises = np.eye(9)[0], np.eye(9)[1:]
    x, y, rows = (50 + PUSH[0] + TIMES[0]) * one + noises[0], 0 * one, []
    for t in range(4):
        if t:
            dt = TIMES[t] - TIMES[t - 1]
            x = np.exp(-dt) * x + PUSH[t] * one + 0.1 * y + np.sqrt(dt) * noises[t]
        y = x + 0.2 * y + t * one + (2 + TIMES[t]) * noises[4 + t]
        rows.append(y)
    rows = np.array(rows)
    return stats.multivariate_normal(rows[:, 0], rows[:, 1:] @ rows[:, 1:].T)


@pytest.mark.parametrize("method", [quick(None), sj.Twisted(2), sj.Grid(512)])
def test_steps_reach_the_model(method):
    found = sj.log_likelihood(Everything(), Y, method, key=KEY, **DATA)
    np.testing.assert_allclose(found, joint_law().logpdf(Y), atol=1e-6)


def test_steps_reach_the_bootstrap_filter():
    found = estimates(Everything(), Y, sj.Bootstrap(64), 5000, **DATA)
    assert_unbiased(found, joint_law().logpdf(Y))


@pytest.mark.quick
def test_simulation_has_the_joint_law():
    draws = over_keys(lambda key: sj.simulate(Everything(), 4, key=key, **DATA), 50_000)
    centred = draws.observations - joint_law().mean
    assert_mean(centred, 0, precision=0.03)
    assert_mean(centred[:, :, None] * centred[:, None], joint_law().cov, precision=0.2)


@pytest.mark.quick
def test_a_missing_previous_observation_is_never_filled_in():
    with pytest.warns(sj.StatusWarning, match="step 2.*previous_observation"):
        assert np.isnan(sj.log_likelihood(Everything(), [51, np.nan, 30, 27], **DATA))


class Shares(sj.Model):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, 1.0)

    def observation(self, x, step):
        return dist.Dirichlet(jnp.exp(x) * jnp.ones(3))


@pytest.mark.quick
def test_a_law_without_a_marginal_refuses_partly_missing_rows():
    y = np.array([[0.2, 0.3, 0.5], [np.nan] * 3, [0.2, np.nan, 0.1]])
    with pytest.raises(ValueError, match=r"partly missing.*row 2"):
        sj.log_likelihood(Shares(), y, sj.Bootstrap(4), key=KEY)


class Lopsided(Shares):
    def transition(self, x, step):
        return dist.Normal(x, jnp.ones(2))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sj.simulate(Lopsided(), 3, key=KEY), ValueError, "Make the two agree"),
        (lambda: sj.simulate(sj.Model(), 3, key=KEY), TypeError, "must define initial"),
        (lambda: sj.simulate(Shares, 3, key=KEY), TypeError, "instance"),
        (lambda: sj.simulate(Shares(), 3, key=0), TypeError, "jax.random.key"),
        (lambda: sj.simulate(sj.models.Growth(-1.0), 3, key=KEY), ValueError, "state_variance"),
        (lambda: sj.filter(sj.models.Growth(), [1.0]), TypeError, "needs a key"),
        (lambda: sj.filter(Shares(), [1.0], sj.Bootstrap), TypeError, "instance"),
        (lambda: sj.filter(Shares(), [1.0], quantiles=[5, 95]), ValueError, "between 0 and 1"),
        (lambda: sj.Bootstrap(0), ValueError, "n_particles"),
        (lambda: sj.Bootstrap(1e3), TypeError, "n_particles"),
        (lambda: sj.Bootstrap(8, ess_threshold=4), ValueError, "ess_threshold"),
        (lambda: sj.Twisted(8, resampling="sorted"), ValueError, "systematic"),
    ],
)
def test_misuse_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_new_values_of_the_same_shape_do_not_recompile():
    traces = []

    class Counted(sj.models.LocalLevel):
        def initial(self, step):
            traces.append(None)
            return super().initial(step)

    sj.log_likelihood(
        Counted(1.0, 2.0, initial_mean=0.0, initial_variance=1.0),
        [1.0, 2.0],
        sj.Bootstrap(256),
        key=KEY,
    )
    before = len(traces)
    other = Counted(3, 4.0, initial_mean=5.0, initial_variance=2.0)
    sj.log_likelihood(other, np.array([np.nan, 7]), sj.Bootstrap(256), key=jax.random.key(1))
    assert len(traces) == before > 0


class PositiveScale(sj.Model):
    def initial(self, step):
        return dist.Gamma(2.0, 1.0)

    def transition(self, x, step):
        return dist.Gamma(2.0, 2 / x)

    def observation(self, x, step):
        return dist.HalfNormal(x)


@pytest.mark.quick
def test_the_input_check_does_not_need_zero_to_be_a_valid_state():
    with pytest.raises(ValueError, match="negative at row 1"):
        sj.log_likelihood(PositiveScale(), [1.0, -1.0], sj.Bootstrap(4), key=KEY)
