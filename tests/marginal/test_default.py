"""Where the marginalised filter is the default, on real data, in a fit and from a file."""

from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize

import smcjax as sj
from smcjax import structural
from tests import conditional
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased, over_keys
from tests.marginal.cases import CASES, Case, Form

SAMPLE = Path(__file__).parents[1] / "online" / "samples" / "marginalised-4.npz"


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("volatilities", "Marginalised(1024), since 2 of the state's entries are linear Gaussian"),
        ("diffuse", "Marginalised"),
        # Its drawn entry is in a mean, and there is little to sum out.
        ("matrix", "LaplaceGuided"),
    ],
)
def test_it_is_the_default_where_it_wins(name, method):
    assert sj.explain(CASES[name].model, CASES[name].y, verb="update").startswith(method)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "sd", "slack"), [("ucsv", 0.05, 0.02), ("tvp_var", 0.1, 0.2), ("fur_seal", 0.3, 0.2)]
)
def test_real_models_meet_their_values(name, sd, slack):
    model, y, value, inputs = getattr(conditional, name)()
    found = [
        sj.log_likelihood(model, y, key=key, inputs=inputs) for key in jax.random.split(KEY, 16)
    ]
    assert np.std(found) < sd
    assert_unbiased(found, value, precision=sd, slack=slack)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_stream_keeps_its_slow_coefficients():
    model, y, value, inputs = conditional.tvp_var(1)
    state, found = sj.update(sj.start(model, key=KEY), y, inputs=inputs)
    assert abs(state.log_likelihood - value) < 1
    moments = found.mean[-1, 3], found.variance[-1, 3] ** 0.5
    np.testing.assert_allclose(moments, (0.24, 0.10), atol=0.02)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_structural_model_with_student_noise_agrees_with_the_twisted_filter():
    y = np.random.default_rng(0).standard_t(4, 30) / 3 + np.resize([2.0, -1, 0, -1], 30) + 100
    parts = {"level": structural.Level(0.2), "seasonal": structural.Seasonal(4, 0.0)}
    model = structural.Structural(**parts, family=structural.Student(0.3, 4.0))
    own, other = (
        over_keys(lambda key, m=m: sj.log_likelihood(model, y, m, key=key), 16)
        for m in (sj.Marginalised(128), sj.Twisted())
    )
    assert_mean(np.exp(own - own[0]) - np.exp(other - own[0]), 0, precision=0.03)
    found = sj.filter(model, y, sj.Marginalised(128), key=KEY)
    assert np.isinf(found.variance[:3]).any(axis=1).all() and np.isfinite(found.variance[3:]).all()


@pytest.mark.optimised
def test_a_fit_reaches_the_exact_mode():
    case, prior = Case(Form(noise="student"), (0.4, 4.0, -2.0), 0.3), dist.LogNormal(0, 0.3)
    fitted = sj.fit(case.model, case.y, key=KEY, prior={"theta": prior})

    def cost(theta):
        return -Case(case.form, case.rows, theta).log_likelihood - float(prior.log_prob(theta))

    mode = optimize.minimize_scalar(cost, bounds=(0.3, 3), options={"xatol": 1e-3}).x
    error = 0.05 / (cost(mode + 0.05) - 2 * cost(mode) + cost(mode - 0.05)) ** 0.5
    assert fitted.converged and fitted.algorithm.endswith("L-BFGS")
    assert abs(fitted.model.theta - mode) < 4 * fitted.monte_carlo_errors["theta"] + 0.05 * error
    assert fitted.standard_errors["theta"] == pytest.approx(error, rel=0.1)


@pytest.mark.exhaustive
def test_a_stored_stream_goes_on():
    """The file has seen two rows, with 256 particles, so its estimate has an sd near 0.05."""
    case = CASES["volatilities"]
    state = sj.update(sj.load_state(SAMPLE, case.model), case.y[2:])[0]
    assert state.log_likelihood == pytest.approx(case.log_likelihood, abs=0.2)
