import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from smcjax.particle import checkpointing, loop
from tests import cases, exact, reference
from tests.cases import KEY
from tests.inference.problems import fields, slope
from tests.tiers import quick


def scores(model, y, method, n_runs, *names):
    def score(key):
        return fields(jax.grad(sj.log_likelihood)(model, y, method, key=key), *names)

    return exact.over_keys(score, n_runs)


def assert_linear_score(method):
    model = cases.linear()

    def value(key, matrix, cov, method):
        changed = sj.models.LinearGaussian(
            model.initial_mean, model.initial_cov, matrix, cov * model.transition_cov,
            model.observation_matrix, model.observation_cov,
            transition_offset=model.transition_offset,
        )  # fmt: skip
        return sj.log_likelihood(changed, cases.PAIRS, method, key=key)

    def score(key, method=method):
        return ravel_pytree(jax.grad(value, (1, 2))(key, model.transition_matrix, 1.0, method))[0]

    kalman = jax.jit(lambda: score(None, sj.Kalman()))()
    exact.assert_mean(exact.over_keys(score, 200), kalman, precision=0.03)


def test_score_through_resampling_matches_kalman():
    assert_linear_score(sj.Bootstrap(2000, ess_threshold=1.0))


@pytest.mark.exhaustive
def test_the_uncorrected_gradient_fails_that_check(monkeypatch):
    monkeypatch.setattr(loop, "derivative_of", jnp.zeros_like)
    # A count of its own keeps this program apart from the corrected ones.
    with pytest.raises(AssertionError, match="off by"):
        assert_linear_score(sj.Bootstrap(2001, ess_threshold=1.0))


@pytest.mark.parametrize(
    "method",
    [
        quick(sj.Bootstrap(2000)),
        sj.Auxiliary(2000, ess_threshold=1.0),
        sj.Twisted(256, ess_threshold=1.0),
    ],
    ids=lambda method: type(method).__name__,
)
def test_score_of_counts_with_a_gap(method):
    expected = slope(lambda *p: cases.exact_counts(*p).log_likelihood, [0.7, 0.5, 0.3])
    found = scores(cases.Counts(), cases.COUNTS, method, 200, "phi", "sigma", "drift")
    exact.assert_mean(found, expected, precision=0.05)


class Switching(sj.Model):
    """A two-state chain, whose draws have no derivative."""

    stay: jax.Array = sj.parameter(constraints.unit_interval)
    first: jax.Array = sj.parameter(constraints.unit_interval)

    def initial(self, step):
        return dist.Bernoulli(self.first)

    def transition(self, x, step):
        return dist.Bernoulli(jnp.where(x == 1, self.stay, 0.2))

    def observation(self, x, step):
        return dist.Normal(1.5 * x, 1.0)


@pytest.mark.quick
def test_score_of_a_discrete_chain():
    y = np.array([1.9, 1.1, -0.6, 2.2, 1.4, 0.1])

    def forward(stay, first):
        mass = np.array([1 - first, first])
        for value in y:
            mass = mass * stats.norm.pdf(value, [0, 1.5]) @ [[0.8, 0.2], [1 - stay, stay]]
        return np.log(mass.sum())

    found = scores(Switching(0.6, 0.3), y, sj.Bootstrap(1000), 200, "stay", "first")
    exact.assert_mean(found, slope(forward, [0.6, 0.3]), precision=0.03)


@pytest.mark.exhaustive
def test_pound_dollar_score():
    model, y, *_ = reference.pound_dollar()
    found = scores(model, y, sj.Twisted(256), 48, "phi", "sigma", "beta")
    exact.assert_mean(found, [11.734, 1.935, -0.770], precision=0.15, slack=5e-4)


@pytest.mark.optimised
def test_checkpointing_changes_no_derivative(monkeypatch):
    def derivatives(method):
        class Own(cases.Counts):
            """A class of its own, so that each call is traced afresh."""

        def value(phi):
            found = sj.filter(Own(phi), cases.COUNTS, method, key=KEY)
            return found.log_likelihood + found.mean.sum()

        return jax.jit(lambda: (jax.value_and_grad(value)(0.7), jax.jvp(value, (0.7,), (1.0,))))()

    plain = derivatives(sj.Bootstrap(50))
    monkeypatch.setattr(checkpointing, "_SMALL", 0)
    np.testing.assert_allclose(derivatives(sj.Bootstrap(50)), plain, rtol=1e-10)


def test_gradient_memory_grows_as_the_root_of_the_length():
    def memory(n_steps):
        gradient = jax.grad(lambda m, y: sj.log_likelihood(m, y, sj.Bootstrap(4096), key=KEY))
        compiled = jax.jit(gradient).lower(cases.Counts(), np.ones(n_steps)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(6400) < 6 * memory(400)
