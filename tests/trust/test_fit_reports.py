"""What `fit` and `sample_posterior` say of their own results."""

import dataclasses

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import smcjax as sj
from tests import reference
from tests.cases import KEY
from tests.tiers import exhaustive
from tests.trust.models import Custom
from tests.trust.test_collapse import OUTLIER, RobustLevel, sharp

# Mirrored, so that the sample has no drift for a moving level to explain.
WHITE = np.tile(np.random.default_rng(0).normal(size=40), (2, 1)).T.ravel() * np.tile([1, -1], 40)


def assert_level_at_bound(fitted, rtol):
    assert not fitted.converged and np.isnan(fitted.standard_errors["state_variance"])
    assert "`state_variance`: at its bound" in fitted.message
    # With a fixed level of unknown height, the variance is the sample's.
    variance = WHITE.var(ddof=1)
    assert_allclose(fitted.estimates["observation_variance"], variance, rtol=rtol)
    assert_allclose(fitted.standard_errors["observation_variance"], variance / 39.5**0.5, rtol=rtol)


@pytest.mark.quick
def test_a_variance_of_zero_is_at_its_bound():
    with pytest.warns(RuntimeWarning, match="at its bound"):
        fitted = sj.fit(sj.models.LocalLevel(1.0, 1.0), WHITE)
    assert_level_at_bound(fitted, 1e-3)
    grid = {"state_variance": [1e-9, 1e-3, 0.03]}
    heights = sj.profile(fitted.model, WHITE, over=grid, maximise=True).log_likelihood
    assert heights[1] > heights[0] - 1.92 > heights[2]


@pytest.mark.exhaustive
def test_a_bound_is_found_under_jit_in_float32(float32):
    model = sj.models.LocalLevel(1.0, 1.0, initial_variance=100.0)
    assert_level_at_bound(jax.jit(lambda y: sj.fit(model, y))(WHITE), 0.02)


class Share(sj.Model):
    share: jax.Array = sj.parameter(dist.constraints.unit_interval)
    idle: jax.Array = sj.parameter(dist.constraints.positive)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, step):
        return dist.Normal(x + self.share, 1.0)


def test_an_upper_bound_is_told_apart_from_a_parameter_without_effect():
    with pytest.warns(RuntimeWarning, match="unidentified"):
        fitted = sj.fit(Share(0.5, 1.0), WHITE + 1.5)
    assert {name: bool(at) for name, at in fitted.at_bound.items()} == {
        "share": True,
        "idle": False,
    }


@pytest.mark.optimised
def test_fit_names_collapse_as_the_cause_and_the_method_that_ran():
    model, method = RobustLevel(35.0**2, 100.0**2), sj.Twisted(256, cautious=True)
    with pytest.warns(RuntimeWarning, match="COLLAPSED"):
        fitted = sj.fit(model, reference.nile().y, method, key=KEY, max_steps=20)
    assert not fitted.converged and fitted.method == "Bootstrap(256)"
    assert "WEIGHTS_COLLAPSED at step 0" in fitted.message and "unidentified" not in fitted.message


def test_a_posterior_names_collapse_as_the_cause():
    options = {"key": KEY, "prior": {"theta": dist.Normal()}, "n_samples": 100, "n_warmup": 50}
    with pytest.warns(RuntimeWarning):
        found = sj.sample_posterior(Custom(emit=sharp), OUTLIER, sj.Bootstrap(32), **options)
    assert "likely cause" in found.problems[0] and "WEIGHTS_COLLAPSED at step" in found.problems[0]


def chains_of(draws):
    shape, none = draws.shape[:2], jnp.zeros(len(draws), int)
    held = jnp.zeros(shape), jnp.ones(shape, bool), none, none, jnp.zeros(())
    return sj.PosteriorResult({"a": draws}, *held, None, None, sj.Kalman(), "mixture")


@pytest.mark.quick
def test_diagnostics_agree_with_arviz():
    shocks = np.random.default_rng(0).standard_t(2, size=(4, 1001))
    draws = signal.lfilter([1], [1, -0.7], shocks) * np.array([[1], [1], [1.2], [1.5]])
    found = chains_of(draws)
    assert_allclose(found.r_hat["a"], arviz.rhat(draws), rtol=1e-6)
    assert_allclose(found.ess_bulk["a"], arviz.ess(draws, method="bulk"), rtol=0.05)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert_allclose(found.ess_tail["a"], tail, rtol=0.05)


@pytest.mark.quick
def test_chains_that_differ_in_spread_alone_and_short_chains_are_problems():
    draws = np.random.default_rng(1).normal(size=(4, 1000))
    assert chains_of(draws).problems == []
    assert "R-hat is over 1.01" in chains_of(draws * [[1], [1], [1], [1.6]]).problems[0]
    assert "ESS is under 400" in chains_of(draws[:, :60]).problems[-1]


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_dispersed_starts_find_a_second_mode():
    model = Custom(0.3, emit=lambda theta, x, step: dist.Normal(x + 20 * theta**2, 1.0))
    options = {"key": KEY, "prior": {"theta": dist.Uniform(-1, 1)}, "n_samples": 100, "n_chains": 8}
    model, y = dataclasses.replace(model, theta=0.7), 10 + WHITE[:20]
    together, apart = (
        sj.sample_posterior(model, y, n_warmup=100, start_spread=spread, **options).samples["theta"]
        for spread in (0.0, 3.0)
    )
    assert together.min() > 0 > apart.min()
    assert_allclose(np.abs(apart).mean(), together.mean(), atol=0.02)


class Die(sj.Model):
    faces: jax.Array = sj.parameter(dist.constraints.simplex)

    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, x, step):
        return dist.Bernoulli(0.5)

    def observation(self, x, step):
        return dist.Categorical(self.faces)


@pytest.mark.parametrize(
    "counts", [(30, 10, 0), exhaustive((0, 10, 30)), exhaustive((30, 0, 10)), (40, 0, 0)]
)
def test_only_the_shares_that_are_0_or_1_are_at_a_bound(counts):
    with pytest.warns(RuntimeWarning, match="at its bound"):
        fitted = sj.fit(Die(np.ones(3) / 3), np.repeat([0, 1, 2], counts))
    shares = np.array(counts) / 40
    edge = shares % 1 == 0
    assert fitted.at_bound["faces"].tolist() == edge.tolist()
    binomial = np.where(edge, np.nan, np.sqrt(shares * (1 - shares) / 40))
    assert_allclose(fitted.standard_errors["faces"], binomial, rtol=0.01)
