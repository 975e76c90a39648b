"""Runs that fail must say so, in every verb."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from smcjax.particle.check_filters import _WideSearch
from smcjax.verbs.cross_check import needs_cross_check
from tests import exact, reference
from tests.cases import KEY
from tests.exact import assert_unbiased, over_keys
from tests.tiers import tiered
from tests.trust.models import Custom

OUTLIER = np.array([0.3, -0.5, 0.1, 14.0, 0.2, 0.6])
COLLAPSED = "WEIGHTS_COLLAPSED at step 3.*more particles"


class RobustLevel(sj.models.LocalLevel):
    def observation(self, x, step):
        return dist.StudentT(5.0, x, jnp.sqrt(self.observation_variance))


@pytest.mark.exhaustive
def test_the_nile_with_student_noise_is_right():
    model, y = RobustLevel(35.0**2, 100.0**2), reference.nile().y
    smoothed = sj.smooth(model, y, key=KEY)
    assert abs(smoothed.log_likelihood + 647.831) < 0.02 and abs(smoothed.mean[0] - 1122) < 10


def test_a_twisted_filter_that_ran_untwisted_says_so():
    model, y = RobustLevel(35.0**2, 100.0**2), reference.nile().y
    with pytest.warns(sj.StatusWarning, match="COLLAPSED at step 0.*ran untwisted"):
        untwisted = sj.smooth(model, y, sj.Twisted(cautious=True), key=KEY)
    assert untwisted.method == "Bootstrap(1024)"


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_bootstrap_on_the_van_drivers_says_so():
    model, y, _, inputs = reference.van_drivers()
    runs = over_keys(lambda key: sj.filter(model, y, sj.Bootstrap(), key=key, inputs=inputs), 10)
    assert set(runs.status.name) == {"WEIGHTS_COLLAPSED"}


SINGLE_RUN_VERBS = {
    "log_likelihood": lambda m, y, method: sj.log_likelihood(m, y, method, key=KEY),
    "filter": lambda m, y, method: sj.filter(m, y, method, key=KEY),
    "smooth": lambda m, y, method: sj.smooth(m, y, method, key=KEY),
    "forecast": lambda m, y, method: sj.forecast(m, y, method, horizon=1, key=KEY, n_draws=8),
    "pit": lambda m, y, method: sj.pit(m, y, method, key=KEY, n_draws=8),
    "replicate": lambda m, y, method: sj.replicate(m, y, method, key=KEY, n_runs=2),
    "update": lambda m, y, method: sj.update(
        sj.update(sj.start(m, method, key=KEY), y[:3])[0], y[3:]
    ),
    "panel": lambda m, y, method: sj.filter(m, sj.Panel(y, [0, 0, 1, 1, 1, 1]), method, key=KEY),
}


def sharp(theta, x, step):
    return dist.Normal(x + theta, 0.2)


@pytest.mark.parametrize("verb", tiered(SINGLE_RUN_VERBS, quick=["log_likelihood", "filter"]))
def test_every_verb_tells_the_step_and_the_cure(verb):
    with pytest.warns(sj.StatusWarning, match=COLLAPSED):
        SINGLE_RUN_VERBS[verb](Custom(emit=sharp), OUTLIER, sj.Bootstrap(256))


def test_each_run_under_vmap_has_its_own_status(float32):
    def run(y):
        return sj.filter(Custom(emit=sharp), y, sj.Bootstrap(256), key=KEY).status

    status = jax.jit(jax.vmap(run))(np.stack([OUTLIER, np.minimum(OUTLIER, 0.5)]))
    assert (status.name, status.step.tolist()) == (["WEIGHTS_COLLAPSED", "OK"], [3, -1])


@pytest.mark.optimised
def test_many_mild_steps_add_up_to_a_warning():
    model = sj.models.LocalLevel(1.0, 0.5, initial_variance=1.0)
    y = sj.simulate(model, 2000, key=KEY).observations
    y = np.cumsum(np.clip(np.diff(y, prepend=0), -2, 2))
    runs = over_keys(lambda key: sj.filter(model, y, sj.Bootstrap(256), key=key), 10)
    assert runs.ess.min() > 2 and np.mean(runs.log_likelihood - sj.log_likelihood(model, y)) < -3
    assert set(runs.status.name) == {"WEIGHTS_COLLAPSED"}


def rotating(theta, x, step):
    """A drifting level, and a fixed cycle of period 6."""
    mean = jnp.stack([x[0], x[1] - x[2], x[1]])
    return sj.SingularNormal(mean, 0.05 * jnp.eye(3, 1))


CYCLE = Custom(
    start=lambda theta: dist.Normal(jnp.zeros(3), 2.0),
    move=rotating,
    emit=lambda theta, x, step: dist.Normal(x[0] + x[1], 1.0),
)


def test_a_part_without_noise_collapses_though_the_weights_stay_even():
    y = np.asarray(sj.simulate(CYCLE, 300, key=KEY).observations)
    with pytest.warns(sj.StatusWarning, match="has no noise"):
        found = sj.filter(CYCLE, y, sj.Guided(512), key=KEY)
    assert found.ess.min() > 10
    # A twisted filter has the right moments at hand.
    twisted, truth = sj.filter(CYCLE, y, sj.Twisted(512), key=KEY), sj.filter(CYCLE, y)
    assert_allclose(twisted.mean, truth.mean, atol=1e-6)
    assert_allclose(twisted.variance, truth.variance, rtol=1e-6)


@pytest.mark.quick
def test_lags_and_known_values_are_no_collapse():
    def move(theta, x, step):
        return sj.SingularNormal(jnp.stack([0.5 * x[0], x[0], 1.5]), jnp.eye(3, 1))

    model = dataclasses.replace(CYCLE, move=move)
    y = sj.simulate(model, 20, key=KEY).observations
    assert sj.filter(model, y, sj.Bootstrap(256), key=KEY).status.ok


def test_a_missed_mode_is_found_though_the_weights_are_even():
    """The search for a mode stays at the bottom of the well that it starts in."""

    def mean(x):
        return 0.5 * x + 4 * x / (1 + x**2)

    model = Custom(
        start=lambda theta: dist.Normal(1.0, 2.0),
        move=lambda theta, x, step: dist.Normal(mean(x), 0.3),
        emit=lambda theta, x, step: dist.Normal(0.0, jnp.exp(x / 2)),
    )
    y = np.r_[5.0, -4.0, 0.25 * np.random.default_rng(0).normal(size=30)]
    truth = exact.quadrature(
        stats.norm(1, 2).pdf,
        lambda new, old, t: stats.norm.pdf(new, mean(old), 0.3),
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)),
        y,
        np.linspace(-10, 10, 601),
    )
    with pytest.warns(sj.StatusWarning, match="SEVERAL_MODES.*far higher"):
        found = sj.filter(model, y, sj.Twisted(), key=KEY)
    assert found.log_likelihood < truth.log_likelihood - 3
    assert found.details["twisted_ess"].min() > 500


class LogRicker(sj.Model):
    def initial(self, step):
        return dist.Normal(jnp.log(7.0), 0.0, validate_args=False)

    def transition(self, x, step):
        return dist.Normal(jnp.log(44.852) + x - jnp.exp(x), 0.19254)

    def observation(self, x, step):
        return dist.Poisson(10.199 * jnp.exp(x))


def test_a_failed_refinement_falls_back_on_the_laplace_twist():
    y = reference.table("ricker")["y"].to_numpy()
    assert_unbiased(exact.estimates(LogRicker(), y, sj.Twisted(), 20), -137.1788, precision=0.01)


@pytest.mark.quick
def test_a_check_filter_draws_ancestors_by_the_square_roots_of_their_weights():
    weights = np.array([0.64, 0.04, 0.32])
    ahead = _WideSearch(None).look_ahead(SimpleNamespace(log_weights=np.log(weights)), None)
    chances = weights * np.exp(ahead)
    assert_allclose(chances / chances.sum(), weights**0.5 / (weights**0.5).sum())


@pytest.mark.quick
def test_only_a_run_in_doubt_or_on_one_of_several_modes_is_cross_checked():
    sound, modes = sj.Status.success(), sj.Status.when(True, sj.Status.Code.SEVERAL_MODES)
    asked = [
        [bool(needs_cross_check(status, verb)) for status in (sound, sound.doubting(True), modes)]
        for verb in ("filter", "smooth")
    ]
    assert asked == [[False, True, True], [False, True, False]]
