import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import smcjax as sj
from smcjax.core.results import Estimate
from smcjax.panels import method, table
from tests import cases, exact
from tests.cases import KEY

GROUPS = np.array(list("dadbdcadbdeddc"))
Y = np.random.default_rng(0).normal(size=(len(GROUPS), 2))
Y[2, 0] = Y[6] = np.nan


@pytest.mark.quick
def test_results_come_back_in_the_rows_of_the_table(monkeypatch):
    monkeypatch.setattr(table, "_WORTH_A_BLOCK", 8)
    monkeypatch.setattr(method, "_BATCH_WORK", 3 * 2 * method._NOMINAL_PARTICLES)
    y = pd.DataFrame(Y, index=np.arange(len(Y)) + 100)
    panel = sj.Panel(y, GROUPS)
    assert len(panel.series.layout.blocks) == 2
    result = sj.smooth(cases.linear(), panel, key=KEY, n_paths=4000)
    truths = {label: exact.dense_gaussian(cases.linear(), Y[label == GROUPS]) for label in "abcde"}
    by_group = [truth.log_likelihood for truth in truths.values()]
    np.testing.assert_allclose(result.details["group_log_likelihood"], by_group)
    np.testing.assert_allclose(result.log_likelihood, sum(by_group))
    for label, truth in truths.items():
        np.testing.assert_allclose(result.mean[label == GROUPS], truth.smoothed_mean)
        np.testing.assert_allclose(result.variance[label == GROUPS], truth.smoothed_variance)
    exact.assert_mean(result.paths, result.mean, precision=0.02)
    assert result.to_pandas().index.equals(y.index)


class Watchful(sj.Model):
    """It reads all of its step. The state is idle, so any method is exact."""

    slope: jax.Array = sj.parameter(default=0.6)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x + step.previous_observation, 1 / jnp.sqrt(step.dt))

    def observation(self, x, step):
        known = step.inputs + 0.1 * step.time + 0.2 * step.index + 0.3 * step.dt
        return dist.Normal(self.slope * step.previous_observation + known, 1.0)


@pytest.mark.quick
def test_each_group_has_its_own_steps_and_padding_is_harmless(monkeypatch):
    monkeypatch.setattr(method, "_BATCH_WORK", 1)
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"group": GROUPS, **{c: rng.normal(size=len(GROUPS)) for c in "ytz"}})
    ordered = rows.sort_values("t").groupby("group")
    previous, dt = ordered.y.shift(fill_value=0), ordered.t.diff().fillna(0)
    residual = rows.y - 0.6 * previous - rows.z - 0.1 * rows.t - 0.2 * ordered.cumcount() - 0.3 * dt

    @jax.jit
    @jax.value_and_grad
    def score(model, y):
        panel = sj.Panel(y, rows.group, inputs=rows.z, times=rows.t)
        return sj.log_likelihood(model, panel, sj.Bootstrap(2), key=KEY)

    value, gradient = score(Watchful(), rows.y.to_numpy())
    np.testing.assert_allclose(value, stats.norm.logpdf(residual).sum())
    np.testing.assert_allclose(gradient.slope, (residual * previous).sum())


def test_groups_draw_independent_numbers():
    y = np.r_[cases.COUNTS, cases.COUNTS, cases.COUNTS[:3]]
    panel, truth = sj.Panel(y, [0] * 8 + [1] * 8 + [2] * 3), cases.exact_counts()
    runs = exact.over_keys(
        lambda k: sj.filter(cases.Counts(), panel, sj.Bootstrap(200), key=k), 1500
    )
    short = exact.latent_ar(
        0.7, 0.5, lambda y, x: stats.poisson.pmf(y, np.exp(x)), y[:3], drift=0.3, start=(0.4, 0.8)
    )
    total = 2 * truth.log_likelihood + short.log_likelihood
    exact.assert_unbiased(runs.log_likelihood, total, precision=0.012)
    assert abs(np.corrcoef(runs.details["group_log_likelihood"].T)[0, 1]) < 4 / 1500**0.5
    means = np.r_[truth.filtered_mean, truth.filtered_mean, short.filtered_mean]
    exact.assert_mean(runs.mean, means, precision=3e-3, slack=8e-3)


class Narrow(cases.Counts):
    def observation(self, x, step):
        return dist.Uniform(x - 3, x + 3)


def test_failures_name_the_row_of_the_table():
    def run(y, times=(0, 0, 1, 1)):
        panel = sj.Panel(y, list("baab"), times=np.array(times))
        return sj.filter(Narrow(), panel, sj.Bootstrap(50), key=KEY)

    with pytest.warns(sj.StatusWarning, match="IMPOSSIBLE at step 3"):
        result = run([0.0, 0.0, 0.0, 99.0])
    assert result.log_likelihood == -np.inf
    assert result.details["group_status"].name == ["OK", "IMPOSSIBLE"]
    with pytest.raises(ValueError, match="does not increase at row 2"):
        run([0.0, 0.0, 0.0, 0.0], times=(0, 1, 1, 1))


@pytest.mark.quick
def test_the_wrapper_speaks_for_its_method():
    assert method.EachGroup(sj.Twisted()).unbiased and not method.EachGroup(sj.Laplace()).unbiased
    assert method.EachGroup(sj.Twisted()).continuous_form().method.ess_threshold == 0
    assert method.EachGroup(sj.Bootstrap()).continuous_form() is None


@pytest.mark.quick
@pytest.mark.parametrize(
    ("names", "first"),
    [(["OK", "BIASED", "NO_MODE", "IMPOSSIBLE"], 2), (["OK", "OK", "BIASED"], 2)],
)
def test_a_panel_has_the_first_failure_or_else_the_first_caution(names, first):
    codes = jnp.array([sj.Status.Code[name] for name in names])
    total = method._total(Estimate(jnp.zeros(len(codes)), sj.Status(codes, jnp.arange(len(codes)))))
    assert (total.status.name, total.status.step) == (names[first], first)
