"""Data that leave a diffuse state without a bound, and rows that no state could emit."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import smcjax as sj
from smcjax.structural import (
    Binomial,
    Level,
    NegativeBinomial,
    Poisson,
    Regression,
    Seasonal,
    Structural,
)
from tests.cases import KEY
from tests.tiers import exhaustive, quick, tiered

COUNTS = np.tile([3.0, 1.0, 5.0, 2.0], 8)
LAW = (np.arange(32) >= 20) * 1.0
LEVEL = Structural(level=Level(0.05), family=Poisson())
# The model, the data, the inputs, the state to name and the first row that runs away.
UNBOUNDED = {
    "zeros": (LEVEL, 0 * COUNTS, None, "level", 0),
    "season": (
        Structural(level=Level(0.05), week=Seasonal(4, 0.0), family=Poisson()),
        COUNTS * (COUNTS != 2),
        None,
        "week",
        3,
    ),
    "successes": (Structural(a=Level(0.05), family=Binomial(5)), 5 + 0 * LAW, None, "a.level", 0),
    "covariate": (
        Structural(level=Level(0.05), b=Regression("law"), family=NegativeBinomial(4.0)),
        1000 * COUNTS * (1 - LAW),
        {"law": LAW},
        "b.law",
        20,
    ),
}


@pytest.mark.parametrize("x64", [True, exhaustive(False)])
@pytest.mark.parametrize("method", [sj.Laplace(), exhaustive(None)], ids=["Laplace", "default"])
@pytest.mark.parametrize("name", tiered(UNBOUNDED, exhaustive=["zeros", "successes", "covariate"]))
def test_an_infinite_likelihood_names_its_state(name, method, x64):
    model, y, inputs, state, row = UNBOUNDED[name]
    cause = rf"NO_MODE at step {row}.*`{state}` is diffuse"
    with jax.enable_x64(x64), pytest.warns(sj.StatusWarning, match=cause):
        assert np.isnan(sj.log_likelihood(model, y, method, key=KEY, inputs=inputs))


@pytest.mark.exhaustive
def test_thirty_zeros_give_no_forecast():
    with pytest.warns(sj.StatusWarning, match="NO_MODE.*`level`"):
        ahead = sj.forecast(LEVEL, np.zeros(30), horizon=2, key=KEY, n_draws=16)
    assert np.isnan(ahead.observation_mean).all()


@pytest.mark.exhaustive
def test_one_group_of_zeros_fails_a_panel():
    panel = sj.Panel(np.append(COUNTS, 0 * COUNTS), np.repeat(["a", "b"], 32))
    with pytest.warns(sj.StatusWarning, match="NO_MODE at step 32.*`level`"):
        result = sj.filter(LEVEL, panel, sj.Laplace())
    assert result.details["group_status"].name == ["OK", "NO_MODE"]


@pytest.mark.parametrize("x64", [True, exhaustive(False)])
def test_a_single_count_bounds_the_level(x64):
    """∫ exp(x - 30 eˣ) dx is 1/30, and Laplace's method is off by Stirling's factor."""
    with jax.enable_x64(x64):
        model = Structural(level=Level(0.0), family=Poisson())
        found = sj.log_likelihood(model, np.eye(30)[7], sj.Laplace())
    assert_allclose(found, np.log(np.sqrt(2 * np.pi) / np.e / 30), rtol=1e-4)


def exposed(family, y, size):
    model = Structural(level=Level(0.0), family=family)
    return sj.log_likelihood(model, y, sj.Laplace(), inputs=pd.DataFrame({"n": size}))


@pytest.mark.parametrize(
    "family",
    [quick(Poisson("n")), exhaustive(NegativeBinomial(3.0, "n")), exhaustive(Binomial("n"))],
)
def test_a_count_without_exposure_is_impossible_and_a_negative_exposure_is_refused(family):
    with pytest.warns(sj.StatusWarning, match="IMPOSSIBLE at step 1"):
        assert exposed(family, [1.0, 2.0, 3.0], [4.0, 0.0, 5.0]) == -np.inf
    with pytest.raises(ValueError, match="'n' of `inputs` is negative at row 2"):
        exposed(family, [1.0, 2.0, 3.0], [4.0, 3.0, -5.0])
    without = exposed(family, [1.0, np.nan, 3.0], [4.0, 1.0, 5.0])
    assert_allclose(exposed(family, [1.0, 0.0, 3.0], [4.0, 0.0, 5.0]), without, rtol=1e-9)


def test_a_row_without_exposure_leaves_the_gradient_as_it_is():
    y, size = np.array([1.0, 0.0, 3.0]), np.array([4.0, 0.0, 5.0])

    def log_density(signal, r):
        law = NegativeBinomial(r, "n").law(signal, {"n": size})
        return law.log_prob(y).sum()

    y_, mean = y[size > 0], size[size > 0]
    by_signal = (3 * (y_ - mean) / (3 + mean)).sum()
    by_size = special.digamma(y_ + 3) - special.digamma(3) - np.log1p(mean / 3)
    by_size += (mean - y_) / (3 + mean)
    found = jax.jit(jax.grad(log_density, (0, 1)))(0.0, 3.0)
    assert_allclose(found, [by_signal, by_size.sum()], rtol=1e-8)
