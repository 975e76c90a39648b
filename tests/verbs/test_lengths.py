"""Series of nearby lengths share a program, and the padding that this takes changes nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import smcjax as sj
from smcjax.structural import Level, Poisson, Regression, Seasonal, Structural
from smcjax.verbs import padding
from tests import cases, ordinary
from tests.cases import KEY
from tests.distributions.regimes import SwitchingLevel
from tests.marginal.cases import CASES as CONDITIONAL
from tests.tiers import exhaustive

pytestmark = pytest.mark.filterwarnings("ignore::smcjax.StatusWarning")
RANDOM = np.random.default_rng(0)
N = 41
NOISE = RANDOM.normal(size=N)
NOISE[[7, N - 2]] = np.nan
COUNTS = RANDOM.poisson(3.0, N).astype(float)
COVARIATE = pd.DataFrame({"z": RANDOM.normal(size=N)})
SEASONS = {"level": Level(0.2), "seasonal": Seasonal(3, sd=0.0), "regression": Regression(["z"])}


class Explosive(sj.Model):
    """It overflows within the padding, and reads a table and the row before."""

    table: jax.Array

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        growth = jnp.where(step.index >= N - 1, 1e30, 0.5)
        return dist.Normal(growth * x + jnp.take(self.table, step.index), 1.0 + step.dt)

    def observation(self, x, step):
        return dist.Normal(
            x / jnp.where(step.index >= N - 1, 1e30, 1) + step.previous_observation, 1.0
        )


class Quadratic(sj.Model):
    """Left alone, its state runs away. Its posterior has several modes."""

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x**2 / 2 + 0.6, 1.0)

    def observation(self, x, step):
        return dist.Normal(jnp.abs(x), 0.5)


def both(monkeypatch, call):
    """The results at the series' own length and with padding."""
    found = []
    for capacity in (0, 48):
        monkeypatch.setattr(padding, "_served", lambda *_, capacity=capacity: {N: capacity})
        pad, calls = padding.padded, []
        monkeypatch.setattr(padding, "padded", lambda *a, p=pad, c=calls: c.append(a[1]) or p(*a))
        found.append(call())
        assert (48 in calls) == bool(capacity)
    return found


def assert_same(own, padded, tolerance=1e-8):
    assert jax.tree.structure(own) == jax.tree.structure(padded)
    for a, b in zip(*map(jax.tree.leaves, (own, padded)), strict=True):
        assert np.shape(a) == np.shape(b)
        np.testing.assert_allclose(b, a, rtol=tolerance, atol=tolerance)


def case(name, model, y, method=None, inputs=None, *, quick=False):
    return pytest.param(model, y, method, inputs, id=name, marks=[pytest.mark.quick] * quick)


OUTLIER = np.append(NOISE[:-1], 40.0)
FILTERED = [
    case("explosive", Explosive(jnp.arange(N) / N), np.nan_to_num(NOISE), quick=True),
    case(
        "last row collapses",
        cases.Volatility(0.9, 0.3, 1.0),
        OUTLIER,
        sj.Bootstrap(64),
    ),
    case("twisted", cases.Counts(), COUNTS),
    case("runaway", Quadratic(), np.abs(NOISE), sj.Twisted(64)),
    case("regimes", ordinary.ROUGH_FUNDS, 5 + 3 * NOISE),
    case("pilots", Quadratic(), np.abs(NOISE)),
    case("diffuse", Structural(**SEASONS), NOISE, None, COVARIATE),
    case("diffuse counts", Structural(**SEASONS, family=Poisson()), COUNTS, None, COVARIATE),
    case("laplace", ordinary.ThetaLogistic(), NOISE, sj.Laplace()),
    case("extended", ordinary.ThetaLogistic(), NOISE, sj.ExtendedKalman()),
    case("unscented", ordinary.ThetaLogistic(), NOISE, sj.UnscentedKalman()),
    case("student shocks", ordinary.ShiftingLevel(), 100 * NOISE),
    case("gamma", ordinary.GammaVariance(), NOISE),
    case("jumps", ordinary.Jumps(), NOISE),
    case("switching", SwitchingLevel(), NOISE),
    case("frozen", ordinary.RobustSeasonal(), NOISE / 10, sj.Bootstrap(64)),
    case("seasonal", ordinary.RobustSeasonal(), NOISE / 10, sj.Twisted(defensive="auto")),
    exhaustive(CONDITIONAL["outliers"].model, NOISE, sj.Marginalised(16), None),
    case("auxiliary", cases.Counts(), COUNTS, sj.Auxiliary(64)),
    case("guided", cases.Counts(), COUNTS, sj.LaplaceGuided(64)),
    case("impossible", ordinary.Ricker(), np.append(COUNTS[:-1], 1e6), sj.Bootstrap(64)),
]


@pytest.mark.parametrize(("model", "y", "method", "inputs"), FILTERED)
def test_padding_changes_no_filter(monkeypatch, model, y, method, inputs):
    def call():
        return sj.filter(model, y, method, key=KEY, inputs=inputs, quantiles=(0.1,))

    assert_same(*both(monkeypatch, call), tolerance=1e-6)


SMOOTHED = [
    case("particles", cases.Counts(), COUNTS, sj.Bootstrap(64), quick=True),
    case("twisted", ordinary.Jumps(), NOISE, sj.Twisted(64)),
    case("laplace", ordinary.ThetaLogistic(), NOISE, sj.Laplace()),
    case("regimes", ordinary.ROUGH_FUNDS, 5 + 3 * NOISE),
    case("switching", SwitchingLevel(), NOISE, sj.RaoBlackwellised(64)),
    exhaustive(CONDITIONAL["volatilities"].model, NOISE, sj.Marginalised(64), None),
]


@pytest.mark.parametrize(("model", "y", "method", "inputs"), SMOOTHED)
def test_padding_changes_no_smoother(monkeypatch, model, y, method, inputs):
    def call():
        return sj.smooth(model, y, method, key=KEY, inputs=inputs, quantiles=(0.1,), n_paths=3)

    assert_same(*both(monkeypatch, call), tolerance=1e-6)


@pytest.mark.parametrize("options", [{"smoother": "marginal"}, {"lag": 3}], ids=str)
def test_padding_changes_no_other_particle_smoother(monkeypatch, options):
    def call():
        return sj.smooth(cases.Counts(), COUNTS, sj.Bootstrap(64), key=KEY, n_paths=3, **options)

    assert_same(*both(monkeypatch, call))


@pytest.mark.parametrize(
    ("verb", "options"),
    [
        (sj.predictions, {"n_draws": 64}),
        (sj.pit, {"n_draws": 15}),
        (sj.likelihood_variance, {}),
        (sj.replicate, {"n_runs": 2, "verb": "filter"}),
        (sj.forecast, {"horizon": 2, "n_draws": 16}),
    ],
)
def test_padding_changes_no_other_verb(monkeypatch, verb, options):
    def call():
        return verb(cases.Counts(), COUNTS, sj.Bootstrap(64), key=KEY, **options)

    assert_same(*both(monkeypatch, call))


def test_padding_changes_nothing_that_a_kalman_filter_gives(monkeypatch):
    model, y = Structural(**SEASONS), pd.Series(NOISE)

    def call():
        ahead = {"horizon": 2, "future_inputs": {"z": [1.0, 2.0]}, "n_draws": 16}
        return (
            sj.smooth(model, y, key=KEY, inputs=COVARIATE, n_paths=3),
            sj.forecast(model, y, key=KEY, inputs=COVARIATE, **ahead),
            sj.predictions(model, y, inputs=COVARIATE),
        )

    assert_same(*both(monkeypatch, call))


def test_padding_changes_no_fit(monkeypatch):
    model, y = sj.models.LocalLevel(1.0, 1.0), NOISE + np.cumsum(np.nan_to_num(NOISE[::-1]))
    assert_same(*both(monkeypatch, lambda: sj.fit(model, y)), tolerance=1e-5)


def test_growing_windows_compile_twice_in_each_verb():
    compiled, y = [], np.random.default_rng(1).poisson(3.0, 200)

    class Own(cases.Counts):
        pass

    def count(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details["fun_name"])

    # A subclass that has no check filters to compile.
    class Unchecked(sj.Bootstrap):
        _takes_padding = True

    model, method = Own(), Unchecked(64)

    def run(n):
        sj.smooth(model, y[:n], method, key=KEY, n_paths=0)
        sj.predictions(model, y[:n], method, key=KEY, n_draws=64)
        sj.forecast(model, y[:n], method, key=KEY, horizon=1, n_draws=16)
        return sj.log_likelihood(model, y[:n], method, key=KEY)

    found = [run(150), run(151)]
    # It stays registered: JAX 0.8 has no public way to remove one listener.
    jax.monitoring.register_event_duration_secs_listener(count)
    found += [run(n) for n in range(152, 160)]
    assert compiled == []
    alone = jax.jit(lambda y: sj.log_likelihood(model, y, method, key=KEY))(y[:157])
    np.testing.assert_allclose(found[7], alone, rtol=1e-7)


def test_bad_rows_keep_their_numbers(monkeypatch):
    monkeypatch.setattr(padding, "_served", lambda *_: {N: 48})
    with pytest.raises(ValueError, match=f"negative at row {N - 1}"):
        sj.log_likelihood(cases.Counts(), np.append(COUNTS[:-1], -1), sj.Bootstrap(8), key=KEY)
