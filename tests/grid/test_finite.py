"""`FiniteState`, against a list of every path."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import smcjax as sj
from tests import ordinary
from tests.cases import KEY
from tests.distributions.regimes import Y, central_slope
from tests.exact import assert_mean
from tests.trust.models import Custom, forward_backward

START, MEANS = np.array([0.5, 0.5, 0.0]), np.array([0.0, 1.0, 2.5])


def chain_at(theta, time, xp=np):
    """It changes with time, and some of its moves are impossible."""
    leave = 0.1 + 0.05 * time + theta
    return xp.array([[1 - leave, leave, 0], [0.2, 0.5, 0.3], [0.4, 0, 0.6]])


THREE = Custom(
    start=lambda theta: dist.Categorical(jnp.array(START.tolist())),
    move=lambda theta, x, step: dist.Categorical(chain_at(theta, step.time, jnp)[x]),
    emit=lambda theta, x, step: dist.Normal(jnp.array(MEANS.tolist())[x] + theta, 0.7),
)


def every_path(theta=0.0, y=Y):
    paths = np.array(list(itertools.product(range(3), repeat=len(y))))
    chances = START[paths[:, 0]]
    for t in range(1, len(y)):
        chances = chances * chain_at(theta, t)[paths[:, t - 1], paths[:, t]]
    masses = chances * np.nanprod(stats.norm.pdf(y, MEANS[paths] + theta, 0.7), axis=1)
    return np.log(masses.sum()), paths, masses / masses.sum()


def marginals(y):
    _, paths, masses = every_path(y=y)
    return np.einsum("p,ptk->tk", masses, np.eye(3)[paths])


@pytest.mark.quick
def test_the_default_is_exact_and_needs_no_key():
    found = sj.filter(THREE, Y, quantiles=[0.5])
    assert found.method == "FiniteState" and "3 values" in sj.explain(THREE, Y)
    assert_allclose(found.log_likelihood, every_path()[0], rtol=1e-12)
    expected = [marginals(Y[: t + 1])[-1] for t in range(len(Y))]
    assert_allclose(found.probabilities, expected, atol=1e-12)
    assert_allclose(found.mean, found.probabilities @ found.details["states"])


@pytest.mark.shapes
@pytest.mark.quick
def test_smoother_paths_and_most_likely_path():
    found = sj.smooth(THREE, Y, key=KEY, n_paths=8000)
    _, paths, masses = every_path()
    assert_allclose(found.probabilities, marginals(Y), atol=1e-12)
    assert_array_equal(found.most_likely_path, paths[masses.argmax()])
    pairs = found.paths[:, 1:] * found.paths[:, :-1]
    assert_mean(pairs, masses @ (paths[:, 1:] * paths[:, :-1]), precision=0.02)


def test_the_gradient_is_exact_beside_impossible_moves():
    slope = jax.grad(lambda theta: sj.log_likelihood(THREE.at(theta), Y))(0.1)
    assert_allclose(
        slope, central_slope(lambda theta: every_path(theta)[0], np.array([0.1]))[0], 1e-6
    )


def test_a_stream_goes_on_from_a_file_and_forecasts(tmp_path):
    state, _ = sj.update(sj.start(THREE), Y[:2])
    sj.save_state(tmp_path / "state", state)
    state, piece = sj.update(sj.load_state(tmp_path / "state", THREE), Y[2:])
    assert piece.method == "FiniteState"
    assert_allclose(state.log_likelihood, every_path()[0], rtol=1e-12)
    ahead = sj.forecast(state, horizon=1, key=KEY)
    expected = marginals(Y)[-1] @ chain_at(0, len(Y)) @ MEANS
    assert_mean(ahead.observations, expected, precision=0.03)


def test_a_state_that_is_all_but_ruled_out_comes_back(float32):
    fixed = Custom(
        start=lambda theta: dist.Bernoulli(0.5),
        move=lambda theta, x, step: dist.Delta(x),
        emit=lambda theta, x, step: dist.Normal(8.0 * x, 1.0),
    )
    y = np.repeat([0.0, 8.0], [5, 25])
    exact = special.logsumexp([stats.norm.logpdf(y, m).sum() for m in (0, 8)]) - np.log(2)
    assert_allclose(sj.log_likelihood(fixed, y), exact, rtol=1e-5)


@pytest.mark.quick
def test_a_joint_of_a_regime_and_its_lag():
    chain = np.array([[0.7, 0.3], [0.4, 0.6]])
    model = Custom(
        start=lambda theta: sj.Joint({"now": dist.Bernoulli(0.2), "lag": dist.Delta(0)}),
        move=lambda theta, x, step: sj.Joint(
            {"now": dist.Categorical(jnp.asarray(chain)[x["now"]]), "lag": dist.Delta(x["now"])}
        ),
        emit=lambda theta, x, step: dist.Normal(2.0 * x["now"] - x["lag"], 1.0),
    )
    lag, now = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
    kernel = (now[:, None] == lag[None]) * chain[now][:, now]
    fits = np.nan_to_num(stats.norm.pdf(Y[:, None], 2 * now - lag), nan=1)
    total, smoothed = forward_backward(np.array([0.8, 0.2, 0, 0]), kernel, fits)
    found = sj.smooth(model, Y)
    assert_allclose(found.log_likelihood, total, rtol=1e-12)
    assert_allclose(found.mean["lag"], smoothed @ lag, atol=1e-12)


COUNTS = Custom(
    start=lambda theta: dist.Poisson(2.0),
    move=lambda theta, x, step: dist.Poisson(1.1 * x),
    emit=lambda theta, x, step: dist.NegativeBinomial2(0.6 * x, 5.0),
)


def test_listed_states_serve_counts_and_a_short_list_says_so():
    y = [1, 0, 2, 1, 3, 2, 0, 1]
    assert abs(sj.log_likelihood(COUNTS, y, sj.FiniteState(states=range(80))) + 13.685) < 1e-3
    with pytest.warns(sj.StatusWarning, match="STATE_NOT_LISTED at step 0"):
        assert np.isnan(sj.log_likelihood(COUNTS, y, sj.FiniteState(states=range(6))))
    with pytest.raises(ValueError, match="finitely many"):
        sj.log_likelihood(COUNTS, y, sj.FiniteState())


def test_a_counter_is_not_taken_for_a_lag():
    model = Custom(
        start=lambda theta: sj.Joint({"on": dist.Bernoulli(0.5), "count": dist.Delta(0)}),
        move=lambda theta, x, step: sj.Joint(
            {"on": dist.Bernoulli(0.5), "count": dist.Delta(x["count"] + x["on"])}
        ),
        emit=lambda theta, x, step: dist.Normal(x["count"], 1.0),
    )
    assert sj.explain(model, Y).startswith("Bootstrap")


def test_a_panel_has_the_probabilities_of_each_row():
    found = sj.smooth(THREE, sj.Panel(np.append(Y, Y[:3]), [0] * 6 + [1] * 3))
    assert_allclose(found.probabilities, np.vstack([marginals(Y), marginals(Y[:3])]), atol=1e-12)


@pytest.mark.exhaustive
def test_the_federal_funds_maximum():
    fitted = sj.fit(ordinary.ROUGH_FUNDS, ordinary.federal_funds().y)
    assert fitted.converged and abs(fitted.log_likelihood + 508.635918) < 1e-5
    errors = fitted.standard_errors
    found = [*errors["chain"][:, 0], *errors["mean"], errors["variance"]]
    assert_allclose(found, [0.0104, 0.0268, 0.1767, 0.3000, 0.4252], rtol=0.005)


def test_hamiltons_maximum():
    case = ordinary.gnp()
    fitted = sj.fit(ordinary.ROUGH_GNP, case.y, inputs=case.inputs)
    assert fitted.converged and abs(fitted.log_likelihood - case.exact) < 1e-5
    assert_allclose(fitted.model.weights, case.model.weights, atol=1e-3)
    assert np.isfinite(fitted.covariance).all()


def test_the_catalogue_agrees_with_its_own_draws():
    model = sj.models.MarkovAutoregression(
        [[0.7, 0.3], [0.2, 0.8]], [0.0, 2.0], [1.0, 0.5], [0.4, -0.2]
    )
    y, lags = model.with_lags(pd.Series([0.2, 1.0, 2.5, 1.9, -0.3, 0.4]))
    exact = sj.filter(model, y, inputs=lags)
    drawn = sj.filter(model, y, sj.Bootstrap(50_000), key=KEY, inputs=lags)
    assert_allclose(model.regime_probabilities(exact)[:, 1], drawn.mean[:, 0], atol=0.02)
    assert list(exact.index) == [2, 3, 4, 5]
    with pytest.raises(ValueError, match="2 columns"):
        sj.log_likelihood(model, y)


@pytest.mark.exhaustive
def test_a_stream_of_the_autoregression_is_saved(tmp_path):
    model = ordinary.ROUGH_GNP
    y, lags = model.with_lags(np.sin(np.arange(9.0)))
    sj.save_state(tmp_path / "state", sj.update(sj.start(model), y[:2], inputs=lags[:2])[0])
    state, _ = sj.update(sj.load_state(tmp_path / "state", model), y[2:], inputs=lags[2:])
    assert_allclose(state.log_likelihood, sj.log_likelihood(model, y, inputs=lags), rtol=1e-12)


@pytest.mark.quick
def test_switching_coefficients():
    chain, z = np.array([[0.9, 0.1], [0.3, 0.7]]), np.arange(6.0)[:, None] / 5
    model = sj.models.MarkovRegression(chain, [0.0, 1.0], [1.0, 2.0], [[0.5], [-1.0]])
    fits = stats.norm.pdf(Y[:, None], [0, 1] + z * [0.5, -1], np.sqrt([1, 2]))
    expected = forward_backward(np.array([0.75, 0.25]), chain, np.nan_to_num(fits, nan=1))[0]
    assert_allclose(sj.log_likelihood(model, Y, inputs=z), expected, rtol=1e-12)
