"""Series of nearby lengths share a program, and the padding that this takes changes nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import smcjax as sj
from smcjax.structural import Level, Poisson, Regression, Seasonal, Structural
from smcjax.verbs import lengths
from tests import cases, ordinary
from tests.cases import KEY
from tests.regimes.models import SwitchingLevel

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
    for capacity in (0, 60):
        monkeypatch.setattr(lengths, "_served", {})
        monkeypatch.setattr(lengths, "_capacity", lambda *_, capacity=capacity: capacity)
        pad, calls = lengths.padded, []
        monkeypatch.setattr(lengths, "padded", lambda *a, p=pad, c=calls: c.append(a[1]) or p(*a))
        found.append(call())
        assert (60 in calls) == bool(capacity)
    return found


def assert_same(own, padded, tolerance=1e-8):
    assert jax.tree.structure(own) == jax.tree.structure(padded)
    for a, b in zip(*map(jax.tree.leaves, (own, padded)), strict=True):
        assert np.shape(a) == np.shape(b)
        np.testing.assert_allclose(b, a, rtol=tolerance, atol=tolerance)


def case(name, model, y, method=None, inputs=None, *, always=False):
    marks = () if always else pytest.mark.exhaustive
    return pytest.param(model, y, method, inputs, id=name, marks=marks)


OUTLIER = np.append(NOISE[:-1], 40.0)
FILTERED = [
    case("explosive", Explosive(jnp.arange(N) / N), np.nan_to_num(NOISE), always=True),
    case(
        "last row collapses",
        cases.Volatility(0.9, 0.3, 1.0),
        OUTLIER,
        sj.Bootstrap(64),
        always=True,
    ),
    case("twisted", cases.Counts(), COUNTS, always=True),
    case("runaway", Quadratic(), np.abs(NOISE), sj.Twisted(64), always=True),
    case("regimes", ordinary.ROUGH_FUNDS, 5 + 3 * NOISE, always=True),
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
    case("seasonal", ordinary.RobustSeasonal(), NOISE / 10),
    case("auxiliary", cases.Counts(), COUNTS, sj.Auxiliary(64)),
    case("guided", cases.Counts(), COUNTS, sj.LaplaceGuided(64)),
    case("impossible", ordinary.Ricker(), np.append(COUNTS[:-1], 1e6), sj.Bootstrap(64)),
]


@pytest.mark.parametrize(("model", "y", "method", "inputs"), FILTERED)
def test_padding_changes_no_filter(monkeypatch, model, y, method, inputs):
    def call():
        return sj.filter(model, y, method, key=KEY, inputs=inputs, quantiles=(0.1,))

    assert_same(*both(monkeypatch, call), tolerance=1e-6)


def test_padding_changes_no_smoother_or_forecast(monkeypatch):
    model, y = Structural(**SEASONS), pd.Series(NOISE)

    def call():
        ahead = {"horizon": 2, "future_inputs": {"z": [1.0, 2.0]}, "n_draws": 16}
        return (
            sj.smooth(model, y, key=KEY, inputs=COVARIATE, n_paths=3),
            sj.forecast(model, y, key=KEY, inputs=COVARIATE, **ahead),
        )

    assert_same(*both(monkeypatch, call))


def test_padding_changes_no_forecast_from_particles(monkeypatch):
    def call():
        return sj.forecast(cases.Counts(), COUNTS, sj.Bootstrap(64), key=KEY, horizon=2, n_draws=16)

    assert_same(*both(monkeypatch, call))


def test_padding_changes_no_fit(monkeypatch):
    model, y = sj.models.LocalLevel(1.0, 1.0), NOISE + np.cumsum(np.nan_to_num(NOISE[::-1]))
    assert_same(*both(monkeypatch, lambda: sj.fit(model, y)), tolerance=1e-5)


def test_fifty_windows_compile_twice():
    compiled, y = [], np.random.default_rng(1).poisson(3.0, 200)

    class Own(cases.Counts):
        pass

    def count(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details["fun_name"])

    model, method = Own(), sj.Bootstrap(256)
    # It stays registered: JAX 0.8 has no public way to remove one listener.
    jax.monitoring.register_event_duration_secs_listener(count)
    found = [sj.log_likelihood(model, y[:n], method, key=KEY) for n in range(150, 200)]
    assert compiled.count("jit(compute)") == 2 and len(compiled) < 10
    alone = jax.jit(lambda y: sj.log_likelihood(model, y, method, key=KEY))(y[:177])
    np.testing.assert_allclose(found[27], alone, rtol=1e-7)


def test_bad_rows_keep_their_numbers(monkeypatch):
    monkeypatch.setattr(lengths, "_served", {})
    monkeypatch.setattr(lengths, "_capacity", lambda *_: 60)
    with pytest.raises(ValueError, match=f"negative at row {N - 1}"):
        sj.log_likelihood(cases.Counts(), np.append(COUNTS[:-1], -1), sj.Bootstrap(8), key=KEY)
